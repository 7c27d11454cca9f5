"""The familywise error at 0.05: the share of runs without any activity in which some is found."""

import argparse
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
from scipy import stats
from threadpoolctl import threadpool_limits

from benchmarks.inference import made_up, real
from rtfmri.compute.cpu.backend import CpuBackend
from rtfmri.inputs.study.schema.general import InferenceSettings
from rtfmri.offline.permutation.detectors import DETECTORS
from rtfmri.offline.permutation.null_distribution import KINDS
from rtfmri.offline.permutation.setup import Scan

ALPHA, FWHM_MM = 0.05, 6.0


def null_scan(number: int, method: str, voxels: int = 2000, burst: bool = False) -> Scan:
    """The designs take turns, and so do three lengths."""
    random, volumes = np.random.default_rng([1, number]), (80, 120, 200)[number % 3]
    side = round((2.2 * voxels) ** (1 / 3))
    brain = made_up.ellipsoid((side + 3, side + 3, side - 4), voxels)
    events = made_up.events_of(list(made_up.DESIGNS)[number % 8], random)
    values = made_up.noise(brain, volumes, random)
    values = made_up.add_burst(values, random, 0.1, 4) if burst else values
    return Scan(values, made_up.design_of(events, volumes, method), brain)


def smallest_p(scan: Scan, method: str, permutations: int, seed: int) -> list[float]:
    """Return one for each of `KINDS`."""
    settings = InferenceSettings.model_validate(
        {"method": method, "permutations": permutations, "seed": seed}
    )
    with threadpool_limits(1):
        p = made_up.tested(CpuBackend(), scan, settings, FWHM_MM).p
    return [float(p[kind].min()) for kind in KINDS]


def _simulated(method: str, permutations: int, burst: bool, number: int) -> list[float]:
    return smallest_p(null_scan(number, method, burst=burst), method, permutations, number)


def _real(method: str, permutations: int, run: Path, events: Path, number: int) -> list[float]:
    design = list(made_up.DESIGNS)[number % 8]
    scan = real.with_false_design(run, events, design, method, np.random.default_rng([2, number]))
    return smallest_p(scan, method, permutations, number)


def _rows(found: np.ndarray, first: int) -> Iterator[tuple[str, np.ndarray]]:
    blocks = (first + np.arange(len(found))) % 8 < 4
    yield from (("all", found), ("blocks", found[blocks]), ("events", found[~blocks]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--method", choices=DETECTORS, action="append")
    parser.add_argument("--runs", type=int, default=600)
    parser.add_argument("--first", type=int, default=0, help="the first run's seed")
    parser.add_argument("--permutations", type=int, default=199)
    parser.add_argument("--burst", action="store_true", help="add a burst of noise to each run")
    parser.add_argument("--real", type=Path, nargs=2, metavar=("RUN", "EVENTS"), help="as noise")
    arguments = parser.parse_args()
    print(f"{'':22}{'runs':>6}" + "".join(f"{kind:>8}" for kind in KINDS) + "   95 % by chance")
    for method in arguments.method or DETECTORS:
        one = partial(_simulated, method, arguments.permutations, arguments.burst)
        if arguments.real:
            one = partial(_real, method, arguments.permutations, *arguments.real)
        with ProcessPoolExecutor() as pool:
            numbers = range(arguments.first, arguments.first + arguments.runs)
            found = np.array(list(pool.map(one, numbers, chunksize=4))) <= ALPHA
        for label, part in _rows(found, arguments.first):
            low, high = np.divide(stats.binom.interval(0.95, len(part), ALPHA), len(part))
            rates = "".join(f"{rate:8.3f}" for rate in part.mean(axis=0))
            print(f"{method:14}{label:8}{len(part):6}{rates}   {low:.3f} to {high:.3f}", flush=True)


if __name__ == "__main__":
    main()

"""The time of a permutation on one thread, in the case of Eklund et al. (2011), and its memory."""

import argparse
import time
import tracemalloc

import numpy as np

from benchmarks.inference import made_up
from benchmarks.inference.plain import Plain
from rtfmri.compute.cpu.backend import CpuBackend
from rtfmri.compute.cpu.threads import cores
from rtfmri.inputs.study.schema.general import ComputeSettings
from rtfmri.offline.permutation.detectors import DETECTORS
from rtfmri.offline.permutation.executors import ThreadExecutor, permute
from rtfmri.offline.permutation.null_distribution import ObservedScores, Permuter, order_of
from rtfmri.offline.permutation.problem import Problem
from rtfmri.offline.permutation.setup import Scan
from rtfmri.processing.device.selection import open_devices

VOLUMES, FWHM_MM = 80, 8.0
_PER_ROUND = 10


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", choices=("cpu", "cuda"), default="cpu")
    parser.add_argument("--quick", action="store_true", help="only show that it runs")
    arguments = parser.parse_args()
    devices, random = (
        open_devices(ComputeSettings(device=arguments.device, threads=1)),
        np.random.default_rng(0),
    )
    voxels = made_up.ellipsoid((64, 64, 22), 20_000, (3.75, 3.75, 3.75))
    values, events = made_up.noise(voxels, VOLUMES, random), made_up.events_of("B3", random)
    problems = {}
    for method in DETECTORS:
        scan = Scan(values, made_up.design_of(events, VOLUMES, method), voxels)
        problems[method], _ = made_up.posed(devices.cpu, scan, method, FWHM_MM)
    targets = ObservedScores(0, random.standard_normal(len(voxels.mask_indices), np.float32), 3.09)
    permuters = {name: Permuter(devices.backend, each, targets) for name, each in problems.items()}

    plains = {"trimmed SciPy": Plain(problems["glm"], True), "plain SciPy": Plain(problems["glm"])}
    ms: dict[str, list[float]] = {name: [] for name in (*plains, *permuters)}
    apart = 0.0
    for turn in range(1 if arguments.quick else 15):
        numbers, maxima = range(turn * _PER_ROUND, (turn + 1) * _PER_ROUND), {}
        for name, plain in plains.items():
            start = time.perf_counter()
            maxima[name] = np.array([plain.largest(order_of(0, n, VOLUMES)) for n in numbers])
            ms[name].append(1000 * (time.perf_counter() - start) / _PER_ROUND)
        for name, permuter in permuters.items():
            start = time.perf_counter()
            maxima[name] = permuter(numbers).maxima[:, 0]
            ms[name].append(1000 * (time.perf_counter() - start) / _PER_ROUND)
        apart = max(apart, *(np.abs(maxima["glm"] - maxima[name]).max() for name in plains))
    print(f"{'':14}{'ms':>8}{'of glm':>8}")
    for name, times in ms.items():
        print(f"{name:14}{np.median(times):8.1f}{np.median(np.divide(times, ms['glm'])):8.1f}")
    print(f"The maxima of glm and SciPy differ by at most {apart:.1e}.")
    if apart > 1e-3:
        raise SystemExit("That is too much.")
    _scaling(problems["glm"], targets, (10, 20) if arguments.quick else (1000, 10_000))


def _scaling(problem: Problem, targets: ObservedScores, counts: tuple[int, int]) -> None:
    def run(count: int, threads: int) -> None:
        permute(problem, targets, count, [ThreadExecutor(CpuBackend, threads)], print, int)

    for threads in sorted({1, cores()}):
        start = time.perf_counter()
        run(counts[0], threads)
        print(
            f"{counts[0]} permutations on {threads} thread(s): {time.perf_counter() - start:.1f} s"
        )
    for count in counts:
        tracemalloc.start()
        run(count, 1)
        print(f"{count} permutations: {tracemalloc.get_traced_memory()[1] / 1e6:.1f} MB at most")
        tracemalloc.stop()


if __name__ == "__main__":
    main()

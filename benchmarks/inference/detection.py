"""Each detector's ROC on known activity, in simulated noise or in a real run's."""

import argparse
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from sklearn.metrics import roc_auc_score
from threadpoolctl import threadpool_limits

from benchmarks.inference import made_up, real, scenes
from rtfmri.compute.cpu.backend import CpuBackend
from rtfmri.offline.permutation.detectors import DETECTORS
from rtfmri.offline.permutation.setup import Scan


def scenes_in(
    noise: Scan, tr_s: float, random: np.random.Generator
) -> Iterator[tuple[str, scenes.Scene]]:
    def scene(
        shape: scenes.Shape, size: float, late_s: float = 0, share: float = 0.03
    ) -> scenes.Scene:
        truth = scenes.scattered(noise.voxels, shape, share, random)
        return scenes.activate(noise, truth, size * (100 / len(noise.values)) ** 0.5, tr_s, late_s)

    yield "large", scene(scenes.ball(10), 0.25)
    yield "sheets", scene(scenes.sheet, 0.4)
    yield "network", scene(scenes.ball(4), 0.5, share=0.01)
    yield "2 s late", scene(scenes.ball(10), 0.25, late_s=2)
    yield "burst", scenes.with_burst(scene(scenes.ball(10), 0.25), 6, random)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=10)
    parser.add_argument("--first", type=int, default=0, help="the first run's seed")
    parser.add_argument("--real", type=Path, nargs=2, metavar=("RUN", "EVENTS"), help="as noise")
    arguments = parser.parse_args()
    threadpool_limits(1)
    cpu, found = CpuBackend(), defaultdict(lambda: defaultdict(list))
    for number in range(arguments.first, arguments.first + arguments.runs):
        random = np.random.default_rng([3, number])
        if arguments.real:
            noise, tr_s = real.realigned(*arguments.real)
        else:
            noise, tr_s = (
                scenes.simulated(made_up.ellipsoid((32, 36, 24), 10_000), random),
                made_up.TR_S,
            )
        for name, scene in scenes_in(noise, tr_s, random):
            for method in DETECTORS:
                scores = scene.scores(cpu, method)
                share = scenes.found_share(scores, scene.truth)
                found[name][method].append((share, roc_auc_score(scene.truth, scores)))
    false_share = f"{scenes.FALSE_SHARE:.0%}"
    print(f"True positives at {false_share} false ones (and the area under the ROC curve)")
    print(f"{'':10}" + "".join(f"{method:>15}" for method in DETECTORS))
    for name, by_method in found.items():
        means = [np.mean(each, axis=0) for each in by_method.values()]
        print(f"{name:10}" + "".join(f"{share:7.2f} ({area:.3f})" for share, area in means))


if __name__ == "__main__":
    main()

"""How well known motion is recovered from real volumes, beside python-rtspm."""

import argparse
from pathlib import Path

import numpy as np

from benchmarks.known_motion import Mover
from benchmarks.peers import Rtspm
from rtfmri.inputs.study.images import read_image
from rtfmri.inputs.study.schema.general import ComputeSettings
from rtfmri.processing.device.selection import open_devices
from rtfmri.processing.preprocess.motion import MotionEstimator

CASES = {
    "To 2 mm and 2 degrees": (Mover.small_move, {}),
    "The same, under shading": (Mover.small_move, {"shading": True}),
    "The same, 10 slices": (Mover.small_move, {"slices": 10}),
    "10 mm and 8 degrees": (Mover.jump, {}),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("inputs", nargs="+", type=Path, help="EPI files, NIfTI or mosaic")
    parser.add_argument("--moves", type=int, default=10, help="for each file and case")
    arguments = parser.parse_args()
    backend = open_devices(ComputeSettings(device="cpu")).cpu
    movers = [Mover(read_image(path, "input"), seed=1) for path in arguments.inputs]
    print(f"{'Error in mm':28}{'rtfmri mean':>12}{'worst':>8}{'rtspm mean':>12}{'worst':>8}")
    for label, (move, options) in CASES.items():
        ours, theirs = [], []
        for mover in movers * arguments.moves:
            pair = mover.pair(move(mover), **options)
            estimator = MotionEstimator(backend, pair.reference, pair.reference.grid)
            ours.append(pair.error_mm(estimator.estimate(pair.moved, np.eye(4)).matrix))
            theirs.append(pair.error_mm(Rtspm(pair.reference).realign_and_reslice(pair.moved)))
        print(label.ljust(28), *(f"{np.mean(e):11.3f}{max(e):8.3f}" for e in (ours, theirs)))


if __name__ == "__main__":
    main()

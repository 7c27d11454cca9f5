"""Times, errors and ratios to the peers for motion, the GLM, latency and a sustained fast scan."""

import argparse
import sys
import tempfile
from pathlib import Path

from threadpoolctl import threadpool_limits

from benchmarks.speed import glm, latency, motion, sustained
from benchmarks.speed.timings import theft_reported
from rtfmri.core.errors import UserError
from rtfmri.inputs.study.images import read_image
from rtfmri.inputs.study.schema.general import ComputeSettings
from rtfmri.processing.device.selection import open_devices

PARTS = ("motion", "glm", "latency", "sustained")
SMALL, LARGE = (64, 64, 32), (104, 104, 72)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.speed", description=__doc__)
    parser.add_argument("--only", choices=PARTS, action="append")
    parser.add_argument("--device", choices=("cpu", "cuda"), default="cpu")
    parser.add_argument("--threads", type=int, default=1, help="for rtfmri and the peers alike")
    parser.add_argument("--head", type=Path, action="append", help="an EPI file, to move as well")
    parser.add_argument("--quick", action="store_true", help="only show that each part runs")
    arguments = parser.parse_args()
    compute, quick = (
        ComputeSettings(device=arguments.device, threads=arguments.threads),
        arguments.quick,
    )
    devices, shapes = open_devices(compute), [SMALL] if quick else [SMALL, LARGE]
    print(f"{devices} Threads: {compute.threads}.")

    for part in arguments.only or PARTS:
        threadpool_limits(compute.threads)
        with tempfile.TemporaryDirectory() as name, theft_reported():
            if part == "motion":
                heads = [motion.virtual_head(shape) for shape in shapes]
                heads += [read_image(path, "head") for path in arguments.head or ()]
                moves, rounds = (3, 1) if quick else (10, 5)
                motion.report(heads, devices.backend, arguments.threads, moves, rounds, Path(name))
            elif part == "glm":
                glm.report(shapes, devices.backend)
            elif part == "latency":
                latency.report(devices.backend, compute, 3 if quick else 300, Path(name))
            else:
                sustained.report(shapes[-1], compute, 15 if quick else 1000, Path(name))


if __name__ == "__main__":
    try:
        main()
    except UserError as error:
        sys.exit(str(error))

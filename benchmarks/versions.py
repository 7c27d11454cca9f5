"""Latency and start-up beside another install of rtfmri, such as an earlier release.

python -m benchmarks.versions OTHER/.venv/bin/python [--starts N] [--volumes N]

The two take turns, in a random order. Each pair of servers is started anew, since a process keeps
whatever luck it had with its memory.
"""

import argparse
import random
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from benchmarks import serving
from benchmarks.speed.timings import Timings, theft_reported
from rtfmri import Client
from rtfmri.core.image import Volume
from simulator.formats.mosaic import MosaicWriter
from simulator.subject import VirtualSubject

_STUDY = "rois.motor = { centre_mm = [38, -22, 56], radius_mm = 8 }\ncompute.threads = 1\n"
_SETTLING_VOLUMES = 15
_PAUSE_S = 0.03
"""Before each file, for the dashboards' processes to finish with the one before."""
_MESSAGES = ("feedback", "classification", "activation")
_FIGURES = {
    "help": "`rtfmri --help`",
    "ready": "`rtfmri serve`, until it is ready",
    "first": "A run's first file closed, to its `activation`",
    **{kind: f"File closed, to `{kind}`" for kind in _MESSAGES},
    "end": "A run's last file closed, to its `run_end`",
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("other", type=Path, help="the Python of the other install")
    parser.add_argument("--starts", type=int, default=10)
    parser.add_argument("--volumes", type=int, default=100, help="for each start")
    arguments = parser.parse_args()
    pythons = {"this": sys.executable, "other": str(arguments.other.absolute())}
    scan = list(VirtualSubject().perform(serving.EVENTS, serving.PARADIGM_S))
    volumes = [serving.volume_at(scan, index) for index in range(arguments.volumes)]
    timings, order = Timings(), random.Random(0)
    with tempfile.TemporaryDirectory() as name, theft_reported():
        folder = Path(name)
        (folder / "study.toml").write_text(_STUDY)
        options = serving.study_files(folder, serving.trained_on(scan), len(volumes))
        options += ["--study", str(folder / "study.toml"), "--volumes", str(len(volumes))]
        # The first start may compile, and is not counted.
        _measure(pythons, folder / "warm-up", options, volumes, Timings(), order)
        for start in range(arguments.starts):
            _measure(pythons, folder / str(start), options, volumes, timings, order)
        print("| | This (ms) | The other (ms) | Median ratio (95 % interval) |\n|---|---|---|---|")
        for figure, label in _FIGURES.items():
            this, other = timings[f"this {figure}"], timings[f"other {figure}"]
            ratio = _ratio_text(this / other, arguments.starts)
            print(f"| {label} | {np.median(this):.1f} | {np.median(other):.1f} | {ratio} |")


def _measure(
    pythons: dict[str, str],
    folder: Path,
    options: list[str],
    volumes: Sequence[Volume],
    timings: Timings,
    order: random.Random,
) -> None:
    """Start a server of each install, and play one run into both."""
    folder.mkdir()
    writer, clients = MosaicWriter(volumes[0].series, 1), {}
    with ExitStack() as stack:
        timings.turn += 1
        for who in order.sample(list(pythons), 2):
            with timings.of(f"{who} help"):
                command = [pythons[who], "-m", "rtfmri", "--help"]
                subprocess.run(command, cwd=folder, capture_output=True, check=True)
            with timings.of(f"{who} ready"):
                server = serving.started(folder / who, options, pythons[who])
                _, clients[who] = stack.enter_context(server)
        time.sleep(1)  # For the clients to connect.
        for volume in volumes:
            timings.turn += 1
            file_name, content = writer.encode(volume)
            for who in order.sample(list(pythons), 2):
                time.sleep(_PAUSE_S)
                closed = serving.deliver(folder / who / "export" / file_name, content)
                for kind in _MESSAGES:
                    _await(clients[who], kind)
                    if volume.index >= _SETTLING_VOLUMES:
                        timings.add(f"{who} {kind}", closed)
                if volume is volumes[0]:
                    timings.add(f"{who} first", closed)
                if volume is volumes[-1]:
                    _await(clients[who], "run_end")
                    timings.add(f"{who} end", closed)


def _await(client: Client, kind: str) -> None:
    while (message := client.receive(30)) is not None:
        if message["type"] == kind:
            return
    raise TimeoutError(f"No {kind} came.")


def _ratio_text(ratios: np.ndarray, starts: int) -> str:
    """Return the median, with an interval from drawing whole starts again."""
    by_start = ratios.reshape(starts, -1)
    drawn = np.random.default_rng(0).integers(starts, size=(2000, starts))
    low, high = np.percentile(np.median(by_start[drawn], axis=(1, 2)), [2.5, 97.5])
    return f"{np.median(ratios):.2f} ({low:.2f} to {high:.2f})"


if __name__ == "__main__":
    main()

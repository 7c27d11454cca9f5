"""One very long run with export faults: is anything lost, and does the server slow or swell?

This computer's speed drifts, so late volumes alternate with those of a second server that is at
volume 200 of its own run. Both classify and fit a GLM.
"""

import argparse
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

import nibabel as nib
import numpy as np
import psutil

from benchmarks.serving import EVENTS, started, study_files, trained_on, volume_at
from rtfmri import Client
from rtfmri.core.image import Volume
from rtfmri.core.messages import Message
from simulator import export, faults
from simulator.formats import WRITERS
from simulator.subject import VirtualSubject

LOOP = 250
FAULTS = ("pieces", "prefilled", "renamed", "stalled", "burst", "shuffled", "repeated", "rewritten")
EARLY, WINDOW = 200, 100
SPEED = 10
"""Shortens the pauses within files. Between files, the scanner waits only for the server."""


class Server:
    """A real server, its client, and a run that is played to it."""

    def __init__(self, folder: Path, process: psutil.Process, client: Client) -> None:
        self.folder, self.process, self.client = folder, process, client
        self.results: dict[str, list[int]] = {"volume": [], "classification": []}
        self.alerts: Counter[str] = Counter()
        self.seq = 0

    def receive(self, timeout_s: float = 60) -> Message:
        message = self.client.receive(timeout_s)
        if message is None or message["seq"] != self.seq + 1:
            raise RuntimeError(f"Message {self.seq + 1} did not come.")
        self.seq += 1
        if message["type"] in self.results:
            self.results[message["type"]].append(message["index"])
        elif message["type"] == "alert":
            self.alerts[message["code"]] += 1
        return message

    def wait_for(self, index: int) -> None:
        while (message := self.receive())["type"] != "activation" or message["index"] < index:
            pass

    def play(self, deliveries: Iterator[export.Delivery]) -> None:
        """Stay a few volumes ahead, as a burst or an overtaken volume needs."""
        count = 0
        for delivery in deliveries:
            export.write(delivery, self.folder / "export", lambda s: time.sleep(s / SPEED))
            count += delivery.is_volume
            while len(self.results["volume"]) < count - 3:
                self.receive()
        self.wait_for(count - 1)

    def timed_ms(self, delivery: export.Delivery, index: int) -> tuple[float, float]:
        """Return the time from the last file to the last result, and the processor time."""
        before = sum(self.process.cpu_times()[:2])
        export.write(delivery, self.folder / "export", time.sleep)
        closed = time.perf_counter()
        self.wait_for(index)
        waited = time.perf_counter() - closed
        return 1000 * waited, 1000 * (sum(self.process.cpu_times()[:2]) - before)


def prepare(folder: Path, count: int) -> tuple[list[Volume], list[str]]:
    """Return the subject's volumes, and a server's options with a model trained on them."""
    scan = list(VirtualSubject().perform(EVENTS, LOOP))
    return scan, [*study_files(folder, trained_on(scan), count), "--volumes", str(count + 1)]


def measure(folder: Path, count: int, file_format: str, poll: bool) -> bool:
    scan, options = prepare(folder, count)
    options += ["--poll"] * poll
    began = time.monotonic()
    with started(folder / "long", options) as one, started(folder / "short", options) as other:
        long, short = Server(folder / "long", *one), Server(folder / "short", *other)
        runs = []
        for server, start in ((long, count - WINDOW), (short, EARLY - WINDOW // 2)):
            volumes = (volume_at(scan, index) for index in range(start + WINDOW))
            deliveries = export.encoded(scan[0].series, volumes, file_format, 1)
            server.play(faults.exported(islice(deliveries, start), FAULTS, 1.0))
            runs.append((server, deliveries, start))
        times = [
            [server.timed_ms(next(rest), start + step) for server, rest, start in runs]
            for step in range(WINDOW)
        ]
        memory_mb = [server.process.memory_info().rss / 1e6 for server in (long, short)]
    (path,) = (folder / "long/out").glob("*/*_bold.nii")
    recorded, affine = nib.load(path), scan[0].series.grid.affine
    assert isinstance(recorded, nib.Nifti1Image)
    turn = nib.orientations.ornt_transform(*map(nib.io_orientation, (recorded.affine, affine)))
    exact = sum(
        np.array_equal(
            nib.apply_orientation(recorded.dataobj[..., index], turn), volume_at(scan, index).data
        )
        for index in range(recorded.shape[3])
    )
    in_order = all(indices == list(range(count)) for indices in long.results.values())

    print(f"{count} volumes as {file_format} in {time.monotonic() - began:.0f} s.")
    print(f"Faults: {', '.join(FAULTS)}.")
    print(f"Recorded exactly: {exact}. Each analysed and classified once, in order: {in_order}.")
    print(f"Alerts: {dict(long.alerts)}\n\n{'':34}{'at 200':>9}{'at the end':>12}{'ratio':>8}")
    waits, processor = np.moveaxis(times, -1, 0)
    for label, (late, early) in {
        "File closed to last result, ms": np.median(waits, axis=0),
        "Processor time per volume, ms": processor.mean(axis=0),
        "Resident memory, MB": memory_mb,
    }.items():
        print(f"{label:34}{early:9.1f}{late:12.1f}{late / early:8.3f}")
    return in_order and exact == count


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--volumes", type=int, default=10_000, help="each takes 1 MB of disk")
    parser.add_argument("--format", choices=WRITERS, default="mosaic")
    parser.add_argument("--poll", action="store_true")
    arguments = parser.parse_args()
    if arguments.volumes < EARLY + WINDOW:
        parser.error(f"--volumes must be at least {EARLY + WINDOW}")
    with tempfile.TemporaryDirectory() as folder:
        if not measure(Path(folder), arguments.volumes, arguments.format, arguments.poll):
            sys.exit("Volumes were lost.")


if __name__ == "__main__":
    main()

"""Time from a file's close to its messages, each stage's share, and the ratio to python-rtspm.

Each volume goes to a real server, to a pipeline in this process and to the peer, in turn, so that
all three meet the same load on the machine. Everything computes on one thread.
"""

import argparse
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np

from benchmarks.peers import Rtspm
from rtfmri import Client
from rtfmri.analyses.glm import GlmAnalysis
from rtfmri.analyses.quality import QualityMeter
from rtfmri.pipeline import Pipeline
from rtfmri.preprocess.motion import MotionEstimator
from rtfmri.preprocess.preprocessor import Preprocessor
from rtfmri.recording.layout import RunFiles
from rtfmri.recording.recorder import Recorder
from rtfmri.scanner.files import FileReader
from rtfmri.scanner.stored import find_runs
from rtfmri.study.events import events_text
from rtfmri.study.plan import make_plan
from rtfmri.study.schema import Study
from rtfmri.volume import Grid, Placed, Volume, as_image
from rtfmri.warmup import warm_backend
from simulator.children import reserved_port
from simulator.formats.mosaic import MosaicWriter
from simulator.paradigm import MOTOR_EVENTS
from simulator.subject import VirtualSubject

SLICES = 32
SETTLING_VOLUMES = 15
"""Left out of the figures: the GLM does no work until it has more volumes than columns."""


class Timings:
    """Milliseconds by name and volume index."""

    def __init__(self) -> None:
        self.index = 0
        self._ms: dict[str, dict[int, float]] = defaultdict(lambda: defaultdict(float))

    def add(self, name: str, since: float) -> None:
        self._ms[name][self.index] += 1000 * (time.perf_counter() - since)

    @contextmanager
    def of(self, name: str) -> Iterator[None]:
        start = time.perf_counter()
        yield
        self.add(name, start)

    def wrap(self, name: str, function: Callable[..., Any], lazy: bool) -> Callable[..., Any]:
        def timed(*arguments: Any) -> Any:
            with self.of(name):
                return list(function(*arguments)) if lazy else function(*arguments)

        return timed

    def first(self, name: str) -> float:
        return self._ms[name][0]

    def __getitem__(self, name: str) -> np.ndarray:
        return np.array([ms for index, ms in self._ms[name].items() if index >= SETTLING_VOLUMES])


def load(source: Path | None, count: int) -> list[Volume]:
    """Return the virtual subject's volumes, or those of a run cut to its middle 32 slices."""
    if source is None:
        return list(VirtualSubject().perform(MOTOR_EVENTS, count))
    run = find_runs(source, print)[0]
    grid, times_s = run.series.grid, run.series.slice_times_s
    first = max(grid.shape[2] - SLICES, 0) // 2
    slab = slice(first, first + SLICES)
    affine = grid.affine.copy()
    affine[:, 3] += first * affine[:, 2]
    images = [as_image(volume.data[:, :, slab]) for volume in islice(run.volumes(), count)]
    cut = Grid(images[0].shape, affine)
    series = replace(run.series, grid=cut, slice_times_s=times_s and times_s[slab])
    return [Volume(series, index, image) for index, image in enumerate(images)]


@contextmanager
def server(folder: Path) -> Iterator[Client]:
    with reserved_port(5700) as port:
        address = ["--port", str(port)]
    (folder / "events.tsv").write_text(events_text(MOTOR_EVENTS))
    (folder / "export").mkdir()
    options = ["--watch", "export", "--out", "out", "--events", "events.tsv", *address]
    command = [sys.executable, "-m", "rtfmri", "serve", *options]
    with subprocess.Popen(
        command, cwd=folder, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL
    ) as process:
        try:
            if not process.stdout.readline().startswith(b"Ready"):
                raise RuntimeError("The server did not start.")
            with Client(port) as client:
                yield client
        finally:
            process.terminate()


def await_messages(client: Client, closed: float, timings: Timings) -> None:
    while (message := client.receive(30)) is not None:
        timings.add(message["type"], closed)
        if message["type"] == "activation":
            return
    raise TimeoutError("The server did not answer.")


def measure(volumes: list[Volume], folder: Path) -> Timings:
    series, timings = volumes[0].series, Timings()
    pipeline = Pipeline(make_plan(Study(), MOTOR_EVENTS), warm_backend("cpu"), series)
    writer, reader = MosaicWriter(series, 1), FileReader()
    peer = Rtspm(Placed(volumes[0].data, series.grid))
    with ExitStack() as stack:
        client = stack.enter_context(server(folder))
        recorder = stack.enter_context(closing(Recorder(RunFiles(folder, "local"), series)))
        for name, owner, method in [
            ("motion", MotionEstimator, "estimate"),
            ("preprocess", Preprocessor, "process"),
            ("quality", QualityMeter, "measure"),
            ("glm", GlmAnalysis, "step"),
        ]:
            timed = timings.wrap(name, getattr(owner, method), lazy=name == "glm")
            stack.enter_context(patch.object(owner, method, timed))
        for volume in volumes:
            timings.index = volume.index
            name, content = writer.encode(volume)
            path = folder / "export" / name
            with path.open("wb", buffering=0) as file:
                file.write(content)
                closed = time.perf_counter()
            await_messages(client, closed, timings)
            with timings.of("read"):
                reader.open(reader.scan(path)[0])
            with timings.of("record"):
                recorder.add_volume(volume)
            with timings.of("step"):
                pipeline.step(volume)
            with timings.of("peer"):
                peer.realign_and_reslice(volume.data)
    return timings


def report(timings: Timings) -> None:
    peer_ms = np.median(timings["peer"])
    print(f"\n{'':44}{'median ms':>10}{'99th ms':>9}{'of rtspm':>10}")
    for label, name in [
        ("File closed to 'volume' received", "volume"),
        ("File closed to 'activation' received", "activation"),
        ("The whole step, GLM and z-maps included", "step"),
        ("python-rtspm realign and reslice", "peer"),
    ]:
        median, tail = np.percentile(timings[name], [50, 99])
        print(f"{label:44}{median:10.1f}{tail:9.1f}{median / peer_ms:10.3f}")
    stages = {
        "Read the mosaic": timings["read"],
        "Record it": timings["record"],
        "Estimate motion": timings["motion"],
        "Reslice, smooth and look for spikes": timings["preprocess"] - timings["motion"],
        "FD and DVARS": timings["quality"],
        "GLM and four z-maps": timings["glm"],
    }
    medians = {label: float(np.median(values)) for label, values in stages.items()}
    total = np.median(timings["activation"])
    medians["The rest: file event, threads, sockets"] = total - sum(medians.values())
    print(f"\n{'Stage':44}{'median ms':>10}{'share':>9}")
    for label, median in medians.items():
        print(f"{label:44}{median:10.1f}{median / total:9.0%}")
    print(
        f"\nThe run's first volume, which sets up the reference: {timings.first('volume'):.0f} ms"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("input", nargs="?", type=Path, help="a run; by default the virtual subject")
    parser.add_argument("--volumes", type=int, default=200)
    arguments = parser.parse_args()
    volumes = load(arguments.input, arguments.volumes)
    print(f"{len(volumes)} volumes of {volumes[0].data.shape}")
    with tempfile.TemporaryDirectory() as folder:
        report(measure(volumes, Path(folder)))


if __name__ == "__main__":
    main()

"""A real server with a trained model, for the benchmarks that need one."""

import math
import subprocess
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import psutil

from calibration.collecting import ExampleCollector
from calibration.paradigm import make_paradigm
from calibration.training import train
from rtfmri import Client
from rtfmri.core.image import Volume
from rtfmri.core.model import Model, model_bytes
from rtfmri.core.timeline import Event
from rtfmri.inputs.study.events import events_text
from rtfmri.inputs.study.schema.general import ComputeSettings
from rtfmri.inputs.study.schema.study import StudySettings
from rtfmri.inputs.study.study import load_study
from rtfmri.processing.device.selection import open_devices
from rtfmri.processing.pipeline import Pipeline
from simulator.children import reserved_port

EVENTS = make_paradigm(["left_hand", "right_hand"])
PARADIGM_S = 250


def trained_on(scan: Sequence[Volume]) -> Model:
    """Train on volumes that follow `EVENTS`."""
    collector, backend = ExampleCollector(), open_devices(ComputeSettings(device="cpu")).cpu
    config = load_study(StudySettings(), EVENTS).run_config()
    pipeline = Pipeline(config, backend, scan[0].series, [collector])
    for volume in scan:
        pipeline.step(volume)
    assert collector.feature_space is not None
    return train(collector.feature_space, [collector.examples()]).model


def repeated_events(length_s: float) -> tuple[Event, ...]:
    return tuple(
        replace(event, onset_s=event.onset_s + PARADIGM_S * turn)
        for turn in range(math.ceil(length_s / PARADIGM_S))
        for event in EVENTS
        if event.onset_s + PARADIGM_S * turn < length_s
    )


def study_files(folder: Path, model: Model, length_s: float) -> list[str]:
    """Write a model and events, and return the options that name them."""
    (folder / "model.npz").write_bytes(model_bytes(model))
    (folder / "events.tsv").write_text(events_text(repeated_events(length_s)))
    return ["--model", str(folder / "model.npz"), "--events", str(folder / "events.tsv")]


def volume_at(scan: Sequence[Volume], index: int) -> Volume:
    """Play volumes forwards and backwards, over and over."""
    turn, place = divmod(index, len(scan))
    return replace(scan[-1 - place if turn % 2 else place], index=index)


def compute_section(compute: ComputeSettings) -> str:
    return f'[compute]\ndevice = "{compute.device}"\nthreads = {compute.threads}\n'


def deliver(path: Path, content: bytes) -> float:
    """Write a file, and return the moment just before its close."""
    with path.open("wb", buffering=0) as file:
        file.write(content)
        return time.perf_counter()


def feedback_latency_ms(client: Client, closed: float) -> float:
    while (message := client.receive(30)) is not None:
        if message["type"] == "feedback":
            return 1000 * (time.perf_counter() - closed)
    raise RuntimeError("No feedback came.")


@contextmanager
def started(
    folder: Path, options: list[str], python: str = sys.executable
) -> Iterator[tuple[psutil.Process, Client]]:
    """Yield a server that watches ``folder / "export"``, and its client."""
    (folder / "export").mkdir(parents=True)
    command = [python, "-m", "rtfmri", "serve", "--watch", "export", "--out", "out"]
    with (
        reserved_port(5700) as port,
        (folder / "log").open("w") as log,
        subprocess.Popen(
            [*command, "--port", str(port), *options], cwd=folder, stdout=log, stderr=log
        ) as process,
        Client(port, on_notice=lambda code, text: None) as client,
    ):
        try:
            while "Ready" not in (folder / "log").read_text():
                if process.poll() is not None:
                    raise RuntimeError((folder / "log").read_text())
                time.sleep(0.01)
            yield psutil.Process(process.pid), client
        finally:
            process.terminate()

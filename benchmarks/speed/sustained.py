"""A fast, large scan with every analysis on. The scanner does not wait for the server."""

import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks import serving
from rtfmri.compute.interface import Shape
from rtfmri.core.image import Floats, Volume
from rtfmri.inputs.study.schema.general import ComputeSettings
from simulator.formats.mosaic import MosaicWriter
from simulator.subject import VirtualSubject

TR_S = 0.2
_TRAINING_TR_S = 2.5
_EVERY_ANALYSIS = """
[glm]
window_volumes = 150
contrasts = { left = "left_hand", right = "right_hand", either = "left_hand; right_hand" }
"""
DESIGNS = {"6 columns": "", "14 columns": "derivative = true\nmotion_regressors = true\n"}


def report(shape: Shape, compute: ComputeSettings, count: int, folder: Path) -> None:
    subject = VirtualSubject(shape=shape, tr_s=_TRAINING_TR_S)
    scan = list(subject.perform(serving.EVENTS, round(serving.PARADIGM_S / _TRAINING_TR_S)))
    model = serving.trained_on(scan)
    options = serving.study_files(folder, model, serving.PARADIGM_S)
    options += ["--study", str(folder / "study.toml"), "--volumes", str(count)]
    print(f"\n{count} mosaics of {'x'.join(map(str, shape))} at a TR of {TR_S} s,", end=" ")
    print(f"with {len(model.mask_indices):,} voxels in the mask")
    for name, design in DESIGNS.items():
        study = serving.compute_section(compute) + _EVERY_ANALYSIS + design
        (folder / "study.toml").write_text(study)
        with tempfile.TemporaryDirectory(dir=folder) as own:
            _print(name, *_play(scan, count, options, Path(own)))


def _play(
    scan: list[Volume], count: int, options: list[str], folder: Path
) -> tuple[Floats, Floats, int]:
    """Return the milliseconds to each classification and to each last map, and the peak memory."""
    series = scan[0].series
    times_s = tuple(np.multiply(series.slice_times_s, TR_S / _TRAINING_TR_S))
    writer = MosaicWriter(replace(series, tr_s=TR_S, slice_times_s=times_s), 1)
    closed, received, memory = [], {"classification": [], "activation": []}, 0
    with serving.started(folder, options) as (process, client):

        def receive(timeout_s: float) -> str | None:
            if (message := client.receive(max(timeout_s, 0))) is None:
                return None
            if message.get("level") == "error":
                raise RuntimeError(message["text"])
            received.get(message["type"], []).append(time.perf_counter())
            return message["type"]

        began = time.perf_counter() + TR_S
        for index in range(count):
            name, content = writer.encode(serving.volume_at(scan, index))
            while (left_s := began + index * TR_S - time.perf_counter()) > 0:
                receive(left_s)
            closed.append(serving.deliver(folder / "export" / name, content))
            # The next file is not made while results are due, so that none is noted late.
            while len(received["activation"]) <= index and time.perf_counter() < closed[-1] + 0.15:
                receive(0.01)
            memory = max(memory, process.memory_info().rss)
        while (kind := receive(60)) != "run_end":
            if kind is None:
                raise TimeoutError("The run did not end.")
        memory = max(memory, process.memory_info().rss)

    feedback, done = (1000 * (np.array(times) - closed) for times in received.values())
    return feedback, done, memory


def _print(design: str, feedback: Floats, done: Floats, memory: int) -> None:
    late, title = np.flatnonzero(done > 1000 * TR_S), f"From file closed, {design}"
    print(f"\n{title:40}{'median ms':>10}{'99th ms':>9}{'worst ms':>10}{'first ms':>10}")
    for label, ms in (("To classification received", feedback), ("To the last of six maps", done)):
        median, tail, worst = np.percentile(ms, [50, 99, 100])
        print(f"{label:40}{median:10.1f}{tail:9.1f}{worst:10.0f}{ms[0]:10.0f}")
    print(f"Volumes not finished within one TR: {len(late)}", late[:20].tolist())
    print(f"Most resident memory: {memory / 1e6:.0f} MB", flush=True)

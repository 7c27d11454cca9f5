"""From a file's close to its messages, beside python-rtspm, and each stage's share."""

from collections.abc import Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from pathlib import Path
from unittest.mock import patch

import numpy as np

from benchmarks import serving
from benchmarks.peers import Rtspm
from benchmarks.speed.timings import Timings
from rtfmri import Client
from rtfmri.compute.interface import Backend
from rtfmri.core.image import SpatialImage, Volume
from rtfmri.core.model import Model
from rtfmri.inputs.scanner.reader import FileReader
from rtfmri.inputs.study.schema.general import ComputeSettings
from rtfmri.inputs.study.schema.study import StudySettings
from rtfmri.inputs.study.study import load_study
from rtfmri.outputs.recording.layout import RunFiles
from rtfmri.outputs.recording.recorder import Recorder
from rtfmri.processing.decoding.analysis import ClassifierAnalysis
from rtfmri.processing.glm.analysis import GlmAnalysis
from rtfmri.processing.pipeline import Pipeline
from rtfmri.processing.preprocess.motion import MotionEstimator
from rtfmri.processing.preprocess.stage import PreprocessingStage
from simulator.formats import WRITERS
from simulator.subject import VirtualSubject

FORMATS = {"mosaic": "Mosaic", "enhanced": "XA enhanced"}
SETTLING_VOLUMES = 15
"""Left out of the figures: the GLM does no work until it has more volumes than columns."""
_STAGES = {
    "motion": (MotionEstimator, "estimate"),
    "stages": (PreprocessingStage, "process"),
    "classifier": (ClassifierAnalysis, "step"),
    "glm": (GlmAnalysis, "step"),
}


def report(backend: Backend, compute: ComputeSettings, count: int, folder: Path) -> None:
    scan = list(VirtualSubject().perform(serving.EVENTS, serving.PARADIGM_S))
    volumes = [serving.volume_at(scan, index) for index in range(SETTLING_VOLUMES + count)]
    timings = _measure(volumes, serving.trained_on(scan), backend, compute, folder)
    peer_ms = timings.median("peer")
    print(f"\n{'From file closed, 64x64x32':40}{'median ms':>10}{'99th ms':>9}", end="")
    print(f"{'99th/median':>13}{'of rtspm':>10}{'first ms':>10}")
    for name, label in FORMATS.items():
        for kind in ("classification", "activation"):
            median, tail = np.percentile(timings[f"{name} {kind}"], [50, 99])
            print(f"{f'{label}, to {kind} received':40}{median:10.1f}{tail:9.1f}", end="")
            print(f"{tail / median:13.2f}{median / peer_ms:10.3f}", end="")
            print(f"{timings.ms[f'{name} {kind}'][0]:10.0f}")
    print(f"{'python-rtspm realign and reslice':40}{peer_ms:10.1f}")
    stages = {
        "Read a mosaic": timings["mosaic read"],
        "Record it": timings["record"],
        "Estimate motion": timings["motion"],
        "Reslice, spikes and quality": timings["stages"] - timings["motion"],
        "Smooth and classify": timings["classifier"],
        "GLM and two z-maps": timings["glm"],
    }
    medians = {label: float(np.median(values)) for label, values in stages.items()}
    medians["The rest"] = timings.median("mosaic activation") - sum(medians.values())
    medians["Read XA enhanced instead"] = timings.median("enhanced read")
    print(f"\n{'Stage':40}{'median ms':>10}")
    print(*(f"{label:40}{median:10.1f}" for label, median in medians.items()), sep="\n", flush=True)


def _measure(
    volumes: Sequence[Volume],
    model: Model,
    backend: Backend,
    compute: ComputeSettings,
    folder: Path,
) -> Timings:
    """Each volume goes to a server for each format, to a pipeline here, and to the peer."""
    series, timings, reader = volumes[0].series, Timings(SETTLING_VOLUMES), FileReader()
    length_s = max(len(volumes), serving.PARADIGM_S)
    study = load_study(StudySettings(), serving.repeated_events(length_s))
    pipeline = Pipeline(replace(study.run_config(), model=model), backend, series)
    peer = Rtspm(SpatialImage(volumes[0].data, series.grid))
    (folder / "study.toml").write_text(serving.compute_section(compute))
    options = [*serving.study_files(folder, model, length_s), "--study", str(folder / "study.toml")]
    options += ["--volumes", str(length_s + 1)]
    with ExitStack() as stack:
        servers = {n: stack.enter_context(serving.started(folder / n, options)) for n in FORMATS}
        writers = {name: WRITERS[name](series, 1) for name in FORMATS}
        recorder = stack.enter_context(closing(Recorder(RunFiles(folder, "local"), series)))
        for name, (owner, method) in _STAGES.items():
            timed = timings.wrap(name, getattr(owner, method))
            stack.enter_context(patch.object(owner, method, timed))
        for timings.turn, volume in enumerate(volumes):
            for name, (_, client) in servers.items():
                ((file_name, content),) = writers[name].files(volume).items()
                path = folder / name / "export" / file_name
                _await_messages(client, name, serving.deliver(path, content), timings)
                with timings.of(f"{name} read"):
                    next(reader.images(reader.open(reader.scan(path)[0])))
            with timings.of("record"):
                recorder.add_volume(volume)
            pipeline.step(volume)
            with timings.of("peer"):
                peer.realign_and_reslice(volume.data)
    return timings


def _await_messages(client: Client, name: str, closed: float, timings: Timings) -> None:
    while (message := client.receive(30)) is not None:
        timings.add(f"{name} {message['type']}", closed)
        if message["type"] == "activation":
            return
    raise TimeoutError("The server did not answer.")

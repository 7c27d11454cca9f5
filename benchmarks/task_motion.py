"""How often ``motion_follows_task`` is raised on real runs, by chance and with planted nodding.

Run it as ``python -m benchmarks.task_motion FOLDER``, with the folder that holds the real runs.
"""

import sys
import tarfile
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from rtfmri.core.image import Floats
from rtfmri.core.results import Alert, VolumeState
from rtfmri.core.timeline import REST, Event, Timeline
from rtfmri.inputs.scanner.stored import find_runs
from rtfmri.inputs.study.file import validate
from rtfmri.inputs.study.schema.general import ComputeSettings
from rtfmri.inputs.study.study import load_study
from rtfmri.processing.device.selection import open_devices
from rtfmri.processing.pipeline import Pipeline
from rtfmri.processing.preprocess.transforms import ARCS_MM
from rtfmri.processing.task_motion import TaskMotionCheck
from simulator.head_motion import NOD, leaning


@dataclass(frozen=True)
class MotionTrace:
    """A run's events, and its (n, 6) poses in millimetres of FD at the volumes `indices`."""

    tr_s: float
    events: Sequence[Event]
    indices: Sequence[int]
    poses_mm: Floats

    def alerts(self) -> list[Alert]:
        """Return what the pipeline would say of it."""
        check = TaskMotionCheck(Timeline(self.tr_s, self.events), [REST])
        fds_mm = np.r_[0, np.abs(np.diff(self.poses_mm, axis=0)).sum(axis=1)]
        alerts: list[Alert] = []
        for index, pose_mm, fd_mm in zip(self.indices, self.poses_mm, fds_mm, strict=True):
            alerts += check.step(index, pose_mm / ARCS_MM, fd_mm)
        return [*alerts, *check.end()]

    def nodding(self, condition: str, size_mm: float, seed: int) -> "MotionTrace":
        """Return it with the head nodded through each block of a condition."""
        path = leaning(self.events, {condition: size_mm * NOD}, seed)
        added = np.array([path((index + 0.5) * self.tr_s) for index in self.indices])
        return replace(self, poses_mm=self.poses_mm + added)


def real_traces(folder: Path, neurofeedback_dicom: Path) -> Iterator[tuple[str, MotionTrace]]:
    """Realign each real run, and yield its name and trace. Those of whole brains come first."""
    runs = [(neurofeedback_dicom, folder / "neurofeedback/events.tsv", 5)]
    runs.append((folder / "localizer/bold.nii.gz", folder / "localizer/blocks_events.tsv", 0))
    for events in [*sorted(folder.glob("objects/*.tsv")), *sorted(folder.glob("haxby/*.tsv"))]:
        (bold,) = events.parent.glob(events.name.replace("events.tsv", "*bold.nii.gz"))
        runs.append((bold, events, 0))
    backend = open_devices(ComputeSettings(device="cpu")).cpu
    for bold, events, skip in runs:
        study = load_study(validate({"glm": {"events": events}, "scanner": {"skip": skip}}))
        (run,) = find_runs(bold, print)
        pipeline = Pipeline(study.run_config(), backend, run.series, analyses=[])
        qualities = (pipeline.step(volume).quality for volume in run.volumes())
        usable = [each for each in qualities if each and each.state is VolumeState.USABLE]
        poses_mm = np.array([each.motion for each in usable]) * ARCS_MM
        indices, timeline = [each.index for each in usable], pipeline.timeline
        name = f"{events.parent.name}/{events.name}"
        yield name, MotionTrace(timeline.assumed_tr_s, timeline.events, indices, poses_mm)


def made_up_events(random: np.random.Generator, length_s: float) -> list[Event]:
    """Return regular blocks of 8 to 30 s, or else brief events, of one to four conditions."""
    conditions, has_blocks = random.integers(1, 5), random.random() < 0.7
    duration_s, pause_s = random.uniform(8, 30, 2)
    events, onset_s = [], random.uniform(0, 30)
    while onset_s < length_s:
        if not has_blocks:
            duration_s, pause_s = random.uniform(0, 4), random.uniform(4, 10)
        events.append(Event(onset_s, duration_s, f"task {random.integers(conditions)}"))
        onset_s += duration_s + pause_s
    return events


def chance_rate(traces: Sequence[MotionTrace], designs: int, scale: float = 1.0) -> float:
    """Return the share of made-up `designs` for each trace that raise the alert."""
    random, raised = np.random.default_rng(0), []
    for trace in traces:
        for _ in range(designs):
            events = made_up_events(random, trace.indices[-1] * trace.tr_s)
            made_up = replace(trace, events=events, poses_mm=scale * trace.poses_mm)
            raised.append(bool(made_up.alerts()))
    return float(np.mean(raised))


def main(folder: Path) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        with tarfile.open(folder / "neurofeedback/dicom.tar.xz") as archive:
            archive.extractall(scratch, filter="data")
        traces = dict(real_traces(folder, Path(scratch) / "dicom"))
    raised = sum(bool(trace.alerts()) for trace in traces.values())
    print(f"With their own events: {raised} of {len(traces)} runs")
    for scale in (1, 10):
        rate = chance_rate(list(traces.values()), 100, scale)
        print(f"With 100 made-up designs each, and {scale} times the motion: {rate:.2%}")
    for name, trace in list(traces.items())[:4]:
        for condition in sorted({event.condition for event in trace.events}):
            blocks = sum(event.condition == condition for event in trace.events)
            found = [
                sum(bool(trace.nodding(condition, size_mm, seed).alerts()) for seed in range(20))
                for size_mm in (0.3, 1.0)
            ]
            print(f"{name}, {blocks} blocks of {condition}: nods of 0.3 and 1 mm in {found} of 20")


if __name__ == "__main__":
    main(Path(sys.argv[1]))

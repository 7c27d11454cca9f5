"""How well a model decodes volumes that it never saw, through ``calibrate`` and ``replay``.

Usage: python -m benchmarks.decoding DATA [--classifier KIND] [--motion]

With ``--motion``, head motion is put into the objects runs, to measure what holding achieves and
when the warning ``motion_predicts_class`` is given.
"""

import argparse
import csv
import json
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from calibration import verdict
from calibration.collecting import ExampleCollector
from calibration.labels import conditions_at
from calibration.paradigm import make_paradigm
from calibration.training import TrainingResult, train
from rtfmri.compute.interface import Backend
from rtfmri.core.image import Volume
from rtfmri.core.model import Model
from rtfmri.core.results import Classification
from rtfmri.core.timeline import Event
from rtfmri.inputs.scanner.stored import find_runs
from rtfmri.inputs.study.events import events_text, read_events
from rtfmri.inputs.study.file import validate
from rtfmri.inputs.study.schema.general import ComputeSettings
from rtfmri.inputs.study.study import load_study
from rtfmri.processing.device.selection import open_devices
from rtfmri.processing.pipeline import Pipeline
from simulator import head_motion
from simulator.formats.mosaic import MosaicWriter
from simulator.head_motion import NOD, HeadPath, move_head
from simulator.subject import VirtualSubject

_FIRST_SCORED = 10
_OBJECTS_TR_S = 2.0
_SIDEWAYS = np.array([1.0, 0, 0, 0, 0, 0])
MADE_UP_EVENTS = make_paradigm(["a", "b"], 20, 3)
"""They have nothing to do with what the person of the objects runs saw."""


@dataclass(frozen=True)
class Case:
    name: str
    train: list[tuple[Path, Path]]
    test: list[tuple[Path, Path]]
    tr_s: float
    lag_s: float = 5.0
    options: tuple[str, ...] = ()
    scored: range = range(_FIRST_SCORED, 10**6)


def cases(runs: Path) -> Iterator[Case]:
    def pairs(folder: str, pattern: str) -> list[tuple[Path, Path]]:
        images, events = (sorted((runs / folder).glob(p)) for p in ("*bold.nii.gz", pattern))
        return list(zip(images, events, strict=True))

    first, second = pairs("objects", "*events.tsv")
    yield Case("objects, run 1 to 2", [first], [second], 2.0)
    yield Case("objects, run 2 to 1", [second], [first], 2.0)
    haxby = pairs("haxby", "*events.tsv")
    yield Case("haxby, runs 1-6 to 7-12", haxby[:6], haxby[6:], 2.5, 0.0)
    yield Case("haxby, runs 7-12 to 1-6", haxby[6:], haxby[:6], 2.5, 0.0)
    run = pairs("localizer", "blocks_events.tsv")
    yield Case(
        "localizer, first half to second", run, run, 2.0, 5.0, ("--volumes", "78"), range(78, 156)
    )
    yield Case(
        "localizer, second half to first", run, run, 2.0, 5.0, ("--skip", "78"), range(10, 78)
    )


def _rtfmri(*arguments: object) -> None:
    command = [sys.executable, "-m", "rtfmri", *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(done.stderr)


def measure(case: Case, folder: Path, kind: str = "softmax") -> tuple[float, float]:
    """Return the accuracy, and that of always naming the commonest class."""
    model = folder / "model.npz"
    given = [part for image, events in case.train for part in (image, "--events", events)]
    options = [*case.options, "--lag", case.lag_s, "--classifier", kind]
    _rtfmri("calibrate", *given, *options, "--out", model)
    pairs = []
    for number, (image, events) in enumerate(case.test):
        out = folder / f"test-{number}"
        _rtfmri("replay", image, "--model", model, "--out", out)
        rows = list(csv.DictReader(events.read_text().splitlines(), delimiter="\t"))
        (log,) = out.rglob("*_messages.jsonl")
        for message in map(json.loads, log.read_text().splitlines()):
            if message["type"] == "classification" and message["index"] in case.scored:
                time_s = (message["index"] + 0.5) * case.tr_s - case.lag_s
                cued = (
                    row["trial_type"]
                    for row in rows
                    if 0 <= time_s - float(row["onset"]) < float(row["duration"])
                )
                pairs.append((next(cued, "rest"), message["label"]))
    commonest = max(Counter(truth for truth, _ in pairs).values())
    return sum(truth == said for truth, said in pairs) / len(pairs), commonest / len(pairs)


def calibration_share(folder: Path, kind: str, tr_s: float = 1.0, volumes: int = 240) -> float:
    """Return the command's time, from DICOM files to model and report, over the scan's."""
    events = make_paradigm(["left_hand", "right_hand"], 20 * tr_s)
    (folder / "events.tsv").write_text(events_text(events))
    (folder / "export").mkdir()
    subject = VirtualSubject(shape=(64, 64, 34), tr_s=tr_s)
    for name, content in map(
        MosaicWriter(subject.series, 1).encode, subject.perform(events, volumes)
    ):
        (folder / "export" / name).write_bytes(content)
    began = time.perf_counter()
    options = ["--events", folder / "events.tsv", "--classifier", kind]
    _rtfmri("calibrate", folder / "export", *options, "--out", folder / "model.npz")
    return (time.perf_counter() - began) / (volumes * tr_s)


def objects_run(runs: Path, number: int) -> tuple[list[Volume], tuple[Event, ...]]:
    """Return the volumes and events of one of the two objects runs."""
    (run,) = find_runs(runs / f"objects/run-{number}_bold.nii.gz", print)
    volumes = [replace(volume, data=volume.data.copy("F")) for volume in run.volumes()]
    return volumes, read_events(runs / f"objects/run-{number}_events.tsv")


def calibrated(
    backend: Backend, volumes: Sequence[Volume], events: Iterable[Event], hold: bool = True
) -> TrainingResult:
    """Train on one run, as ``calibrate`` does."""
    config = load_study(validate({"classifier": {"hold": hold}}), tuple(events)).run_config()
    collector = ExampleCollector()
    pipeline = Pipeline(config, backend, volumes[0].series, [collector])
    for volume in volumes:
        pipeline.step(volume)
    assert collector.feature_space is not None
    return train(collector.feature_space, [collector.examples()])


def decoded(
    backend: Backend, model: Model, volumes: Sequence[Volume], events: Sequence[Event], hold: bool
) -> np.ndarray:
    """Return a row for each scored volume: its FD, whether it is held, whether right, how sure."""
    config = load_study(validate({"classifier": {"hold": hold}})).run_config()
    pipeline = Pipeline(replace(config, model=model), backend, volumes[0].series)
    times_s = (np.arange(len(volumes)) + 0.5) * _OBJECTS_TR_S - model.params.lag_s
    cued = conditions_at(events, times_s, _OBJECTS_TR_S)
    rows = []
    for volume in volumes:
        result = pipeline.step(volume)
        if volume.index >= _FIRST_SCORED and result.quality is not None:
            for each in result.parts_of(Classification):
                right, sure = each.label == cued[each.index], each.probabilities[each.label]
                rows.append((result.quality.fd_mm, each.held, right, sure))
    return np.array(rows, float)


def movements(seed: int) -> dict[str, HeadPath]:
    """Return the kinds of motion that are put into a run of seven minutes."""
    return {
        "untouched": head_motion.together(),
        "a jerk of 8 mm every 37 s": head_motion.jerks(seed, np.arange(30, 410, 37.3), 8),
        "a lasting shift of 12 mm": head_motion.shift(141, 12 * NOD),
        "a little restless throughout": head_motion.restless(seed, 1, _OBJECTS_TR_S, 8),
        "very restless throughout": head_motion.restless(seed, 5, _OBJECTS_TR_S, 8),
    }


def _print_holding(backend: Backend, runs: Path) -> None:
    """Train on each objects run and test on the other, with and without holding."""
    both = [objects_run(runs, number) for number in (1, 2)]
    models = [calibrated(backend, *run).model for run in both]
    print(f"{'':30}mean FD  never held: right, sure   held  right when not held")
    for name in movements(0):
        rows: dict[bool, list[np.ndarray]] = {False: [], True: []}
        for place, (volumes, events) in enumerate(both):
            moved = list(move_head(volumes, movements(10 + place)[name]))
            for hold, found in rows.items():
                found.append(decoded(backend, models[1 - place], moved, events, hold))
        fd_mm, _, right, sure = np.vstack(rows[False]).mean(axis=0)
        _, held, right_if_held, _ = np.vstack(rows[True]).T
        passed = right_if_held[held == 0]
        print(
            f"{name:30}{fd_mm:7.2f}{right:19.2f}{sure:6.2f}{held.mean():7.2f}"
            f"  {passed.sum():.0f} of {len(passed)}",
            flush=True,
        )


def _print_training(backend: Backend, runs: Path) -> None:
    """Train on an objects run with jerks, and test on the other as it is."""
    both = [objects_run(runs, number) for number in (1, 2)]
    for place, (volumes, events) in enumerate(both):
        moved = list(move_head(volumes, movements(10 + place)["a jerk of 8 mm every 37 s"]))
        for hold in (False, True):
            model = calibrated(backend, moved, events, hold).model
            _, held, right, _ = decoded(backend, model, *both[1 - place], hold=True).T
            which = "without" if hold else "with"
            accuracy = right[held == 0].mean()
            print(f"Trained on run {place + 1} with jerks, {which} those volumes: {accuracy:.2f}")


def task_locked(size_mm: float) -> HeadPath:
    """Return a head that nods in one of the made-up conditions, and slides in the other."""
    return head_motion.leaning(MADE_UP_EVENTS, {"a": size_mm * NOD, "b": size_mm * _SIDEWAYS})


def _print_warnings(backend: Backend, runs: Path) -> None:
    """Calibrate with the true events, and with made-up ones that only the head follows."""
    for number in (1, 2):
        volumes, events = objects_run(runs, number)
        cases = {"true events": (head_motion.together(), events)}
        for size_mm in (0, 0.5, 1):
            cases[f"made-up events, {size_mm} mm"] = task_locked(size_mm), tuple(MADE_UP_EVENTS)
        for name, (path, cues) in cases.items():
            result = calibrated(backend, list(move_head(volumes, path)), cues)
            codes = ", ".join(alert.code for alert in verdict.warnings(result))
            accuracy = result.overall.balanced_accuracy
            print(f"run {number}, {name:24} balanced accuracy {accuracy:.2f}  {codes}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds runs/")
    parser.add_argument("--classifier", default="softmax")
    parser.add_argument("--motion", action="store_true", help="measure under head motion")
    arguments = parser.parse_args()
    if arguments.motion:
        backend = open_devices(ComputeSettings(device="cpu")).cpu
        for measurement in (_print_holding, _print_training, _print_warnings):
            measurement(backend, arguments.data / "runs")
        return
    for case in cases(arguments.data / "runs"):
        with tempfile.TemporaryDirectory() as folder:
            accuracy, commonest = measure(case, Path(folder), arguments.classifier)
        print(f"{case.name:<34}{accuracy:.3f}   commonest class {commonest:.3f}", flush=True)
    with tempfile.TemporaryDirectory() as folder:
        share = calibration_share(Path(folder), arguments.classifier)
    print(f"Calibrating on 240 mosaics of 64x64x34 takes {share:.3f} of their scan at a TR of 1 s.")


if __name__ == "__main__":
    main()

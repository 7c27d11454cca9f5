"""What ``rtfmri simulate`` can play: the virtual subject, or stored runs."""

import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from itertools import takewhile
from pathlib import Path

import numpy as np

from rtfmri.core.errors import UserError
from rtfmri.core.timeline import Event
from rtfmri.inputs.scanner.stored import StoredRun, find_runs
from rtfmri.inputs.study.events import events_text
from rtfmri.outputs.recording.layout import MOTION_COLUMNS
from rtfmri.outputs.recording.reading import Recording
from rtfmri.outputs.recording.writing import write_image
from simulator.export import Delivery, copied, next_series_number
from simulator.faults import exported, need_encoding, scanned
from simulator.paradigm import AREAS, duration_s
from simulator.structural import t1_of_another_day
from simulator.subject import VirtualSubject


def virtual_run(
    subject: VirtualSubject,
    events: Sequence[Event],
    to: Path,
    file_format: str,
    limit: int | None,
    faults: Collection[str] = (),
) -> Iterator[Delivery]:
    """Scan the subject through `events`, or for `limit` volumes."""
    count = limit or math.ceil(duration_s(events) / (subject.series.tr_s or 1))
    volumes = subject.perform(events, count)
    return scanned(subject.series, volumes, file_format, next_series_number(to), faults)


def stored_runs(
    source: Path,
    to: Path,
    file_format: str | None,
    tr_s: float | None,
    limit: int | None,
    faults: Collection[str] = (),
) -> Iterator[Delivery]:
    """Play a file, a folder or a recording. With no format, a folder's files are copied."""
    recording = Recording.open(source)
    if recording:
        source = recording.bold
    if source.is_dir() and to.resolve().is_relative_to(source.resolve()):
        raise UserError("--to must lie outside the folder that is played.")
    runs = find_runs(source, lambda alert: print(alert.text))
    for run in runs:
        run.series = replace(run.series, tr_s=tr_s or run.series.tr_s)
        if run.series.tr_s is None:
            raise UserError("The files do not give the TR. Give --tr.")
    if file_format is None and source.is_dir() and all(map(_has_files_for_each_volume, runs)):
        if need_encoding(faults):
            raise UserError("These faults change the scan itself, so they need a --format.")
        yield from exported(copied(source, runs, to, limit), faults, runs[0].series.tr_s or 0)
        return
    end = limit or math.inf
    left_out = recording.not_analysed if recording else ()
    for run in runs:
        volumes = takewhile(lambda volume: volume.index < end, run.volumes())
        kept = (volume for volume in volumes if volume.index not in left_out)
        yield from scanned(run.series, kept, file_format or "nifti", next_series_number(to), faults)


def _has_files_for_each_volume(run: StoredRun) -> bool:
    """A 4D file has not, and cannot be copied volume by volume."""
    return run.count == len(run.pieces)


def write_truth(folder: Path, subject: VirtualSubject, events: Sequence[Event]) -> None:
    """Write what the subject was told to do, where its areas lie, and what happened."""
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "events.tsv").write_text(events_text(events), encoding="utf-8")
    write_image(folder / "brain_mask.nii.gz", subject.brain_mask())
    write_image(folder / "T1w.nii.gz", t1_of_another_day(), np.int16)
    for name in AREAS:
        write_image(folder / f"{name}_percent.nii.gz", subject.activation(name))
    columns = [*MOTION_COLUMNS, *AREAS]
    rows = [
        [f"{value:.8g}" for value in (*truth.motion, *truth.response.values())]
        for truth in subject.truth
    ]
    text = "".join("\t".join(row) + "\n" for row in [columns, *rows])
    (folder / "timeseries.tsv").write_text(text, encoding="utf-8")

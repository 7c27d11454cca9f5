"""The server's end of aligning the anatomy, which a process of its own does beside the scan."""

import time
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Self

from rtfmri.core.errors import cause
from rtfmri.core.image import SpatialImage
from rtfmri.core.messages import Message
from rtfmri.core.results import Alert, AlertLevel, Publishable
from rtfmri.core.worker import Worker, WorkerGone
from rtfmri.inputs.study.images import read_t1
from rtfmri.inputs.study.resources import PlacedRois
from rtfmri.inputs.study.study import Study
from rtfmri.outputs.alignment.files import fingerprint, read_placed_rois
from rtfmri.outputs.alignment.messages import ALIGNMENT_FAILED, announcements, failure_text
from rtfmri.outputs.recording.layout import REPORT, RunFiles
from rtfmri.processing.registration.template import check_in_brain
from rtfmri.server.aligner.child import pack_regions

_LONGEST_WAIT_S = 300.0

_fingerprint = lru_cache(maxsize=4)(fingerprint)


@dataclass(frozen=True)
class _SavedAlignment:
    files: RunFiles
    rois: list[str]


class Aligner:
    """Aligns the T1 image and MNI space to each reference that it is shown. Use it in a ``with``.

    Only `wait` waits, and only `placed_rois` reads a file.

    Parameters
    ----------
    study : Study or None
        If it has neither a T1 image nor pending ROIs, no process starts and nothing is aligned.
    out : Path
        The folder in which each alignment gets one of its own.
    """

    def __init__(self, study: Study | None, out: Path) -> None:
        self._out = out
        self._places_rois = study is not None and bool(study.resources.pending_rois)
        self._worker = None if study is None else _start_worker(study, out)
        self._pending: list[str] = []
        self._alignments: dict[str, _SavedAlignment | None] = {}
        """By the reference's fingerprint, and in order. None is a failure."""
        self._placed: dict[str, PlacedRois | None] = {}
        self._unsent: list[Publishable] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        if self._worker is not None:
            self._worker.close(0)

    @property
    def is_in_use(self) -> bool:
        return self._worker is not None

    def show(self, reference: SpatialImage | None) -> None:
        """Begin to align to a reference, unless that has been done."""
        if self._worker is None or reference is None:
            return
        key = _fingerprint(reference)
        if key not in self._alignments and key not in self._pending:
            self._pending.append(key)
            fields = reference.geometry() | {"reference": key}
            self._worker.send(fields, [reference.data.tobytes("F")])

    def wait(self, reference: SpatialImage | None) -> None:
        """Show a reference, and return when all that has been shown is aligned, or has failed."""
        self.show(reference)
        deadline = time.monotonic() + _LONGEST_WAIT_S
        while self._pending and time.monotonic() < deadline:
            self._receive(0.1)

    def take_results(self) -> list[Publishable]:
        """Return the announcements and alerts that are to be sent."""
        self._receive(0)
        results, self._unsent = self._unsent, []
        return results

    def recall(self, message: Message) -> None:
        """Take in an ``alignment`` message that was sent before a restart."""
        self._note(message["reference"], message["name"], message["rois"])

    def files(self, reference: SpatialImage | None) -> RunFiles | None:
        """Return the files of a sound alignment to this reference, if there is one."""
        if reference is None or not self._alignments:
            return None
        alignment = self._alignments.get(_fingerprint(reference))
        return None if alignment is None else alignment.files

    def placed_rois(self, reference: SpatialImage | None) -> PlacedRois | None:
        """Return the study's ROIs on a reference or, given None, on the first that was aligned."""
        if not self._places_rois:
            return None
        for key, alignment in self._alignments.items():
            if alignment is None or (reference is not None and key != _fingerprint(reference)):
                continue
            if key not in self._placed:
                self._placed[key] = self._read(alignment)
            if self._placed[key] is not None:
                return self._placed[key]
        return None

    def _note(self, key: str, name: str, rois: list[str]) -> None:
        self._alignments[key] = _SavedAlignment(RunFiles(self._out / name, name), rois)

    def _read(self, alignment: _SavedAlignment) -> PlacedRois | None:
        try:
            return read_placed_rois(alignment.files, alignment.rois)
        except Exception as error:
            self._fail(f"The files of {alignment.files.name} cannot be read: {cause(error)}.")
            return None

    def _receive(self, timeout_s: float) -> None:
        try:
            reply = self._worker.receive(timeout_s) if self._worker else None
        except WorkerGone as error:
            self._worker, self._pending = None, []
            self._fail(f"Restart rtfmri to align again: {error}.")
            return
        if reply is None:
            return
        key, name = reply["reference"], reply["name"]
        page = f"{name}/{name}_{REPORT}, beside the runs"
        self._pending.remove(key)
        if reply["failure"]:
            self._alignments[key] = None
            self._fail(reply["failure"], page if name else None)
        else:
            self._note(key, name, list(reply["rois"]))
            self._unsent += announcements(reply, name, key, page)

    def _fail(self, reason: str, page: str | None = None) -> None:
        level: AlertLevel = "error" if self._places_rois else "warning"
        self._unsent.append(Alert(level, ALIGNMENT_FAILED, failure_text(reason, page)))


def _start_worker(study: Study, out: Path) -> Worker | None:
    """Check what the study gives, and start the process if there is anything to align."""
    anatomy, pending_rois = study.settings.anatomy, study.resources.pending_rois
    check_in_brain(pending_rois)
    if anatomy.t1 is not None:
        read_t1(anatomy.t1)
    elif not pending_rois:
        return None
    fields, blobs = pack_regions(pending_rois)
    fields["t1"] = None if anatomy.t1 is None else str(anatomy.t1)
    fields["affine"] = anatomy.fit == "affine"
    fields["out"] = str(out)
    fields["label"] = study.settings.output.label
    worker = Worker("rtfmri.server.aligner.child")
    worker.send(fields, blobs)
    return worker

"""The server's end of aligning. Only `wait` waits, and only `placement` reads a file."""

import time
from functools import lru_cache
from pathlib import Path
from typing import Self

from rtfmri.core.errors import cause
from rtfmri.core.image import SpatialImage
from rtfmri.core.messages import Level, Message, alert
from rtfmri.core.worker import Worker, WorkerGone
from rtfmri.inputs.study.atlas import Placement
from rtfmri.inputs.study.images import read_t1
from rtfmri.inputs.study.study import Plan
from rtfmri.outputs.alignment import messages as news
from rtfmri.outputs.alignment.files import fingerprint, read_placement
from rtfmri.outputs.recording.layout import REPORT, RunFiles
from rtfmri.processing.registration.template import check_in_brain
from rtfmri.server.aligner.child import pack_regions

_LONGEST_WAIT_S = 300.0

_fingerprint = lru_cache(maxsize=4)(fingerprint)


class Aligner:
    """Aligns each reference that it is shown, if the study has a use for that. Use ``with``."""

    def __init__(self, plan: Plan, out: Path) -> None:
        self._out, self._is_needed = out, bool(plan.atlas)
        self._worker: Worker | None = None
        self._pending: list[str] = []
        self._outcomes: dict[str, Message | None] = {}
        """By fingerprint and in order, each ``alignment`` message. None is a failure."""
        self._placements: dict[str, Placement | None] = {}
        self._news: list[Message] = []
        settings = plan.study.anatomy
        check_in_brain(plan.atlas)
        if settings.t1 is not None:
            read_t1(settings.t1)
        if settings.t1 is not None or plan.atlas:
            self._worker = Worker("rtfmri.server.aligner.child")
            fields, blobs = pack_regions(plan.atlas)
            fields |= {"t1": settings.t1 and str(settings.t1), "affine": settings.fit == "affine"}
            self._worker.send(fields | {"out": str(out), "label": plan.study.output.label}, blobs)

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
        if (key := _fingerprint(reference)) not in (*self._outcomes, *self._pending):
            self._pending.append(key)
            fields = reference.geometry() | {"reference": key}
            self._worker.send(fields, [reference.data.tobytes("F")])

    def wait(self, reference: SpatialImage | None) -> None:
        """Return when all that it has been shown is aligned, or has failed."""
        self.show(reference)
        deadline = time.monotonic() + _LONGEST_WAIT_S
        while self._pending and time.monotonic() < deadline:
            self._receive(0.1)

    def take_news(self) -> list[Message]:
        """Return the messages that are to be sent."""
        self._receive(0)
        messages, self._news = self._news, []
        return messages

    def recall(self, message: Message) -> None:
        """Take in an ``alignment`` message that was sent before a restart."""
        self._outcomes[message["reference"]] = message

    def files(self, reference: SpatialImage | None) -> RunFiles | None:
        """Return those of a sound alignment to this reference."""
        if reference is None or not self._outcomes:
            return None
        message = self._outcomes.get(_fingerprint(reference))
        return None if message is None else self._files(message)

    def placement(self, reference: SpatialImage | None) -> Placement | None:
        """Return the study's ROIs on a reference, or with none on the first that was aligned."""
        for key, message in self._outcomes.items() if self._is_needed else ():
            if message is not None and (reference is None or key == _fingerprint(reference)):
                if key not in self._placements:
                    self._placements[key] = self._read(message)
                if self._placements[key] is not None:
                    return self._placements[key]
        return None

    def _files(self, message: Message) -> RunFiles:
        return RunFiles(self._out / message["name"], message["name"])

    def _read(self, message: Message) -> Placement | None:
        try:
            return read_placement(self._files(message), message["rois"])
        except Exception as error:
            self._fail(f"The files of {message['name']} cannot be read: {cause(error)}.")
            return None

    def _receive(self, timeout_s: float) -> None:
        try:
            reply = self._worker.receive(timeout_s) if self._worker else None
        except WorkerGone as error:
            self._worker, self._pending = None, []
            self._fail(f"Restart rtfmri to align again: {error}.")
            return
        if reply is not None:
            key, name = reply["reference"], reply["name"]
            page = name and f"{name}/{name}_{REPORT}, beside the runs"
            self._pending.remove(key)
            self._outcomes[key] = None
            if reply["failure"]:
                self._fail(reply["failure"], page)
            else:
                self._outcomes[key], *_ = messages = list(news.of_summary(reply, name, key, page))
                self._news += messages

    def _fail(self, reason: str, page: str | None = None) -> None:
        level: Level = "error" if self._is_needed else "warning"
        self._news.append(alert(level, news.FAILED, news.failure_text(reason, page)))

"""The server's end of the dashboard. Nothing is passed on until a volume's work is done."""

import os
import secrets
import time
from collections.abc import Iterable, Iterator
from typing import Protocol, Self

from rtfmri.core.errors import UserError
from rtfmri.core.image import SpatialImage, unmask
from rtfmri.core.messages import Message, alert
from rtfmri.core.worker import Worker, WorkerGone
from rtfmri.inputs.study.schema.study import StudySettings
from rtfmri.outputs.net.publisher import is_loopback
from rtfmri.outputs.recording.layout import RunFiles
from rtfmri.processing.preprocess.preprocessor import AnalysisSpace

TOKEN_VARIABLE = "RTFMRI_DASHBOARD_TOKEN"
_SHORTEST_TOKEN = 16
_START_S, _FAREWELL_S = 60.0, 2.0
_MAPS_EVERY_S = 0.3


class ShownRun(Protocol):
    """The run in progress, or else the last."""

    files: RunFiles | None

    @property
    def space(self) -> AnalysisSpace | None: ...

    def roi_images(self) -> Iterable[SpatialImage]: ...

    def latest_map(self, contrast: str, window: bool) -> tuple[int, SpatialImage] | None: ...


class Dashboard:
    """Making it starts its process, and refuses a port that is taken. Use ``with``."""

    def __init__(self, study: StudySettings) -> None:
        settings = study.dashboard
        self._worker: Worker | None = None
        self._unsent: list[Message] = []
        self._space: AnalysisSpace | None = None
        self._alignment: RunFiles | None = None
        self._wanted: list[list] = []
        self._maps_are_old, self._maps_due = False, 0.0
        self.watched = False
        """Whether a page is open that shows the apps' pictures."""
        self.url: str | None = None
        if not settings.enabled:
            return
        port, token = study.network.port + 2, _token(study)
        host = "127.0.0.1" if settings.bind == "0.0.0.0" else settings.bind
        self.url = f"http://{host}:{port}/{f'?token={token}' if token else ''}"
        self._worker = Worker("rtfmri.outputs.dashboard.child")
        self._worker.send(
            {
                "bind": settings.bind,
                "port": port,
                "token": token,
                "out": str(study.output.folder),
                "glm": study.glm.model_dump(mode="json", exclude={"events"}),
                "smooth_fwhm_mm": study.preprocess.smooth_fwhm_mm,
                "fd_alert_mm": study.preprocess.fd_alert_mm,
                "censor_fd_mm": study.denoise.censor_fd_mm,
                "bridges": list(study.bridges.chosen()),
            }
        )
        if refusal := self._worker.refusal(_START_S):
            self._worker.close(_FAREWELL_S)
            raise UserError(f"The dashboard cannot be opened: {refusal}.")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        if self._worker is not None:
            self._send_messages()
            self._worker.close(_FAREWELL_S)

    def publish(self, message: Message) -> None:
        if self._worker is not None:
            self._unsent.append(message)

    def tell(self, kind: str, **fields: object) -> None:
        if self._worker is not None:
            self._worker.send({"kind": kind, **fields})

    def refresh(self, source: ShownRun) -> None:
        """Pass on what has happened, and the maps that open pages ask for."""
        if self._worker is None:
            return
        self._send_messages()
        space, files = source.space, source.files
        if space is not self._space and space is not None and files is not None:
            self._space = space
            fields: Message = {"kind": "space", "run": files.name, "folder": str(files.folder)}
            rois = sum(
                (roi.data for roi in source.roi_images()), unmask(0, space.mask_indices, space.grid)
            )
            images = (space.reference.data, unmask(1, space.mask_indices, space.grid), rois)
            fields |= space.reference.geometry()
            self._worker.send(fields, [image.tobytes("F") for image in images])
        if self._maps_are_old and self._worker.is_idle and time.monotonic() > self._maps_due:
            self._maps_are_old, self._maps_due = False, time.monotonic() + _MAPS_EVERY_S
            for contrast, window in self._wanted:
                self._send_map(source, contrast, window)

    def show_anatomy(self, files: RunFiles | None) -> None:
        """Name the alignment of the reference that is shown, if it has one."""
        if files != self._alignment:
            self._alignment = files
            self.tell("alignment", name=files and files.name)

    def take_news(self) -> Iterator[Message]:
        """Yield the operator's orders, and an alert if the process has ended."""
        try:
            while self._worker is not None and (news := self._worker.receive(0)):
                if news["type"] == "wanted":
                    self._wanted, self.watched = news["maps"], news["pictures"]
                    self._maps_are_old = True
                else:
                    yield news
        except WorkerGone as error:
            self._worker, self.watched = None, False
            text = f"The dashboard is off until rtfmri is restarted: {error}."
            yield alert("warning", "dashboard_failed", text)

    def _send_messages(self) -> None:
        messages, self._unsent = self._unsent, []
        if messages:
            self._maps_are_old |= any(message["type"] == "activation" for message in messages)
            self.tell("messages", messages=messages)

    def _send_map(self, source: ShownRun, contrast: str, window: bool) -> None:
        try:
            found = source.latest_map(contrast, window)
        except UserError:  # The GPU has failed. The next volume moves the run to the CPU.
            return
        if found is not None and self._worker is not None:
            fields = {"kind": "map", "contrast": contrast, "window": window, "index": found[0]}
            self._worker.send(fields | found[1].geometry(), [found[1].data.tobytes("F")])


def _token(study: StudySettings) -> str | None:
    """With keys, even this computer's users are not trusted."""
    if is_loopback(study.dashboard.bind, "dashboard") and study.network.keys is None:
        return None
    token = os.environ.get(TOKEN_VARIABLE) or secrets.token_hex(16)
    if len(token) < _SHORTEST_TOKEN or not (token.isascii() and token.isalnum()):
        raise UserError(f"{TOKEN_VARIABLE} must be {_SHORTEST_TOKEN} or more letters and digits.")
    return token

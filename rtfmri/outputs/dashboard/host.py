"""The server's end of the dashboard: it starts the pages' process and passes results on to it."""

import os
import secrets
import time
from collections.abc import Iterable, Iterator
from typing import Protocol, Self

from rtfmri.core.errors import UserError
from rtfmri.core.image import SpatialImage, unmask
from rtfmri.core.messages import Message
from rtfmri.core.results import Alert, Notify
from rtfmri.core.worker import Worker, WorkerGone
from rtfmri.inputs.study.schema.study import StudySettings
from rtfmri.outputs.net.publisher import is_loopback
from rtfmri.outputs.recording.layout import RunFiles
from rtfmri.processing.preprocess.preprocessor import AnalysisSpace

TOKEN_VARIABLE = "RTFMRI_DASHBOARD_TOKEN"
_SHORTEST_TOKEN = 16
_START_TIMEOUT_S = 60.0
_STOP_TIMEOUT_S = 2.0
_MAPS_EVERY_S = 0.3


class ShownRun(Protocol):
    """What the dashboard needs of the run that it shows: the one in progress, or else the last."""

    files: RunFiles | None

    @property
    def space(self) -> AnalysisSpace | None: ...

    def roi_images(self) -> Iterable[SpatialImage]: ...

    def latest_map(self, contrast: str, window: bool) -> tuple[int, SpatialImage] | None: ...


class Dashboard:
    """The server's handle on the dashboard's process. Use it in a ``with``.

    Making it starts the process. Messages are only collected by `publish`, and are passed on by
    `refresh` once a volume's work is done, so that the pages never delay feedback. If the dashboard
    is switched off, or its process has ended, the methods do nothing.

    Parameters
    ----------
    study
        The settings. The pages are served two ports above ``network.port``.

    Attributes
    ----------
    url : str or None
        The address of the operator's page, with the token if one is needed.
    watched : bool
        Whether a page is open that shows the apps' pictures.

    Raises
    ------
    UserError
        If the port is taken, or the token in the environment is unfit.
    """

    def __init__(self, study: StudySettings) -> None:
        settings = study.dashboard
        self._worker: Worker | None = None
        self._unsent: list[Message] = []
        self._space: AnalysisSpace | None = None
        self._alignment: RunFiles | None = None
        self._wanted_maps: list[tuple[str, bool]] = []
        """The contrast of each map that a page shows, and whether it is of the sliding window."""
        self._maps_are_old = False
        self._maps_due_s = 0.0
        self.watched = False
        self.url: str | None = None
        if not settings.enabled:
            return
        port = study.network.port + 2
        token = _token(study)
        host = "127.0.0.1" if settings.bind == "0.0.0.0" else settings.bind
        self.url = f"http://{host}:{port}/"
        if token:
            self.url += f"?token={token}"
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
                "censor_after": study.denoise.censor_after,
                "bridges": list(study.bridges.chosen()),
            }
        )
        if refusal := self._worker.refusal(_START_TIMEOUT_S):
            self._worker.close(_STOP_TIMEOUT_S)
            raise UserError(f"The dashboard cannot be opened: {refusal}.")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        if self._worker is not None:
            self._send_messages()
            self._worker.close(_STOP_TIMEOUT_S)

    def publish(self, message: Message) -> None:
        """Keep a message for the next `refresh`."""
        if self._worker is not None:
            self._unsent.append(message)

    def tell(self, kind: str, **fields: object) -> None:
        """Send a packet at once. `state.DashboardState.take` lists the kinds."""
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
            self._maps_are_old = True  # The pages drop those of the space before.
            self._send_space(files, space, source.roi_images())
        if self._maps_are_old and self._worker.is_idle and time.monotonic() > self._maps_due_s:
            self._maps_are_old = False
            self._maps_due_s = time.monotonic() + _MAPS_EVERY_S
            for contrast, window in self._wanted_maps:
                self._send_map(source, contrast, window)

    def show_anatomy(self, files: RunFiles | None) -> None:
        """Name the alignment of the reference that is shown, if it has one."""
        if files != self._alignment:
            self._alignment = files
            self.tell("alignment", name=None if files is None else files.name)

    def take_requests(self, notify: Notify) -> Iterator[Message]:
        """Yield the operator's commands. If the process has ended, `notify` gets an alert."""
        try:
            while self._worker is not None and (message := self._worker.receive(0)):
                if message["type"] == "wanted":
                    self._wanted_maps = message["maps"]
                    self.watched = message["pictures"]
                    self._maps_are_old = True
                else:
                    yield message
        except WorkerGone as error:
            self._worker = None
            self.watched = False
            text = f"The dashboard is off until rtfmri is restarted: {error}."
            notify(Alert("warning", "dashboard_failed", text))

    def _send_messages(self) -> None:
        messages, self._unsent = self._unsent, []
        if messages:
            if any(message["type"] == "activation" for message in messages):
                self._maps_are_old = True
            self.tell("messages", messages=messages)

    def _send_space(
        self, files: RunFiles, space: AnalysisSpace, rois: Iterable[SpatialImage]
    ) -> None:
        """Send a run's reference image, its brain mask, and the sum of its ROIs."""
        assert self._worker is not None
        brain = unmask(1, space.mask_indices, space.grid)
        in_rois = unmask(0, space.mask_indices, space.grid)
        for roi in rois:
            in_rois = in_rois + roi.data
        fields: Message = {"kind": "space", "run": files.name, "folder": str(files.folder)}
        blobs = [image.tobytes("F") for image in (space.reference.data, brain, in_rois)]
        self._worker.send(fields | space.reference.geometry(), blobs)

    def _send_map(self, source: ShownRun, contrast: str, window: bool) -> None:
        try:
            found = source.latest_map(contrast, window)
        except UserError:  # The GPU has failed. The next volume moves the run to the CPU.
            return
        if found is not None and self._worker is not None:
            index, z_map = found
            fields = {"kind": "map", "contrast": contrast, "window": window, "index": index}
            self._worker.send(fields | z_map.geometry(), [z_map.data.tobytes("F")])


def _token(study: StudySettings) -> str | None:
    """Return the secret that a browser must give, or None if none is needed.

    It is needed beyond loopback. With network keys, even this computer's users are not trusted.
    """
    if is_loopback(study.dashboard.bind, "dashboard") and study.network.keys is None:
        return None
    token = os.environ.get(TOKEN_VARIABLE) or secrets.token_hex(16)
    if len(token) < _SHORTEST_TOKEN or not (token.isascii() and token.isalnum()):
        raise UserError(f"{TOKEN_VARIABLE} must be {_SHORTEST_TOKEN} or more letters and digits.")
    return token

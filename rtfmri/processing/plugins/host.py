"""The server's side of the plug-ins: keeping their processes, and running each as an analysis.

`Plugins` holds a `PluginProcess` for each, from run to run, and makes a `PluginAnalysis` of it for
each run. The other end is `rtfmri.processing.plugins.child`.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict
from typing import Any, Literal, Self

from rtfmri.core.errors import UserError
from rtfmri.core.image import as_image, unmask
from rtfmri.core.messages import Message
from rtfmri.core.results import Alert, PluginOutput, Publishable
from rtfmri.core.worker import Worker, WorkerGone
from rtfmri.inputs.study.run_config import RunConfig
from rtfmri.inputs.study.schema.feedback import PluginSettings
from rtfmri.processing.analysis import Analysis, MapKey, RunContext, ZMap
from rtfmri.processing.feedback.roi_placement import place_roi
from rtfmri.processing.preprocess.preprocessor import PreprocessedVolume

_LOAD_S = 60.0
_MIN_TIMEOUT_S = 1.0
_END_S = 10.0
"""At the end of a run nobody waits for feedback, and a plug-in may have files to write."""


class PluginProcess:
    """Starts one plug-in's process, and calls the plug-in in it with a time limit.

    A plug-in that raises keeps its process. One that stalls or crashes gets another, from the next
    `prepare`.
    """

    def __init__(self, settings: PluginSettings) -> None:
        self.settings = settings
        self._worker: Worker | None = None
        self._state: Literal["loading", "ready", "used"] = "used"

    def prepare(self) -> None:
        """Have it get ready for another run, without waiting for that."""
        if self._worker is None:
            self._worker = Worker("rtfmri.processing.plugins.child")
            self._worker.send({"call": "load", **self.settings.model_dump(mode="json")})
            self._state = "loading"
        elif self._state == "used":
            self._worker.send({"call": "renew"})
            self._state = "loading"

    def is_ready(self, wait_s: float | None) -> bool:
        """Tell whether the plug-in has loaded. Raise `UserError` if it cannot be loaded.

        This waits for up to `wait_s` or, with None, for as long as loading may take.
        """
        if self._state == "loading":
            limit_s = max(_LOAD_S, self.settings.timeout_s or 0)
            try:
                reply = self._receive("loading", limit_s if wait_s is None else wait_s)
                if reply or wait_s is None:
                    self._result_of("loading", reply, limit_s)
                    self._state = "ready"
            except UserError:
                self.close()
                raise
        return self._state == "ready"

    def call(
        self, name: str, timeout_s: float, fields: Message, images: Sequence[Any] = ()
    ) -> Message | None:
        """Call the plug-in's method `name`, and return its result or raise `UserError`.

        `fields` are sent as JSON, and `images` as float32 arrays.
        """
        assert self._worker is not None
        self._state = "used"
        buffers = [as_image(image).tobytes("F") for image in images]
        self._worker.send({"call": name, **fields}, buffers)
        doing = f"{name}()"
        reply = self._receive(doing, timeout_s)
        return self._result_of(doing, reply, timeout_s)

    def close(self, grace_s: float = 0.0) -> None:
        """End the process, which has `grace_s` to do so by itself."""
        if self._worker is not None:
            self._worker.close(grace_s)
        self._worker = None
        self._state = "used"

    def _receive(self, doing: str, timeout_s: float) -> Message | None:
        assert self._worker is not None
        try:
            return self._worker.receive(timeout_s)
        except WorkerGone as error:
            self.close()
            raise UserError(f"It crashed in {doing}: {error}.") from error

    def _result_of(self, doing: str, reply: Message | None, timeout_s: float) -> Message | None:
        """Return a reply's data. Raise `UserError` if it is an error, or if none came in time."""
        if reply is None:
            self.close()
            raise UserError(
                f"It stalled: {doing} took more than {timeout_s:g} s. "
                "If it needs longer, set its timeout_s."
            )
        if "error" in reply:
            raise UserError(f"It failed in {doing}: {reply['error'].rstrip('. ')}.")
        return reply["data"]


class PluginAnalysis:
    """The `Analysis` that passes each volume of one run to a plug-in, and publishes its results.

    Parameters
    ----------
    name : str
        The plug-in's name in the study.
    process : PluginProcess
    patient : bool
        Whether the run's start waits for it to load. Otherwise it joins when it is ready.
    """

    def __init__(self, name: str, process: PluginProcess, patient: bool) -> None:
        self.name = f"plug-in {name!r}"
        self.maps: dict[MapKey, ZMap] = {}
        self._name = name
        self._process = process
        self._patient = patient

    def start(self, context: RunContext) -> Iterator[Publishable]:
        self._context = context
        self._has_begun = False
        usual_s = max(context.tr_s or 0, _MIN_TIMEOUT_S)
        self._timeout_s = self._process.settings.timeout_s or usual_s
        self._signal_by_key = {
            signal.key: name
            for name, signal in context.config.signals.items()
            if signal.plugin == self._name
        }
        """The signal that takes each key. A key is dropped once it has been warned of."""
        self._process.prepare()
        if self._process.is_ready(None if self._patient else self._timeout_s):
            self._begin()
        else:
            text = f"The {self.name} is still loading. It joins this run when it is ready."
            yield Alert("warning", "plugin_late", text)

    def _begin(self) -> None:
        """Call the plug-in's ``start`` with the run's reference, mask, ROIs and events."""
        context = self._context
        config, space = context.config, context.space
        rois = {}
        for name, region in config.rois.items():
            with suppress(UserError):  # The feedback stage reports an unusable ROI.
                rois[name] = place_roi(name, region, space.reference, space.slab).image().data
        fields = {
            "tr_s": context.tr_s,
            "shape": space.grid.shape,
            "affine": space.grid.affine,
            "rois": list(rois),
            "events": list(map(asdict, context.timeline.events)),
        }
        images = [space.reference.data, unmask(1, space.mask_indices, space.grid), *rois.values()]
        self._process.call("start", self._timeout_s, fields, images)
        self._has_begun = True

    def step(self, volume: PreprocessedVolume) -> Iterator[Publishable]:
        if not self._has_begun:
            if not self._process.is_ready(0):
                return
            self._begin()
        context = self._context
        condition = context.timeline.condition_of(volume.index)
        fields = {"index": volume.index, "condition": condition, "motion": volume.motion}
        smoothed = volume.smoothed(context.config.preprocess.smooth_fwhm_mm)
        images = [context.backend.download(image) for image in (volume.realigned, smoothed)]
        data = self._process.call("step", self._timeout_s, fields, images)
        if data is None:
            return
        yield PluginOutput(volume.index, self._name, data)
        for key in list(self._signal_by_key):
            if key in data and isinstance(data[key], int | float | None):
                continue
            signal = self._signal_by_key.pop(key)
            text = (
                f"The {self.name} returned no number under {key!r}, so the signal "
                f"{signal!r} is held. Its keys are {', '.join(map(repr, data))}."
            )
            yield Alert("warning", "plugin_no_value", text, volume.index)

    def end(self) -> Iterator[Publishable]:
        if not self._has_begun:
            return
        data = self._process.call("end", max(self._timeout_s, _END_S), {})
        if data is not None:
            yield PluginOutput(None, self._name, data)


class Plugins:
    """A study's plug-ins, each in a process that lasts from run to run.

    Entering the ``with`` loads them, and raises `UserError` if one cannot be loaded.

    Parameters
    ----------
    settings : mapping, optional
        The `PluginSettings` of each, by name.
    patient : bool
        Whether a run waits for one that is still loading, as a replay does.
    """

    def __init__(
        self, settings: Mapping[str, PluginSettings] | None = None, patient: bool = False
    ) -> None:
        self._patient = patient
        self._processes = {name: PluginProcess(each) for name, each in (settings or {}).items()}

    def __enter__(self) -> Self:
        self.prepare()
        try:
            for name, process in self._processes.items():
                try:
                    process.is_ready(None)
                except UserError as error:
                    raise UserError(f"The plug-in {name!r} cannot be used. {error}") from error
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *exception: object) -> None:
        for process in self._processes.values():
            process.close(_MIN_TIMEOUT_S)

    def prepare(self) -> None:
        """Have each get ready for the next run. Call this between runs: it does not wait."""
        for process in self._processes.values():
            process.prepare()

    def analyses(self, config: RunConfig) -> list[Analysis]:
        """Return an analysis for each plug-in that a run uses."""
        return [
            PluginAnalysis(name, self._processes[name], self._patient) for name in config.plugins
        ]

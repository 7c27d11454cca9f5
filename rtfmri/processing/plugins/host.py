"""Keeping the plug-ins' processes, and making each an analysis of a run."""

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
_LEAST_TIMEOUT_S = 1.0
_END_S = 10.0
"""At the end of a run nobody waits for feedback, and a plug-in may have files to write."""


class PluginProcess:
    """A plug-in that raises keeps its process. One that stalls or crashes gets another."""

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
        """Wait so long or, with None, as long as loading may take. May raise `UserError`."""
        if self._state == "loading":
            limit_s = max(_LOAD_S, self.settings.timeout_s or 0)
            try:
                reply = self._receive("loading", limit_s if wait_s is None else wait_s)
                if reply or wait_s is None:
                    self._data("loading", reply, limit_s)
                    self._state = "ready"
            except UserError:
                self.close()
                raise
        return self._state == "ready"

    def call(
        self, name: str, timeout_s: float, fields: Message, images: Sequence[Any] = ()
    ) -> Message | None:
        """Return what the plug-in returns, or raise `UserError`."""
        assert self._worker is not None
        self._state = "used"
        self._worker.send({"call": name, **fields}, [as_image(i).tobytes("F") for i in images])
        return self._data(f"{name}()", self._receive(f"{name}()", timeout_s), timeout_s)

    def close(self, grace_s: float = 0.0) -> None:
        if self._worker is not None:
            self._worker.close(grace_s)
        self._worker, self._state = None, "used"

    def _receive(self, doing: str, timeout_s: float) -> Message | None:
        assert self._worker is not None
        try:
            return self._worker.receive(timeout_s)
        except WorkerGone as error:
            self.close()
            raise UserError(f"It crashed in {doing}: {error}.") from error

    def _data(self, doing: str, reply: Message | None, timeout_s: float) -> Message | None:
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
    """See `rtfmri.processing.analysis.Analysis`."""

    def __init__(self, name: str, process: PluginProcess, patient: bool) -> None:
        self.name = f"plug-in {name!r}"
        self.maps: dict[MapKey, ZMap] = {}
        self._name, self._process, self._patient = name, process, patient

    def start(self, context: RunContext) -> Iterator[Publishable]:
        self._context = context
        self._has_begun = False
        usual_s = max(context.tr_s or 0, _LEAST_TIMEOUT_S)
        self._timeout_s = self._process.settings.timeout_s or usual_s
        self._keys = {
            signal.key: name
            for name, signal in context.config.signals.items()
            if signal.plugin == self._name
        }
        """By key, the signal that takes it, until that key has once been found lacking."""
        self._process.prepare()
        if self._process.is_ready(None if self._patient else self._timeout_s):
            self._begin()
        else:
            text = f"The {self.name} is still loading. It joins this run when it is ready."
            yield Alert("warning", "plugin_late", text)

    def _begin(self) -> None:
        context, rois = self._context, {}
        config, space = context.config, context.space
        for name, region in config.rois.items():
            with suppress(UserError):  # The feedback has told of it.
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
        images = list(map(context.backend.download, (volume.realigned, smoothed)))
        if (data := self._process.call("step", self._timeout_s, fields, images)) is None:
            return
        yield PluginOutput(volume.index, self._name, data)
        lacking = [k for k in self._keys if not isinstance(data.get(k, ""), int | float | None)]
        for key in lacking:
            text = (
                f"The {self.name} returned no number under {key!r}, so the signal "
                f"{self._keys.pop(key)!r} is held. Its keys are {', '.join(map(repr, data))}."
            )
            yield Alert("warning", "plugin_no_value", text, volume.index)

    def end(self) -> Iterator[Publishable]:
        timeout_s = max(self._timeout_s, _END_S)
        if self._has_begun and (data := self._process.call("end", timeout_s, {})) is not None:
            yield PluginOutput(None, self._name, data)


class Plugins:
    """A study's plug-ins. Entering the ``with`` loads them, and refuses any that cannot be."""

    def __init__(
        self, settings: Mapping[str, PluginSettings] | None = None, patient: bool = False
    ) -> None:
        """Unless `patient`, as a replay is, a run does not wait for one that is still loading."""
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
            process.close(_LEAST_TIMEOUT_S)

    def prepare(self) -> None:
        """Call this between runs. It does not wait."""
        for process in self._processes.values():
            process.prepare()

    def analyses(self, config: RunConfig) -> list[Analysis]:
        """Return those of one run."""
        return [
            PluginAnalysis(name, self._processes[name], self._patient) for name in config.plugins
        ]

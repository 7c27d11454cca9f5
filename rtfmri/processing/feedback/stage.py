"""All the feedback of one run.

Unlike an analysis, it answers for every volume, also one that is unusable, and it takes in what
the classifier and the plug-ins give.
"""

from collections.abc import Iterator

from rtfmri.core.errors import UserError
from rtfmri.core.image import SpatialImage
from rtfmri.core.messages import Message, alert
from rtfmri.inputs.study.blocks import ASSUMED_TR_S, Blocks
from rtfmri.inputs.study.checks import check_blocks
from rtfmri.inputs.study.events import clean_name
from rtfmri.inputs.study.schema.feedback import SignalSettings
from rtfmri.inputs.study.study import Plan
from rtfmri.processing.analysis import RunContext
from rtfmri.processing.feedback.roi_signals import RoiSignalExtractor
from rtfmri.processing.feedback.signals import Measure, Reason, RunningSignal, mean_of
from rtfmri.processing.preprocess.preprocessor import PreprocessedVolume
from rtfmri.processing.preprocess.quality import Quality

_NO_TR = "Its blocks need the TR, and the files do not give it. Give --tr, or scanner.tr_s."


def describe_feedback(plan: Plan) -> Message:
    """Return what ``run_start`` says of the feedback. It is the same with sham and without."""
    return {
        "rois": list(plan.study.rois) if plan.has_feedback else [],
        "signals": [signal.describe(name) for name, signal in plan.signals.items()],
        "baseline_conditions": list(plan.baseline),
    }


class FeedbackStage:
    """For each volume call `step`, then `follow` with each analysis's message, then `finish`."""

    name = "feedback"

    def __init__(self, plan: Plan, tr_s: float | None) -> None:
        self._plan = plan
        study = plan.study
        span = study.scanner.skip, study.scanner.volumes
        settle_s = study.feedback.settle_s
        self._blocks = Blocks(plan.events, plan.baseline, tr_s or ASSUMED_TR_S, settle_s, span)
        self._regional: RoiSignalExtractor | None = None
        self._signals = [RunningSignal(name, signal) for name, signal in plan.signals.items()]
        self._waiting: list[RunningSignal] = []
        self._censored_until = -1

    def roi_images(self) -> dict[str, SpatialImage]:
        """Return the ROIs' weights as they are used."""
        rois = self._regional.rois if self._regional else {}
        return {name: roi.image() for name, roi in rois.items()}

    def start(self, context: RunContext) -> list[Message]:
        """Place the ROIs. A second call starts the run afresh."""
        if context.tr_s is None and self._plan.events:
            raise UserError(_NO_TR)
        self._regional = RoiSignalExtractor(context)
        alerts = [*self._regional.alerts]
        alerts += [alert("warning", "roi_orientation", text) for text in self._plan.warnings]
        try:
            check_blocks(self._plan.study, self._plan.events, self._plan.baseline, context.tr_s)
        except UserError as error:
            alerts.append(alert("warning", "no_feedback", str(error)))
        self._signals = [
            RunningSignal(name, signal)
            for name, signal in self._plan.signals.items()
            if set(signal.all_rois) <= set(self._regional.rois)
        ]
        return alerts

    def step(
        self, index: int, frame: PreprocessedVolume | None, quality: Quality
    ) -> Iterator[Message]:
        """Yield the signals that the ROIs give. `frame` is None if the volume is unusable."""
        self._index, self._position = index, self._blocks.position(index)
        self._lack = self._objection(frame, quality)
        regional = self._regional
        if regional is not None and frame is not None and self._lack is None:
            regional.add(frame, self._position, quality.global_signal)
        self._waiting = [signal for signal in self._signals if not signal.settings.rois]
        for signal in self._signals:
            if signal.settings.rois:
                measure = regional and regional.measure(signal.settings)
                yield self._message(signal, measure or mean_of, measure and measure.courses.newest)
        if names := self._plan.study.rois:
            nothing = dict.fromkeys(("means", "denoised"), dict.fromkeys(names))
            latest = regional.latest if regional else nothing
            yield {"type": "roi", "index": index, **latest, "held": self._lack is not None}

    def follow(self, result: Message) -> Iterator[Message]:
        """Yield the signals that a classification or a plug-in's result gives."""
        for signal in list(self._waiting):
            if (value := _value_in(result, signal.settings)) is not None:
                self._waiting.remove(signal)
                yield self._message(signal, mean_of, value)

    def finish(self) -> Iterator[Message]:
        """Hold the signals that got no value from this volume."""
        while self._waiting:
            yield self._message(self._waiting.pop(0), mean_of, None)

    def end(self) -> Iterator[Message]:
        if silent := [signal.name for signal in self._signals if not signal.has_value]:
            text = f"The run ended with no value for the signal {' or '.join(map(repr, silent))}."
            yield alert("warning", "no_feedback", text)

    def _message(self, signal: RunningSignal, measure: Measure, sample: object) -> Message:
        accepted = sample if self._lack is None else None
        return signal.step(self._index, self._position, measure, accepted, self._lack or "no_value")

    def _objection(self, frame: PreprocessedVolume | None, quality: Quality) -> Reason | None:
        settings = self._plan.study.denoise
        if frame is None:
            return "unusable"
        if settings.censor_fd_mm is not None and quality.fd_mm > settings.censor_fd_mm:
            self._censored_until = frame.index + settings.censor_after
        return "motion" if frame.index <= self._censored_until else None


def _value_in(result: Message, signal: SignalSettings) -> float | None:
    value = None
    if result["type"] == "classification" and signal.label is not None:
        value = result["probabilities"].get(clean_name(signal.label))
    elif result["type"] == "analysis" and result["name"] == signal.plugin:
        value = result["data"].get(signal.key)
    return float(value) if isinstance(value, int | float) else None

"""The pipeline's feedback stage: all the signals of one run, volume by volume."""

from collections.abc import Iterator

from rtfmri.core.errors import UserError
from rtfmri.core.image import SpatialImage
from rtfmri.core.results import (
    Alert,
    Classification,
    FeedbackValue,
    HoldReason,
    PluginOutput,
    Publishable,
    RoiValues,
    VolumeQuality,
    VolumeState,
)
from rtfmri.core.timeline import Timeline
from rtfmri.inputs.study.blocks import Blocks
from rtfmri.inputs.study.checks import check_blocks
from rtfmri.inputs.study.condition_names import clean_name
from rtfmri.inputs.study.run_config import RunConfig
from rtfmri.inputs.study.schema.feedback import SignalSettings
from rtfmri.processing.analysis import RunContext
from rtfmri.processing.feedback.roi_signals import RoiSignalExtractor
from rtfmri.processing.feedback.signals import Formula, RunningSignal, mean_of
from rtfmri.processing.preprocess.preprocessor import PreprocessedVolume

_NO_TR = "Its blocks need the TR, and the files do not give it. Give --tr, or scanner.tr_s."


class FeedbackStage:
    """Computes every feedback signal of one run.

    Unlike an `Analysis`, it answers for every volume, also one that is unusable, and it takes in
    what the classifier and the plug-ins give. For each volume call `step`, then `follow` with each
    analysis's result, and then `finish`.
    """

    name = "feedback"

    def __init__(self, config: RunConfig, timeline: Timeline) -> None:
        self._config = config
        self._blocks = Blocks(timeline, config.baseline, config.feedback.settle_s)
        self._extractor: RoiSignalExtractor | None = None
        self._signals = [RunningSignal(name, signal) for name, signal in config.signals.items()]
        self._pending: list[RunningSignal] = []
        self._censored_until = -1

    @property
    def pending_signals(self) -> frozenset[str]:
        """Those that still wait for this volume's classification, or for a plug-in."""
        return frozenset(signal.name for signal in self._pending)

    def roi_images(self) -> dict[str, SpatialImage]:
        """Return the ROIs' weights as they are used."""
        if self._extractor is None:
            return {}
        return {name: roi.image() for name, roi in self._extractor.rois.items()}

    def start(self, context: RunContext) -> list[Alert]:
        """Place the ROIs. A second call starts the run afresh."""
        config = self._config
        if context.tr_s is None and config.events:
            raise UserError(_NO_TR)
        self._extractor = RoiSignalExtractor(context)
        alerts = list(self._extractor.alerts)
        try:
            check_blocks(
                config.signals,
                config.events,
                config.baseline,
                settle_s=config.feedback.settle_s,
                skip=config.skip,
                tr_s=context.tr_s,
            )
        except UserError as error:
            alerts.append(Alert("warning", "no_feedback", str(error)))
        self._signals = [
            RunningSignal(name, signal)
            for name, signal in config.signals.items()
            if set(signal.all_rois) <= set(self._extractor.rois)
        ]
        return alerts

    def step(
        self, quality: VolumeQuality, volume: PreprocessedVolume | None
    ) -> Iterator[FeedbackValue | RoiValues]:
        """Yield the signals that the ROIs give. `volume` is None if it is unusable."""
        self._index = quality.index
        self._position = self._blocks.position(quality.index)
        self._hold_reason = self._censor(quality)
        extractor = self._extractor
        if extractor is not None and volume is not None and self._hold_reason is None:
            extractor.add(volume, self._position)
        self._pending = [signal for signal in self._signals if not signal.settings.rois]
        for signal in self._signals:
            if signal.settings.rois:
                yield self._roi_signal(signal)
        if self._config.roi_settings:
            yield self._roi_values()

    def follow(self, result: Publishable) -> Iterator[FeedbackValue]:
        """Yield the signals that a classification or a plug-in's result gives."""
        for signal in list(self._pending):
            value = _value_in(result, signal.settings)
            if value is not None:
                self._pending.remove(signal)
                if isinstance(result, Classification) and result.hold_reason is not None:
                    yield self._advance(signal, mean_of, None, result.hold_reason)
                else:
                    yield self._advance(signal, mean_of, value)

    def finish(self) -> Iterator[FeedbackValue]:
        """Hold the signals that got no value from this volume."""
        while self._pending:
            yield self._advance(self._pending.pop(0), mean_of, None)

    def end(self) -> Iterator[Alert]:
        """Warn of signals that never had a value."""
        silent = [signal.name for signal in self._signals if not signal.has_value]
        if silent:
            text = f"The run ended with no value for the signal {' or '.join(map(repr, silent))}."
            yield Alert("warning", "no_feedback", text)

    def _roi_signal(self, signal: RunningSignal) -> FeedbackValue:
        formula = self._extractor.formula(signal.settings) if self._extractor else None
        if formula is None:
            return self._advance(signal, mean_of, None)
        return self._advance(signal, formula, formula.time_series.newest)

    def _roi_values(self) -> RoiValues:
        held = self._hold_reason is not None
        if self._extractor is None:
            nothing = dict.fromkeys(self._config.roi_settings)
            return RoiValues(self._index, nothing, nothing, held)
        return RoiValues(self._index, self._extractor.means, self._extractor.denoised, held)

    def _advance(
        self,
        signal: RunningSignal,
        formula: Formula,
        sample: object,
        why_missing: HoldReason = HoldReason.NO_VALUE,
    ) -> FeedbackValue:
        if self._hold_reason is not None:
            return signal.step(self._index, self._position, formula, None, self._hold_reason)
        return signal.step(self._index, self._position, formula, sample, why_missing)

    def _censor(self, quality: VolumeQuality) -> HoldReason | None:
        """Return why a volume gives no feedback, if it gives none."""
        settings = self._config.denoise
        if quality.state is not VolumeState.USABLE:
            return HoldReason.UNUSABLE
        if settings.censor_fd_mm is not None and quality.fd_mm > settings.censor_fd_mm:
            self._censored_until = quality.index + settings.censor_after
        return HoldReason.MOTION if quality.index <= self._censored_until else None


def _value_in(result: Publishable, signal: SignalSettings) -> float | None:
    """Return the number that a signal takes from a result, if the result has one for it."""
    value = None
    if isinstance(result, Classification) and signal.label is not None:
        value = result.probabilities.get(clean_name(signal.label))
    elif isinstance(result, PluginOutput) and result.name == signal.plugin:
        value = result.data.get(signal.key)
    return float(value) if isinstance(value, int | float) else None

"""Feedback signals: their formulas, when they get a new value or are held, and their level.

The package's docstring says how to add a kind of signal.
"""

from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from rtfmri.core.image import Floats
from rtfmri.core.results import FeedbackValue, HoldReason
from rtfmri.inputs.study.blocks import BlockPosition
from rtfmri.inputs.study.schema.feedback import CORRELATIONS, SignalSettings
from rtfmri.processing.correlation import correlations, pairs_of
from rtfmri.processing.feedback.denoising import RoiSample, RoiTimeSeries

_LEAST_DOF = 5
_ADAPTIVE_VALUES = 200
ADAPTIVE_PERCENTILES = (5, 95)
_NARROWEST_SHARE = 0.25
"""Of the fixed range. Without a limit, noise alone would fill the display."""


@dataclass(frozen=True)
class Measurement:
    """What a formula gives. The fields are those of `FeedbackValue`."""

    value: float
    baseline: float | None = None
    matrix: list[list[float]] | None = None


Formula = Callable[[Sequence[Any]], Measurement | None]
"""Takes the samples of a window or a block. Returns None while it cannot tell yet."""


def mean_of(values: Sequence[float]) -> Measurement:
    """The `Formula` of a classifier's probability, and of a plug-in's number."""
    return Measurement(float(np.mean(values)))


class RoiFormula:
    """The `Formula` of a signal that is computed from ROIs.

    Parameters
    ----------
    signal : SignalSettings
        Its `kind` chooses the formula.
    time_series : RoiTimeSeries
        Those of all the run's ROIs.
    columns : list of int
        The places in `time_series` of the signal's ROIs, and then of its controls.
    """

    def __init__(
        self, signal: SignalSettings, time_series: RoiTimeSeries, columns: list[int]
    ) -> None:
        self.time_series = time_series
        self._signal = signal
        self._columns = columns

    def __call__(self, samples: Sequence[RoiSample]) -> Measurement | None:
        cleaned = self.time_series.cleaned(samples)[:, self._columns]
        if self._signal.kind in CORRELATIONS:
            return self._correlation(cleaned)
        if self._signal.kind == "zscore":
            return self._z_score(float(cleaned.mean()))
        if self._signal.kind in ("psc", "difference"):
            return self._percent_change(cleaned.mean(axis=0))
        raise NotImplementedError(f"There is no formula for the kind {self._signal.kind!r}.")

    def _percent_change(self, cleaned: Floats) -> Measurement | None:
        baseline = self.time_series.baseline
        if baseline is None:
            return None
        intensities = baseline.values[self._columns]
        if not (intensities > 0).all():
            return None
        cleaned_baseline = self.time_series.cleaned([baseline])[0, self._columns]
        percent = 100 * (cleaned - cleaned_baseline) / intensities
        if self._signal.kind == "difference":
            return Measurement(float(percent[0] - percent[1]))
        return Measurement(float(percent[0]), baseline=float(intensities[0]))

    def _z_score(self, cleaned: float) -> Measurement | None:
        fit = self.time_series.fit
        (column,) = self._columns
        if fit.dof < _LEAST_DOF or not fit.sd[column] > 0:
            return None
        return Measurement(float((cleaned - fit.rest[column]) / fit.sd[column]))

    def _correlation(self, cleaned: Floats) -> Measurement | None:
        signal = self._signal
        needed = signal.fewest_volumes if signal.timing == "block_end" else signal.window
        if len(cleaned) < needed:
            return None
        count = len(signal.rois)
        matrix = correlations(cleaned, partial=signal.kind == "partial")[:count, :count]
        return Measurement(float(pairs_of(matrix).mean()), matrix=matrix.tolist())


class LevelScale:
    """Turns a signal's values into levels from 0 to 1, for a display."""

    def __init__(self, signal: SignalSettings) -> None:
        self._empty, self._full = signal.ends
        self._recent: deque[float] | None = None
        if signal.scaling == "adaptive":
            self._recent = deque(maxlen=_ADAPTIVE_VALUES)

    def fixed_level(self, value: float) -> float:
        """Return a value's level in the signal's own range."""
        return _share(value, self._empty, self._full)

    def level(self, value: float) -> float:
        """Take a new value and return its level. An adaptive scale follows the recent values."""
        if self._recent is None:
            return self.fixed_level(value)
        self._recent.append(value)
        low, high = np.percentile(self._recent, ADAPTIVE_PERCENTILES)
        span = self._full - self._empty
        half_width = np.copysign(max(high - low, _NARROWEST_SHARE * abs(span)), span) / 2
        middle = (low + high) / 2
        return _share(value, middle - half_width, middle + half_width)


def _share(value: float, empty: float, full: float) -> float:
    share = min(max((value - empty) / (full - empty), 0), 1)
    return float(share) + 0.0  # Adding zero turns -0.0 into 0.0.


class RunningSignal:
    """One feedback signal through a run. For each volume it gives a new value or holds its last."""

    def __init__(self, name: str, settings: SignalSettings) -> None:
        self.name = name
        self.settings = settings
        self.has_value = False
        self._scale = LevelScale(settings)
        self._continuous = settings.timing == "continuous"
        self._samples: deque[object] = deque(maxlen=settings.window if self._continuous else None)
        self._block = -1
        self._shown = Measurement(0.0)
        self._level = self._scale.fixed_level(0)

    def step(
        self,
        index: int,
        position: BlockPosition,
        formula: Formula,
        sample: object,
        why_missing: HoldReason,
    ) -> FeedbackValue:
        """Take a volume's `sample` for the `formula`, or else None and why it is missing."""
        if self._continuous:
            outcome = self._in_window(formula, sample, why_missing)
        else:
            outcome = self._at_block_end(position, formula, sample, why_missing)
        if isinstance(outcome, Measurement):
            self.has_value = True
            self._shown = outcome
            self._level = self._scale.level(outcome.value)
        return FeedbackValue(
            index=index,
            name=self.name,
            value=self._shown.value,
            level=self._level,
            condition=position.condition,
            hold_reason=outcome if isinstance(outcome, HoldReason) else None,
            baseline=self._shown.baseline,
            matrix=self._shown.matrix,
        )

    def _in_window(
        self, formula: Formula, sample: object, why_missing: HoldReason
    ) -> Measurement | HoldReason:
        if sample is None:
            return why_missing
        self._samples.append(sample)
        return formula(self._samples) or HoldReason.WARM_UP

    def _at_block_end(
        self, position: BlockPosition, formula: Formula, sample: object, why_missing: HoldReason
    ) -> Measurement | HoldReason:
        overdue = None
        if position.block != self._block:  # Samples are left if a block's last volume never came.
            overdue = self._close_block(formula)
            self._block = position.block
        scored = position.settled and self.settings.scores(position.condition, position.baseline)
        if scored and sample is not None:
            self._samples.append(sample)
        if scored and position.last:
            reason = why_missing if sample is None else HoldReason.WARM_UP
            return self._close_block(formula) or reason
        return overdue or HoldReason.BETWEEN_BLOCKS

    def _close_block(self, formula: Formula) -> Measurement | None:
        samples = self._samples
        self._samples = deque()
        return formula(samples) if samples else None

"""Feedback signals: their formulas, when they get a new value or are held, and their level."""

from collections import deque
from collections.abc import Callable, Sequence
from typing import Any, Literal

import numpy as np

from rtfmri.core.image import Floats
from rtfmri.core.messages import Message
from rtfmri.inputs.study.blocks import Position
from rtfmri.inputs.study.schema.feedback import CORRELATIONS, SignalSettings
from rtfmri.processing.correlation import correlations, pairs_of
from rtfmri.processing.feedback.denoising import RoiTimeSeries, Sample

Measure = Callable[[Sequence[Any]], Message | None]
"""Returns None while it cannot tell yet."""

_LEAST_DOF = 5
Reason = Literal["warm_up", "between_blocks", "motion", "unusable", "no_value"]

_ADAPTIVE_VALUES, ADAPTIVE_PERCENTILES = 200, (5, 95)
_NARROWEST_SHARE = 0.25
"""Of the fixed range. Without a limit, noise alone would fill the display."""


def mean_of(values: Sequence[float]) -> Message:
    return {"value": float(np.mean(values))}


class RoiMeasure:
    """See `Measure`. `columns` are the places of the signal's ROIs in `courses`."""

    def __init__(self, signal: SignalSettings, courses: RoiTimeSeries, columns: list[int]) -> None:
        self.courses = courses
        self._signal, self._columns = signal, columns

    def __call__(self, samples: Sequence[Sample]) -> Message | None:
        cleaned = self.courses.cleaned(samples)[:, self._columns]
        if self._signal.kind in CORRELATIONS:
            return self._correlation(cleaned)
        if self._signal.kind == "zscore":
            return self._z_score(float(cleaned.mean()))
        return self._percent_change(cleaned.mean(axis=0))

    def _percent_change(self, cleaned: Floats) -> Message | None:
        if (baseline := self.courses.baseline) is None:
            return None
        level = baseline.values[self._columns]
        if not (level > 0).all():
            return None
        percent = 100 * (cleaned - self.courses.cleaned([baseline])[0, self._columns]) / level
        if self._signal.kind == "difference":
            return {"value": float(percent[0] - percent[1])}
        return {"value": float(percent[0]), "baseline": float(level[0])}

    def _z_score(self, cleaned: float) -> Message | None:
        fit, (column,) = self.courses.fit, self._columns
        if fit.dof < _LEAST_DOF or not fit.sd[column] > 0:
            return None
        return {"value": float((cleaned - fit.rest[column]) / fit.sd[column])}

    def _correlation(self, cleaned: Floats) -> Message | None:
        signal, count = self._signal, len(self._signal.rois)
        if len(cleaned) < (
            signal.fewest_volumes if signal.timing == "block_end" else signal.window
        ):
            return None
        matrix = correlations(cleaned, partial=signal.kind == "partial")[:count, :count]
        return {"value": float(pairs_of(matrix).mean()), "matrix": matrix.tolist()}


class Scale:
    """Turns values into levels from 0 to 1."""

    def __init__(self, signal: SignalSettings) -> None:
        self._empty, self._full = signal.ends
        self._recent: deque[float] | None = None
        if signal.scaling == "adaptive":
            self._recent = deque(maxlen=_ADAPTIVE_VALUES)

    def fixed(self, value: float) -> float:
        return _share(value, self._empty, self._full)

    def take(self, value: float) -> float:
        if self._recent is None:
            return self.fixed(value)
        self._recent.append(value)
        low, high = np.percentile(self._recent, ADAPTIVE_PERCENTILES)
        span = self._full - self._empty
        half = np.copysign(max(high - low, _NARROWEST_SHARE * abs(span)), span) / 2
        return _share(value, (low + high) / 2 - half, (low + high) / 2 + half)


def _share(value: float, empty: float, full: float) -> float:
    return float(min(max((value - empty) / (full - empty), 0), 1)) + 0.0


class RunningSignal:
    """Gives one message for each volume."""

    def __init__(self, name: str, settings: SignalSettings) -> None:
        self.name, self.settings = name, settings
        self._scale = Scale(settings)
        self._continuous = settings.timing == "continuous"
        self._samples: deque[object] = deque(maxlen=settings.window if self._continuous else None)
        self._block = -1
        self._shown: Message | None = None

    @property
    def has_value(self) -> bool:
        return self._shown is not None

    def step(
        self, index: int, position: Position, measure: Measure, sample: object, lack: Reason
    ) -> Message:
        """`sample` is what `measure` takes for this volume. If it is None, `lack` says why."""
        if self._continuous:
            fields, reason = None, lack
            if sample is not None:
                self._samples.append(sample)
                fields, reason = measure(self._samples), "warm_up"
        else:
            fields, reason = self._at_block_end(position, measure, sample, lack)
        if fields is not None:
            self._shown = fields | {"level": self._scale.take(fields["value"])}
        return {
            "type": "feedback",
            "index": index,
            "name": self.name,
            **(self._shown or {"value": 0.0, "level": self._scale.fixed(0)}),
            "condition": position.condition,
            "held": fields is None,
            "reason": reason if fields is None else None,
        }

    def _at_block_end(
        self, position: Position, measure: Measure, sample: object, lack: Reason
    ) -> tuple[Message | None, Reason]:
        fields = None
        if position.block != self._block:  # Samples are left if a block's last volume never came.
            fields, self._block = self._finish(measure), position.block
        counts = position.settled and self.settings.scores(position.condition, position.baseline)
        if sample is not None and counts:
            self._samples.append(sample)
        if position.last and counts:
            return self._finish(measure), lack if sample is None else "warm_up"
        return fields, "between_blocks"

    def _finish(self, measure: Measure) -> Message | None:
        samples, self._samples = self._samples, deque()
        return measure(samples) if samples else None

"""The formulas. Each turns the samples of a window or a block into the fields of a message."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from rtfmri.core.image import Floats
from rtfmri.core.messages import Message
from rtfmri.inputs.study.schema.feedback import CORRELATIONS, Signal
from rtfmri.processing.correlation import correlations, pairs_of
from rtfmri.processing.feedback.denoising import Courses, Sample

Measure = Callable[[Sequence[Any]], Message | None]
"""Returns None while it cannot tell yet."""

_LEAST_DOF = 5


def mean_of(values: Sequence[float]) -> Message:
    return {"value": float(np.mean(values))}


class RoiMeasure:
    """See `Measure`. `columns` are the places of the signal's ROIs in `courses`."""

    def __init__(self, signal: Signal, courses: Courses, columns: list[int]) -> None:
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

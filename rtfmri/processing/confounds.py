"""Nuisance regressors, built one row at a time from a run's timeline.

The GLM and the feedback's denoising both take theirs from here. A new kind is a `ConfoundTerm`,
listed in `glm_confounds`, `feedback_confounds` or both.
"""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from rtfmri.core.image import Floats
from rtfmri.core.timeline import Timeline
from rtfmri.inputs.study.schema.feedback import DenoiseSettings
from rtfmri.inputs.study.schema.general import GlmSettings
from rtfmri.processing.preprocess.transforms import ARCS_MM

_GLM_DRIFT_UNIT_VOLUMES = 100
_FEEDBACK_DRIFT_UNIT_S = 300.0


class ConfoundTerm(Protocol):
    """Some columns of one kind, such as drift or motion."""

    columns: int

    def row(self, index: int) -> Floats:
        """Return the (columns,) values for a volume. Indices rise from one call to the next."""


class Confounds:
    """The nuisance regressors of one model: its terms, side by side."""

    def __init__(self, terms: Sequence[ConfoundTerm]) -> None:
        self._terms = terms
        self.columns = sum(term.columns for term in terms)

    def row(self, index: int) -> Floats:
        """Return the (columns,) values for a volume. Indices rise from one call to the next."""
        return np.concatenate([term.row(index) for term in self._terms])


def glm_confounds(timeline: Timeline, settings: GlmSettings, length: int | None) -> Confounds:
    """Return the GLM's drift, from the constant up, and then its motion parameters.

    Cosines need the run's `length` in volumes. Without it, the drift is a polynomial.
    """
    terms: list[ConfoundTerm] = []
    if settings.high_pass_s is not None and length is not None:
        terms.append(_CosineDrift(timeline, length, settings.high_pass_s))
    else:
        powers = range(settings.drift_order + 1)
        terms.append(_PolynomialDrift(powers, timeline.skip, 1, _GLM_DRIFT_UNIT_VOLUMES))
    if settings.motion_regressors:
        terms.append(_MotionParameters(timeline))
    return Confounds(terms)


def feedback_confounds(timeline: Timeline, settings: DenoiseSettings, first: int) -> Confounds:
    """Return the drift and motion that are removed from ROI signals. There is no constant.

    They are zero at the volume `first`, and in units of five minutes and of millimetres, which is
    what the denoising's ridge is scaled for.
    """
    powers = range(1, (settings.drift_order or 0) + 1)
    drift = _PolynomialDrift(powers, first, timeline.assumed_tr_s, _FEEDBACK_DRIFT_UNIT_S)
    return Confounds([drift, _MotionExpansion(timeline, first, settings.motion_terms or 0)])


class _PolynomialDrift:
    """Powers of the time since the volume `first`. A volume lasts `step`, in terms of `unit`."""

    def __init__(self, powers: range, first: int, step: float, unit: float) -> None:
        self.columns = len(powers)
        self._powers = np.array(powers, int)
        self._origin = first * step
        self._step = step
        self._unit = unit

    def row(self, index: int) -> Floats:
        elapsed = (index * self._step - self._origin) / self._unit
        return elapsed**self._powers


class _CosineDrift:
    """The constant, and the discrete cosines whose periods are `high_pass_s` or longer."""

    def __init__(self, timeline: Timeline, length: int, high_pass_s: float) -> None:
        analysed = length - timeline.skip
        cosines = min(int(2 * analysed * timeline.assumed_tr_s / high_pass_s), analysed - 1)
        self._frequencies = np.pi * np.arange(cosines + 1) / analysed
        self._first = timeline.skip
        self.columns = len(self._frequencies)

    def row(self, index: int) -> Floats:
        return np.cos(self._frequencies * (index - self._first + 0.5))


class _MotionParameters:
    """The six motion parameters as they are, in millimetres and radians."""

    columns = 6

    def __init__(self, timeline: Timeline) -> None:
        self._timeline = timeline

    def row(self, index: int) -> Floats:
        return self._timeline.volume(index).motion


class _MotionExpansion:
    """The first of 24 terms: six offsets, their steps since the last row, and both squared."""

    def __init__(self, timeline: Timeline, first: int, columns: int) -> None:
        self.columns = columns
        self._timeline = timeline
        self._origin = timeline.volume(first).motion
        self._previous = self._origin

    def row(self, index: int) -> Floats:
        motion = self._timeline.volume(index).motion
        offset_mm = (motion - self._origin) * ARCS_MM
        step_mm = (motion - self._previous) * ARCS_MM
        self._previous = motion
        return np.concatenate([offset_mm, step_mm, offset_mm**2, step_mm**2])[: self.columns]

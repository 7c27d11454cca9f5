"""The ROIs' time courses through a run, with what is needed to clean any stretch of them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rtfmri.core.image import Floats
from rtfmri.inputs.study.blocks import Position
from rtfmri.inputs.study.schema.feedback import Denoise
from rtfmri.processing.feedback.regression import Regression, SpikeFilter
from rtfmri.processing.preprocess.transforms import ARCS_MM

Z_SCORE_DEFAULTS = {"drift_order": 1, "motion_terms": 6}
"""Unless told otherwise, a z-score removes a linear drift and six motion terms."""
_DRIFT_UNIT_S = 300.0


@dataclass(frozen=True)
class Observation:
    """What one accepted volume holds."""

    time_s: float
    position: Position
    means: Floats
    """(r,) one for each ROI."""
    task: Floats
    motion: Floats
    masks: Floats
    """The mean signals that are to be removed."""


@dataclass(frozen=True)
class Sample:
    """The (r,) values and (k,) nuisances of a volume, or their means over a block."""

    values: Floats
    nuisance: Floats


class Courses:
    """Samples are kept as they came, and cleaned when used, by the newest fit.

    A baseline that had been cleaned by an older fit would differ by that alone.
    """

    def __init__(self, settings: Denoise, first: Observation) -> None:
        self._settings = settings
        self._first = first
        self._last_motion = first.motion
        self._spikes = SpikeFilter(settings.spike_sd) if settings.spike_sd else None
        self.fit = Regression(len(first.means), len(first.task), len(self._nuisance(first)))
        self.newest: Sample | None = None
        self.baseline: Sample | None = None
        """The mean of the last baseline block that has ended, or else of the first so far."""
        self._growing: Sample | None = None
        self._block, self._count, self._has_ended = 0, 0, False

    def add(self, seen: Observation) -> None:
        values, nuisance = seen.means, self._nuisance(seen)
        if self._spikes is not None and self.newest is not None:
            change = self.fit.explained(nuisance - self.newest.nuisance)
            values = self._spikes(values, self.newest.values + change)
        self._last_motion = seen.motion
        self.fit.add(values, seen.task, nuisance)
        self.newest = Sample(values, nuisance)
        self._follow_baseline(self.newest, seen.position)

    def cleaned(self, samples: Sequence[Sample]) -> Floats:
        """Return the (n, r) values without what the nuisances explain."""
        values = np.array([sample.values for sample in samples])
        return values - self.fit.explained(np.array([sample.nuisance for sample in samples]))

    def _follow_baseline(self, sample: Sample, position: Position) -> None:
        if self._growing is not None and position.block != self._block:
            self.baseline, self._growing, self._has_ended = self._growing, None, True
        if position.baseline and position.settled:
            mean = self._growing or sample
            self._block = position.block
            self._count = 1 if self._growing is None else self._count + 1
            self._growing = Sample(
                mean.values + (sample.values - mean.values) / self._count,
                mean.nuisance + (sample.nuisance - mean.nuisance) / self._count,
            )
            if not self._has_ended:
                self.baseline = self._growing

    def _nuisance(self, seen: Observation) -> Floats:
        """In units of five minutes, of millimetres and of percent, from the first volume."""
        settings, first = self._settings, self._first
        elapsed = (seen.time_s - first.time_s) / _DRIFT_UNIT_S
        offset_mm = (seen.motion - first.motion) * ARCS_MM
        step_mm = (seen.motion - self._last_motion) * ARCS_MM
        motion = np.concatenate([offset_mm, step_mm, offset_mm**2, step_mm**2])
        return np.concatenate(
            [
                elapsed ** np.arange(1, (settings.drift_order or 0) + 1),
                motion[: settings.motion_terms or 0],
                100 * (seen.masks / first.masks - 1),
            ]
        )


def for_z_scores(settings: Denoise) -> Denoise:
    """Fill in `Z_SCORE_DEFAULTS` where the study gives nothing."""
    unset = {k: value for k, value in Z_SCORE_DEFAULTS.items() if getattr(settings, k) is None}
    return settings.model_copy(update=unset)

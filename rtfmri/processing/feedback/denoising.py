"""Denoising the ROIs' time series, by a running regression on confounds and a spike filter."""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rtfmri.core.image import Floats
from rtfmri.core.timeline import Timeline
from rtfmri.inputs.study.blocks import BlockPosition
from rtfmri.inputs.study.schema.feedback import DenoiseSettings
from rtfmri.processing.confounds import feedback_confounds

RIDGE = 0.04
"""As for noise of 0.2 % and nuisances that typically give 1 % per unit. Until the head has moved
or time has passed, this keeps their coefficients near zero, so that no warm-up is needed."""
_SOLVABLE = 1e-6
"""The ridge on the task, which only keeps conditions that are yet to come at zero."""
_SPIKE_HISTORY = 60
_SPIKE_WARM_UP = 8
SD_PER_MEDIAN = 1.4826
"""A normal distribution's standard deviation over its median absolute deviation."""
Z_SCORE_DEFAULTS = {"drift_order": 1, "motion_terms": 6}
"""Unless told otherwise, a z-score removes a linear drift and six motion terms."""


class RunningRegression:
    """Fits r signals to a constant, t task columns and k nuisances, over all volumes so far.

    The task is fitted only so that the nuisances do not take its response.
    """

    def __init__(self, signals: int, tasks: int, nuisances: int) -> None:
        self._nuisances = slice(1 + tasks, None)
        self._ridge = np.diag([0.0] + [_SOLVABLE] * tasks + [RIDGE] * nuisances)
        self._gram = np.zeros_like(self._ridge)
        self._products = np.zeros((len(self._gram), signals))
        self._squares = np.zeros(signals)
        self._coefficients = np.zeros_like(self._products)
        self._origin: Floats | None = None
        self.rest = np.zeros(signals)
        """(r,) each signal's fitted level with no task, as of the first volume's nuisances."""
        self.dof = 0.0
        self.sd = np.zeros(signals)
        """(r,) the standard deviation of the residuals."""

    def add(self, values: Floats, task: Floats, nuisance: Floats) -> None:
        """Take a volume's (r,) signals, (t,) task responses and (k,) nuisances, and fit again."""
        if self._origin is None:
            self._origin = values
        row = np.concatenate([[1.0], task, nuisance])
        changes = values - self._origin
        self._gram += np.outer(row, row)
        self._products += np.outer(row, changes)
        self._squares += changes**2
        inverse = np.linalg.inv(self._gram + self._ridge)
        fit = self._coefficients = inverse @ self._products
        residual = self._squares - ((2 * self._products - self._gram @ fit) * fit).sum(axis=0)
        self.rest = self._origin + fit[0]
        self.dof = float(self._gram[0, 0] - (inverse * self._gram).sum())
        self.sd = np.sqrt(np.maximum(residual, 0) / max(self.dof, 1))

    def explained(self, nuisance: Floats) -> Floats:
        """Return the (..., r) part of the signals that (..., k) nuisances account for."""
        return nuisance @ self._coefficients[self._nuisances]


class SpikeFilter:
    """Replaces a lone jump by the value that was expected. A step gets through one volume late."""

    def __init__(self, threshold_sd: float) -> None:
        self._threshold_sd = threshold_sd
        self._sizes: deque[Floats] = deque(maxlen=_SPIKE_HISTORY)
        self._jumped: np.ndarray | bool = False

    def __call__(self, values: Floats, expected: Floats) -> Floats:
        sizes = np.abs(values - expected)
        jumps = np.zeros(len(values), bool)
        if len(self._sizes) >= _SPIKE_WARM_UP:
            jumps = sizes > self._threshold_sd * SD_PER_MEDIAN * np.median(self._sizes, axis=0)
        self._sizes.append(sizes)
        lone = jumps & np.logical_not(self._jumped)
        self._jumped = jumps
        return np.where(lone, expected, values)


@dataclass(frozen=True)
class Observation:
    """What the denoising is given of one accepted volume."""

    index: int
    position: BlockPosition
    means: Floats
    """(r,) one for each ROI."""
    task: Floats
    """The modelled response to each task condition."""
    nuisance_means: Floats
    """The mean signals that are to be removed: those of masks, and the global signal."""


@dataclass(frozen=True)
class RoiSample:
    """The (r,) values and (k,) nuisances of a volume, or their means over a block."""

    values: Floats
    nuisance: Floats


class RoiTimeSeries:
    """The ROIs' signals through a run, with what is needed to denoise any stretch of them.

    Samples are kept as they came, and cleaned when used, by the newest fit. A baseline that had
    been cleaned by an older fit would differ by that alone.

    Parameters
    ----------
    settings : DenoiseSettings
    timeline : Timeline
        The confounds are built from it.
    first : Observation
        The nuisances count from it. It must then be given to `add` as well.
    """

    def __init__(self, settings: DenoiseSettings, timeline: Timeline, first: Observation) -> None:
        self._confounds = feedback_confounds(timeline, settings, first.index)
        self._first_means = first.nuisance_means
        self._spikes = SpikeFilter(settings.spike_sd) if settings.spike_sd else None
        nuisances = self._confounds.columns + len(first.nuisance_means)
        self.fit = RunningRegression(len(first.means), len(first.task), nuisances)
        self.newest: RoiSample | None = None
        self.baseline: RoiSample | None = None
        """The mean of the last baseline block that has ended, or else of the first so far."""
        self._growing: RoiSample | None = None
        """The mean so far of the baseline block in progress."""
        self._block = 0
        self._count = 0
        self._has_ended = False

    def add(self, observed: Observation) -> None:
        """Take the next accepted volume, and fit again."""
        percent = 100 * (observed.nuisance_means / self._first_means - 1)
        nuisance = np.concatenate([self._confounds.row(observed.index), percent])
        values = observed.means
        if self._spikes is not None and self.newest is not None:
            change = self.fit.explained(nuisance - self.newest.nuisance)
            values = self._spikes(values, self.newest.values + change)
        self.fit.add(values, observed.task, nuisance)
        self.newest = RoiSample(values, nuisance)
        self._follow_baseline(self.newest, observed.position)

    def cleaned(self, samples: Sequence[RoiSample]) -> Floats:
        """Return the (n, r) values without what the nuisances explain."""
        values = np.array([sample.values for sample in samples])
        return values - self.fit.explained(np.array([sample.nuisance for sample in samples]))

    def _follow_baseline(self, sample: RoiSample, position: BlockPosition) -> None:
        if self._growing is not None and position.block != self._block:
            self.baseline = self._growing
            self._growing = None
            self._has_ended = True
        if position.baseline and position.settled:
            mean = self._growing or sample
            self._block = position.block
            self._count = 1 if self._growing is None else self._count + 1
            self._growing = RoiSample(
                mean.values + (sample.values - mean.values) / self._count,
                mean.nuisance + (sample.nuisance - mean.nuisance) / self._count,
            )
            if not self._has_ended:
                self.baseline = self._growing


def for_z_scores(settings: DenoiseSettings) -> DenoiseSettings:
    """Fill in `Z_SCORE_DEFAULTS` where the study gives nothing."""
    unset = {k: value for k, value in Z_SCORE_DEFAULTS.items() if getattr(settings, k) is None}
    return settings.model_copy(update=unset)

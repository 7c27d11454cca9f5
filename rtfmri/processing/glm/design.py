"""The design matrix, one row at a time, and the hypothesis that a contrast tests in it.

Responses are evaluated in closed form at any time, so the run's length need not be known and no
row depends on a later one.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg, special

from rtfmri.core.image import Floats
from rtfmri.core.timeline import Timeline
from rtfmri.inputs.study.schema.general import GlmSettings
from rtfmri.processing.confounds import glm_confounds

# Delay of the peak and of the undershoot (s), their dispersion (s), and the undershoot's weight.
_HRFS = {"spm": (6.0, 16.0, 1.0, 0.167), "glover": (6.0, 12.0, 0.9, 0.48)}
_HRF_LENGTH_S = 32.0
_DERIVATIVE_STEP_S = 0.1
_EMPTY, _COLLINEAR = 1e-6, 1e-7


class TaskRegressors:
    """Each condition's events, convolved with the haemodynamic response function (HRF).

    Parameters
    ----------
    timeline : Timeline
        The run's events.
    conditions : sequence of str
        One for each column. Events of any other condition are left out.
    hrf : {"spm", "glover"}
    """

    def __init__(self, timeline: Timeline, conditions: Sequence[str], hrf: str) -> None:
        self._timeline = timeline
        self._conditions = conditions
        self._hrf = _HRFS[hrf]
        self._read_events()

    def at(self, times_s: Floats) -> Floats:
        """Return the (n, conditions) responses at (n,) times, from the start of the run."""
        if len(self._timeline.events) != self._events_read:
            self._read_events()
        ends_s = self._onsets_s + self._durations_s + _HRF_LENGTH_S
        active = (self._onsets_s < times_s.max()) & (ends_s > times_s.min())
        since_s = times_s[:, None] - self._onsets_s[active]
        durations_s = self._durations_s[active]
        # As in SPM, an event of no duration weighs as much as one of a second.
        lengths_s = np.where(durations_s > 0, durations_s, 1e-3)
        boxcar = self._step_response(since_s) - self._step_response(since_s - lengths_s)
        return (boxcar / np.where(durations_s > 0, 1, lengths_s)) @ self._weights[active]

    def _read_events(self) -> None:
        self._events_read = len(self._timeline.events)
        events = [event for event in self._timeline.events if event.condition in self._conditions]
        self._onsets_s = np.array([event.onset_s for event in events])
        self._durations_s = np.array([event.duration_s for event in events])
        self._weights = np.zeros((len(events), len(self._conditions)))
        for row, event in zip(self._weights, events, strict=True):
            row[self._conditions.index(event.condition)] = event.modulation

    def _step_response(self, since_s: Floats) -> Floats:
        """Integrate the HRF, a difference of two gamma densities, to a plateau of about one."""
        peak_s, undershoot_s, dispersion_s, weight = self._hrf
        x = np.clip(since_s, 0, _HRF_LENGTH_S) / dispersion_s
        rise = special.gammainc(peak_s / dispersion_s, x)
        undershoot = special.gammainc(undershoot_s / dispersion_s, x)
        return (rise - weight * undershoot) / (1 - weight)


class Design:
    """The GLM's design matrix, one volume at a time.

    Its columns are the conditions, their derivatives, drift from the constant up, and motion.

    Parameters
    ----------
    timeline : Timeline
        The run's events and, for motion regressors, its volumes.
    settings : GlmSettings
    offsets_s : (groups,) array
        When, within a volume, each group of voxels is sampled.
    length : int, optional
        The run's number of volumes, if that is known better than the timeline knows it.

    Attributes
    ----------
    columns : int
    """

    def __init__(
        self,
        timeline: Timeline,
        settings: GlmSettings,
        offsets_s: Floats,
        length: int | None = None,
    ) -> None:
        self._tr_s = timeline.assumed_tr_s
        self._offsets_s = offsets_s
        self._derivative = settings.derivative
        self._task = TaskRegressors(timeline, timeline.conditions, settings.hrf)
        self._confounds = glm_confounds(timeline, settings, length or timeline.length)
        per_condition = 2 if settings.derivative else 1
        self.columns = per_condition * len(timeline.conditions) + self._confounds.columns

    def rows(self, index: int) -> Floats:
        """Return the (groups, columns) design rows of one volume."""
        times_s = index * self._tr_s + self._offsets_s
        responses = self._task.at(times_s)
        parts = [responses]
        if self._derivative:
            earlier = self._task.at(times_s - _DERIVATIVE_STEP_S)
            parts.append((responses - earlier) / _DERIVATIVE_STEP_S)
        parts.append(np.tile(self._confounds.row(index), (len(times_s), 1)))
        return np.hstack(parts)


@dataclass(frozen=True, eq=False)
class Hypothesis:
    """Together, the rows of both parts are an orthonormal basis of a design of n volumes."""

    nuisance: Floats
    """(q, n): all that the design can fit while the contrast is zero."""
    tested: Floats
    """(k, n): one for each row of the contrast. The first grows with the first row's value."""
    triangle: Floats
    """(k, k): column j is what a unit of the contrast's row j adds to each of `tested`."""

    @property
    def dof(self) -> int:
        return self.tested.shape[1] - len(self.nuisance) - len(self.tested)

    def band(self, lags: int, rows: int = 1) -> Floats:
        """Return weights that turn the residuals' products at lags from zero into a variance.

        It is that of an effect, on average over the first `rows`, and is unbiased if the noise has
        no longer memory than `lags`.
        """
        tested, basis = self.tested[:rows], np.vstack([self.nuisance, self.tested])
        own = _diagonals(tested, tested, lags + 1) / rows
        return np.linalg.solve(lag_matrix(basis, lags + 1, lags + 1).T, own).astype(np.float64)


def hypothesis_of(design: Floats, contrast: Floats) -> Hypothesis | None:
    """Split an (n, p) design by (k, p) weights. Return None if it cannot estimate them."""
    whole = basis_of(design)
    nuisance = basis_of(_idle(design, contrast))
    if len(whole) != len(nuisance) + len(contrast):
        return None
    responses = design @ np.linalg.pinv(contrast)
    tested, triangle = np.linalg.qr(responses - nuisance.T @ (nuisance @ responses))
    signs = np.sign(np.diag(triangle))
    return Hypothesis(nuisance, (tested * signs).T, signs[:, None] * triangle)


def basis_of(design: Floats) -> Floats:
    """Return orthonormal rows that span the columns, whatever their units."""
    sizes = np.linalg.norm(design, axis=0)
    used = sizes > _EMPTY
    return linalg.orth(design[:, used] / sizes[used], _COLLINEAR).T


def lag_matrix(basis: Floats, rows: int, columns: int) -> Floats:
    """Return how the residuals' expected product at each lag depends on the noise's covariances.

    These are the traces of Worsley et al. (2002), without any matrix of n by n.
    """
    n = basis.shape[1]
    matrix = np.zeros((rows, columns))
    for lag in range(rows):
        later, earlier = np.zeros_like(basis), np.zeros_like(basis)
        later[:, : n - lag], earlier[:, lag:] = basis[:, lag:], basis[:, : n - lag]
        matrix[lag] = _diagonals(basis, basis @ later.T @ basis - later - earlier, columns)
        if lag < columns:
            matrix[lag, lag] += n - lag
    return matrix


def _idle(design: Floats, contrast: Floats) -> Floats:
    """Columns that the contrast leaves out stay unmixed, so that their units do not matter."""
    used = contrast.any(axis=0)
    return np.hstack([design[:, used] @ linalg.null_space(contrast[:, used]), design[:, ~used]])


def _diagonals(one: Floats, other: Floats, count: int) -> Floats:
    """Return the sums along the diagonals of ``one.T @ other``, each with its mirror image."""
    n = one.shape[1]
    sums = [
        np.sum(one[:, lag:] * other[:, : n - lag] + other[:, lag:] * one[:, : n - lag])
        for lag in range(count)
    ]
    return np.array(sums) / np.where(np.arange(count), 1, 2)

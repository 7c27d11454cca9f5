"""A running regression of ROI signals on the task and on nuisances, and the spike filter."""

from collections import deque

import numpy as np

from rtfmri.core.image import Floats

RIDGE = 0.04
"""As for noise of 0.2 % and nuisances that typically give 1 % per unit. Until the head has moved
or time has passed, this keeps their coefficients near zero, so that no warm-up is needed."""
_SOLVABLE = 1e-6
"""The ridge on the task, which only keeps conditions that are yet to come at zero."""
_SPIKE_HISTORY, _SPIKE_WARM_UP = 60, 8
SD_PER_MEDIAN = 1.4826
"""A normal distribution's standard deviation over its median absolute deviation."""


class Regression:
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
        self._origin = values if self._origin is None else self._origin
        row, changes = np.concatenate([[1.0], task, nuisance]), values - self._origin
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
        lone, self._jumped = jumps & np.logical_not(self._jumped), jumps
        return np.where(lone, expected, values)

"""Robust correlation, which disregards bursts of noise (after Rydell 2007, chapter 7).

Time is cut into overlapping windows. One that is unlike the others, in its variance or in how it
follows the regressor, gets little weight. Both are measured on the residuals of a plain fit: in
the data themselves, the only windows that show a rare condition would count as the odd ones.
"""

from collections import deque
from collections.abc import Sequence
from itertools import accumulate, pairwise

import numpy as np

from rtfmri.compute.array.courses import lag_products
from rtfmri.compute.interface import Backend, DeviceArray
from rtfmri.core.image import Floats
from rtfmri.processing.glm.design import hypothesis_of
from rtfmri.processing.glm.noise import TINY, NoiseScale

_MIN_HOP_VOLUMES = 4
"""The shortest step from one window to the next."""
_MAX_HOPS = 30
SIMILARITY_SIGMA, VARIANCE_SIGMA = 2.0, 1.6
"""The mean distances at which a window's weight has fallen to 0.6. Variances count by their log."""
SOFTENING = 0.2
"""Keeps the similarity finite where the correlation is one."""
_MIN_DOF = 12
_MAX_LAGS = 4
_DOF_PER_LAG = 8


def windows_of(count: int) -> Floats:
    """Return (windows, count) squared cosines that overlap by half.

    >>> windows = windows_of(41)
    >>> len(windows), np.allclose(windows.sum(axis=0), 1)
    (11, True)
    """
    hops = min(max((count - 1) // _MIN_HOP_VOLUMES, 1), _MAX_HOPS)
    distances = np.abs(np.linspace(0, hops, count) - np.arange(hops + 1)[:, None])
    return np.where(distances < 1, np.cos(np.pi / 2 * distances) ** 2, 0)


class RobustFit:
    """Fits one regressor to many time series, giving little weight to windows with bursts of noise.

    Parameters
    ----------
    backend : Backend
    regressor : (n,) array
        Of unit length, with the nuisances already removed from it.
    width : int
        The length of the time series, which may be padded beyond n with zeros.
    """

    def __init__(self, backend: Backend, regressor: Floats, width: int) -> None:
        self._backend = backend
        self._count = len(regressor)
        padding = (0, width - len(regressor))
        windows = np.pad(windows_of(len(regressor)), [(0, 0), padding])
        padded = np.pad(regressor, padding)
        powers = np.array([np.ones(width), padded, padded * padded])

        device = backend.device
        self._powers = device.put(powers, np.float32)
        """(3, width) the regressor to the powers 0, 1 and 2."""
        self._windows = device.put(windows, np.float32)
        self._windowed_regressor = device.put(windows * padded, np.float32)
        self._totals = device.put(powers @ windows.T, np.float32)
        """(3, windows) the sum of each power under each window."""

    def __call__(self, time_series: DeviceArray) -> tuple[DeviceArray, DeviceArray]:
        """Fit (v, width) time series. Return the (v,) effects and the weighted residuals.

        Both are on the scale of a plain least-squares fit's.
        """
        xp = self._backend.device.xp
        regressor = self._powers[1]
        plain_effect = time_series @ regressor
        residuals = time_series - plain_effect[:, None] * regressor
        products = self._windowed_regressor @ residuals.T
        squares = self._windows @ (residuals * residuals).T
        fit_weights, noise_weights = self._weights(squares, products)

        # A weighted fit of a constant and the regressor to the residuals corrects the plain fit.
        totals = self._totals @ fit_weights
        mean_regressor = totals[1] / totals[0]
        mean_residual = (fit_weights * (self._windows @ residuals.T)).sum(axis=0) / totals[0]
        spread = totals[2] - mean_regressor * totals[1] + TINY
        correction = ((fit_weights * products).sum(axis=0) - mean_residual * totals[1]) / spread
        intercept = mean_residual - correction * mean_regressor
        residuals -= xp.stack([intercept, correction]).T @ self._powers[:2]

        # Weighting changes the variance of the effect, and that of the residuals.
        by_volume = fit_weights.T @ self._windows
        squared = self._powers @ (by_volume * by_volume).T
        leverage = squared[2] - mean_regressor * (2 * squared[1] - mean_regressor * squared[0])
        by_volume = noise_weights.T @ self._windows
        residuals *= by_volume
        kept = (by_volume * by_volume).sum(axis=1)
        scale = xp.sqrt(kept / (self._count * xp.maximum(leverage, TINY)))
        return (plain_effect + correction) * spread * scale, residuals

    def _weights(
        self, squares: DeviceArray, products: DeviceArray
    ) -> tuple[DeviceArray, DeviceArray]:
        """Return (windows, v) weights for the fit, and for measuring the noise. The largest is one.

        It takes each window's sum of squared residuals, and of their products with the regressor.
        The noise's go by variance alone: it would seem too small without the windows that disagree.
        """
        xp = self._backend.device.xp
        distances = self._backend.mean_distances
        # The floor keeps a window of constant values from dwarfing every other difference.
        squares = squares + 1e-6 * squares.max(axis=0) + TINY
        signed_r2 = products * xp.abs(products) / (squares * (self._totals[2][:, None] + 1e-9))
        similarity = distances(signed_r2 / (1 + SOFTENING - xp.abs(signed_r2))) / SIMILARITY_SIGMA
        variance = distances(xp.log(squares / self._totals[0][:, None])) / VARIANCE_SIGMA
        variance *= variance  # Flat at the top: the usual ups and downs of noise change nothing.

        def weights_of(cost: DeviceArray) -> DeviceArray:
            return xp.exp(xp.maximum(cost.min(axis=0) - cost, -15.0))

        fit_cost = (similarity * similarity + variance * variance) / 2
        noise_cost = variance * variance / 2
        return weights_of(fit_cost), weights_of(noise_cost)


class RobustWindow:
    """The live sliding-window map by robust correlation, for contrasts of one row.

    It has the `update` and `z_scores` of `rtfmri.processing.glm.kalman.RefinedKalman`. The weights
    change with each volume, so the whole window is fitted afresh.

    Parameters
    ----------
    backend : Backend
    group_sizes : sequence of int
        The number of voxels in each group that shares a design, in the order of their values.
    scale : NoiseScale
        Corrects the z-scores for autocorrelation.
    window : int
        Its length in volumes.
    """

    def __init__(
        self, backend: Backend, group_sizes: Sequence[int], scale: NoiseScale, window: int
    ) -> None:
        self._backend = backend
        self._scale = scale
        self._window = window
        edges = accumulate(group_sizes, initial=0)
        self._groups = [slice(start, stop) for start, stop in pairwise(edges)]
        self._recent: deque[tuple[int, DeviceArray, Floats]] = deque()

    def update(self, index: int, values: DeviceArray, rows: Floats) -> None:
        """Take volume `index`: (voxels,) float32 values and (groups, columns) design rows."""
        self._recent.append((index, values, rows))
        while self._recent[0][0] <= index - self._window:
            self._recent.popleft()

    def z_scores(self, *contrasts: Floats) -> list[DeviceArray | None]:
        """Return each (1, columns) contrast's (voxels,) z-scores, or None if it has none yet."""
        return self._backend.attempt(lambda: self._z_scores(contrasts))

    def _z_scores(self, contrasts: Sequence[Floats]) -> list[DeviceArray | None]:
        _, values, rows = zip(*self._recent, strict=True)
        stacked = self._backend.device.xp.stack(values)
        time_series = (stacked - stacked[0]).T
        designs = np.stack(rows, axis=1)
        return [self._test(time_series, designs, contrast) for contrast in contrasts]

    def _test(
        self, time_series: DeviceArray, designs: Floats, contrast: Floats
    ) -> DeviceArray | None:
        """Test a contrast in (voxels, n) time series, with (groups, n, columns) designs."""
        hypotheses = []
        for design in designs:
            hypothesis = hypothesis_of(design, contrast)
            if hypothesis is None or hypothesis.dof < _MIN_DOF:
                return None
            hypotheses.append(hypothesis)

        device = self._backend.device
        middle = hypotheses[len(hypotheses) // 2]  # The designs differ little: one stands for all.
        lags = min(middle.dof // _DOF_PER_LAG, _MAX_LAGS)
        band = device.put(middle.band(lags), np.float32)
        group_effects, group_sums = [], []
        for group, hypothesis in zip(self._groups, hypotheses, strict=True):
            nuisance = device.put(hypothesis.nuisance, np.float32)
            cleaned = time_series[group] - (time_series[group] @ nuisance.T) @ nuisance
            fit = RobustFit(self._backend, hypothesis.tested[0], time_series.shape[1])
            effects, residuals = fit(cleaned)
            group_effects.append(effects)
            group_sums.append(lag_products(device, residuals, band))

        effects = device.xp.concatenate(group_effects)
        sums = device.xp.concatenate(group_sums, axis=1)
        strengths = effects * device.xp.abs(effects) / (sums[0] + TINY)
        return self._scale.z_scores(strengths, self._scale.ratio(sums, middle.dof), 1, middle.dof)

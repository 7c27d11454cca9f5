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
from rtfmri.processing.glm.design import Hypothesis, hypothesis_of
from rtfmri.processing.glm.noise import TINY, NoiseScale

_SHORTEST_HOP, _MOST_HOPS = 4, 30
SIMILARITY_SIGMA, VARIANCE_SIGMA = 2.0, 1.6
"""The mean distances at which a window's weight has fallen to 0.6. Variances count by their log."""
SOFTENING = 0.2
"""Keeps the similarity finite where the correlation is one."""
_FEWEST_DOF = 12
_MOST_LAGS, _DOF_PER_LAG = 4, 8


def windows_of(count: int) -> Floats:
    """Return (windows, count) squared cosines that overlap by half.

    >>> windows = windows_of(41)
    >>> len(windows), np.allclose(windows.sum(axis=0), 1)
    (11, True)
    """
    hops = min(max((count - 1) // _SHORTEST_HOP, 1), _MOST_HOPS)
    distances = np.abs(np.linspace(0, hops, count) - np.arange(hops + 1)[:, None])
    return np.where(distances < 1, np.cos(np.pi / 2 * distances) ** 2, 0)


class RobustFit:
    """Fits a `regressor` of unit length to courses, which may be padded to `width` with zeros."""

    def __init__(self, backend: Backend, regressor: Floats, width: int) -> None:
        self._backend, self._count = backend, len(regressor)
        padding = (0, width - len(regressor))
        windows, g = (
            np.pad(windows_of(len(regressor)), [(0, 0), padding]),
            np.pad(regressor, padding),
        )
        powers = np.array([np.ones(width), g, g * g])

        def put(array: Floats) -> DeviceArray:
            return backend.device.put(array, np.float32)

        self._powers, self._windows, self._shaped = put(powers), put(windows), put(windows * g)
        self._totals = put(powers @ windows.T)

    def __call__(self, courses: DeviceArray) -> tuple[DeviceArray, DeviceArray]:
        """Return the (v,) effects and the weighted residuals, on the scale of a plain fit's."""
        xp, g = self._backend.device.xp, self._powers[1]
        plain = courses @ g
        rest = courses - plain[:, None] * g
        with_g = self._shaped @ rest.T
        weights, calm = self._weights(self._windows @ (rest * rest).T, with_g)

        totals = self._totals @ weights
        mean_g = totals[1] / totals[0]
        mean_rest = (weights * (self._windows @ rest.T)).sum(axis=0) / totals[0]
        spread = totals[2] - mean_g * totals[1] + TINY
        extra = ((weights * with_g).sum(axis=0) - mean_rest * totals[1]) / spread
        rest -= xp.stack([mean_rest - extra * mean_g, extra]).T @ self._powers[:2]

        by_volume = weights.T @ self._windows
        squared = self._powers @ (by_volume * by_volume).T
        leverage = squared[2] - mean_g * (2 * squared[1] - mean_g * squared[0])
        by_volume = calm.T @ self._windows
        rest *= by_volume
        kept = (by_volume * by_volume).sum(axis=1)
        scale = xp.sqrt(kept / (self._count * xp.maximum(leverage, TINY)))
        return (plain + extra) * spread * scale, rest

    def _weights(self, squares: DeviceArray, with_g: DeviceArray) -> list[DeviceArray]:
        """Return (windows, v) weights for the fit, and for measuring the noise. The largest is one.

        The noise's go by variance alone: it would seem too small without the windows that disagree.
        """
        xp, distances = self._backend.device.xp, self._backend.mean_distances
        # The floor keeps a window of constant values from dwarfing every other difference.
        squares = squares + 1e-6 * squares.max(axis=0) + TINY
        signed = with_g * xp.abs(with_g) / (squares * (self._totals[2][:, None] + 1e-9))
        similarity = distances(signed / (1 + SOFTENING - xp.abs(signed))) / SIMILARITY_SIGMA
        variance = distances(xp.log(squares / self._totals[0][:, None])) / VARIANCE_SIGMA
        variance *= variance  # Flat at the top: the usual ups and downs of noise change nothing.
        costs = (similarity * similarity + variance * variance) / 2, variance * variance / 2
        return [xp.exp(xp.maximum(cost.min(axis=0) - cost, -15.0)) for cost in costs]


class RobustWindow:
    """Has the calls of `rtfmri.processing.glm.kalman.RefinedKalman`, for contrasts of one row.

    The weights change with each volume, so the whole window is fitted afresh.
    """

    def __init__(
        self, backend: Backend, group_sizes: Sequence[int], scale: NoiseScale, window: int
    ) -> None:
        self._backend, self._scale, self._window = backend, scale, window
        self._groups = [slice(*ends) for ends in pairwise([0, *accumulate(group_sizes)])]
        self._recent: deque[tuple[int, DeviceArray, Floats]] = deque()

    def update(self, index: int, values: DeviceArray, rows: Floats) -> None:
        self._recent.append((index, values, rows))
        while self._recent[0][0] <= index - self._window:
            self._recent.popleft()

    def z_scores(self, *contrasts: Floats) -> list[DeviceArray | None]:
        return self._backend.attempt(lambda: self._z_scores(contrasts))

    def _z_scores(self, contrasts: Sequence[Floats]) -> list[DeviceArray | None]:
        _, values, rows = zip(*self._recent, strict=True)
        stacked = self._backend.device.xp.stack(values)
        courses, designs = (stacked - stacked[0]).T, np.stack(rows, axis=1)
        return [
            self._test(courses, [hypothesis_of(design, contrast) for design in designs])
            for contrast in contrasts
        ]

    def _test(self, courses: DeviceArray, found: Sequence[Hypothesis | None]) -> DeviceArray | None:
        hypotheses = [each for each in found if each is not None and each.dof >= _FEWEST_DOF]
        if len(hypotheses) < len(found):
            return None
        device, middle = self._backend.device, hypotheses[len(found) // 2]
        band = device.put(middle.band(min(middle.dof // _DOF_PER_LAG, _MOST_LAGS)), np.float32)
        effects, sums = [], []
        for group, hypothesis in zip(self._groups, hypotheses, strict=True):
            nuisance = device.put(hypothesis.nuisance, np.float32)
            fit = RobustFit(self._backend, hypothesis.tested[0], courses.shape[1])
            effect, residuals = fit(courses[group] - (courses[group] @ nuisance.T) @ nuisance)
            effects.append(effect)
            sums.append(lag_products(device, residuals, band))
        effect, both = device.xp.concatenate(effects), device.xp.concatenate(sums, axis=1)
        strengths = effect * device.xp.abs(effect) / (both[0] + TINY)
        return self._scale.z_scores(strengths, self._scale.ratio(both, middle.dof), 1, middle.dof)

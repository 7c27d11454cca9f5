"""The detectors that use canonical correlation analysis (CCA), and their spatial filters."""

from collections.abc import Callable, Sequence

import numpy as np

from rtfmri.compute.interface import DeviceArray
from rtfmri.core.image import Floats, Indices
from rtfmri.offline.permutation.detectors.base import Detector
from rtfmri.offline.permutation.detectors.restricted_cca import CcaSolution, restricted_cca
from rtfmri.offline.permutation.voxels import Voxels

DELAY_S = 1.5
"""The response may come this much earlier or later, to first order."""
_STEEPEST = 1.4
APART_MM = 30.0
MOST_PARTNERS = 1000
_BLOCK = 128
OVERSAMPLING = 8
"""Sampled only at the voxels' centres, the filters would favour the grid's own directions."""
_SIXTH_POWER = np.array([10, 15, 15, 6, 6, 1, 1]) / 32
"""The harmonics of a cosine to the sixth power."""


class CcaDetector(Detector):
    """Local CCA: each voxel gets the mix of low-pass filters that best fits a plausible response.

    Where filters reach along two axes, it adapts their direction. Else it adapts their size.
    """

    shapes_filter = True
    allows_delay = True

    def prepare(self) -> None:
        problem = self.problem
        edges = problem.triangle @ [[1, 1], [-DELAY_S, DELAY_S]]
        self._angles = np.clip(np.arctan2(edges[1], edges[0]), -_STEEPEST, _STEEPEST).tolist()
        self._filter: Callable[[DeviceArray], list[DeviceArray]]
        if len(problem.voxels.axes) == 2:
            self._filter = OrientedFilters(self, self._angles)
        else:
            sizes = self.gaussian(problem.fwhm_mm / 2), self.gaussian(problem.fwhm_mm)
            self._filter = lambda courses: [smooth(courses) for smooth in sizes]

    def measure(self, courses: DeviceArray) -> tuple[DeviceArray, DeviceArray]:
        filtered = self._filter(courses)
        gram, effects = self.kernels.products(filtered, self.tested)
        found = restricted_cca(self.xp, gram, effects, self._angles)
        # A wider filter leaves noise with more memory. Each counts by its share of the variance.
        weights = self.xp.stack(found.weights)
        shares = weights * (gram * weights).sum(axis=1)
        memories = self.xp.stack([self.memory(self.fit(each)) for each in filtered])
        correlation = self.correlation(filtered, found)
        size = self.xp.abs(correlation)
        strengths = correlation * size / self.xp.maximum(1 - size * size, 1e-6)
        return strengths, (shares * memories).sum(axis=0)

    def correlation(self, filtered: list[DeviceArray], local: CcaSolution) -> DeviceArray:
        """Return each voxel's final correlation, for a subclass to improve on the `local` one."""
        return local.correlation


class NonlocalCcaDetector(CcaDetector):
    """Non-local CCA (Eklund 2012, chapter 8): a voxel may add the course of a distant, weaker one.

    Voxels above half the largest local correlation take part, each with its own best filter.
    """

    def prepare(self) -> None:
        super().prepare()
        places = self.problem.voxels.grid.world(self.problem.mask_indices).T
        places -= places.mean(axis=0)
        squares = (places**2).sum(axis=1, keepdims=True)
        ones = np.ones((len(places), 1))
        # The product of one voxel's first row with another's second is their squared distance.
        self._from = self.put(np.hstack([-2 * places, squares, ones]))
        self._to = self.put(np.hstack([places, ones, squares]))

    def correlation(self, filtered: list[DeviceArray], local: CcaSolution) -> DeviceArray:
        xp, device = self.xp, self.backend.device
        on_host = device.get(local.correlation)
        chosen = np.flatnonzero(on_host > max(on_host.max() / 2, 0))
        if not len(chosen):
            return local.correlation
        own = device.put(chosen)
        partners = device.put(_spread_over(chosen, on_host))

        def courses(voxels: DeviceArray) -> DeviceArray:
            pairs = zip(local.weights, filtered, strict=True)
            return sum(
                xp.take(w, voxels)[:, None] * xp.take(each, voxels, axis=0) for w, each in pairs
            )

        others = courses(partners).T
        others_at = xp.take(self._to, partners, axis=0).T
        others_effects = self.tested @ others
        responses = xp.stack(local.response).T
        result = local.correlation + 0  # A copy.
        for first in range(0, len(chosen), _BLOCK):
            block = own[first : first + _BLOCK]
            # a and b: how a voxel and a partner correlate with its response; r: with each other.
            a = xp.take(local.correlation, block)[:, None]
            b = xp.take(responses, block, axis=0) @ others_effects
            r = courses(block) @ others
            # The best weights are as (a - r b) to (b - r a), the second from zero to the first.
            new = xp.maximum(b - r * a, 0.0)
            near = xp.take(self._from, block, axis=0) @ others_at < APART_MM**2
            gain = new * new / xp.maximum(1 - r * r, 1e-4)
            best = xp.where(xp.logical_or(near, b > a), 0.0, gain).max(axis=1)
            result[block] = xp.sqrt(a[:, 0] * a[:, 0] + best)
        return result


def _spread_over(chosen: Indices, correlations: np.ndarray) -> Indices:
    """Keep at most `MOST_PARTNERS`, evenly from the weakest to the strongest."""
    ranked = chosen[np.argsort(correlations[chosen], kind="stable")]
    ranks = np.linspace(0, len(ranked) - 1, min(len(ranked), MOST_PARTNERS))
    return ranked[ranks.round().astype(int)]


class OrientedFilters:
    """Filters that turn, in each voxel, to the direction of the activity (Rydell 2007, 5.3).

    Each filter is a small round centre, with none, some or all of the ring around it.
    """

    def __init__(self, detector: Detector, angles: Sequence[float]) -> None:
        self._detector = detector
        self._angles = angles
        offsets, centre, rings = _filter_weights(detector.problem.voxels, detector.problem.fwhm_mm)
        table, present = detector.problem.voxels.neighbours(offsets)
        self._neighbours = detector.backend.upload(table)
        self._present = detector.put(present)
        self._fixed = [detector.put(present * kernel) for kernel in (centre, *rings[:3])]
        self._narrow = detector.put(_SIXTH_POWER[:, None] * rings)

    def __call__(self, courses: DeviceArray) -> list[DeviceArray]:
        """Return the courses after the small, the oriented and the large filter."""
        detector = self._detector
        xp, kernels = detector.xp, detector.kernels
        small, *rings = (kernels.mix(courses, self._neighbours, each) for each in self._fixed)
        # The paper's three oriented filters span the same space as these first three harmonics.
        gram, effects = kernels.products(rings, detector.tested)
        found = restricted_cca(xp, gram, effects, self._angles, free=True)
        double_angle = xp.arctan2(found.weights[2], found.weights[1])
        waves = []
        for n in (1, 2, 3):
            waves += [xp.cos(n * double_angle), xp.sin(n * double_angle)]
        narrow = self._narrow[0] + xp.stack(waves).T @ self._narrow[1:]
        oriented = kernels.mix(courses, self._neighbours, narrow * self._present)
        return [small, small + oriented, small + rings[0]]


def _filter_weights(voxels: Voxels, fwhm_mm: float) -> tuple[Indices, Floats, Floats]:
    """Return j offsets, the centre's weights and the (7, j) even harmonics of the ring."""
    offsets = voxels.ball(fwhm_mm)
    within = (np.indices((OVERSAMPLING, OVERSAMPLING)).reshape(2, 1, -1) + 0.5) / OVERSAMPLING - 0.5
    steps = voxels.in_sigmas(fwhm_mm)[voxels.axes, None, None]
    x, y = (offsets.T[voxels.axes, :, None] + within) * steps
    large = np.exp(-(x * x + y * y) / 2)
    small = large**4
    angle = np.arctan2(y, x)
    waves = [np.ones_like(angle)]
    for n in (2, 4, 6):
        waves += [np.cos(n * angle), np.sin(n * angle)]
    rings = np.array([((large - small) * wave).mean(axis=1) for wave in waves])
    return offsets, small.mean(axis=1), rings

"""Local CCA: each voxel gets the mix of low-pass filters that best fits a plausible response."""

from collections.abc import Callable

import numpy as np

from rtfmri.compute.interface import DeviceArray
from rtfmri.offline.permutation.detectors.base import Detector
from rtfmri.offline.permutation.detectors.oriented import OrientedFilters
from rtfmri.offline.permutation.detectors.restricted import Canonical, restricted_cca

DELAY_S = 1.5
"""The response may come this much earlier or later, to first order."""
_STEEPEST = 1.4


class Cca(Detector):
    """Where filters reach along two axes, it adapts their direction. Else it adapts their size."""

    shapes_filter = allows_delay = True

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

    def correlation(self, filtered: list[DeviceArray], local: Canonical) -> DeviceArray:
        return local.correlation

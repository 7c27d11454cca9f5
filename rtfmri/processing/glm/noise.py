"""Steadying each voxel's AR(1) coefficient with those of its neighbours.

One voxel's estimate is so noisy that z-scores based on it are too liberal. But in real brains the
coefficient also changes from one voxel to the next, and an average alone is too liberal wherever a
voxel's own is higher. So the differences from the local average are scaled down to the spread that
chance cannot explain, over the whole mask. Where chance explains it all, the average is used.
"""

import numpy as np

from rtfmri.compute.interface import Backend, DeviceArray
from rtfmri.core.image import Floats, Grid, Indices
from rtfmri.processing.glm.local_mean import LocalMean, neighbourhood_taps
from rtfmri.processing.preprocess.smoothing import smoothing_taps


class NeighbourPooling:
    """Pools estimates at the positions `flat` of an image smoothed by `smoothed_fwhm_mm`."""

    def __init__(
        self, backend: Backend, grid: Grid, flat: Indices, smoothed_fwhm_mm: float
    ) -> None:
        self._backend = backend
        taps = neighbourhood_taps(grid, flat, smoothed_fwhm_mm)
        self._average = LocalMean(backend, grid, flat, taps)
        smoothing = smoothing_taps(smoothed_fwhm_mm, grid)
        self._chance_share = _share_left_by_pooling(taps, smoothing)

    def __call__(self, estimates: DeviceArray, variance: float) -> DeviceArray:
        """Return steadier coefficients, given estimates with a sampling `variance`."""
        backend = self._backend
        average = self._average(estimates)
        observed = float(backend.moments(estimates, average)[1, 0])
        by_chance = self._chance_share * variance
        kept = (1 - by_chance / observed) ** 0.5 if observed > by_chance else 0.0
        return backend.combine(1 - kept, average, kept, estimates)


def _share_left_by_pooling(pooling: list[Floats], smoothing: list[Floats]) -> float:
    """Return the variance of an estimate's error less the pooled error, over that of the error.

    Two voxels' errors correlate as the square of their noise's correlation.
    """
    with_average = of_average = 1.0
    for halves in zip(pooling, smoothing, strict=True):
        kernel, blur = (np.concatenate([half[:0:-1], half]) for half in halves)
        correlation = (np.convolve(blur, blur) / (blur @ blur)) ** 2
        once = np.convolve(correlation, kernel)
        twice = np.convolve(once, kernel)
        with_average *= once[len(once) // 2]
        of_average *= twice[len(twice) // 2]
    return max(float(1 - 2 * with_average + of_average), 0.0)

"""Gaussian smoothing, by the back end's separable filter."""

from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from rtfmri.compute.interface import Backend, DeviceArray
from rtfmri.core.image import Floats, Grid

FWHM_PER_SIGMA = float(np.sqrt(8 * np.log(2)))


class Smoother:
    """Gives one image smoothed by any FWHM in millimetres.

    Each width is computed once, when first asked for, so feedback does not wait for the smoothing
    that another analysis needs.
    """

    def __init__(self, backend: Backend, image: DeviceArray, grid: Grid) -> None:
        self._backend = backend
        self._grid = grid
        self._by_width = {0.0: image}

    def __call__(self, fwhm_mm: float) -> DeviceArray:
        if fwhm_mm not in self._by_width:
            taps = smoothing_taps(fwhm_mm, self._grid)
            self._by_width[fwhm_mm] = self._backend.convolve(self._by_width[0.0], taps)
        return self._by_width[fwhm_mm]


@lru_cache(maxsize=8)
def smoothing_taps(fwhm_mm: float, grid: Grid) -> list[Floats]:
    """Return the kernels that smooth an image on `grid` by `fwhm_mm`."""
    return gaussian_taps(fwhm_mm / FWHM_PER_SIGMA / grid.voxel_mm)


def gaussian_taps(sigma_voxels: ArrayLike, reach_sigmas: float = 4.0) -> list[Floats]:
    """Return, for each axis, a unit-sum Gaussian from its centre outwards.

    >>> [len(taps) for taps in gaussian_taps([1.0, 0.5, 0.0])]
    [5, 3, 1]
    """
    kernels = []
    for sigma in np.asarray(sigma_voxels, float):
        steps = np.arange(int(reach_sigmas * sigma + 0.5) + 1)
        taps = np.exp(-0.5 * (steps / max(sigma, 1e-6)) ** 2)
        kernels.append(taps / (2 * taps.sum() - taps[0]))
    return kernels

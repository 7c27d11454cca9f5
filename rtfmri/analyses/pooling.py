"""Averaging of noisy estimates over neighbouring voxels, by normalised convolution."""

import numpy as np

from rtfmri.compute.interface import Backend, DeviceArray
from rtfmri.preprocess.smoothing import gaussian_taps
from rtfmri.volume import Grid, Indices

_INDEPENDENT_VOXELS = 25


class NeighbourPooling:
    """Averages the values at the positions `flat` over about 25 independent voxels.

    Voxels that were smoothed by `smoothed_fwhm_mm` are not independent, so the kernel grows.
    """

    def __init__(
        self, backend: Backend, grid: Grid, flat: Indices, smoothed_fwhm_mm: float
    ) -> None:
        # Only the box around the voxels is filtered.
        voxels = grid.voxels(flat).astype(np.intp)
        voxels -= voxels.min(axis=1, keepdims=True)
        rows, columns, slices = (int(last) + 1 for last in voxels.max(axis=1))
        self._shape = (rows, columns, slices)
        self._flat = backend.upload(np.ravel_multi_index(tuple(voxels), self._shape, order="F"))
        self._backend = backend

        wide = np.array(self._shape) > 2
        # A Gaussian of width sigma averages 2 sqrt(pi) sigma samples along each axis.
        samples = _INDEPENDENT_VOXELS ** (1 / max(wide.sum(), 1))
        sample_voxels = np.maximum(smoothed_fwhm_mm / grid.voxel_mm, 1)
        sigma = samples * sample_voxels / (2 * np.sqrt(np.pi))
        self._taps = gaussian_taps(sigma * wide, reach_sigmas=2.5)
        self._weights = self._blur(backend.upload(np.ones(len(flat), np.float32)))

    def __call__(self, values: DeviceArray) -> DeviceArray:
        return self._blur(values) / self._weights

    def _blur(self, values: DeviceArray) -> DeviceArray:
        image = self._backend.place(values, self._flat, self._shape)
        return self._backend.take(self._backend.convolve(image, self._taps), self._flat)

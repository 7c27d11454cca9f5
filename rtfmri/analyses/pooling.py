"""Steadying each voxel's AR(1) coefficient with those of its neighbours.

One voxel's estimate is so noisy that z-scores based on it are too liberal. But in real brains the
coefficient also changes from one voxel to the next, and an average alone is too liberal wherever a
voxel's own is higher. So the differences from the local average are scaled down to the spread that
chance cannot explain, over the whole mask. Where chance explains it all, the average is used.
"""

import numpy as np

from rtfmri.compute.interface import Backend, DeviceArray, Shape
from rtfmri.preprocess.smoothing import gaussian_taps, smoothing_taps
from rtfmri.volume import Floats, Grid, Indices

_INDEPENDENT_VOXELS = 25


class NeighbourPooling:
    """Pools estimates at the positions `flat` over about 25 independent voxels.

    Voxels that were smoothed by `smoothed_fwhm_mm` are not independent, so the kernel grows.
    """

    def __init__(
        self, backend: Backend, grid: Grid, flat: Indices, smoothed_fwhm_mm: float
    ) -> None:
        # Only the box around the voxels is filtered.
        self._shape, in_box = _box_around(grid, flat)
        self._flat, self._flat_row = backend.upload(in_box), backend.upload(in_box[None])
        self._backend = backend

        wide = np.array(self._shape) > 2
        # A Gaussian of width sigma averages 2 sqrt(pi) sigma samples along each axis.
        samples = _INDEPENDENT_VOXELS ** (1 / max(wide.sum(), 1))
        sample_voxels = np.maximum(smoothed_fwhm_mm / grid.voxel_mm, 1)
        sigma = samples * sample_voxels / (2 * np.sqrt(np.pi))
        self._taps = gaussian_taps(sigma * wide, reach_sigmas=2.5)
        coverage = self._blur(backend.upload(np.ones(len(flat), np.float32)))
        self._shares = backend.upload(
            1 / backend.download(backend.take(coverage, self._flat))[None]
        )
        smoothing = smoothing_taps(smoothed_fwhm_mm, grid)
        self._chance_share = _share_left_by_pooling(self._taps, smoothing)

    def __call__(self, estimates: DeviceArray, variance: float) -> DeviceArray:
        """Return steadier coefficients, given estimates with a sampling `variance`."""
        backend = self._backend
        # The shares make this a normalised convolution.
        average = backend.take(self._blur(estimates), self._flat_row, self._shares)
        observed = float(backend.moments(estimates, average)[1, 0])
        by_chance = self._chance_share * variance
        kept = (1 - by_chance / observed) ** 0.5 if observed > by_chance else 0.0
        return backend.combine(1 - kept, average, kept, estimates)

    def _blur(self, values: DeviceArray) -> DeviceArray:
        image = self._backend.place(values, self._flat, self._shape)
        return self._backend.convolve(image, self._taps)


def _box_around(grid: Grid, flat: Indices) -> tuple[Shape, Indices]:
    """Return the shape of the smallest box around some voxels, and their positions in it."""
    mask = np.zeros(grid.shape[::-1], bool)
    mask.ravel()[flat] = True
    plane = mask.max(axis=0)
    used = map(np.flatnonzero, (mask.max(axis=(1, 2)), plane.max(axis=1), plane.max(axis=0)))
    box = tuple(slice(each[0], each[-1] + 1) for each in used)
    slices, rows, columns = mask[box].shape
    positions = np.empty(mask.shape, np.int32)
    positions[box] = np.arange(mask[box].size, dtype=np.int32).reshape(slices, rows, columns)
    return (columns, rows, slices), positions.take(flat).astype(np.intp)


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

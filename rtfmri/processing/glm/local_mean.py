"""Averaging values with their neighbours' inside a mask: a normalised convolution."""

from collections.abc import Sequence

import numpy as np

from rtfmri.compute.interface import Backend, DeviceArray, Shape
from rtfmri.core.image import Floats, Grid, Indices
from rtfmri.processing.preprocess.smoothing import gaussian_taps

_INDEPENDENT_VOXELS = 25


class LocalMean:
    """Averages values at the positions `flat`. Only the box around them is filtered."""

    def __init__(self, backend: Backend, grid: Grid, flat: Indices, taps: Sequence[Floats]) -> None:
        self._shape, in_box = _box_around(grid, flat)
        self._flat, self._flat_row = backend.upload(in_box), backend.upload(in_box[None])
        self._backend, self._taps = backend, taps
        coverage = self._blur(backend.upload(np.ones(len(flat), np.float32)))
        self._shares = backend.upload(
            1 / backend.download(backend.take(coverage, self._flat))[None]
        )

    def __call__(self, values: DeviceArray) -> DeviceArray:
        return self._backend.take(self._blur(values), self._flat_row, self._shares)

    def _blur(self, values: DeviceArray) -> DeviceArray:
        image = self._backend.place(values, self._flat, self._shape)
        return self._backend.convolve(image, self._taps)


def neighbourhood_taps(grid: Grid, flat: Indices, smoothed_fwhm_mm: float) -> list[Floats]:
    """Return a kernel over about 25 independent voxels. Smoothing makes fewer independent."""
    wide = np.array(_box_around(grid, flat)[0]) > 2
    # A Gaussian of width sigma averages 2 sqrt(pi) sigma samples along each axis.
    samples = _INDEPENDENT_VOXELS ** (1 / max(wide.sum(), 1))
    sample_voxels = np.maximum(smoothed_fwhm_mm / grid.voxel_mm, 1)
    sigma = samples * sample_voxels / (2 * np.sqrt(np.pi))
    return gaussian_taps(sigma * wide, reach_sigmas=2.5)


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

"""From a fit to z-scores that allow for the noise's autocorrelation.

`z_table` converts t and F to z. Evaluating the distributions in every voxel would take longer than
the rest of the GLM. As a function of s = sqrt(log(1 + t**2 / dof)), z is nearly a straight line, so
a short table holds it.

`NeighbourPooling` and `NoiseScale` pool the autocorrelation over neighbouring voxels: the first for
the Kalman filter's AR(1) model, the second for fits that do not whiten the noise.
"""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from scipy import special

from rtfmri.compute.interface import Backend, DeviceArray, Shape, ZTable
from rtfmri.core.image import Floats, Grid, Indices
from rtfmri.processing.preprocess.smoothing import gaussian_taps, smoothing_taps

_T_NODES = 256
_F_NODES = 512
_INDEPENDENT_VOXELS = 25
TINY = 1e-20
"""Keeps a voxel without any noise from dividing by zero."""
_MIN_VARIANCE_RATIO = 0.1


@lru_cache(maxsize=16)
def z_table(rows: int, dof: int, gain: float = 1.0) -> ZTable:
    """Return the table for Student's t, if there is one row, or else for F on (`rows`, `dof`).

    It takes t**2 / dof with the sign of t, or rows * F / dof, either divided by `gain`.
    """
    # z is below s * sqrt(dof), and tail probabilities underflow at z = 37.
    largest = min(36 / math.sqrt(dof), 6.0)
    if rows == 1:
        squares = (np.arange(_T_NODES) * (largest / (_T_NODES - 1))) ** 2
        values = -special.ndtri(special.betainc(dof / 2, 0.5, np.exp(-squares)) / 2)
        return ZTable(gain, 0.0, largest, values.astype(np.float32), two_sided=True)
    # Towards F = 0, z falls without limit, so this table is spaced evenly in log(s).
    first, last = math.log(1e-3 / math.sqrt(dof)), math.log(largest)
    squares = np.exp(2 * np.linspace(first, last, _F_NODES))
    upper = special.betainc(dof / 2, rows / 2, np.exp(-squares))
    lower = special.betainc(rows / 2, dof / 2, -np.expm1(-squares))
    values = np.where(upper < 0.5, -special.ndtri(upper), special.ndtri(np.maximum(lower, 1e-300)))
    return ZTable(gain, first, last, values.astype(np.float32), two_sided=False)


class LocalMean:
    """Replaces each of a mask's (v,) values by a weighted mean of its neighbours in the mask.

    Parameters
    ----------
    backend : Backend
    grid : Grid
    mask_indices : (v,) array
        The voxels' positions in the flattened grid. Only the box around them is filtered.
    taps : sequence of arrays
        For each axis, the kernel from its centre outwards.
    """

    def __init__(
        self, backend: Backend, grid: Grid, mask_indices: Indices, taps: Sequence[Floats]
    ) -> None:
        self._backend = backend
        self._taps = taps
        self._box_shape, box_indices = _box_around(grid, mask_indices)
        self._box_indices = backend.upload(box_indices)
        # Dividing by the blurred mask keeps the zeros outside it from lowering the means.
        # `Backend.take` does that as it reads, given one row of indices and one of weights.
        blurred_mask = self._blur(backend.upload(np.ones(len(mask_indices), np.float32)))
        coverage = backend.download(backend.take(blurred_mask, self._box_indices))
        self._index_row = backend.upload(box_indices[None])
        self._weight_row = backend.upload(1 / coverage[None])

    def __call__(self, values: DeviceArray) -> DeviceArray:
        return self._backend.take(self._blur(values), self._index_row, self._weight_row)

    def _blur(self, values: DeviceArray) -> DeviceArray:
        image = self._backend.place(values, self._box_indices, self._box_shape)
        return self._backend.convolve(image, self._taps)


def neighbourhood_taps(grid: Grid, mask_indices: Indices, smoothed_fwhm_mm: float) -> list[Floats]:
    """Return a kernel over about 25 independent voxels. Smoothing makes fewer independent."""
    box_shape, _ = _box_around(grid, mask_indices)
    wide = np.array(box_shape) > 2  # A slab of one or two slices is not averaged across.
    # A Gaussian of width sigma averages 2 sqrt(pi) sigma samples along each axis.
    samples = _INDEPENDENT_VOXELS ** (1 / max(wide.sum(), 1))
    sample_voxels = np.maximum(smoothed_fwhm_mm / grid.voxel_mm, 1)
    sigma = samples * sample_voxels / (2 * np.sqrt(np.pi))
    return gaussian_taps(sigma * wide, reach_sigmas=2.5)


def _box_around(grid: Grid, mask_indices: Indices) -> tuple[Shape, Indices]:
    """Return the shape of the smallest box around some voxels, and their positions in it."""
    mask = np.zeros(grid.shape[::-1], bool)
    mask.ravel()[mask_indices] = True
    plane = mask.max(axis=0)
    used_slices = np.flatnonzero(mask.max(axis=(1, 2)))
    used_rows = np.flatnonzero(plane.max(axis=1))
    used_columns = np.flatnonzero(plane.max(axis=0))
    box = tuple(slice(used[0], used[-1] + 1) for used in (used_slices, used_rows, used_columns))
    slices, rows, columns = mask[box].shape
    positions = np.empty(mask.shape, np.int32)
    positions[box] = np.arange(mask[box].size, dtype=np.int32).reshape(slices, rows, columns)
    return (columns, rows, slices), positions.take(mask_indices).astype(np.intp)


class NeighbourPooling:
    """Steadies each voxel's AR(1) estimate by shrinking it towards the mean of its neighbours.

    One voxel's estimate is so noisy that z-scores based on it are too liberal. But in real brains
    the coefficient also changes from one voxel to the next, and an average alone is too liberal
    wherever a voxel's own is higher. So the differences from the local average are scaled down to
    the spread that chance cannot explain, over the whole mask. Where chance explains it all, the
    average is used.

    Parameters
    ----------
    backend : Backend
    grid : Grid
    mask_indices : (v,) array
        The voxels' positions in the flattened grid, in the order of their estimates.
    smoothed_fwhm_mm : float
        The smoothing of the data, which makes neighbours' errors alike.
    """

    def __init__(
        self, backend: Backend, grid: Grid, mask_indices: Indices, smoothed_fwhm_mm: float
    ) -> None:
        self._backend = backend
        taps = neighbourhood_taps(grid, mask_indices, smoothed_fwhm_mm)
        self._average = LocalMean(backend, grid, mask_indices, taps)
        smoothing = smoothing_taps(smoothed_fwhm_mm, grid)
        self._chance_share = _share_left_by_pooling(taps, smoothing)

    def __call__(self, estimates: DeviceArray, variance: float) -> DeviceArray:
        """Return (v,) pooled coefficients, given (v,) estimates and their sampling `variance`."""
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
    for pooling_taps, blur_taps in zip(pooling, smoothing, strict=True):
        kernel = _whole_kernel(pooling_taps)
        blur = _whole_kernel(blur_taps)
        correlation = (np.convolve(blur, blur) / (blur @ blur)) ** 2
        once = np.convolve(correlation, kernel)
        twice = np.convolve(once, kernel)
        with_average *= once[len(once) // 2]
        of_average *= twice[len(twice) // 2]
    return max(float(1 - 2 * with_average + of_average), 0.0)


def _whole_kernel(taps: Floats) -> Floats:
    """Mirror taps that run from the centre outwards."""
    return np.concatenate([taps[:0:-1], taps])


class NoiseScale:
    """Corrects the statistics of a fit that ignored the noise's autocorrelation.

    Each voxel keeps its own variance. The factor by which autocorrelation changes an effect's
    variance is pooled over neighbours. The parameters are those of `NeighbourPooling`.
    """

    def __init__(self, backend: Backend, grid: Grid, mask_indices: Indices, fwhm_mm: float) -> None:
        self._backend = backend
        taps = neighbourhood_taps(grid, mask_indices, fwhm_mm)
        self._average = LocalMean(backend, grid, mask_indices, taps)

    def ratio(self, sums: DeviceArray, dof: int) -> DeviceArray:
        """Return how many times an effect's variance is that in white noise.

        `sums` is (2, v): the residuals' squares, and their products weighted by `Hypothesis.band`.
        """
        return self._average((dof * sums[1] + TINY) / (sums[0] + TINY))

    def z_scores(
        self, strengths: DeviceArray, ratio: DeviceArray, rows: int, dof: int
    ) -> DeviceArray:
        """Return (v,) z-scores for a contrast of so many `rows`, given the variance `ratio`.

        `strengths` are (v,) explained over unexplained sums of squares, signed if there is one row.
        """
        scaled = strengths / self._backend.device.xp.maximum(ratio, _MIN_VARIANCE_RATIO)
        return self._backend.z_scores(scaled, z_table(rows, dof))

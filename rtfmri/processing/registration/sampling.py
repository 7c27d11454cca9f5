"""Interpolating and smoothing images, and making grids. Points are (3, n) world millimetres."""

from itertools import product

import numpy as np
from numpy import uint64
from numpy.typing import ArrayLike, NDArray

from rtfmri.compute.cpu.jit import Function, inlined, is_compiled, kernel
from rtfmri.compute.interface import Backend
from rtfmri.core.errors import UserError
from rtfmri.core.image import (
    Array3D,
    Floats,
    Grid,
    Mask,
    SpatialImage,
    as_image,
    flat_indices,
    transform,
)
from rtfmri.processing.device.selection import cpu_factory
from rtfmri.processing.preprocess.smoothing import FWHM_PER_SIGMA, gaussian_taps

Points = NDArray[np.float32]


def cpu_backend() -> Backend:
    """Return a new back end on the CPU: the compiled kernels, or NumPy if they are broken."""
    make_backend = cpu_factory()
    return make_backend()


def require_compiled(*kernels: Function) -> None:
    """Raise `UserError` if Numba has not compiled these loops. In Python they would take hours."""
    if not all(is_compiled(each) for each in kernels):
        raise UserError(
            "Alignment needs Numba, which does not work here. "
            "Install again with --constraint constraints.txt."
        )


@inlined
def _cell(at: float, size: int) -> tuple[int, int, float]:
    """Return the two voxels around a position on an axis, and the weight of the second."""
    held = min(max(at, 0.0), size - 1.0)
    low = int(held)
    return uint64(low), uint64(min(low + 1, size - 1)), held - low  # type: ignore[return-value]


@inlined
def value_and_slope(
    image: Array3D, matrix: Floats, points: Points, n: int
) -> tuple[float, float, float, float]:
    """Return the value of a (k, j, i) image at `matrix` @ point n, and its slopes along i, j, k.

    The interpolation is trilinear. Beyond the image, its faces go on outwards.
    """
    a, b, c = points[0, n], points[1, n], points[2, n]
    slices, rows, columns = image.shape
    i, ii, x = _cell(matrix[0, 0] * a + matrix[0, 1] * b + matrix[0, 2] * c + matrix[0, 3], columns)
    j, jj, y = _cell(matrix[1, 0] * a + matrix[1, 1] * b + matrix[1, 2] * c + matrix[1, 3], rows)
    k, kk, z = _cell(matrix[2, 0] * a + matrix[2, 1] * b + matrix[2, 2] * c + matrix[2, 3], slices)
    near_low, far_low = image[k, j, ii] - image[k, j, i], image[k, jj, ii] - image[k, jj, i]
    near_high, far_high = image[kk, j, ii] - image[kk, j, i], image[kk, jj, ii] - image[kk, jj, i]
    low, high = image[k, j, i] + x * near_low, image[kk, j, i] + x * near_high
    across_low = image[k, jj, i] + x * far_low - low
    across_high = image[kk, jj, i] + x * far_high - high
    low, high = low + y * across_low, high + y * across_high
    along_low = near_low + y * (far_low - near_low)
    along_high = near_high + y * (far_high - near_high)
    return (
        low + z * (high - low),
        along_low + z * (along_high - along_low),
        across_low + z * (across_high - across_low),
        high - low,
    )


@kernel("void(f4[:, :, ::1], f8[:, ::1], f4[:, ::1], f4[::1])")
def _sample(image: Array3D, matrix: Floats, points: Points, values: Array3D) -> None:
    for n in range(values.size):
        values[n] = value_and_slope(image, matrix, points, n)[0]


def sample(image: SpatialImage, points: ArrayLike) -> Array3D:
    """Return the (n,) values at some points. Beyond the image, they are those of its faces."""
    require_compiled(_sample)
    where = np.ascontiguousarray(points, np.float32)
    values = np.empty(where.shape[1], np.float32)
    _sample(as_image(image.data).T, image.grid.inverse, where, values)
    return values


def transform_points(matrix: NDArray[np.floating], points: Points) -> Points:
    """Apply a 4 x 4 matrix to points, as `rtfmri.core.image.transform` does, in float32."""
    single = matrix.astype(np.float32)
    return single[:3, :3] @ points + single[:3, 3:]


def voxel_centres(grid: Grid) -> Points:
    """Return the centres of all voxels, in the order of the flattened image."""
    voxels = np.indices(grid.shape[::-1], np.float32)[::-1].reshape(3, -1)
    return transform_points(grid.affine, voxels)


def mask_points(image: SpatialImage) -> Points:
    """Return some thousands of the places where an image is above zero."""
    mask_indices = flat_indices(image.data > 0)
    stride = (len(mask_indices) // 20_000) | 1  # An odd one does not fall into step with the rows.
    return image.grid.world(mask_indices[::stride]).astype(np.float32)


def corners_of(grid: Grid) -> Floats:
    """Return the centres of the eight corner voxels."""
    ends = product(*((0, size - 1) for size in grid.shape))
    return transform(grid.affine, np.array(list(ends), float).T)


def to_image(values: ArrayLike, grid: Grid) -> SpatialImage:
    """Return the image that has one value for each voxel, in the order of the flattened image."""
    return SpatialImage(as_image(np.reshape(values, grid.shape, order="F")), grid)


def resampled(image: SpatialImage, grid: Grid) -> SpatialImage:
    """Return an image on another grid of the same world, by trilinear interpolation."""
    return to_image(sample(image, voxel_centres(grid)), grid)


def zero_padded(image: SpatialImage) -> SpatialImage:
    """Return an image with a rim of zeros, so that it is zero everywhere beyond itself."""
    data = as_image(np.pad(image.data, 1))
    return SpatialImage(data, image.grid.part((-1, -1, -1), data.shape))


def in_field_of_view(grid: Grid, points: Points) -> Mask:
    """Tell which points lie in a voxel of a grid."""
    at = transform_points(grid.inverse, points)
    inside = (at > -0.5) & (at < np.array(grid.shape, np.float32)[:, None] - 0.5)
    return inside[0] & inside[1] & inside[2]


def bounding_grid(points: ArrayLike, step_mm: float, margin_mm: float = 0) -> Grid:
    """Return a grid along the RAS+ axes, with cubic voxels, that holds the points.

    A negative margin shrinks it, at most to a single voxel in the middle.
    """
    low = np.min(points, axis=1) - margin_mm
    high = np.max(points, axis=1) + margin_mm
    affine = np.diag([step_mm, step_mm, step_mm, 1.0])
    affine[:3, 3] = np.minimum(low, (low + high) / 2)
    shape = np.ceil(np.maximum(high - low, 0) / step_mm).astype(int) + 1
    return Grid(tuple(shape), affine)


def coarser_grid(grid: Grid, steps: Floats) -> Grid:
    """Return a grid within the same slab, whose voxels are `steps` times as large."""
    shape = (np.array(grid.shape) - 1) // steps + 1
    return Grid(tuple(shape), grid.affine @ np.diag([*steps, 1]))


def smoothed(image: SpatialImage, sigma_mm: float | Floats) -> SpatialImage:
    """Return an image after a Gaussian filter, of one width or of one for each axis."""
    taps = gaussian_taps(sigma_mm / image.grid.voxel_mm, reach_sigmas=3)
    backend = cpu_backend()
    result = backend.convolve(backend.upload(as_image(image.data)), taps)
    return SpatialImage(backend.download(result), image.grid)


def blurred_to(image: SpatialImage, fwhm_mm: float) -> SpatialImage:
    """Return an image as it would be with voxels of this size, on its own grid."""
    lacking_mm = np.sqrt(np.maximum(fwhm_mm**2 - image.grid.voxel_mm**2, 0))
    return smoothed(image, lacking_mm / FWHM_PER_SIGMA)


def coarsened(image: SpatialImage, voxel_mm: float, fwhm_mm: float) -> SpatialImage:
    """Return a blurred image whose voxels are no smaller than this."""
    grid = coarser_grid(image.grid, np.maximum(voxel_mm / image.grid.voxel_mm, 1))
    return resampled(blurred_to(image, fwhm_mm), grid)


def local_mean(image: SpatialImage, weights: Array3D, sigma_mm: float) -> Array3D:
    """Return the weighted mean around each voxel: normalised convolution."""
    total = smoothed(SpatialImage(image.data * weights, image.grid), sigma_mm).data
    weight = smoothed(SpatialImage(weights, image.grid), sigma_mm).data
    return as_image(total / np.maximum(weight, 1e-6))

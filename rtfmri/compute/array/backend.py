"""The array back end: filtering, resampling, the phase fit, and work on lists of voxels."""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from rtfmri.compute.array.courses import ArrayCourses
from rtfmri.compute.array.kalman import ArrayVoxelSums
from rtfmri.compute.device import Device
from rtfmri.compute.interface import (
    DeviceArray,
    Peak,
    PhasePoints,
    PhaseSums,
    Result,
    Shape,
    ZTable,
)
from rtfmri.compute.mappings import SPLINE_FIT, slab_bounds, three_passes
from rtfmri.core.image import Floats, as_image

NUMPY = Device(np, ndimage, np.array)


class ArrayBackend:
    """The back end in plain array code. `rtfmri.compute.interface.Backend` describes its methods.

    Parameters
    ----------
    device
        NumPy or CuPy.
    """

    name = "array"

    def __init__(self, device: Device) -> None:
        self.device = device
        self._xp = device.xp

        @lru_cache(maxsize=64)
        def whole_filter(taps: tuple[float, ...]) -> DeviceArray:
            """Mirror taps about their centre. The cache saves a transfer for each volume."""
            return device.put(taps[:0:-1] + taps, np.float32)

        self._whole_filter = whole_filter

    def attempt(self, work: Callable[[], Result]) -> Result:
        return work()

    def upload(self, array: NDArray[Any]) -> DeviceArray:
        return self.device.put(as_image(array).T if array.ndim == 3 else array)

    def download(self, array: DeviceArray) -> NDArray[Any]:
        return self.device.get(array).T if array.ndim == 3 else self.device.get(array)

    def convolve(self, image: DeviceArray, taps: Sequence[Floats]) -> DeviceArray:
        for axis, axis_taps in enumerate(taps):
            image = self._filter(image, axis_taps, axis)
        return image

    def shrink(self, image: DeviceArray, taps: Sequence[Floats], steps: Shape) -> DeviceArray:
        kept = self.convolve(image, taps)[:: steps[2], :: steps[1], :: steps[0]].astype(np.float64)
        return (kept / (self._xp.sqrt((kept * kept).mean()) + 1e-30)).astype(np.float32)

    def resample(
        self, image: DeviceArray, matrix: Floats, shape: Shape, *, sharp: bool = True
    ) -> DeviceArray:
        for axis, position in enumerate(three_passes(matrix).tolist()):
            if sharp:
                image = self._filter(image, SPLINE_FIT, axis)
            image = self._spline_pass(image, position, axis, shape[axis])
        return image

    def phase_sums(
        self, image: DeviceArray, filters: Sequence[PhasePoints], matrix: Floats, shape: Shape
    ) -> PhaseSums:
        device = self.device
        size = filters[0].jacobian.shape[0]
        bounds = device.put(slab_bounds(filters, matrix, shape))
        parts = [
            _filter_phase_sums(device, image, each, bounds[n]) for n, each in enumerate(filters)
        ]
        sums = device.get(self._xp.stack(parts)).sum(axis=0, dtype=np.float64)
        return PhaseSums(sums[: size**2].reshape(size, size), sums[size**2 : -2], *sums[-2:])

    def take(
        self, image: DeviceArray, indices: DeviceArray, shares: DeviceArray | None = None
    ) -> DeviceArray:
        values = self._xp.take(image, indices)
        return values if shares is None else (shares * values).sum(axis=0)

    def place(self, values: DeviceArray, indices: DeviceArray, shape: Shape) -> DeviceArray:
        image = self._xp.zeros(math.prod(shape), np.float32)
        image[indices] = values
        return image.reshape(shape[::-1])

    def moments(self, array: DeviceArray, minus: DeviceArray | None = None) -> Floats:
        values = array if minus is None else array - minus
        slice_count = array.shape[0] if array.ndim == 3 else 1
        slices = values.astype(np.float64).reshape(slice_count, -1)
        return self.device.get(self._xp.stack([slices, slices * slices]).mean(axis=2))

    def combine(
        self, weight: float, values: DeviceArray, other_weight: float, others: DeviceArray
    ) -> DeviceArray:
        return float(weight) * values + float(other_weight) * others

    def weigh(self, weights: DeviceArray, values: DeviceArray) -> Floats:
        return self.device.get((weights * values).sum(axis=1)).astype(np.float64)

    def z_scores(self, strengths: DeviceArray, table: ZTable) -> DeviceArray:
        xp = self._xp
        cells = len(table.values) - 1
        square = xp.log1p(table.gain * xp.abs(strengths))
        x = xp.sqrt(square) if table.two_sided else xp.log(square + 1e-30) / 2
        position = xp.maximum((x - table.first) * (cells / (table.last - table.first)), 0.0)
        cell = xp.floor(xp.minimum(position, cells - 1.0))
        values = self.device.put(table.values)
        whole = cell.astype(np.int64)
        below = xp.take(values, whole)
        z = below + (position - cell) * (xp.take(values, whole + 1) - below)
        return xp.copysign(z, strengths) if table.two_sided else z

    def peak(self, values: DeviceArray, threshold: float) -> Peak:
        parts = values.argmax(), values.max(), (values > threshold).sum()
        found = self.device.get(self._xp.stack([part.astype(np.float64) for part in parts]))
        return Peak(int(found[0]), float(found[1]), int(found[2]))

    def mean_distances(self, rows: DeviceArray) -> DeviceArray:
        total = self._xp.zeros(rows.shape, np.float32)
        for n in range(rows.shape[0]):
            total += self._xp.abs(rows - rows[n])
        return total / (rows.shape[0] - 1)

    def courses(self) -> ArrayCourses:
        return ArrayCourses(self.device)

    def voxel_sums(self, group_sizes: Sequence[int], columns: int) -> ArrayVoxelSums:
        return ArrayVoxelSums(self.device, group_sizes, columns)

    def voxel_changes(self, scale: NDArray[np.float32], darkest: float) -> "_ArrayVoxelChanges":
        return _ArrayVoxelChanges(self.device, scale, darkest)

    def _filter(self, image: DeviceArray, taps: Floats, axis: int) -> DeviceArray:
        weights = self._whole_filter(tuple(taps.tolist()))
        return self.device.ndimage.correlate1d(image, weights, axis=2 - axis, mode="reflect")

    def _spline_pass(
        self, image: DeviceArray, position: Sequence[float], axis: int, length: int
    ) -> DeviceArray:
        return _spline_pass(self.device, image, position, axis, length)


def numpy_backend() -> ArrayBackend:
    """Return the array back end on the CPU: the reference, and the compiled kernels' fallback."""
    return ArrayBackend(NUMPY)


class _ArrayVoxelChanges:
    """A classifier's running features, in array code: a `rtfmri.compute.interface.VoxelChanges`."""

    def __init__(self, device: Device, scale: NDArray[np.float32], darkest: float) -> None:
        self._device = device
        self._scale = device.put(scale)
        self._darkest = darkest
        self._baseline = device.xp.zeros(len(scale), np.float32)
        self._products = device.xp.zeros((6, len(scale)), np.float32)

    def step(self, values: DeviceArray, weight: float, offset: Floats, fit: Floats) -> DeviceArray:
        self._baseline += weight * (values - self._baseline)
        level = self._device.xp.maximum(self._baseline, self._darkest)
        change = self._scale * (values - self._baseline) / level
        head = self._device.put([offset, fit], np.float32)
        self._products += head[0][:, None] * change
        return change - (head[1][:, None] * self._products).sum(axis=0)


def _spline_pass(
    device: Device, image: DeviceArray, position: Sequence[float], axis: int, length: int
) -> DeviceArray:
    """Resample along i, j or k (`axis` 0, 1 or 2), from index `position` @ (i, j, k, 1)."""
    xp = device.xp
    along = 2 - axis
    size = image.shape[along]
    shape = list(image.shape)
    shape[along] = length
    k, j, i = (xp.arange(count, dtype=np.float32) for count in shape)
    at = position[0] * i + (position[1] * j[:, None] + position[2] * k[:, None, None] + position[3])
    at = xp.clip(at, 0.0, size - 1.0)
    cell = xp.floor(at)
    t, whole = at - cell, cell.astype(np.int64)
    before, left, right, after = (
        xp.take_along_axis(image, xp.clip(whole + step, 0, size - 1), along)
        for step in (-1, 0, 1, 2)
    )
    square = (before + right) / 2 - left
    cube = (after - before) / 6 + (left - right) / 2
    return left + square / 3 + t * ((right - before) / 2 + t * (square + t * cube))


def _filter_phase_sums(
    device: Device, image: DeviceArray, points: PhasePoints, bounds: DeviceArray
) -> DeviceArray:
    """Return one filter's Hessian and gradient, then its agreement and weight, in a single list.

    These are equations 5.9 to 5.16 of Eklund 2012. The phase difference d is taken as 2 tan(d / 2),
    which equals it to third order. Times the certainty's cos(d / 2) ** 2, that is sin(d).
    """
    xp = device.xp
    reach = len(points.taps) // 2
    stride = (1, image.shape[2], image.shape[2] * image.shape[1])[points.axis]
    steps = stride * xp.arange(-reach, reach + 1)
    neighbours = xp.take(image, points.indices + steps[:, None])
    response = device.put([points.taps.real, points.taps.imag]) @ neighbours
    real = points.response[0] * response[0] + points.response[1] * response[1]
    imaginary = points.response[1] * response[0] - points.response[0] * response[1]
    magnitude = xp.sqrt(real * real + imaginary * imaginary) + 1e-20
    cosine, sine = real / magnitude, imaginary / magnitude

    inside = bounds[:, :3] @ points.voxels + bounds[:, 3:]
    weight = xp.clip(inside.min(axis=0), 0.0, 1.0) * xp.sqrt(magnitude)
    hessian = (points.jacobian * (weight * (1 + cosine) / 2)) @ points.jacobian.T
    gradient = (points.jacobian * (weight * sine)).sum(axis=1)
    totals = xp.stack([weight * cosine, weight]).sum(axis=1)
    return xp.concatenate([hessian.ravel(), gradient, totals])

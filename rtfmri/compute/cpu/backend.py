"""The compute interface, on NumPy arrays and Numba kernels."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rtfmri.compute.array.backend import NUMPY
from rtfmri.compute.courses import CourseKernels
from rtfmri.compute.cpu import filters, phase, resampling, voxels
from rtfmri.compute.cpu.buffers import Buffers
from rtfmri.compute.cpu.kalman import CpuVoxelSums
from rtfmri.compute.cpu.threads import ThreadPool
from rtfmri.compute.device import Float32Array
from rtfmri.compute.interface import Peak, PhasePoints, PhaseSums, Result, Shape, ZTable
from rtfmri.core.image import Array3D, Floats, Indices, as_image


def cache_folder() -> Path:
    """Return where Numba keeps these kernels once it has compiled them."""
    return Path(voxels.take.stats.cache_path)  # type: ignore[attr-defined]


class CpuBackend:
    """The back end of compiled kernels. `rtfmri.compute.interface.Backend` describes its methods.

    Its device arrays are NumPy arrays.

    Parameters
    ----------
    threads
        How many threads may share the work on a large volume. It changes no result.
    """

    name = "cpu"
    device = NUMPY

    def __init__(self, threads: int = 1) -> None:
        self._buffers = Buffers()
        self._pool = ThreadPool(threads)

    def attempt(self, work: Callable[[], Result]) -> Result:
        return work()

    def upload(self, array: NDArray[Any]) -> NDArray[Any]:
        return as_image(array) if array.ndim == 3 else np.require(array, None, ["C", "W", "A"])

    def download(self, array: NDArray[Any]) -> NDArray[Any]:
        return array.copy("K")

    def convolve(self, image: Array3D, taps: Sequence[Floats]) -> Array3D:
        return filters.convolve(image.T, taps, (1, 1, 1), self._buffers, self._pool).T

    def shrink(self, image: Array3D, taps: Sequence[Floats], steps: Shape) -> Array3D:
        result = filters.convolve(image.T, taps, steps, self._buffers, self._pool).T
        result *= np.float32(1 / (self.moments(result)[1].mean() ** 0.5 + 1e-30))
        return result

    def resample(
        self, image: Array3D, matrix: Floats, shape: Shape, *, sharp: bool = True
    ) -> Array3D:
        return resampling.resample(image.T, matrix, shape, sharp, self._buffers, self._pool).T

    def phase_sums(
        self, image: Array3D, filters: Sequence[PhasePoints], matrix: Floats, shape: Shape
    ) -> PhaseSums:
        return phase.phase_sums(image.T, filters, matrix, shape, self._buffers)

    def take(
        self, image: Array3D, indices: Indices, shares: Float32Array | None = None
    ) -> Float32Array:
        result = self._buffers.empty(indices.shape[-1])
        if shares is None:
            voxels.take(image.ravel("F"), indices, result)
        else:
            voxels.take_shares(image.ravel("F"), indices, shares, result)
        return result

    def place(self, values: Float32Array, indices: Indices, shape: Shape) -> Array3D:
        image = self._buffers.empty(*shape[::-1])
        image.fill(0)
        voxels.place(values, indices, image.ravel())
        return image.T

    def moments(self, array: Float32Array, minus: Float32Array | None = None) -> Floats:
        count = array.shape[2] if array.ndim == 3 else 1
        if minus is None:
            other, weight = array, 0.0
        else:
            other, weight = minus, -1.0
        result = np.empty((2, count))
        voxels.moments(array.T.reshape(count, -1), other.T.reshape(count, -1), weight, result)
        return result

    def combine(
        self, weight: float, values: Float32Array, other_weight: float, others: Float32Array
    ) -> Float32Array:
        result = self._buffers.empty(len(values))
        voxels.combine(weight, values, other_weight, others, result)
        return result

    def weigh(self, weights: Float32Array, values: Float32Array) -> Floats:
        return (weights @ values).astype(np.float64)

    def z_scores(self, strengths: Float32Array, table: ZTable) -> Float32Array:
        result = self._buffers.empty(len(strengths))
        voxels.z_scores(
            strengths, table.gain, table.first, table.last, table.values, table.two_sided, result
        )
        return result

    def peak(self, values: Float32Array, threshold: float) -> Peak:
        position = int(values.argmax())
        return Peak(position, float(values[position]), voxels.count_above(values, threshold))

    def mean_distances(self, rows: Float32Array) -> Float32Array:
        result = self._buffers.empty(*rows.shape)
        voxels.mean_distances(np.ascontiguousarray(rows), result)
        return result

    def courses(self) -> CourseKernels:
        from rtfmri.compute.cpu.courses import CpuCourses  # The server need not compile them.

        return CpuCourses()

    def voxel_sums(self, group_sizes: Sequence[int], columns: int) -> CpuVoxelSums:
        return CpuVoxelSums(group_sizes, columns, self._buffers, self._pool)

    def voxel_changes(self, scale: NDArray[np.float32], darkest: float) -> "_CpuVoxelChanges":
        return _CpuVoxelChanges(scale, darkest, self._buffers)


class _CpuVoxelChanges:
    """A classifier's running features, in one kernel: a `rtfmri.compute.interface.VoxelChanges`."""

    def __init__(self, scale: NDArray[np.float32], darkest: float, buffers: Buffers) -> None:
        self._scale = scale
        self._darkest = darkest
        self._baseline = np.zeros(len(scale), np.float32)
        self._products = np.zeros((6, len(scale)), np.float32)
        self._buffers = buffers

    def step(
        self, values: Float32Array, weight: float, offset: Floats, fit: Floats
    ) -> Float32Array:
        result = self._buffers.empty(len(values))
        voxels.changes(
            values,
            weight,
            self._scale,
            self._darkest,
            np.array(offset, np.float32),
            np.array(fit, np.float32),
            self._baseline,
            self._products,
            result,
        )
        return result

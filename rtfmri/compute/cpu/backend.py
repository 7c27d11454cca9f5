"""The compute interface, on NumPy arrays and Numba kernels."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rtfmri.compute.cpu import filters, phase
from rtfmri.compute.cpu.kalman import CpuVoxelSums
from rtfmri.compute.interface import PhasePoints, PhaseSums
from rtfmri.volume import Floats, Image, Indices, as_image

_CONVOLVE = (filters.convolve_i, filters.convolve_j, filters.convolve_k)


def _spline_fit_taps(reach: int = 7) -> Image:
    """The filter that turns samples into cubic B-spline coefficients, cut where it is below 1e-4.

    Unlike the usual recursive form, it vectorises along every axis.
    """
    taps = (np.sqrt(3) - 2) ** np.arange(reach + 1)
    return (taps / (2 * taps.sum() - taps[0])).astype(np.float32)


_SPLINE_FIT = _spline_fit_taps()


def _three_passes(matrix: Floats) -> Floats:
    """Factor a voxel mapping into resamplings along i, then j, then k.

    Row n gives the position to read along axis n, from indices that are the output's up to axis n
    and still the input's beyond it. Three passes read 12 values a voxel where one would read 64.
    """
    passes = np.empty((3, 4))
    for axis in range(3):
        mixed = np.eye(4)
        mixed[axis + 1 : 3] = matrix[axis + 1 : 3]
        passes[axis] = np.linalg.solve(mixed.T, matrix[axis])
    return passes


class CpuBackend:
    """See `rtfmri.compute.interface.Backend`."""

    name = "cpu"

    def upload(self, array: NDArray[Any]) -> NDArray[Any]:
        return as_image(array) if array.ndim == 3 else np.ascontiguousarray(array)

    def download(self, array: NDArray[Any]) -> NDArray[Any]:
        return array

    def convolve(self, image: Image, taps: Sequence[Floats]) -> Image:
        result = as_image(image).T
        for convolve, axis_taps in zip(_CONVOLVE, taps, strict=True):
            result = convolve(result, axis_taps.astype(np.float32))
        return result.T

    def resample(
        self, image: Image, matrix: Floats, shape: tuple[int, int, int], *, sharp: bool = True
    ) -> Image:
        result = as_image(image).T
        for axis, position in enumerate(_three_passes(matrix)):
            if sharp:
                result = _CONVOLVE[axis](result, _SPLINE_FIT)
            if axis == 0:
                result = filters.resample_i(result, position, shape[0])
            else:
                result = filters.resample_across(result, position, axis, shape[axis])
        return result.T

    def phase_sums(
        self, image: Image, points: PhasePoints, matrix: Floats, shape: tuple[int, int, int]
    ) -> PhaseSums:
        half = points.taps[len(points.taps) // 2 :]
        stride = (1, image.shape[0], image.shape[0] * image.shape[1])[points.axis]
        response = phase.respond(
            image.ravel(order="F"), points.flat, stride, half.real.copy(), half.imag.copy()
        )
        covered = phase.coverage(
            points.voxels,
            np.ascontiguousarray(matrix, np.float32),
            points.margin.astype(np.float32),
            (np.array(shape) - 1 - points.margin).astype(np.float32),
        )
        size = len(points.jacobian)
        hessian, gradient = np.empty((size, size)), np.empty(size)
        agreement, weight = phase.normal_equations(
            points.response, response, covered, points.jacobian, hessian, gradient
        )
        return PhaseSums(hessian, gradient, agreement, weight)

    def take(self, image: Image, flat: Indices) -> Image:
        return image.ravel(order="F").take(flat)

    def place(self, values: Image, flat: Indices, shape: tuple[int, int, int]) -> Image:
        image = np.zeros(shape[0] * shape[1] * shape[2], np.float32)
        image[flat] = values
        return image.reshape(shape, order="F")

    def voxel_sums(self, group_sizes: Sequence[int], columns: int) -> CpuVoxelSums:
        return CpuVoxelSums(group_sizes, columns)

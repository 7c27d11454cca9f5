"""The array back end, with the kernels of kernels.cu in place of the steps that they fuse."""

import math
from collections.abc import Sequence
from importlib import resources

import numpy as np

from rtfmri.compute.array.backend import ArrayBackend
from rtfmri.compute.array.courses import ArrayCourses
from rtfmri.compute.array.kalman import ArrayVoxelSums
from rtfmri.compute.device import Device
from rtfmri.compute.interface import DeviceArray

SOURCE = resources.files(__package__).joinpath("kernels.cu").read_text("utf-8")
_THREADS = 256


class _Kernel:
    """Takes the input arrays, then the result, the number of threads, whole numbers and fractions.

    There is a thread for each value of the result, unless `count` is given.
    """

    def __init__(self, device: Device, name: str) -> None:
        self._xp, self._kernel = device.xp, device.xp.RawKernel(SOURCE, name)

    def __call__(
        self,
        arrays: Sequence[DeviceArray],
        shape: Sequence[int],
        whole: Sequence[int],
        fractions: Sequence[float] = (),
        count: int | None = None,
    ) -> DeviceArray:
        # CuPy checks nothing here: it passes bare pointers, and Python numbers as 64 bits.
        inputs = [self._xp.ascontiguousarray(array) for array in arrays]
        result, count = self._xp.empty(tuple(shape), np.float32), count or math.prod(shape)
        numbers = (*map(np.int32, (count, *whole)), *map(np.float32, fractions))
        self._kernel((-(-count // _THREADS),), (_THREADS,), (*inputs, result, *numbers))
        return result


class _FusedSums(ArrayVoxelSums):
    def __init__(
        self, device: Device, group_sizes: Sequence[int], columns: int, kernel: _Kernel
    ) -> None:
        super().__init__(device, group_sizes, columns)
        self._kernel = kernel

    def _autocorrelation(self, share: DeviceArray, rank: DeviceArray, rounds: int) -> DeviceArray:
        fit = self._fit
        arrays = fit.slopes, fit.eigenvalues, fit.products, fit.bound, share, rank
        return self._kernel(arrays, share.shape, [rounds], [fit.gamma])


class _FusedCourses(ArrayCourses):
    def __init__(self, device: Device) -> None:
        super().__init__(device)
        self._coloured_kernel, self._mix_kernel = (
            _Kernel(device, "coloured"),
            _Kernel(device, "mix"),
        )

    def mix(
        self, courses: DeviceArray, neighbours: DeviceArray, weights: DeviceArray
    ) -> DeviceArray:
        (voxels, reach), width = neighbours.shape, courses.shape[1]
        return self._mix_kernel([courses, neighbours, weights], (voxels, width), [width, reach])

    def _coloured(
        self, innovations: DeviceArray, colouring: DeviceArray, order: DeviceArray
    ) -> DeviceArray:
        shape, arrays = innovations.shape, [innovations, colouring, order]
        sizes = [shape[0], colouring.shape[0] - 1]
        return self._coloured_kernel(arrays, shape, sizes, count=shape[1])


class CudaBackend(ArrayBackend):
    """See `rtfmri.compute.interface.Backend`."""

    name = "cuda"

    def __init__(self, device: Device) -> None:
        super().__init__(device)
        self._spline_kernel = _Kernel(device, "spline_pass")
        self._autocorrelation_kernel = _Kernel(device, "autocorrelation")

    def courses(self) -> ArrayCourses:
        return _FusedCourses(self.device)

    def voxel_sums(self, group_sizes: Sequence[int], columns: int) -> ArrayVoxelSums:
        return _FusedSums(self.device, group_sizes, columns, self._autocorrelation_kernel)

    def _spline_pass(
        self, image: DeviceArray, position: Sequence[float], axis: int, length: int
    ) -> DeviceArray:
        size, shape = image.shape[2 - axis], list(image.shape)
        shape[2 - axis] = length
        return self._spline_kernel([image], shape, [shape[2], shape[1], axis, size], position)

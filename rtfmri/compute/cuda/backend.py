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


class _CudaKernel:
    """One function of kernels.cu, as a callable that returns a new array of a `shape`.

    In C, it takes the input arrays, then the result, the number of threads, integers and floats.
    There is a thread for each value of the result, unless `count` is given.
    """

    def __init__(self, device: Device, name: str) -> None:
        self._xp = device.xp
        self._kernel = device.xp.RawKernel(SOURCE, name)

    def __call__(
        self,
        arrays: Sequence[DeviceArray],
        shape: Sequence[int],
        integers: Sequence[int],
        floats: Sequence[float] = (),
        count: int | None = None,
    ) -> DeviceArray:
        # CuPy checks nothing here: it passes bare pointers, and Python numbers as 64 bits.
        inputs = [self._xp.ascontiguousarray(array) for array in arrays]
        result = self._xp.empty(tuple(shape), np.float32)
        if count is None:
            count = math.prod(shape)
        numbers = (*map(np.int32, (count, *integers)), *map(np.float32, floats))
        blocks = math.ceil(count / _THREADS)
        self._kernel((blocks,), (_THREADS,), (*inputs, result, *numbers))
        return result


class _FusedSums(ArrayVoxelSums):
    """The GLM's running sums, with the whole AR(1) iteration in one kernel."""

    def __init__(
        self, device: Device, group_sizes: Sequence[int], columns: int, kernel: _CudaKernel
    ) -> None:
        super().__init__(device, group_sizes, columns)
        self._kernel = kernel

    def _autocorrelation(self, share: DeviceArray, rank: DeviceArray, rounds: int) -> DeviceArray:
        fit = self._fit
        arrays = fit.slopes, fit.eigenvalues, fit.products, fit.bound, share, rank
        return self._kernel(arrays, share.shape, [rounds], [fit.gamma])


class _FusedCourses(ArrayCourses):
    """The operations on time courses, with one kernel to colour noise and one to mix rows."""

    def __init__(self, device: Device) -> None:
        super().__init__(device)
        self._coloured_kernel = _CudaKernel(device, "coloured")
        self._mix_kernel = _CudaKernel(device, "mix")

    def mix(
        self, courses: DeviceArray, neighbours: DeviceArray, weights: DeviceArray
    ) -> DeviceArray:
        voxels, reach = neighbours.shape
        width = courses.shape[1]
        return self._mix_kernel([courses, neighbours, weights], (voxels, width), [width, reach])

    def _coloured(
        self, innovations: DeviceArray, colouring: DeviceArray, order: DeviceArray
    ) -> DeviceArray:
        volumes, voxels = innovations.shape
        lags = colouring.shape[0] - 1
        arrays = [innovations, colouring, order]
        return self._coloured_kernel(arrays, (volumes, voxels), [volumes, lags], count=voxels)


class CudaBackend(ArrayBackend):
    """The back end for NVIDIA cards. `rtfmri.compute.interface.Backend` describes its methods.

    Get one from `rtfmri.compute.cuda.opening.open_gpu`, which also translates CuPy's errors.

    Parameters
    ----------
    device
        CuPy.
    """

    name = "cuda"

    def __init__(self, device: Device) -> None:
        super().__init__(device)
        self._spline_kernel = _CudaKernel(device, "spline_pass")
        self._autocorrelation_kernel = _CudaKernel(device, "autocorrelation")

    def courses(self) -> ArrayCourses:
        return _FusedCourses(self.device)

    def voxel_sums(self, group_sizes: Sequence[int], columns: int) -> ArrayVoxelSums:
        return _FusedSums(self.device, group_sizes, columns, self._autocorrelation_kernel)

    def _spline_pass(
        self, image: DeviceArray, position: Sequence[float], axis: int, length: int
    ) -> DeviceArray:
        size = image.shape[2 - axis]
        shape = list(image.shape)
        shape[2 - axis] = length
        return self._spline_kernel([image], shape, [shape[2], shape[1], axis, size], position)

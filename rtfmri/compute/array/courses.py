"""The operations on whole time courses, for the permutation test, in array code."""

from collections.abc import Callable, Sequence

import numpy as np

from rtfmri.compute.courses import padded_length
from rtfmri.compute.device import Device, Float32Array
from rtfmri.compute.interface import DeviceArray
from rtfmri.core.image import Indices


def lag_products(device: Device, residuals: DeviceArray, band: DeviceArray) -> DeviceArray:
    """Return for (v, n) residuals the (2, v) sum of squares and weighted sum of lagged products."""
    n = residuals.shape[1]
    sums = [
        (residuals[:, lag:] * residuals[:, : n - lag]).sum(axis=1) for lag in range(band.shape[0])
    ]
    return device.xp.stack([sums[0], band @ device.xp.stack(sums)])


class ArrayCourses:
    """Surrogates, spatial filters and fits. `rtfmri.compute.courses.CourseKernels` has details."""

    def __init__(self, device: Device) -> None:
        self._device = device
        self._xp = device.xp

    def surrogates(
        self, innovations: Float32Array, colouring: Float32Array, nuisance: Float32Array
    ) -> Callable[[Indices], DeviceArray]:
        count, voxels = innovations.shape
        white = self._device.put(innovations, np.float32)
        model = self._device.put(colouring, np.float32)
        removed = self._device.put(nuisance, np.float32)

        def draw(order: Indices) -> DeviceArray:
            coloured = self._coloured(white, model, self._device.put(order, np.int32)).T
            courses = self._xp.zeros((voxels, padded_length(count)), np.float32)
            courses[:, :count] = coloured - (coloured @ removed.T) @ removed
            return courses

        return draw

    def mix(
        self, courses: DeviceArray, neighbours: DeviceArray, weights: DeviceArray
    ) -> DeviceArray:
        total = self._xp.zeros((neighbours.shape[0], courses.shape[1]), np.float32)
        for j in range(neighbours.shape[1]):
            total += weights[:, j, None] * self._xp.take(courses, neighbours[:, j], axis=0)
        return total

    def fit(self, courses: DeviceArray, tested: DeviceArray, band: DeviceArray) -> DeviceArray:
        effects = courses @ tested.T
        sums = lag_products(self._device, courses - effects @ tested, band)
        return self._xp.concatenate([effects.T, sums])

    def products(
        self, filtered: Sequence[DeviceArray], tested: DeviceArray
    ) -> tuple[DeviceArray, DeviceArray]:
        xp = self._xp
        count = len(filtered)
        sums = {}
        for i in range(count):
            for j in range(i + 1):
                sums[i, j] = sums[j, i] = (filtered[i] * filtered[j]).sum(axis=1)
        gram = []
        for i in range(count):
            gram.append(xp.stack([sums[i, j] for j in range(count)]))
        effects = [tested @ each.T for each in filtered]
        return xp.stack(gram), xp.stack(effects)

    def _coloured(
        self, innovations: DeviceArray, colouring: DeviceArray, order: DeviceArray
    ) -> DeviceArray:
        courses = self._xp.take(innovations, order, axis=0)
        for t in range(courses.shape[0]):
            known = min(t, colouring.shape[0] - 1)
            past = courses[t - known : t][::-1] * colouring[known, 1 : known + 1]
            courses[t] = colouring[known, 0] * courses[t] + past.sum(axis=0)
        return courses

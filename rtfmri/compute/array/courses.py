"""Whole time courses."""

from collections.abc import Callable, Sequence

import numpy as np

from rtfmri.compute.courses import padded_length
from rtfmri.compute.device import Device
from rtfmri.compute.interface import DeviceArray
from rtfmri.core.image import Array3D, Indices


def lag_products(device: Device, residuals: DeviceArray, band: DeviceArray) -> DeviceArray:
    """Return for (v, n) residuals the (2, v) sum of squares and weighted sum of lagged products."""
    n = residuals.shape[1]
    sums = [
        (residuals[:, lag:] * residuals[:, : n - lag]).sum(axis=1) for lag in range(band.shape[0])
    ]
    return device.xp.stack([sums[0], band @ device.xp.stack(sums)])


class ArrayCourses:
    """See `rtfmri.compute.courses.CourseKernels`."""

    def __init__(self, device: Device) -> None:
        self._device, self._xp = device, device.xp

    def surrogates(
        self, innovations: Array3D, colouring: Array3D, nuisance: Array3D
    ) -> Callable[[Indices], DeviceArray]:
        count, voxels = innovations.shape
        new, model, removed = (
            self._device.put(a, np.float32) for a in (innovations, colouring, nuisance)
        )

        def draw(order: Indices) -> DeviceArray:
            coloured = self._coloured(new, model, self._device.put(order, np.int32)).T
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
        stack, count = self._xp.stack, len(filtered)
        pairs = [(i, j) for i in range(count) for j in range(i + 1)]
        sums = {(i, j): (filtered[i] * filtered[j]).sum(axis=1) for i, j in pairs}
        gram = [stack([sums[max(i, j), min(i, j)] for j in range(count)]) for i in range(count)]
        return stack(gram), stack([tested @ each.T for each in filtered])

    def _coloured(
        self, innovations: DeviceArray, colouring: DeviceArray, order: DeviceArray
    ) -> DeviceArray:
        courses = self._xp.take(innovations, order, axis=0)
        for t in range(courses.shape[0]):
            known = min(t, colouring.shape[0] - 1)
            past = courses[t - known : t][::-1] * colouring[known, 1 : known + 1]
            courses[t] = colouring[known, 0] * courses[t] + past.sum(axis=0)
        return courses

"""What a back end must do with whole time courses, for the analysis after a run.

Courses are float32 (v, width) arrays on the device: a row for each voxel, with time along it and
zeros from the run's end up to `padded_length`. One object serves one thread, and a GPU's is
called inside `Backend.attempt`.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from rtfmri.compute.device import DeviceArray, Float32Array
from rtfmri.core.image import Indices

_STEP = 16


def padded_length(volumes: int) -> int:
    """Return the width of the courses of a run, which is a whole number of vectors.

    >>> padded_length(80), padded_length(81)
    (80, 96)
    """
    return math.ceil(volumes / _STEP) * _STEP


def padded(rows: NDArray[Any]) -> Float32Array:
    """Return (rows, volumes) on the host in the form of courses."""
    result = np.zeros((len(rows), padded_length(rows.shape[1])), np.float32)
    result[:, : rows.shape[1]] = rows
    return result


class CourseKernels(Protocol):
    """The operations from which the permutation test and its detectors are built."""

    def surrogates(
        self, innovations: Float32Array, colouring: Float32Array, nuisance: Float32Array
    ) -> Callable[[Indices], DeviceArray]:
        """Return a function from an order of the n volumes to noise. Arguments are on the host.

        With c = `colouring`[min(t, p)], of (p + 1, p + 1, v), a course at t is c[0] times the
        (n, v) `innovations` at order[t], plus each c[lag] times the course at t - lag. The
        orthonormal (q, n) `nuisance` is then taken out of it.
        """

    def mix(
        self, courses: DeviceArray, neighbours: DeviceArray, weights: DeviceArray
    ) -> DeviceArray:
        """Return for each row of (w, j) int32 `neighbours` the weighted sum of those courses."""

    def fit(self, courses: DeviceArray, tested: DeviceArray, band: DeviceArray) -> DeviceArray:
        """Fit the orthonormal (k, width) `tested`, and return (k + 2, v).

        The rows are the k effects, the residuals' sum of squares, and the sum of their products at
        lags from zero up, each times its entry of `band`.
        """

    def products(
        self, filtered: Sequence[DeviceArray], tested: DeviceArray
    ) -> tuple[DeviceArray, DeviceArray]:
        """Return the products of m sets of courses: (m, m, v) together, (m, k, v) with `tested`."""

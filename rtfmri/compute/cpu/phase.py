"""The sums of the phase fit that estimates head motion (Eklund 2012, equations 5.9 to 5.16)."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy import float32, uint64
from numpy.typing import NDArray

from rtfmri.compute.cpu.buffers import Buffers
from rtfmri.compute.cpu.jit import inlined, strict_kernel
from rtfmri.compute.cpu.lanes import WIDTH, load, maximum, minimum, sqrt, store, total, zeros
from rtfmri.compute.device import Float32Array
from rtfmri.compute.interface import PhasePoints, PhaseSums, Shape
from rtfmri.compute.mappings import slab_bounds
from rtfmri.core.image import Floats, Indices

_BLOCK = 512


@inlined
def _respond(
    image: Float32Array,
    indices: Indices,
    stride: int,
    taps: NDArray[np.complex64],
    work: Float32Array,
) -> None:
    """Put the real and imaginary response of a filter in the first two rows of `work`."""
    reach = taps.size // 2
    centre, one = taps[reach], taps[reach + 1]
    two = taps[reach + 2] if reach > 1 else np.complex64(0)
    three = taps[reach + 3] if reach > 2 else np.complex64(0)
    near, middle, far = uint64(stride), uint64(min(reach, 2) * stride), uint64(reach * stride)
    for n in range(indices.size):
        at = uint64(indices[n])
        a, b, c = image[at + near], image[at + middle], image[at + far]
        x, y, z = image[at - near], image[at - middle], image[at - far]
        even = one.real * (a + x) + two.real * (b + y) + three.real * (c + z)
        work[0, n] = centre.real * image[at] + even
        work[1, n] = one.imag * (a - x) + two.imag * (b - y) + three.imag * (c - z)


@inlined
def _coverage(voxels: Float32Array, at: int, left: int, bounds: Float32Array) -> Any:
    """Weigh points by whether they lie within bounds, each a row that gives the distance inside.

    The weight fades over one voxel, so that the fit cannot flip between two sets of points.
    """
    count = voxels.shape[1]
    i, j = load(voxels, at, left), load(voxels, count + at, left)
    k = load(voxels, 2 * count + at, left)
    weight = zeros() + 1
    for n in range(6):
        inside = bounds[n, 0] * i + bounds[n, 1] * j + bounds[n, 2] * k + bounds[n, 3]
        weight = minimum(weight, inside)
    return maximum(weight, 0)


@strict_kernel(
    "void(f4[::1], i8[::1], i8, c8[::1], f4[:, ::1], f4[:, ::1], f4[:, ::1], f4[:, ::1],"
    " f4[:, ::1], f8[:, ::1])"
)
def _add_sums(
    image: Float32Array,
    indices: Indices,
    stride: int,
    taps: NDArray[np.complex64],
    voxels: Float32Array,
    bounds: Float32Array,
    reference: Float32Array,
    jacobian: Float32Array,
    work: Float32Array,
    sums: Floats,
) -> None:
    """Add to the Hessian, with the gradient as a further column and the two totals below.

    The phase difference d is taken as 2 tan(d / 2), which equals it to third order. Multiplied by
    the certainty's cos(d / 2) ** 2 it is sin(d), so no arctangent is needed.
    """
    size, count = jacobian.shape
    for first in range(0, count, _BLOCK):
        length = min(_BLOCK, count - first)
        _respond(image, indices[first : first + length], stride, taps, work)
        agreement = weights = zeros()
        for n in range(0, length, WIDTH):
            at = first + n
            left = length - n
            even, odd = load(work, n, left), load(work, _BLOCK + n, left)
            was_even, was_odd = load(reference, at, left), load(reference, count + at, left)
            real, imaginary = was_even * even + was_odd * odd, was_odd * even - was_even * odd
            root = sqrt(sqrt(real * real + imaginary * imaginary))
            covered = _coverage(voxels, at, left, bounds)
            weight, scale = covered * root, covered / (root + float32(1e-10))
            agreement += scale * real
            weights += weight
            store(work, n, WIDTH, 0.5 * (weight + scale * real))
            store(work, _BLOCK + n, WIDTH, scale * imaginary)
            for row in range(size):
                store(work, (row + 2) * _BLOCK + n, WIDTH, load(jacobian, row * count + at, left))
        sums[size, 0] += total(agreement)
        sums[size, 1] += total(weights)
        # Three columns at a time, which are as many as there are shifts, or rotations, in a plane.
        for row in range(size):
            own = (row + 2) * _BLOCK
            pull = zeros()
            for n in range(0, length, WIDTH):
                pull += load(work, own + n, WIDTH) * load(work, _BLOCK + n, WIDTH)
            sums[row, size] += total(pull)
            for column in range(0, row + 1, 3):
                one = two = three = zeros()
                for n in range(0, length, WIDTH):
                    weighted = load(work, n, WIDTH) * load(work, own + n, WIDTH)
                    one += weighted * load(work, (column + 2) * _BLOCK + n, WIDTH)
                    two += weighted * load(work, (column + 3) * _BLOCK + n, WIDTH)
                    three += weighted * load(work, (column + 4) * _BLOCK + n, WIDTH)
                for step, value in enumerate((total(one), total(two), total(three))):
                    if column + step <= row:
                        sums[row, column + step] += value
                        sums[column + step, row] = sums[row, column + step]


def phase_sums(
    image: Float32Array,
    filters: Sequence[PhasePoints],
    matrix: Floats,
    shape: Shape,
    buffers: Buffers,
) -> PhaseSums:
    """Add up the normal equations over all filters. `image` is C-ordered (k, j, i)."""
    size = len(filters[0].jacobian)
    sums = np.zeros((size + 1, size + 1))
    work = buffers.empty(size + 4, _BLOCK)
    strides = 1, image.shape[2], image.shape[2] * image.shape[1]
    for points, bounds in zip(filters, slab_bounds(filters, matrix, shape), strict=True):
        where = points.indices, strides[points.axis], points.taps, points.voxels, bounds
        _add_sums(image.ravel(), *where, points.response, points.jacobian, work, sums)
    return PhaseSums(sums[:size, :size], sums[:size, size], sums[size, 0], sums[size, 1])

"""Separable filtering, one slice at a time so that the work stays in the cache.

Images arrive transposed, as C-ordered (k, j, i) arrays.
"""

from collections.abc import Sequence
from functools import lru_cache, partial

import numpy as np
from numpy import uint64

from rtfmri.compute.cpu.buffers import Buffers
from rtfmri.compute.cpu.jit import inlined, strict_kernel
from rtfmri.compute.cpu.lanes import WIDE, load_wide, store
from rtfmri.compute.cpu.threads import Task, ThreadPool
from rtfmri.compute.device import Float32Array
from rtfmri.compute.interface import Shape
from rtfmri.core.image import Floats, Indices


@lru_cache(maxsize=256)
def lines(size: int, reach: int, stride: int) -> Indices:
    """Return where each line along an axis begins, from `reach` before the first to as far beyond.

    >>> lines(3, 2, 10)
    array([10,  0,  0, 10, 20, 20, 10])
    """
    return stride * np.pad(np.arange(size), reach, "symmetric")


@inlined
def filter_across(
    source: Float32Array,
    starts: Indices,
    line: int,
    taps: Float32Array,
    target: Float32Array,
    to: int,
    count: int,
) -> None:
    """Write `count` weighted sums of the lines around `starts[line]`."""
    for n in range(0, count, WIDE):
        left = count - n
        total = taps[0] * load_wide(source, starts[uint64(line)] + n, left)
        for tap in range(1, taps.size):
            before, after = starts[uint64(line - tap)] + n, starts[uint64(line + tap)] + n
            pair = load_wide(source, before, left) + load_wide(source, after, left)
            total += taps[uint64(tap)] * pair
        store(target, to + n, left, total)


@inlined
def filter_along(
    source: Float32Array, at: int, taps: Float32Array, target: Float32Array, to: int, count: int
) -> None:
    """Filter a row that has been padded. Up to a whole vector is read beyond its padding."""
    for n in range(0, count, WIDE):
        total = taps[0] * load_wide(source, at + n, WIDE)
        for tap in range(1, taps.size):
            pair = load_wide(source, at + n - tap, WIDE) + load_wide(source, at + n + tap, WIDE)
            total += taps[uint64(tap)] * pair
        store(target, to + n, count - n, total)


@inlined
def reflect_rows(
    plane: Float32Array, at: int, pitch: int, rows: int, along: Indices, reach: int
) -> None:
    """Pad rows, of which the first begins `at`. `along` is `lines` for this reach."""
    columns = along.size - 2 * reach
    for step in range(reach):
        beyond = columns + step
        left, right = along[uint64(step)], along[uint64(reach + beyond)]
        for row in range(at, at + rows * pitch, pitch):
            plane[uint64(row + step - reach)] = plane[uint64(row + left)]
            plane[uint64(row + beyond)] = plane[uint64(row + right)]


@strict_kernel(
    "void(f4[:, :, ::1], UniTuple(f4[::1], 3), UniTuple(i8[::1], 3), UniTuple(i8, 3), f4[::1],"
    " f4[::1], f4[:, :, ::1], i8, i8)"
)
def _convolve(
    image: Float32Array,
    taps: tuple[Float32Array, Float32Array, Float32Array],
    starts: tuple[Indices, Indices, Indices],
    steps: Shape,
    plane: Float32Array,
    padded: Float32Array,
    result: Float32Array,
    first: int,
    stop: int,
) -> None:
    """Write the slices `first` to `stop` of the result, filtered along k, then j, then i."""
    _, rows, columns = image.shape
    _, new_rows, new_columns = result.shape
    reach, pitch = taps[0].size - 1, starts[0].size
    for k in range(first, stop):
        line = k * steps[2] + taps[2].size - 1
        filter_across(image, starts[2], line, taps[2], plane, 0, rows * columns)
        for j in range(new_rows):
            line = j * steps[1] + taps[1].size - 1
            filter_across(plane, starts[1], line, taps[1], padded, j * pitch + reach, columns)
        reflect_rows(padded, reach, pitch, new_rows, starts[0], reach)
        for j in range(new_rows):
            row = plane[j * columns :] if steps[0] > 1 else result[k, j]
            filter_along(padded, j * pitch + reach, taps[0], row, 0, columns)
        if steps[0] > 1:
            for j in range(new_rows):
                for i in range(new_columns):
                    result[k, j, i] = plane[uint64(j * columns + i * steps[0])]


def convolve(
    image: Float32Array, taps: Sequence[Floats], steps: Shape, buffers: Buffers, pool: ThreadPool
) -> Float32Array:
    """Filter, and keep one voxel in `steps` along i, j and k."""
    _, rows, columns = image.shape
    axes = zip(image.shape[::-1], taps, (1, columns, rows * columns), strict=True)
    starts = tuple(lines(size, len(each) - 1, stride) for size, each, stride in axes)
    single = tuple(each.astype(np.float32) for each in taps)
    result = buffers.empty(*image[:: steps[2], :: steps[1], :: steps[0]].shape)

    def prepare(first: int, stop: int) -> Task:
        plane = buffers.empty(rows * columns)
        padded = buffers.empty(rows * len(starts[0]) + WIDE)
        return partial(_convolve, image, single, starts, steps, plane, padded, result, first, stop)

    pool.split(len(result), image.size // steps[2], prepare)
    return result

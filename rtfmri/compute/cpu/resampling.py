"""Cubic B-spline resampling in three passes, on C-ordered (k, j, i) arrays.

Motion is small, so 16 neighbours along a row read from the same cell of the spline, or from the
next. Each pass therefore loads whole vectors for the lowest cell, and moves on by one cell in the
lanes that need it. That reads memory in order, where looking up each voxel's cell would not.
"""

import math
from functools import partial
from typing import Any

import numpy as np
from numpy import float32, uint64

from rtfmri.compute.cpu.buffers import Buffers
from rtfmri.compute.cpu.filters import filter_across, filter_along, lines, reflect_rows
from rtfmri.compute.cpu.jit import inlined, strict_kernel
from rtfmri.compute.cpu.lanes import (
    WIDE,
    WIDTH,
    load,
    load_wide,
    maximum,
    minimum,
    ramp,
    store,
    where,
)
from rtfmri.compute.cpu.threads import Task, ThreadPool
from rtfmri.compute.device import Float32Array
from rtfmri.compute.interface import Shape
from rtfmri.compute.mappings import SPLINE_FIT, three_passes
from rtfmri.core.image import Floats, Indices

_FIT = SPLINE_FIT.astype(np.float32)
_REACH = len(_FIT) - 1
_MOST_CELLS = 4 * WIDTH
_SLACK = _MOST_CELLS + 2 * WIDE
"""Room on either side of a plane, for lanes that lie outside the image and are not used."""


@inlined
def _spline(before: Any, left: Any, right: Any, after: Any, t: Any) -> Any:
    """Evaluate the cubic B-spline with four coefficients at `t`, from 0 at `left` to 1."""
    square = 0.5 * (before + right) - left
    cube = (1 / 6) * (after - before) + 0.5 * (left - right)
    return left + (1 / 3) * square + t * (0.5 * (right - before) + t * (square + t * cube))


@inlined
def _along(
    source: Float32Array,
    at: int,
    size: int,
    start: Any,
    slope: Any,
    target: Float32Array,
    to: int,
    count: int,
) -> None:
    """Write whole vectors, whose number i is the row `at` read at `start` + `slope` * i."""
    drift = slope - float32(1)
    cells = math.ceil(abs(drift) * (WIDTH - 1))
    least = min(drift * float32(WIDTH - 1), float32(0))
    first = (5 * source[uint64(at)] + source[uint64(at + 1)]) * (1 / 6)
    last = (5 * source[uint64(at + size - 1)] + source[uint64(at + size - 2)]) * (1 / 6)
    for n in range(0, count, WIDTH):
        begins = start + slope * float32(n)
        cell = np.floor(min(max(begins + least, float32(-_MOST_CELLS - WIDTH)), float32(size)))
        t = (begins - cell) + drift * ramp()
        here = at + int(cell)
        before, left = load(source, here - 1, WIDTH), load(source, here, WIDTH)
        right, after = load(source, here + 1, WIDTH), load(source, here + 2, WIDTH)
        for further in range(here + 3, here + 3 + cells):
            on = t > 1
            before, left = where(on, left, before), where(on, right, left)
            right, after = where(on, after, right), where(on, load(source, further, WIDTH), after)
            t = where(on, t - 1, t)
        position = begins + slope * ramp()
        value = where(position > 0, _spline(before, left, right, after, t), first)
        store(target, to + n, WIDTH, where(position > size - 1, last, value))


@inlined
def _across(
    source: Float32Array,
    at: int,
    starts: Indices,
    start: Any,
    slope: Any,
    target: Float32Array,
    to: int,
    count: int,
) -> None:
    """Write `count` values; number i lies at `start` + `slope` * i among the lines `starts`."""
    size = starts.size - 2 * _REACH
    last = float32(size - 1)
    cells = min(math.ceil(abs(slope) * (WIDTH - 1)), size)
    least = min(slope * float32(WIDTH - 1), float32(0))
    for n in range(0, count, WIDTH):
        begins = start + slope * float32(n)
        cell = int(min(max(begins + least, float32(0)), last))
        t = minimum(maximum(begins + slope * ramp(), 0), last) - float32(cell)
        line, here = cell + _REACH, at + n
        before = load(source, here + starts[uint64(line - 1)], WIDTH)
        left = load(source, here + starts[uint64(line)], WIDTH)
        right = load(source, here + starts[uint64(line + 1)], WIDTH)
        after = load(source, here + starts[uint64(line + 2)], WIDTH)
        for further in range(line + 3, line + 3 + cells):
            on = t > 1
            new = load(source, here + starts[uint64(min(further, size + _REACH))], WIDTH)
            before, left = where(on, left, before), where(on, right, left)
            right, after = where(on, after, right), where(on, new, after)
            t = where(on, t - 1, t)
        store(target, to + n, count - n, _spline(before, left, right, after, t))


@inlined
def _start(position: Floats, j: int, k: int) -> Any:
    return float32(position[1] * j + position[2] * k + position[3])


@strict_kernel(
    "void(f4[:, :, ::1], f8[:, ::1], b1, UniTuple(i8[::1], 3), f4[::1], f4[::1],"
    " f4[:, :, ::1], i8, i8)"
)
def _within_slices(
    image: Float32Array,
    passes: Floats,
    sharp: bool,
    starts: tuple[Indices, Indices, Indices],
    one: Float32Array,
    other: Float32Array,
    result: Float32Array,
    first: int,
    stop: int,
) -> None:
    """The passes along i and j. `one` and `other` are planes that take turns as the source."""
    _, rows, columns = image.shape
    _, new_rows, width = result.shape
    wide_reflection, reflection, row_starts = starts
    pitch = (columns // WIDTH + 2) * WIDTH  # Room for the reflections, and rows on cache lines.
    for k in range(first, stop):
        for j in range(rows):
            at, to = (k * rows + j) * columns, _SLACK + j * pitch
            for n in range(0, columns, WIDE):
                row = load_wide(image, at + n, columns - n)
                store(other if sharp else one, to + n, columns - n, row)
        if sharp:
            reflect_rows(other, _SLACK, pitch, rows, wide_reflection, _REACH)
            for at in range(_SLACK, _SLACK + rows * pitch, pitch):
                filter_along(other, at, _FIT, one, at, columns)
        reflect_rows(one, _SLACK, pitch, rows, reflection, 2)
        for j in range(rows):
            start, slope = _start(passes[0], j, k), float32(passes[0, 0])
            _along(one, _SLACK + j * pitch, columns, start, slope, other, j * width, width)
        if sharp:
            for j in range(rows):
                filter_across(other, row_starts, j + _REACH, _FIT, one, j * width, width)
        for j in range(new_rows):
            start, slope = _start(passes[1], j, k), float32(passes[1, 0])
            to = (k * new_rows + j) * width
            _across(one if sharp else other, 0, row_starts, start, slope, result, to, width)


@strict_kernel(
    "void(f4[:, :, ::1], f8[::1], b1, UniTuple(i8[::1], 2), f4[::1], f4[:, :, ::1], i8, i8)"
)
def _between_slices(
    image: Float32Array,
    position: Floats,
    sharp: bool,
    starts: tuple[Indices, Indices],
    sheet: Float32Array,
    result: Float32Array,
    first: int,
    stop: int,
) -> None:
    """The pass along k, for one `sheet` of equal j at a time."""
    slices, _, width = image.shape
    new_slices, rows, columns = result.shape
    slice_starts, sheet_starts = starts
    first_sample = slices if sharp else 0  # The spline's coefficients then go in front.
    for j in range(first, stop):
        for k in range(slices):
            at = slice_starts[k + _REACH] + j * width
            to = (first_sample + k) * width
            for n in range(0, width, WIDTH):
                store(sheet, to + n, WIDTH, load(image, at + n, WIDTH))
        if sharp:
            samples = sheet[slices * width :]
            for k in range(slices):
                filter_across(samples, sheet_starts, k + _REACH, _FIT, sheet, k * width, width)
        for k in range(new_slices):
            start, slope = _start(position, j, k), float32(position[0])
            to = (k * rows + j) * columns
            _across(sheet, 0, sheet_starts, start, slope, result, to, columns)


def resample(
    image: Float32Array,
    matrix: Floats,
    shape: Shape,
    sharp: bool,
    buffers: Buffers,
    pool: ThreadPool,
) -> Float32Array:
    """Return the image of (i, j, k) `shape` whose voxel x is `image` at voxel `matrix` @ x.

    Raises `ValueError` for a mapping that would lead the kernels beyond their scratch space.
    """
    passes = three_passes(matrix)
    if not (np.abs(passes).max() < 1e6 and abs(passes[0, 0] - 1) * WIDTH < _MOST_CELLS):
        raise ValueError("The mapping turns or stretches too far to be resampled in three passes.")
    slices, rows, columns = image.shape
    width = math.ceil(shape[0] / WIDTH) * WIDTH
    in_plane = lines(columns, _REACH, 1), lines(columns, 2, 1), lines(rows, _REACH, width)
    across = lines(slices, _REACH, shape[1] * width), lines(slices, _REACH, width)
    half_done = buffers.empty(slices, shape[1], width)
    result = buffers.empty(*shape[::-1])

    def within(first: int, stop: int) -> Task:
        size = rows * max(columns + 2 * WIDTH, width) + 2 * _SLACK
        planes = buffers.empty(size), buffers.empty(size)
        return partial(
            _within_slices, image, passes, sharp, in_plane, *planes, half_done, first, stop
        )

    def between(first: int, stop: int) -> Task:
        sheet = buffers.empty(2 * slices * width)
        return partial(
            _between_slices, half_done, passes[2], sharp, across, sheet, result, first, stop
        )

    pool.split(slices, image.size, within)
    pool.split(shape[1], result.size, between)
    return result

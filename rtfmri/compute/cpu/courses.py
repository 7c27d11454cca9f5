"""The kernels on whole time courses, for the permutation test.

With time along the vectors, a spatial filter only adds whole rows.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np
from numpy import uint64
from numpy.typing import NDArray

from rtfmri.compute.courses import padded_length
from rtfmri.compute.cpu.buffers import Buffers, aligned_zeros
from rtfmri.compute.cpu.jit import inlined, strict_kernel
from rtfmri.compute.cpu.lanes import (
    TILE,
    WIDE,
    WIDEST,
    WIDTH,
    load,
    load_wide,
    load_widest,
    prefetch,
    store,
    total,
    transpose_tile,
    zeros,
)
from rtfmri.compute.device import Float32Array
from rtfmri.core.image import Indices

_AHEAD = 4
"""Rows are fetched so many voxels before they are needed."""


@strict_kernel("void(f4[:, :, ::1], f4[:, :, :, ::1], f4[:, ::1], i8[::1], f4[:, ::1], f4[:, ::1])")
def _surrogates(
    innovations: Float32Array,
    colouring: Float32Array,
    nuisance: Float32Array,
    order: Indices,
    work: Float32Array,
    out: Float32Array,
) -> None:
    """Colour permuted innovations, and take the nuisance regressors out.

    The recursion runs over blocks of voxels side by side, and each block is then transposed.
    """
    blocks, count, _ = innovations.shape
    stages, width = colouring.shape[1], out.shape[1]
    for block in range(blocks):
        for t in range(count):
            prefetch(innovations, ((block + 1) * count + t) * WIDE)
            prefetch(innovations, ((block + 1) * count + t) * WIDE + WIDTH)
            known = min(t, stages - 1)
            own = (block * stages + known) * stages * WIDE
            value = load_wide(innovations, (block * count + order[uint64(t)]) * WIDE, WIDE)
            value *= load_wide(colouring, own, WIDE)
            for lag in range(known, 0, -1):
                past = load_wide(work, (t - lag) * WIDE, WIDE)
                value += load_wide(colouring, own + lag * WIDE, WIDE) * past
            store(work, t * WIDE, WIDE, value)
        for n in range(0, len(nuisance), 2):  # Two at a time halve the passes through `work`.
            one, other = nuisance[n], nuisance[n + 1]
            value = load_wide(work, 0, WIDE)
            first, second = one[0] * value, other[0] * value
            for t in range(1, count):
                value = load_wide(work, t * WIDE, WIDE)
                first += one[uint64(t)] * value
                second += other[uint64(t)] * value
            for t in range(count):
                value = load_wide(work, t * WIDE, WIDE) - one[uint64(t)] * first
                store(work, t * WIDE, WIDE, value - other[uint64(t)] * second)
        for v in range(0, WIDE, TILE):
            for t in range(0, width, TILE):
                transpose_tile(work, t * WIDE + v, WIDE, out, (block * WIDE + v) * width + t, width)


@strict_kernel("void(f4[:, ::1], i4[:, ::1], f4[:, ::1], f4[:, ::1])")
def _mix(
    courses: Float32Array, neighbours: NDArray[np.int32], weights: Float32Array, out: Float32Array
) -> None:
    width = courses.shape[1]
    voxels, reach = neighbours.shape
    whole = width - width % (WIDEST + WIDTH)
    for v in range(voxels):
        newest = neighbours[uint64(min(v + _AHEAD, voxels - 1)), uint64(reach - 1)] * width
        for t in range(0, width, WIDTH):
            prefetch(courses, newest + t)
        rows, shares = neighbours[v], weights[v]
        for t in range(0, whole, WIDEST + WIDTH):  # As many sums as AVX2's registers hold.
            many = shares[0] * load_widest(courses, rows[0] * width + t, WIDEST)
            few = shares[0] * load(courses, rows[0] * width + t + WIDEST, WIDTH)
            for j in range(1, reach):
                at, share = rows[uint64(j)] * width + t, shares[uint64(j)]
                many += share * load_widest(courses, at, WIDEST)
                few += share * load(courses, at + WIDEST, WIDTH)
            store(out, v * width + t, WIDEST, many)
            store(out, v * width + t + WIDEST, WIDTH, few)
        for t in range(whole, width, WIDTH):
            few = shares[0] * load(courses, rows[0] * width + t, WIDTH)
            for j in range(1, reach):
                few += shares[uint64(j)] * load(courses, rows[uint64(j)] * width + t, WIDTH)
            store(out, v * width + t, WIDTH, few)


@inlined
def _dot(one: Float32Array, at: int, other: Float32Array, other_at: int, width: int) -> float:
    sums = zeros()
    for t in range(0, width, WIDTH):
        sums += load(one, at + t, WIDTH) * load(other, other_at + t, WIDTH)
    return total(sums)


@strict_kernel("void(f4[:, ::1], f4[:, ::1], f4[::1], f4[:, ::1], f4[:, ::1])")
def _fit(
    courses: Float32Array,
    tested: Float32Array,
    band: Float32Array,
    work: Float32Array,
    out: Float32Array,
) -> None:
    """Fit the tested regressors, and sum the residuals' squares and lagged products.

    Residuals go through `work` in batches: a store cannot be read back at once at an offset.
    """
    voxels, width = courses.shape
    rows = len(tested)
    batch, pitch = work.shape
    for first in range(0, voxels, batch):
        count = min(batch, voxels - first)
        for k in range(rows):
            for v in range(first, first + count):
                out[uint64(k), uint64(v)] = _dot(courses, v * width, tested, k * width, width)
        for n in range(count):
            v = first + n
            for t in range(0, width, WIDTH):
                prefetch(courses, (v + batch) * width + t)
                rest = load(courses, v * width + t, WIDTH)
                for k in range(rows):
                    rest -= out[uint64(k), uint64(v)] * load(tested, k * width + t, WIDTH)
                store(work, n * pitch + t, WIDTH, rest)
        for n in range(count):
            squares, lagged = zeros(), zeros()
            for at in range(n * pitch, n * pitch + width, WIDTH):
                now = load(work, at, WIDTH)
                later = band[0] * now
                for lag in range(1, band.size):
                    later += band[uint64(lag)] * load(work, at + lag, WIDTH)
                squares += now * now
                lagged += now * later
            out[uint64(rows), uint64(first + n)] = total(squares)
            out[uint64(rows + 1), uint64(first + n)] = total(lagged)


@strict_kernel("void(f4[:, ::1], f4[:, ::1], f4[::1])")
def _row_products(one: Float32Array, other: Float32Array, out: Float32Array) -> None:
    voxels, width = one.shape
    for v in range(voxels):
        out[v] = _dot(one, v * width, other, v * width, width)


@strict_kernel("void(f4[:, ::1], f4[:, ::1], f4[:, ::1], f4[::1])")
def _projections(
    courses: Float32Array, tested: Float32Array, out: Float32Array, squares: Float32Array
) -> None:
    voxels, width = courses.shape
    for v in range(voxels):
        squares[v] = _dot(courses, v * width, courses, v * width, width)
        for k in range(len(tested)):
            out[k, v] = _dot(courses, v * width, tested, k * width, width)


class CpuCourses:
    """Surrogates, spatial filters and fits. `rtfmri.compute.courses.CourseKernels` has details."""

    def __init__(self) -> None:
        self._buffers = Buffers()

    def surrogates(
        self, innovations: Float32Array, colouring: Float32Array, nuisance: Float32Array
    ) -> Callable[[Indices], Float32Array]:
        count, voxels = innovations.shape
        in_pairs = np.pad(nuisance, [(0, len(nuisance) % 2), (0, 0)])
        removed = np.ascontiguousarray(in_pairs, np.float32)
        white = _in_blocks(innovations)
        model = _in_blocks(colouring)
        work = aligned_zeros(padded_length(count), WIDE, dtype=np.float32)

        def draw(order: Indices) -> Float32Array:
            out = self._buffers.empty(len(white) * WIDE, len(work))
            _surrogates(white, model, removed, order.astype(np.int64), work, out)
            return out[:voxels]

        return draw

    def mix(
        self, courses: Float32Array, neighbours: NDArray[np.int32], weights: Float32Array
    ) -> Float32Array:
        out = self._buffers.empty(len(neighbours), courses.shape[1])
        _mix(courses, neighbours, np.ascontiguousarray(weights), out)
        return out

    def fit(self, courses: Float32Array, tested: Float32Array, band: Float32Array) -> Float32Array:
        out = self._buffers.empty(len(tested) + 2, len(courses))
        work = aligned_zeros(TILE, courses.shape[1] + padded_length(len(band)), dtype=np.float32)
        _fit(courses, tested, band, work, out)
        return out

    def products(
        self, filtered: Sequence[Float32Array], tested: Float32Array
    ) -> tuple[Float32Array, Float32Array]:
        count, voxels = len(filtered), len(filtered[0])
        gram = self._buffers.empty(count, count, voxels)
        effects = self._buffers.empty(count, len(tested), voxels)
        for i, courses in enumerate(filtered):
            _projections(courses, tested, effects[i], gram[i, i])
            for j in range(i):
                _row_products(courses, filtered[j], gram[i, j])
                gram[j, i] = gram[i, j]
        return gram, effects


def _in_blocks(values: Float32Array) -> Float32Array:
    """Turn (..., v) into (blocks, ..., `WIDE`)."""
    *shape, voxels = values.shape
    blocks = aligned_zeros(math.ceil(voxels / WIDE), *shape, WIDE, dtype=np.float32)
    whole = voxels // WIDE
    blocks[:whole] = np.moveaxis(values[..., : whole * WIDE].reshape(*shape, whole, WIDE), -2, 0)
    blocks[whole:, ..., : voxels % WIDE] = values[..., whole * WIDE :]
    return blocks

"""The voxel-wise part of the refined Kalman filter, in blocks of 16 voxels that share a design.

`rtfmri.compute.array.kalman` has the same formulas in plain form.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy import float32

from rtfmri.compute.cpu.buffers import Buffers
from rtfmri.compute.cpu.crew import Crew, Task
from rtfmri.compute.cpu.jit import inlined, kernel
from rtfmri.compute.cpu.lanes import (
    WIDTH,
    double,
    load,
    maximum,
    minimum,
    single,
    sqrt,
    store,
    total,
    where,
    zeros,
)
from rtfmri.compute.interface import Basis
from rtfmri.volume import Floats, Image, Indices

_SETTLED = 2e-7
_CACHE_BYTES = 200_000
_MOST_PENDING = 2


@inlined
def _get(rows: Any, row: int) -> Any:
    return load(rows, row * WIDTH, WIDTH)


@inlined
def _set(rows: Any, row: int, lanes: Any) -> None:
    store(rows, row * WIDTH, WIDTH, lanes)


@kernel("void(i8[:, ::1], f8[:, :, :, ::1], f4[::1], f8[:, ::1], f4[::1], f8[:, ::1], f8, f8)")
def _accumulate(
    blocks: Indices,
    sums: Floats,
    values: Image,
    rows: Floats,
    other_values: Image,
    other_rows: Floats,
    sign: float,
    lag_sign: float,
) -> None:
    columns = rows.shape[1]
    for block in range(len(blocks)):
        group, start, count = blocks[block, 0], blocks[block, 1], blocks[block, 2]
        plain, lagged = sums[block, 0], sums[block, 1]
        now, other = double(load(values, start, count)), double(load(other_values, start, count))
        signed, half_now, half_other = sign * now, 0.5 * lag_sign * now, 0.5 * lag_sign * other
        for j in range(columns):
            row, other_row = rows[group, j], other_rows[group, j]
            _set(plain, j, _get(plain, j) + row * signed)
            _set(lagged, j, _get(lagged, j) + other_row * half_now + row * half_other)
        _set(plain, columns, _get(plain, columns) + signed * now)
        _set(lagged, columns, _get(lagged, columns) + lag_sign * now * other)


@kernel(
    "void(i8[:, ::1], f8[:, :, :, ::1], f4[:, :, :, ::1], f8[:, :, ::1], f8[:, ::1], f8[:, :, ::1])"
)
def _project(
    blocks: Indices, sums: Floats, fit: Image, vectors: Floats, eigenvalues: Floats, work: Floats
) -> None:
    """The sums cancel to many digits here. What is left, scaled to unit residuals, fits float32."""
    columns = eigenvalues.shape[1]
    betas, slopes = work[0], work[1]
    for block in range(len(blocks)):
        group, plain, lagged = blocks[block, 0], sums[block, 0], sums[block, 1]
        for j in range(0, columns, 2):  # Two rows for each load. An odd last row is done twice.
            vector, next_vector = vectors[group, j], vectors[group, min(j + 1, columns - 1)]
            beta = slope = next_beta = next_slope = double(zeros())
            for n in range(columns):
                own, lag = _get(plain, n), _get(lagged, n)
                beta, slope = beta + vector[n] * own, slope + vector[n] * lag
                next_beta += next_vector[n] * own
                next_slope += next_vector[n] * lag
            _set(betas, j, beta)
            _set(slopes, j, slope)
            _set(betas, j + 1, next_beta)
            _set(slopes, j + 1, next_slope)
        squares, products = _get(plain, columns), _get(lagged, columns)
        for j in range(columns):
            beta, slope = _get(betas, j), _get(slopes, j)
            pull = slope - eigenvalues[group, j] * beta
            squares -= beta * beta
            products -= beta * (slope + pull)
            _set(slopes, j, pull)
        # A voxel with no noise, to rounding, has nothing to be tested against.
        noisy = squares > 1e-13 * _get(plain, columns) + 1e-60
        scale = where(noisy, 1 / sqrt(where(noisy, squares, 1)), 0)
        for j in range(columns):
            _set(fit[block, 0], j, single(_get(betas, j) * scale))
            _set(fit[block, 1], j, single(_get(slopes, j) * scale))
        _set(fit[block, 1], columns, single(products * scale * scale))


@kernel("void(i8[:, ::1], f4[:, :, :, ::1], f4[:, ::1], f8[::1], f8[::1], i8, f4, i8, b1, f4[::1])")
def _autocorrelation(
    blocks: Indices,
    fit: Image,
    eigenvalues: Image,
    dof: Floats,
    bounds: Floats,
    volumes: int,
    gamma: float,
    rounds: int,
    unbiased: bool,
    result: Image,
) -> None:
    columns = eigenvalues.shape[1]
    for block in range(len(blocks)):
        group, slopes = blocks[block, 0], fit[block, 1]
        bound, rank = float32(bounds[group]), volumes - int(dof[group])
        share = float32(1 / dof[group] if unbiased else 0)
        # The first round starts from a = 0, where it needs no sum over the voxel's own slopes.
        trace = float32(0)
        for j in range(rank):
            trace += eigenvalues[group, j]
        gain = gamma * (1 + share)
        a = gain / (1 + share * rank) * (_get(slopes, columns) + share * trace)
        a = minimum(maximum(a, -bound), bound)
        for _ in range(rounds - 1):
            squares, products = zeros() + 1, _get(slopes, columns)
            absorbed = absorbed_lag = zeros()
            level, twice, pull = 1 + a * a, 2 * a, -2 * gamma * a
            for j in range(rank):
                eigenvalue, slope = eigenvalues[group, j], _get(slopes, j)
                plain, scaled = level - twice * eigenvalue, level + pull * eigenvalue
                both = 1 / (plain * scaled)  # One division serves for two.
                change = pull * slope * plain * both
                squares += change * change
                products += change * (eigenvalue * change - 2 * slope)
                absorbed += scaled * both
                absorbed_lag += eigenvalue * (scaled * both)
            noise = share * (level * squares - twice * products)
            update = gain * (products + noise * absorbed_lag) / (squares + noise * absorbed)
            earlier, a = a, minimum(maximum(update, -bound), bound)
            if total(maximum(a - earlier, earlier - a)) < _SETTLED * WIDTH:
                break
        store(result, blocks[block, 1], blocks[block, 2], a)


@kernel(
    "void(i8[:, ::1], f4[:, :, :, ::1], f4[:, ::1], f8[::1], f4, f4, f4[::1], f4[:, :, ::1],"
    " f4[:, ::1], f4[::1])"
)
def _strengths(
    blocks: Indices,
    fit: Image,
    eigenvalues: Image,
    bounds: Floats,
    gamma: float,
    noise_gamma: float,
    autocorrelation: Image,
    contrast: Image,
    work: Image,
    result: Image,
) -> None:
    _, rows, columns = contrast.shape
    betas, inverses = work[:columns], work[columns : 2 * columns]
    effects, covariance = work[2 * columns : 2 * columns + rows], work[2 * columns + rows :]
    for block in range(len(blocks)):
        group, start, count = blocks[block, 0], blocks[block, 1], blocks[block, 2]
        slopes, bound = fit[block, 1], float32(bounds[group])
        a = minimum(maximum(load(autocorrelation, start, count), -bound), bound)
        level, pull = 1 + a * a, -2 * gamma * a
        squares, products = zeros() + 1, _get(slopes, columns)
        for j in range(columns):
            eigenvalue, slope = eigenvalues[group, j], _get(slopes, j)
            inverse = 1 / (level + pull * eigenvalue)
            change = pull * slope * inverse
            squares += change * change
            products += change * (eigenvalue * change - 2 * slope)
            _set(betas, j, _get(fit[block, 0], j) + change)
            _set(inverses, j, inverse)
        for row in range(rows):
            for other in range(row + 1):
                effect = shared = zeros()
                for j in range(columns):
                    weight = contrast[group, row, j]
                    effect += weight * _get(betas, j)
                    shared += weight * contrast[group, other, j] * _get(inverses, j)
                _set(effects, row, effect)
                _set(covariance, row * rows + other, shared)
        explained = zeros()
        for row in range(rows):  # Gaussian elimination, in all the block's voxels at once.
            effect, inverse = _get(effects, row), 1 / _get(covariance, row * rows + row)
            explained += effect * effect * inverse
            for later in range(row + 1, rows):
                factor = _get(covariance, later * rows + row) * inverse
                _set(effects, later, _get(effects, later) - factor * effect)
                for other in range(row + 1, later + 1):
                    at, part = later * rows + other, factor * _get(covariance, other * rows + row)
                    _set(covariance, at, _get(covariance, at) - part)
        if rows == 1:
            explained = where(_get(effects, 0) > 0, explained, 0 - explained)
        store(result, start, count, explained / (level * squares - 2 * noise_gamma * a * products))


class CpuVoxelSums:
    """See `rtfmri.compute.interface.VoxelSums`.

    The sums outgrow the cache, so additions wait until they are fetched anyway, for solving.
    """

    def __init__(
        self, group_sizes: Sequence[int], columns: int, buffers: Buffers, crew: Crew
    ) -> None:
        self._buffers, self._crew = buffers, crew
        starts = np.cumsum([0, *group_sizes])
        self._voxels, self._columns = int(starts[-1]), columns
        parts = []
        for group, stop in enumerate(starts[1:]):
            firsts = np.arange(starts[group], stop, WIDTH)
            parts.append([np.full_like(firsts, group), firsts, np.minimum(stop - firsts, WIDTH)])
        self._blocks = np.ascontiguousarray(np.hstack(parts).T, np.int64)
        # Not from the shared buffers, which would hold on to them when the run is over.
        own, shape = Buffers(), (len(self._blocks), 2, columns + 1, WIDTH)
        # Per block: X'y with y'y below it, then the same for lag-one products.
        self._sums = own.zeros(*shape, dtype=np.float64)
        # Per block: the least-squares fit, then its residuals' lag-one products with each basis
        # vector and, below those, with themselves.
        self._fit = own.zeros(*shape)
        self._pending: list[tuple[Any, ...]] = []

    def accumulate(
        self, values: Image, rows: Floats, neighbour: tuple[Image, Floats] | None, sign: float
    ) -> None:
        if len(self._pending) == _MOST_PENDING:
            _accumulate(self._blocks, self._sums, *self._pending.pop(0))
        other, lag_sign = ((values, rows), 0.0) if neighbour is None else (neighbour, sign)
        self._pending.append((values, rows, *other, sign, lag_sign))

    def solve(self, basis: Basis, rounds: int, unbiased: bool) -> Image:
        self._basis, self._eigenvalues = basis, basis.eigenvalues.astype(np.float32)
        result = self._buffers.empty(self._voxels)
        noise = self._eigenvalues, basis.dof, basis.bound, basis.count, basis.gamma
        step = max(_CACHE_BYTES // self._sums[0].nbytes, 1)

        def work_through(first: int, stop: int, work: Floats) -> None:
            for start in range(first, stop, step):
                part = slice(start, min(start + step, stop))
                blocks, sums, fit = self._blocks[part], self._sums[part], self._fit[part]
                for change in self._pending:
                    _accumulate(blocks, sums, *change)
                _project(blocks, sums, fit, basis.vectors, basis.eigenvalues, work)
                _autocorrelation(blocks, fit, *noise, rounds, unbiased, result)

        def prepare(first: int, stop: int) -> Task:
            work = self._buffers.empty(2, self._columns + 1, WIDTH, dtype=np.float64)
            return partial(work_through, first, stop, work)

        self._crew.split(len(self._blocks), self._voxels * self._columns, prepare)
        self._pending.clear()
        return result

    def strengths(self, autocorrelation: Image, noise_gamma: float, contrast: Floats) -> Image:
        result, rows = self._buffers.empty(self._voxels), contrast.shape[1]
        given = self._eigenvalues, self._basis.bound, self._basis.gamma, noise_gamma
        weights = np.ascontiguousarray(contrast, np.float32)

        def prepare(first: int, stop: int) -> Task:
            work = self._buffers.empty(2 * self._columns + rows * (rows + 1), WIDTH)
            part = self._blocks[first:stop], self._fit[first:stop]
            return partial(_strengths, *part, *given, autocorrelation, weights, work, result)

        self._crew.split(len(self._blocks), self._voxels * self._columns // 2, prepare)
        return result

"""The voxel-wise part of the refined Kalman filter, in blocks of 16 voxels that share a design.

`rtfmri.compute.array.kalman` has the same formulas in plain form. Each row of `blocks` holds a
block's group, its first voxel and its number of voxels.
"""

from collections.abc import Sequence
from functools import partial
from itertools import accumulate
from typing import Any

import numpy as np
from numpy import float32

from rtfmri.compute.cpu.buffers import Buffers, aligned_zeros
from rtfmri.compute.cpu.jit import inlined, strict_kernel
from rtfmri.compute.cpu.lanes import (
    WIDTH,
    double,
    load,
    maximum,
    minimum,
    prefetch,
    single,
    sqrt,
    store,
    total,
    where,
    zeros,
)
from rtfmri.compute.cpu.threads import Task, ThreadPool
from rtfmri.compute.device import Float32Array
from rtfmri.compute.interface import Basis
from rtfmri.core.image import Floats, Indices

_SETTLED = 2e-7
_BLOCKS_AHEAD = 3

Change = tuple[Float32Array, Floats, Float32Array, Floats, float, float]
"""A volume's values and design rows, its neighbour's, and the signs of their sums."""
_CHANGE = "Tuple((f4[::1], f8[:, ::1], f4[::1], f8[:, ::1], f8, f8))"


@inlined
def _get(rows: Any, row: int) -> Any:
    return load(rows, row * WIDTH, WIDTH)


@inlined
def _set(rows: Any, row: int, lanes: Any) -> None:
    store(rows, row * WIDTH, WIDTH, lanes)


@inlined
def _fetch_ahead(block: Any, row: int, rows: int, line: int) -> None:
    """Ask for rows of a later block, `line` numbers at a time, so memory works while we compute."""
    for part in range(0, rows * WIDTH, line):
        prefetch(block, _BLOCKS_AHEAD * block.size + row * WIDTH + part)


@inlined
def _accumulate(sums: Floats, group: int, start: int, count: int, change: Change) -> None:
    values, rows, other_values, other_rows, sign, lag_sign = change
    if sign == 0:
        return
    columns = rows.shape[1]
    plain, lagged = sums[0], sums[1]
    now, other = double(load(values, start, count)), double(load(other_values, start, count))
    signed, half_now, half_other = sign * now, 0.5 * lag_sign * now, 0.5 * lag_sign * other
    for j in range(columns):
        row, other_row = rows[group, j], other_rows[group, j]
        _set(plain, j, _get(plain, j) + row * signed)
        _set(lagged, j, _get(lagged, j) + other_row * half_now + row * half_other)
    _set(plain, columns, _get(plain, columns) + signed * now)
    _set(lagged, columns, _get(lagged, columns) + lag_sign * now * other)


@inlined
def _project(
    sums: Floats, fit: Float32Array, vectors: Floats, eigenvalues: Floats, work: Floats
) -> None:
    """Write a block's least-squares fit in the basis `vectors`.

    The sums cancel to many digits here. What is left, scaled to unit residuals, fits float32.
    """
    columns = len(vectors)
    plain, lagged = sums[0], sums[1]
    betas, slopes = work[0], work[1]
    for j in range(0, columns, 2):  # Two rows for each load. An odd last row is done twice.
        _fetch_ahead(sums, 2 * j, 4, 8)
        _fetch_ahead(fit, 2 * j, 4, 16)
        vector, next_vector = vectors[j], vectors[min(j + 1, columns - 1)]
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
        pull = slope - eigenvalues[j] * beta
        squares -= beta * beta
        products -= beta * (slope + pull)
        _set(slopes, j, pull)
    # A voxel with no noise, to rounding, has nothing to be tested against.
    noisy = squares > 1e-13 * _get(plain, columns) + 1e-60
    scale = where(noisy, 1 / sqrt(where(noisy, squares, 1)), 0)
    for j in range(columns):
        _set(fit[0], j, single(_get(betas, j) * scale))
        _set(fit[1], j, single(_get(slopes, j) * scale))
    _set(fit[1], columns, single(products * scale * scale))


@inlined
def _autocorrelation(
    slopes: Float32Array, eigenvalues: Float32Array, share: Any, bound: Any, gamma: Any, rounds: int
) -> Any:
    """Iterate towards a block's AR(1) coefficients. `eigenvalues` end at the design's rank."""
    first_products = _get(slopes, len(slopes) - 1)
    gain = gamma * (1 + share)
    # The first round starts from a = 0, where it needs no sum over the voxel's own slopes.
    trace = float32(0)
    for j in range(eigenvalues.size):
        trace += eigenvalues[j]
    a = gain / (1 + share * eigenvalues.size) * (first_products + share * trace)
    a = minimum(maximum(a, -bound), bound)
    for _ in range(rounds - 1):
        squares, products = zeros() + 1, first_products
        absorbed = absorbed_lag = zeros()
        level, twice, pull = 1 + a * a, 2 * a, -2 * gamma * a
        for j in range(eigenvalues.size):
            eigenvalue, slope = eigenvalues[j], _get(slopes, j)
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
    return a


@strict_kernel(f"void(i8[:, ::1], f8[:, :, :, ::1], {_CHANGE})")
def _add(blocks: Indices, sums: Floats, change: Change) -> None:
    for block in range(len(blocks)):
        _accumulate(sums[block], blocks[block, 0], blocks[block, 1], blocks[block, 2], change)


@strict_kernel(
    f"void(i8[:, ::1], f8[:, :, :, ::1], f4[:, :, :, ::1], UniTuple({_CHANGE}, 2),"
    " Tuple((f8[:, :, ::1], f8[:, ::1], f4[:, ::1], f8[::1], f8[::1], i8, f8)), i8, b1,"
    " f8[:, :, ::1], f4[::1])"
)
def _add_and_solve(
    blocks: Indices,
    sums: Floats,
    fit: Float32Array,
    changes: tuple[Change, Change],
    basis: tuple[Floats, Floats, Float32Array, Floats, Floats, int, float],
    rounds: int,
    unbiased: bool,
    work: Floats,
    result: Float32Array,
) -> None:
    """Make two changes to the sums, fit each block, and write its AR(1) coefficients."""
    vectors, eigenvalues, single_eigenvalues, dof, bounds, volumes, gamma = basis
    for block in range(len(blocks)):
        group, start, count = blocks[block, 0], blocks[block, 1], blocks[block, 2]
        _accumulate(sums[block], group, start, count, changes[0])
        _accumulate(sums[block], group, start, count, changes[1])
        _project(sums[block], fit[block], vectors[group], eigenvalues[group], work)
        used = single_eigenvalues[group, : volumes - int(dof[group])]
        share = float32(1 / dof[group] if unbiased else 0)
        bound = float32(bounds[group])
        a = _autocorrelation(fit[block, 1], used, share, bound, float32(gamma), rounds)
        store(result, start, count, a)


@inlined
def _explained(
    weights: Float32Array, betas: Float32Array, inverses: Float32Array, work: Float32Array
) -> Any:
    """Return the sum of squares that a contrast explains, with its sign if it has one row."""
    rows, columns = weights.shape
    effects, covariance = work[:rows], work[rows:]
    for row in range(rows):
        for other in range(row + 1):
            effect = shared = zeros()
            for j in range(columns):
                effect += weights[row, j] * _get(betas, j)
                shared += weights[row, j] * weights[other, j] * _get(inverses, j)
            if rows == 1:
                return effect * maximum(effect, 0 - effect) / shared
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
                at = later * rows + other
                part = factor * _get(covariance, other * rows + row)
                _set(covariance, at, _get(covariance, at) - part)
    return explained


@strict_kernel(
    "void(i8[:, ::1], f4[:, :, :, ::1], f4[:, ::1], f8[::1], f4, f4, f4[::1], f4[:, :, ::1],"
    " i8[::1], f4[:, ::1], f4[:, ::1])"
)
def _strengths(
    blocks: Indices,
    fit: Float32Array,
    eigenvalues: Float32Array,
    bounds: Floats,
    gamma: float,
    noise_gamma: float,
    autocorrelation: Float32Array,
    weights: Float32Array,
    edges: Indices,
    work: Float32Array,
    result: Float32Array,
) -> None:
    """Test each contrast. The rows of contrast n lie between `edges` n and n + 1 of `weights`."""
    columns = eigenvalues.shape[1]
    betas, inverses, rest = work[:columns], work[columns : 2 * columns], work[2 * columns :]
    for block in range(len(blocks)):
        group, start, count = blocks[block, 0], blocks[block, 1], blocks[block, 2]
        plain, slopes = fit[block, 0], fit[block, 1]
        bound = float32(bounds[group])
        a = minimum(maximum(load(autocorrelation, start, count), -bound), bound)
        level, pull = 1 + a * a, -2 * gamma * a
        squares, products = zeros() + 1, _get(slopes, columns)
        for j in range(columns):
            _fetch_ahead(fit[block], 2 * j, 2, 16)
            eigenvalue, slope = eigenvalues[group, j], _get(slopes, j)
            inverse = 1 / (level + pull * eigenvalue)
            change = pull * slope * inverse
            squares += change * change
            products += change * (eigenvalue * change - 2 * slope)
            _set(betas, j, _get(plain, j) + change)
            _set(inverses, j, inverse)
        precision = 1 / (level * squares - 2 * noise_gamma * a * products)
        for n in range(len(result)):
            explained = _explained(weights[group, edges[n] : edges[n + 1]], betas, inverses, rest)
            store(result[n], start, count, explained * precision)


class CpuVoxelSums:
    """The incremental GLM's running sums, in blocks: a `rtfmri.compute.interface.VoxelSums`.

    The sums outgrow the cache, so additions wait until they are fetched anyway, for solving.
    """

    def __init__(
        self, group_sizes: Sequence[int], columns: int, buffers: Buffers, pool: ThreadPool
    ) -> None:
        self._buffers = buffers
        self._pool = pool
        starts = np.cumsum([0, *group_sizes])
        self._voxels = int(starts[-1])
        self._columns = columns
        parts = []
        for group, stop in enumerate(starts[1:]):
            firsts = np.arange(starts[group], stop, WIDTH)
            parts.append([np.full_like(firsts, group), firsts, np.minimum(stop - firsts, WIDTH)])
        self._blocks = np.ascontiguousarray(np.hstack(parts).T, np.int64)
        shape = (len(self._blocks), 2, columns + 1, WIDTH)
        # Per block: X'y with y'y below it, then the same for lag-one products.
        self._sums = aligned_zeros(*shape, dtype=np.float64)
        # Per block: the least-squares fit, then its residuals' lag-one products with each basis
        # vector and, below those, with themselves.
        self._fit = aligned_zeros(*shape, dtype=np.float32)
        self._pending: list[Change] = []

    def accumulate(
        self,
        values: Float32Array,
        rows: Floats,
        neighbour: tuple[Float32Array, Floats] | None,
        sign: float,
    ) -> None:
        if len(self._pending) == 2:
            _add(self._blocks, self._sums, self._pending.pop(0))
        if neighbour is None:  # The volume fills the neighbour's place, with a weight of zero.
            self._pending.append((values, rows, values, rows, float(sign), 0.0))
        else:
            self._pending.append((values, rows, *neighbour, float(sign), float(sign)))

    def solve(self, basis: Basis, rounds: int, unbiased: bool) -> Float32Array:
        self._basis = basis
        self._eigenvalues = basis.eigenvalues.astype(np.float32)
        result = self._buffers.empty(self._voxels)
        # The kernel takes exactly two changes. Of one whose signs are zero, it reads no array.
        no_change = result, basis.eigenvalues, result, basis.eigenvalues, 0.0, 0.0
        changes = (*self._pending, no_change, no_change)[:2]
        self._pending = []
        axes = basis.vectors, basis.eigenvalues, self._eigenvalues
        basis_fields = (*axes, basis.dof, basis.bound, basis.count, basis.gamma)

        def prepare(first: int, stop: int) -> Task:
            work = self._buffers.empty(2, self._columns + 1, WIDTH, dtype=np.float64)
            part = self._blocks[first:stop], self._sums[first:stop], self._fit[first:stop]
            return partial(
                _add_and_solve, *part, changes, basis_fields, rounds, unbiased, work, result
            )

        self._pool.split(len(self._blocks), self._voxels * self._columns, prepare)
        return result

    def strengths(
        self, autocorrelation: Float32Array, noise_gamma: float, contrasts: Sequence[Floats]
    ) -> list[Float32Array]:
        result = self._buffers.empty(len(contrasts), self._voxels)
        noise_model = self._eigenvalues, self._basis.bound, self._basis.gamma, noise_gamma
        weights = np.ascontiguousarray(np.concatenate(contrasts, axis=1), np.float32)
        rows = [contrast.shape[1] for contrast in contrasts]
        tests = autocorrelation, weights, np.array([0, *accumulate(rows)], np.int64)

        def prepare(first: int, stop: int) -> Task:
            work = self._buffers.empty(2 * self._columns + max(rows) * (max(rows) + 1), WIDTH)
            part = self._blocks[first:stop], self._fit[first:stop]
            return partial(_strengths, *part, *noise_model, *tests, work, result)

        self._pool.split(len(self._blocks), self._voxels * self._columns // 2, prepare)
        return list(result)

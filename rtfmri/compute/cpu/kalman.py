"""The voxel-wise part of the refined Kalman filter. docs/methods.md derives the formulas.

Voxels are stored in blocks that share a design and fit the cache. Inner loops run over a block.
"""

from collections.abc import Sequence

import numpy as np
from numpy import uint64

from rtfmri.compute.cpu.jit import kernel
from rtfmri.compute.interface import Basis
from rtfmri.volume import Floats, Image, Indices

_BLOCK = 128
_SETTLED = 1e-8


@kernel("void(i8[:, ::1], f4[::1], f8[:, ::1], f4[::1], f8[:, ::1], f8, f8, f8[:, :, :, ::1])")
def _accumulate(
    blocks: Indices,
    values: Image,
    rows: Floats,
    other_values: Image,
    other_rows: Floats,
    sign: float,
    lag_sign: float,
    sums: Floats,
) -> None:
    columns = rows.shape[1]
    now, other = np.zeros(_BLOCK), np.zeros(_BLOCK)
    for block in range(len(blocks)):
        group, start, count = blocks[block]
        for v in range(uint64(count)):
            now[v], other[v] = values[uint64(start) + v], other_values[uint64(start) + v]
        plain, lagged = sums[block, 0], sums[block, 1]
        for j in range(columns):
            weight = sign * rows[group, j]
            with_now = 0.5 * lag_sign * other_rows[group, j]
            with_other = 0.5 * lag_sign * rows[group, j]
            for v in range(count):
                plain[j, v] += weight * now[v]
                lagged[j, v] += with_now * now[v] + with_other * other[v]
        for v in range(count):
            plain[columns, v] += sign * now[v] * now[v]
            lagged[columns, v] += lag_sign * now[v] * other[v]


@kernel("void(i8[:, ::1], f8[:, :, :, ::1], f8[:, :, ::1], f8[:, ::1], f8[:, :, :, ::1])")
def _project(
    blocks: Indices, sums: Floats, vectors: Floats, eigenvalues: Floats, fit: Floats
) -> None:
    columns = eigenvalues.shape[1]
    for block in range(len(blocks)):
        group = blocks[block, 0]
        for part in range(2):
            source, target = sums[block, part], fit[block, part]
            for j in range(columns):
                for v in range(_BLOCK):
                    target[j, v] = 0.0
                for m in range(columns):
                    weight = vectors[group, j, m]
                    for v in range(_BLOCK):
                        target[j, v] += weight * source[m, v]
            for v in range(_BLOCK):
                target[columns, v] = source[columns, v]
        beta, slope = fit[block, 0], fit[block, 1]
        for j in range(columns):
            eigenvalue = eigenvalues[group, j]
            for v in range(_BLOCK):
                pull = slope[j, v] - eigenvalue * beta[j, v]
                beta[columns, v] -= beta[j, v] * beta[j, v]
                slope[columns, v] -= beta[j, v] * (slope[j, v] + pull)
                slope[j, v] = pull


@kernel("f4[::1](i8[:, ::1], f8[:, :, :, ::1], f8[:, ::1], f8[::1], f8[::1], i8, f8, i8, b1)")
def _autocorrelation(
    blocks: Indices,
    fit: Floats,
    eigenvalues: Floats,
    dof: Floats,
    bounds: Floats,
    volumes: int,
    gamma: float,
    rounds: int,
    unbiased: bool,
) -> Image:
    columns = eigenvalues.shape[1]
    result = np.empty(blocks[-1, 1] + blocks[-1, 2], np.float32)
    a, squares, products = np.empty(_BLOCK), np.empty(_BLOCK), np.empty(_BLOCK)
    absorbed, absorbed_lag = np.empty(_BLOCK), np.empty(_BLOCK)
    for block in range(len(blocks)):
        group, start, count = blocks[block]
        bound, slope = bounds[group], fit[block, 1]
        # A ratio of two unbiased sums still falls short, here by about a / dof.
        gain = gamma * (1 + 1 / dof[group]) if unbiased else gamma
        a[:] = 0.0
        for _ in range(rounds):
            for v in range(_BLOCK):
                squares[v], products[v] = fit[block, 0, columns, v], slope[columns, v]
                absorbed[v] = absorbed_lag[v] = 0.0
            for j in range(volumes - int(dof[group])):
                eigenvalue = eigenvalues[group, j]
                for v in range(_BLOCK):
                    plain = 1 + a[v] * (a[v] - 2 * eigenvalue)
                    scaled = 1 + a[v] * (a[v] - 2 * gamma * eigenvalue)
                    both = 1 / (plain * scaled)  # One division serves for two.
                    change = -2 * gamma * a[v] * slope[j, v] * plain * both
                    squares[v] += change * change
                    products[v] += change * (eigenvalue * change - 2 * slope[j, v])
                    absorbed[v] += scaled * both
                    absorbed_lag[v] += eigenvalue * scaled * both
            share = 1 / dof[group] if unbiased else 0.0
            moved = 0.0
            for v in range(_BLOCK):
                noise = share * ((1 + a[v] * a[v]) * squares[v] - 2 * a[v] * products[v])
                lag = products[v] + noise * absorbed_lag[v]
                power = max(squares[v] + noise * absorbed[v], 1e-30)
                update = min(max(gain * lag / power, -bound), bound)
                moved += abs(update - a[v])
                a[v] = update
            if moved < _SETTLED * _BLOCK:
                break
        for v in range(count):
            result[start + v] = a[v]
    return result


@kernel(
    "Tuple((f8[:, ::1], f8[::1]))"
    "(i8[:, ::1], f8[:, :, :, ::1], f8[:, ::1], f8[::1], f8, f4[::1], f8[:, :, ::1])"
)
def _effects(
    blocks: Indices,
    fit: Floats,
    eigenvalues: Floats,
    bounds: Floats,
    gamma: float,
    autocorrelation: Image,
    contrast: Floats,
) -> tuple[Floats, Floats]:
    rows, columns = contrast.shape[1:]
    effects, criterion = np.empty((rows, autocorrelation.size)), np.empty(autocorrelation.size)
    a, minimum = np.zeros(_BLOCK), np.empty(_BLOCK)
    inverse, refined = np.empty(_BLOCK), np.empty(_BLOCK)
    effect, covariance = np.empty((rows, _BLOCK)), np.empty((rows, rows, _BLOCK))
    for block in range(len(blocks)):
        group, start, count = blocks[block]
        beta, slope, bound = fit[block, 0], fit[block, 1], bounds[group]
        a[:] = 0.0
        for v in range(uint64(count)):
            a[v] = min(max(autocorrelation[uint64(start) + v], -bound), bound)
        for v in range(_BLOCK):
            minimum[v] = (1 + a[v] * a[v]) * beta[columns, v] - 2 * gamma * a[v] * slope[columns, v]
        effect[:] = 0.0
        covariance[:] = 0.0
        for j in range(columns):
            eigenvalue = eigenvalues[group, j]
            for v in range(_BLOCK):
                inverse[v] = 1 / (1 + a[v] * (a[v] - 2 * gamma * eigenvalue))
                push = 2 * gamma * a[v] * slope[j, v]
                refined[v] = beta[j, v] - push * inverse[v]
                minimum[v] -= push * push * inverse[v]
            for row in range(rows):
                weight = contrast[group, row, j]
                for v in range(_BLOCK):
                    effect[row, v] += weight * refined[v]
                for other in range(row + 1):
                    pair = weight * contrast[group, other, j]
                    for v in range(_BLOCK):
                        covariance[row, other, v] += pair * inverse[v]
        # Cholesky elimination, in all the block's voxels at once.
        for row in range(rows):
            for later in range(row + 1, rows):
                for v in range(_BLOCK):
                    refined[v] = covariance[later, row, v] / covariance[row, row, v]
                    effect[later, v] -= refined[v] * effect[row, v]
                for other in range(row + 1, later + 1):
                    for v in range(_BLOCK):
                        covariance[later, other, v] -= refined[v] * covariance[other, row, v]
            for v in range(uint64(count)):
                effects[row, uint64(start) + v] = effect[row, v] / np.sqrt(covariance[row, row, v])
        for v in range(uint64(count)):
            criterion[uint64(start) + v] = minimum[v]
    return effects, criterion


class CpuVoxelSums:
    """See `rtfmri.compute.interface.VoxelSums`."""

    def __init__(self, group_sizes: Sequence[int], columns: int) -> None:
        starts = np.cumsum([0, *group_sizes])
        self._blocks = np.array(
            [
                (group, starts[group] + offset, min(_BLOCK, size - offset))
                for group, size in enumerate(group_sizes)
                for offset in range(0, size, _BLOCK)
            ],
            np.int64,
        )
        # Per block: X'y with y'y below it, then the same for lag-one products.
        self._sums = np.zeros((len(self._blocks), 2, columns + 1, _BLOCK))
        # Per block: the least-squares fit with its residuals' sum of squares below it, then the
        # residuals' lag-one products with each basis vector and with themselves.
        self._fit = np.zeros_like(self._sums)

    def accumulate(
        self, values: Image, rows: Floats, neighbour: tuple[Image, Floats] | None, sign: float
    ) -> None:
        other, lag_sign = ((values, rows), 0.0) if neighbour is None else (neighbour, sign)
        _accumulate(self._blocks, values, rows, *other, sign, lag_sign, self._sums)

    def project(self, basis: Basis) -> None:
        _project(self._blocks, self._sums, basis.vectors, basis.eigenvalues, self._fit)

    def autocorrelation(self, basis: Basis, rounds: int, unbiased: bool) -> Image:
        return _autocorrelation(
            self._blocks,
            self._fit,
            basis.eigenvalues,
            basis.dof,
            basis.bound,
            basis.count,
            basis.gamma,
            rounds,
            unbiased,
        )

    def effects(
        self, basis: Basis, autocorrelation: Image, contrast: Floats
    ) -> tuple[Floats, Floats]:
        return _effects(
            self._blocks,
            self._fit,
            basis.eigenvalues,
            basis.bound,
            basis.gamma,
            autocorrelation,
            np.ascontiguousarray(contrast),
        )

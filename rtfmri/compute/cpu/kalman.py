"""The voxel-wise part of the refined Kalman filter. docs/methods.md derives the formulas.

Voxels are stored in blocks that share a design and fit the cache. Inner loops run over a block.
"""

from collections.abc import Sequence

import numpy as np
from numpy import float32, uint64

from rtfmri.compute.cpu.jit import kernel
from rtfmri.compute.interface import Basis
from rtfmri.volume import Floats, Image, Indices

_BLOCK = 128
_SETTLED = 2e-7
_ONE, _TWO = float32(1), float32(2)  # A plain 1 would turn float32 arithmetic into float64.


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


@kernel("void(i8[:, ::1], f8[:, :, :, ::1], f8[:, :, ::1], f8[:, ::1], f4[:, :, :, ::1])")
def _project(
    blocks: Indices, sums: Floats, vectors: Floats, eigenvalues: Floats, fit: Image
) -> None:
    """The sums cancel to many digits here. What is left, scaled to unit residuals, fits float32."""
    columns = eigenvalues.shape[1]
    beta, slope = np.empty((columns, _BLOCK)), np.empty((columns, _BLOCK))
    squares, products, scale = np.empty(_BLOCK), np.empty(_BLOCK), np.empty(_BLOCK)
    for block in range(len(blocks)):
        group = blocks[block, 0]
        plain, lagged = sums[block, 0], sums[block, 1]
        np.dot(vectors[group], plain[:columns], beta)
        np.dot(vectors[group], lagged[:columns], slope)
        for v in range(_BLOCK):
            squares[v], products[v] = plain[columns, v], lagged[columns, v]
        for j in range(columns):
            eigenvalue = eigenvalues[group, j]
            for v in range(_BLOCK):
                pull = slope[j, v] - eigenvalue * beta[j, v]
                squares[v] -= beta[j, v] * beta[j, v]
                products[v] -= beta[j, v] * (slope[j, v] + pull)
                slope[j, v] = pull
        for v in range(_BLOCK):
            # A voxel with no noise, to rounding, has nothing to be tested against.
            noisy = squares[v] > 1e-13 * plain[columns, v] + 1e-60
            scale[v] = 1 / np.sqrt(squares[v]) if noisy else 0.0
            fit[block, 1, columns, v] = products[v] * scale[v] * scale[v]
        for j in range(columns):
            for v in range(_BLOCK):
                fit[block, 0, j, v] = beta[j, v] * scale[v]
                fit[block, 1, j, v] = slope[j, v] * scale[v]


@kernel("f4[::1](i8[:, ::1], f4[:, :, :, ::1], f8[:, ::1], f8[::1], f8[::1], i8, f4, i8, b1)")
def _autocorrelation(
    blocks: Indices,
    fit: Image,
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
    a = np.empty(_BLOCK, np.float32)
    squares, products = np.empty_like(a), np.empty_like(a)
    absorbed, absorbed_lag = np.empty_like(a), np.empty_like(a)
    for block in range(len(blocks)):
        group, start, count = blocks[block]
        bound, slope = float32(bounds[group]), fit[block, 1]
        share = float32(1 / dof[group] if unbiased else 0)
        # A ratio of two unbiased sums still falls short, here by about a / dof.
        gain = gamma * (_ONE + share)
        a[:] = 0
        for _ in range(rounds):
            for v in range(_BLOCK):
                squares[v], products[v] = _ONE, slope[columns, v]
                absorbed[v] = absorbed_lag[v] = 0
            for j in range(volumes - int(dof[group])):
                eigenvalue = float32(eigenvalues[group, j])
                for v in range(_BLOCK):
                    plain = _ONE + a[v] * (a[v] - _TWO * eigenvalue)
                    scaled = _ONE + a[v] * (a[v] - _TWO * gamma * eigenvalue)
                    both = _ONE / (plain * scaled)  # One division serves for two.
                    change = -_TWO * gamma * a[v] * slope[j, v] * plain * both
                    squares[v] += change * change
                    products[v] += change * (eigenvalue * change - _TWO * slope[j, v])
                    absorbed[v] += scaled * both
                    absorbed_lag[v] += eigenvalue * scaled * both
            moved = float32(0)
            for v in range(_BLOCK):
                noise = share * ((_ONE + a[v] * a[v]) * squares[v] - _TWO * a[v] * products[v])
                lag = products[v] + noise * absorbed_lag[v]
                update = min(max(gain * lag / (squares[v] + noise * absorbed[v]), -bound), bound)
                moved += abs(update - a[v])
                a[v] = update
            if moved < _SETTLED * _BLOCK:
                break
        for v in range(uint64(count)):
            result[uint64(start) + v] = a[v]
    return result


@kernel(
    "void(i8[:, ::1], f4[:, :, :, ::1], f8[:, ::1], f8[::1], f4, f4, f4[::1], f4[:, :, :, ::1])"
)
def _refine(
    blocks: Indices,
    fit: Image,
    eigenvalues: Floats,
    bounds: Floats,
    gamma: float,
    noise_gamma: float,
    autocorrelation: Image,
    refined: Image,
) -> None:
    columns = eigenvalues.shape[1]
    a = np.empty(_BLOCK, np.float32)
    squares, products = np.empty_like(a), np.empty_like(a)
    for block in range(len(blocks)):
        group, start, count = blocks[block]
        beta, slope, bound = fit[block, 0], fit[block, 1], float32(bounds[group])
        effect, inverse = refined[block, 0], refined[block, 1]
        a[:] = 0
        for v in range(uint64(count)):
            a[v] = min(max(autocorrelation[uint64(start) + v], -bound), bound)
        for v in range(_BLOCK):
            squares[v], products[v] = _ONE, slope[columns, v]
        for j in range(columns):
            eigenvalue = float32(eigenvalues[group, j])
            for v in range(_BLOCK):
                inverse[j, v] = _ONE / (_ONE + a[v] * (a[v] - _TWO * gamma * eigenvalue))
            for v in range(_BLOCK):
                change = -_TWO * gamma * a[v] * slope[j, v] * inverse[j, v]
                effect[j, v] = beta[j, v] + change
                squares[v] += change * change
                products[v] += change * (eigenvalue * change - _TWO * slope[j, v])
        for v in range(_BLOCK):
            lag = _TWO * noise_gamma * a[v] * products[v]
            effect[columns, v] = (_ONE + a[v] * a[v]) * squares[v] - lag


@kernel("f4[:, ::1](i8[:, ::1], f4[:, :, :, ::1], f4[:, :, ::1])")
def _effects(blocks: Indices, refined: Image, contrast: Image) -> Image:
    rows, columns = contrast.shape[1:]
    result = np.empty((rows, blocks[-1, 1] + blocks[-1, 2]), np.float32)
    factor = np.empty(_BLOCK, np.float32)
    effect = np.empty((rows, _BLOCK), np.float32)
    covariance = np.empty((rows, rows, _BLOCK), np.float32)
    for block in range(len(blocks)):
        group, start, count = blocks[block]
        beta, inverse = refined[block, 0], refined[block, 1]
        for row in range(rows):
            for v in range(_BLOCK):
                effect[row, v] = 0
            for j in range(columns):
                weight = contrast[group, row, j]
                for v in range(_BLOCK):
                    effect[row, v] += weight * beta[j, v]
            for other in range(row + 1):
                for v in range(_BLOCK):
                    covariance[row, other, v] = 0
                for j in range(columns):
                    weight = contrast[group, row, j] * contrast[group, other, j]
                    for v in range(_BLOCK):
                        covariance[row, other, v] += weight * inverse[j, v]
        # Cholesky elimination, in all the block's voxels at once.
        for row in range(rows):
            for later in range(row + 1, rows):
                for v in range(_BLOCK):
                    factor[v] = covariance[later, row, v] / covariance[row, row, v]
                    effect[later, v] -= factor[v] * effect[row, v]
                for other in range(row + 1, later + 1):
                    for v in range(_BLOCK):
                        covariance[later, other, v] -= factor[v] * covariance[other, row, v]
            for v in range(uint64(count)):
                variance = covariance[row, row, v] * beta[columns, v]
                result[row, uint64(start) + v] = effect[row, v] / np.sqrt(variance)
    return result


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
        # Per block: the least-squares fit, then its residuals' lag-one products with each basis
        # vector and, below those, with themselves.
        self._fit = np.zeros(self._sums.shape, np.float32)
        # Per block: the refined fit with its whitened sum of squares below it, then its variances.
        self._refined = np.zeros_like(self._fit)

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

    def refine(self, basis: Basis, autocorrelation: Image, noise_gamma: float) -> None:
        _refine(
            self._blocks,
            self._fit,
            basis.eigenvalues,
            basis.bound,
            basis.gamma,
            noise_gamma,
            autocorrelation,
            self._refined,
        )

    def effects(self, contrast: Floats) -> Image:
        return _effects(self._blocks, self._refined, np.ascontiguousarray(contrast, np.float32))

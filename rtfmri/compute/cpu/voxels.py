"""Single passes over lists of voxels. LLVM vectorises most of them by itself.

Indices are unsigned: a signed one makes Numba test for wrap-around, which would prevent that.
"""

from typing import Any

import numpy as np
from numpy import float32, float64, int32, uint32, uint64

from rtfmri.compute.cpu.jit import inlined, kernel
from rtfmri.compute.cpu.lanes import WIDTH, load, maximum, split, sqrt, store, where, zeros
from rtfmri.core.image import Array3D, Floats, Indices

_BLOCK = 1024


@kernel("void(f4[::1], i8[::1], f4[::1])")
def take(image: Array3D, mask_indices: Indices, result: Array3D) -> None:
    for n in range(mask_indices.size):
        result[n] = image[uint64(mask_indices[n])]


@kernel("void(f4[::1], i8[:, ::1], f4[:, ::1], f4[::1])")
def take_shares(image: Array3D, mask_indices: Indices, shares: Array3D, result: Array3D) -> None:
    for n in range(result.size):
        result[n] = shares[0, n] * image[uint64(mask_indices[0, n])]
    for row in range(1, len(mask_indices)):
        for n in range(result.size):
            result[n] += shares[row, n] * image[uint64(mask_indices[row, n])]


@kernel("void(f4[::1], i8[::1], f4[::1])")
def place(values: Array3D, mask_indices: Indices, image: Array3D) -> None:
    for n in range(mask_indices.size):
        image[uint64(mask_indices[n])] = values[n]


@kernel("void(f4[:, ::1], f4[:, ::1], f4, f8[:, ::1])")
def moments(slices: Array3D, others: Array3D, other_weight: float, result: Floats) -> None:
    count = slices.shape[1]
    for k in range(len(slices)):
        total = squares = 0.0
        for n in range(count):
            value = float64(slices[k, n] + other_weight * others[k, n])
            total += value
            squares += value * value
        result[0, k], result[1, k] = total / count, squares / count


@kernel("void(f4, f4[::1], f4, f4[::1], f4[::1])")
def combine(
    weight: float, values: Array3D, other_weight: float, others: Array3D, result: Array3D
) -> None:
    for n in range(result.size):
        result[n] = weight * values[n] + other_weight * others[n]


@kernel("i8(f4[::1], f4)")
def count_above(values: Array3D, threshold: float) -> int:
    count = 0
    for n in range(values.size):
        count += values[n] > threshold
    return count


@inlined
def _log(x: Any, less_one: Any) -> Any:
    """`less_one` is x - 1, with the digits that x has lost."""
    mantissa, exponent = split(x)
    rest = where(exponent * exponent > 0, mantissa - 1, less_one)
    r = rest / (2 + rest)
    q = r * r
    return np.log(2) * exponent + r * (2 + q * (2 / 3 + q * (2 / 5 + q * (2 / 7))))


@kernel("void(f4[::1], f4, f4, f4, f4[::1], b1, f4[::1])")
def z_scores(
    strengths: Array3D,
    gain: float,
    first: float,
    last: float,
    table: Array3D,
    two_sided: bool,
    result: Array3D,
) -> None:
    """See `rtfmri.compute.interface.ZTable`."""
    density, last_cell = float32(table.size - 1) / (last - first), uint32(table.size - 2)
    for start in range(0, result.size, _BLOCK):
        stop = min(start + _BLOCK, result.size)
        for n in range(start, stop, WIDTH):
            strength = load(strengths, n, stop - n)
            ratio = gain * maximum(strength, 0 - strength)
            square = _log(1 + ratio, ratio)
            x = sqrt(square) if two_sided else 0.5 * _log(square, square - 1)
            store(result, n, stop - n, maximum((x - first) * density, 0))
        for n in range(uint64(start), uint64(stop)):
            cell = uint32(min(uint32(int32(result[n])), last_cell))  # Even a NaN stays inside.
            below = table[cell]
            result[n] = below + (result[n] - float32(int32(cell))) * (
                table[cell + uint32(1)] - below
            )
        for n in range(start, stop * two_sided, WIDTH):
            z = load(result, n, stop - n)
            store(result, n, stop - n, where(load(strengths, n, stop - n) > 0, z, 0 - z))


@kernel("void(f4[::1], f4, f4[::1], f4, f4[::1], f4[::1], f4[::1], f4[:, ::1], f4[::1])")
def changes(
    values: Array3D,
    weight: float,
    scale: Array3D,
    darkest: float,
    offset: Array3D,
    fit: Array3D,
    baseline: Array3D,
    products: Array3D,
    result: Array3D,
) -> None:
    """See `rtfmri.compute.interface.VoxelChanges`."""
    for n in range(0, values.size, WIDTH):
        left = values.size - n
        value, mean = load(values, n, left), load(baseline, n, left)
        mean += weight * (value - mean)
        store(baseline, n, left, mean)
        change = rest = load(scale, n, left) * (value - mean) / maximum(mean, darkest)
        for row in range(offset.size):
            product = load(products, row * values.size + n, left) + offset[row] * change
            store(products, row * values.size + n, left, product)
            rest -= fit[row] * product
        store(result, n, left, rest)


@kernel("void(f4[:, ::1], f4[:, ::1])")
def mean_distances(rows: Array3D, result: Array3D) -> None:
    count, size = rows.shape
    for v in range(0, size, WIDTH):
        for n in range(count):
            own, sums = load(rows, n * size + v, size - v), zeros()
            for other in range(count):
                step = load(rows, other * size + v, size - v) - own
                sums += maximum(step, 0 - step)
            store(result, n * size + v, size - v, sums / (count - 1))

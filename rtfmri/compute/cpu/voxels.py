"""Single passes over lists of voxels. LLVM vectorises most of them by itself.

Indices are unsigned: a signed one makes Numba test for wrap-around, which would prevent that.
Each kernel does the work of the method of `rtfmri.compute.interface.Backend` that it is named for.
"""

from typing import Any

import numpy as np
from numpy import float32, float64, int32, uint32, uint64

from rtfmri.compute.cpu.jit import inlined, strict_kernel
from rtfmri.compute.cpu.lanes import WIDTH, load, maximum, split, sqrt, store, where, zeros
from rtfmri.compute.device import Float32Array
from rtfmri.core.image import Floats, Indices

_BLOCK = 1024


@strict_kernel("void(f4[::1], i8[::1], f4[::1])")
def take(image: Float32Array, indices: Indices, result: Float32Array) -> None:
    for n in range(indices.size):
        result[n] = image[uint64(indices[n])]


@strict_kernel("void(f4[::1], i8[:, ::1], f4[:, ::1], f4[::1])")
def take_shares(
    image: Float32Array, indices: Indices, shares: Float32Array, result: Float32Array
) -> None:
    for n in range(result.size):
        result[n] = shares[0, n] * image[uint64(indices[0, n])]
    for row in range(1, len(indices)):
        for n in range(result.size):
            result[n] += shares[row, n] * image[uint64(indices[row, n])]


@strict_kernel("void(f4[::1], i8[::1], f4[::1])")
def place(values: Float32Array, indices: Indices, image: Float32Array) -> None:
    for n in range(indices.size):
        image[uint64(indices[n])] = values[n]


@strict_kernel("void(f4[:, ::1], f4[:, ::1], f4, f8[:, ::1])")
def moments(
    slices: Float32Array, others: Float32Array, other_weight: float, result: Floats
) -> None:
    count = slices.shape[1]
    for k in range(len(slices)):
        total = squares = 0.0
        for n in range(count):
            value = float64(slices[k, n] + other_weight * others[k, n])
            total += value
            squares += value * value
        result[0, k], result[1, k] = total / count, squares / count


@strict_kernel("void(f4, f4[::1], f4, f4[::1], f4[::1])")
def combine(
    weight: float,
    values: Float32Array,
    other_weight: float,
    others: Float32Array,
    result: Float32Array,
) -> None:
    for n in range(result.size):
        result[n] = weight * values[n] + other_weight * others[n]


@strict_kernel("i8(f4[::1], f4)")
def count_above(values: Float32Array, threshold: float) -> int:
    count = 0
    for n in range(values.size):
        if values[n] > threshold:
            count += 1
    return count


@inlined
def _log(x: Any, less_one: Any) -> Any:
    """Return the natural logarithm. `less_one` is x - 1, with the digits that x has lost."""
    mantissa, exponent = split(x)
    rest = where(exponent * exponent > 0, mantissa - 1, less_one)
    r = rest / (2 + rest)
    q = r * r
    return np.log(2) * exponent + r * (2 + q * (2 / 3 + q * (2 / 5 + q * (2 / 7))))


@strict_kernel("void(f4[::1], f4, f4, f4, f4[::1], b1, f4[::1])")
def z_scores(
    strengths: Float32Array,
    gain: float,
    first: float,
    last: float,
    table: Float32Array,
    two_sided: bool,
    result: Float32Array,
) -> None:
    """Interpolate linearly in the values of a `rtfmri.compute.interface.ZTable`."""
    density = float32(table.size - 1) / (last - first)
    last_cell = uint32(table.size - 2)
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
            below, above = table[cell], table[cell + uint32(1)]
            result[n] = below + (result[n] - float32(int32(cell))) * (above - below)
        if two_sided:
            for n in range(start, stop, WIDTH):
                z = load(result, n, stop - n)
                store(result, n, stop - n, where(load(strengths, n, stop - n) > 0, z, 0 - z))


@strict_kernel("void(f4[::1], f4, f4[::1], f4, f4[::1], f4[::1], f4[::1], f4[:, ::1], f4[::1])")
def changes(
    values: Float32Array,
    weight: float,
    scale: Float32Array,
    darkest: float,
    offset: Float32Array,
    fit: Float32Array,
    baseline: Float32Array,
    products: Float32Array,
    result: Float32Array,
) -> None:
    """Do `rtfmri.compute.interface.VoxelChanges.step`, which updates `baseline` and `products`."""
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


@strict_kernel("void(f4[:, ::1], f4[:, ::1])")
def mean_distances(rows: Float32Array, result: Float32Array) -> None:
    count, size = rows.shape
    for v in range(0, size, WIDTH):
        for n in range(count):
            own = load(rows, n * size + v, size - v)
            sums = zeros()
            for other in range(count):
                step = load(rows, other * size + v, size - v) - own
                sums += maximum(step, 0 - step)
            store(result, n * size + v, size - v, sums / (count - 1))

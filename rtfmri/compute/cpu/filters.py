"""Separable filtering and resampling.

Images arrive transposed, as C-ordered (k, j, i) arrays. Inner loops run along memory with unsigned
offsets: a signed index makes Numba test for wrap-around, which stops LLVM from vectorising.
"""

import numpy as np
from numpy import float32, uint64

from rtfmri.compute.cpu.jit import inlined, kernel
from rtfmri.volume import Floats, Image


@inlined
def _reflect(index: int, size: int) -> int:
    index %= 2 * size
    return index if index < size else 2 * size - 1 - index


@inlined
def _copy(source: Image, start: int, target: Image, to: int, count: int) -> None:
    for n in range(uint64(count)):
        target[uint64(to) + n] = source[uint64(start) + n]


@kernel("void(f4[::1], i8, i8, f4, f4[::1])")
def _add_pair(source: Image, first: int, second: int, weight: float, total: Image) -> None:
    for n in range(uint64(total.size)):
        total[n] += weight * (source[uint64(first) + n] + source[uint64(second) + n])


@kernel("void(f4[::1], i8, f4[::1], f4[::1])")
def _filter_padded(padded: Image, stride: int, taps: Image, total: Image) -> None:
    centre = (taps.size - 1) * stride
    weight = taps[0]
    for n in range(uint64(total.size)):
        total[n] = weight * padded[uint64(centre) + n]
    for tap in range(1, taps.size):
        _add_pair(padded, centre - tap * stride, centre + tap * stride, taps[tap], total)


@kernel("f4[:, :, ::1](f4[:, :, ::1], f4[::1])")
def convolve_i(image: Image, taps: Image) -> Image:
    """Filter along rows. Each slice is padded, then filtered as one long row."""
    slices, rows, columns = image.shape
    reach = taps.size - 1
    width = columns + 2 * reach
    result = np.empty_like(image)
    source, target = image.ravel(), result.ravel()
    padded = np.empty(rows * width, np.float32)
    total = np.empty(rows * width - 2 * reach, np.float32)
    for k in range(slices):
        for j in range(rows):
            _copy(source, (k * rows + j) * columns, padded, j * width + reach, columns)
        for step in range(reach):
            inside = _reflect(-1 - step, columns)
            for j in range(rows):
                start, to = (k * rows + j) * columns, j * width + reach
                padded[uint64(to - 1 - step)] = source[uint64(start + inside)]
                padded[uint64(to + columns + step)] = source[uint64(start + columns - 1 - inside)]
        _filter_padded(padded, 1, taps, total)
        for j in range(rows):
            _copy(total, j * width, target, (k * rows + j) * columns, columns)
    return result


@kernel("f4[:, :, ::1](f4[:, :, ::1], f4[::1])")
def convolve_j(image: Image, taps: Image) -> Image:
    """Filter along columns."""
    slices, rows, columns = image.shape
    reach = taps.size - 1
    result = np.empty_like(image)
    source = image.ravel()
    padded = np.empty((rows + 2 * reach) * columns, np.float32)
    for k in range(slices):
        _copy(source, k * rows * columns, padded, reach * columns, rows * columns)
        for step in range(reach):
            for j in (-1 - step, rows + step):
                start = (k * rows + _reflect(j, rows)) * columns
                _copy(source, start, padded, (j + reach) * columns, columns)
        _filter_padded(padded, columns, taps, result[k].ravel())
    return result


@kernel("f4[:, :, ::1](f4[:, :, ::1], f4[::1])")
def convolve_k(image: Image, taps: Image) -> Image:
    """Filter across slices."""
    slices, rows, columns = image.shape
    plane = rows * columns
    result = np.empty_like(image)
    source = image.ravel()
    weight = taps[0]
    for k in range(slices):
        total = result[k].ravel()
        for n in range(uint64(plane)):
            total[n] = weight * source[uint64(k * plane) + n]
        for tap in range(1, taps.size):
            below, above = _reflect(k - tap, slices), _reflect(k + tap, slices)
            _add_pair(source, below * plane, above * plane, taps[tap], total)
    return result


@inlined
def _spline(before: float32, left: float32, right: float32, after: float32, t: float32) -> float32:
    """Evaluate the cubic B-spline with four coefficients at `t`, from 0 at `left` to 1."""
    constant = (before + float32(4) * left + right) * float32(1 / 6)
    linear = (right - before) * float32(0.5)
    square = (before + right) * float32(0.5) - left
    cube = (after - before) * float32(1 / 6) + (left - right) * float32(0.5)
    return constant + t * (linear + t * (square + t * cube))


# In both kernels below, the source cell changes only a few times along a row, because motion is
# small. So they sweep the whole row once for each cell, keeping the results that belong to it.
# That reads memory in order and vectorises, where looking up each voxel's own cell would not.


@kernel("f4[:, :, ::1](f4[:, :, ::1], f8[::1], i8)")
def resample_i(image: Image, position: Floats, width: int) -> Image:
    """Resample along rows: output (i, j, k) comes from column `position` @ (i, j, k, 1)."""
    slices, rows, columns = image.shape
    result = np.empty((slices, rows, width), np.float32)
    source, target = image.ravel(), result.ravel()
    pad = width + 2
    padded = np.zeros(columns + 2 * pad, np.float32)
    steps = np.arange(width).astype(np.float32)
    shift = np.empty(width, np.float32)
    slope, last = float32(position[0]), float32(columns - 1)
    for k in range(slices):
        for j in range(rows):
            row = k * rows + j
            _copy(source, row * columns, padded, pad, columns)
            padded[pad - 1] = padded[pad]
            padded[pad + columns] = padded[pad + columns + 1] = padded[pad + columns - 1]
            start = float32(position[1] * j + position[2] * k + position[3])
            lowest, highest = np.int32(columns), np.int32(-width)
            for i in range(uint64(width)):
                shift[i] = min(max(start + slope * steps[i], float32(0)), last) - steps[i]
                cell = np.int32(np.floor(shift[i]))
                lowest, highest = min(lowest, cell), max(highest, cell)
            to = uint64(row * width)
            for offset in range(lowest, highest + 1):
                at = uint64(pad + offset - 1)
                least = float32(-1 if offset == lowest else 0)
                for i in range(uint64(width)):
                    t = shift[i] - float32(offset)
                    n = at + i
                    value = _spline(
                        padded[n],
                        padded[n + uint64(1)],
                        padded[n + uint64(2)],
                        padded[n + uint64(3)],
                        t,
                    )
                    target[to + i] = value if t >= least else target[to + i]
    return result


@kernel("f4[:, :, ::1](f4[:, :, ::1], f8[::1], i8, i8)")
def resample_across(image: Image, position: Floats, axis: int, length: int) -> Image:
    """Resample along j (`axis` 1) or k (2), from index `position` @ (i, j, k, 1) of that axis."""
    slices, rows, columns = image.shape
    size, stride = (rows, columns) if axis == 1 else (slices, rows * columns)
    new_slices, new_rows = (slices, length) if axis == 1 else (length, rows)
    result = np.empty((new_slices, new_rows, columns), np.float32)
    source, target = image.ravel(), result.ravel()
    steps = np.arange(columns).astype(np.float32)
    place = np.empty(columns, np.float32)
    slope, last = float32(position[0]), float32(size - 1)
    for k in range(new_slices):
        for j in range(new_rows):
            start = float32(position[1] * j + position[2] * k + position[3])
            for i in range(uint64(columns)):
                place[i] = min(max(start + slope * steps[i], float32(0)), last)
            first, final = int(place[0]), int(place[columns - 1])
            base = k * rows * columns if axis == 1 else j * columns
            to = uint64((k * new_rows + j) * columns)
            lowest, highest = min(first, final), max(first, final)
            for cell in range(lowest, highest + 1):
                least = float32(-1 if cell == lowest else 0)
                before = uint64(base + max(cell - 1, 0) * stride)
                left = uint64(base + cell * stride)
                right = uint64(base + min(cell + 1, size - 1) * stride)
                after = uint64(base + min(cell + 2, size - 1) * stride)
                for i in range(uint64(columns)):
                    t = place[i] - float32(cell)
                    value = _spline(
                        source[before + i],
                        source[left + i],
                        source[right + i],
                        source[after + i],
                        t,
                    )
                    target[to + i] = value if t >= least else target[to + i]
    return result

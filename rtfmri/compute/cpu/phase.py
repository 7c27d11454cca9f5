"""The sums of the phase fit (Eklund 2012, equations 5.9 to 5.16)."""

import numpy as np
from numpy import float32, uint64

from rtfmri.compute.cpu.jit import kernel
from rtfmri.volume import Floats, Image, Indices


@kernel("f4[:, ::1](f4[::1], i8[::1], i8, f4[::1], f4[::1])")
def respond(image: Image, flat: Indices, stride: int, even: Image, odd: Image) -> Image:
    """Return the (2, n) response of one quadrature filter at the points `flat`.

    `even` and `odd` are the real and imaginary taps, from the centre outwards.
    """
    response = np.empty((2, flat.size), np.float32)
    for n in range(flat.size):
        response[0, n] = even[0] * image[uint64(flat[n])]
        response[1, n] = 0
    for tap in range(1, even.size):
        step, even_tap, odd_tap = tap * stride, even[tap], odd[tap]
        for n in range(flat.size):
            ahead, behind = image[uint64(flat[n] + step)], image[uint64(flat[n] - step)]
            response[0, n] += even_tap * (ahead + behind)
            response[1, n] += odd_tap * (ahead - behind)
    return response


@kernel("f4[::1](f4[:, ::1], f4[:, ::1], f4[::1], f4[::1])")
def coverage(voxels: Image, matrix: Image, low: Image, high: Image) -> Image:
    """Weigh each point by whether `matrix` takes it between `low` and `high`.

    The weight fades over one voxel, so that the fit cannot flip between two sets of points.
    """
    weight = np.ones(voxels.shape[1], np.float32)
    for axis in range(3):
        along_i, along_j, along_k, offset = matrix[axis]
        start, stop = low[axis] - float32(1), high[axis] + float32(1)
        for n in range(weight.size):
            at = along_i * voxels[0, n] + along_j * voxels[1, n] + along_k * voxels[2, n] + offset
            weight[n] = min(weight[n], max(min(at - start, stop - at), float32(0)))
    return weight


@kernel("f8(f4[::1], f4[::1])")
def _dot(first: Image, second: Image) -> float:
    total = float32(0)
    for n in range(first.size):
        total += first[n] * second[n]
    return float(total)


@kernel("UniTuple(f8, 2)(f4[:, ::1], f4[:, ::1], f4[::1], f4[:, ::1], f8[:, ::1], f8[::1])")
def normal_equations(
    reference: Image,
    response: Image,
    covered: Image,
    jacobian: Image,
    hessian: Floats,
    gradient: Floats,
) -> tuple[float, float]:
    """Fill `hessian` and `gradient`; return the weighted sum of cosines, and of the weights.

    The phase difference d is taken as 2 tan(d / 2), which equals it to third order. Multiplied by
    the certainty's cos(d / 2) ** 2 it is sin(d), so no arctangent is needed.
    """
    count = covered.size
    certainty, pull = np.empty(count, np.float32), np.empty(count, np.float32)
    agreement, total = float32(0), float32(0)
    for n in range(count):
        real = reference[0, n] * response[0, n] + reference[1, n] * response[1, n]
        imaginary = reference[1, n] * response[0, n] - reference[0, n] * response[1, n]
        magnitude = np.sqrt(real * real + imaginary * imaginary) + float32(1e-20)
        weight = covered[n] * np.sqrt(magnitude)
        cosine = real / magnitude
        certainty[n] = weight * float32(0.5) * (float32(1) + cosine)
        pull[n] = weight * imaginary / magnitude
        agreement += weight * cosine
        total += weight
    weighted = np.empty(count, np.float32)
    for row in range(gradient.size):
        gradient[row] = _dot(jacobian[row], pull)
        for n in range(count):
            weighted[n] = certainty[n] * jacobian[row, n]
        for column in range(row + 1):
            hessian[row, column] = hessian[column, row] = _dot(weighted, jacobian[column])
    return float(agreement), float(total)

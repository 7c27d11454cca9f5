"""Resampling and the phase fit."""

from collections.abc import Sequence

import numpy as np

from rtfmri.compute.device import Device
from rtfmri.compute.interface import DeviceArray, PhasePoints


def spline_pass(
    device: Device, image: DeviceArray, position: Sequence[float], axis: int, length: int
) -> DeviceArray:
    """Resample along i, j or k (`axis` 0, 1 or 2), from index `position` @ (i, j, k, 1)."""
    xp, along = device.xp, 2 - axis
    size, shape = image.shape[along], list(image.shape)
    shape[along] = length
    k, j, i = (xp.arange(count, dtype=np.float32) for count in shape)
    at = position[0] * i + (position[1] * j[:, None] + position[2] * k[:, None, None] + position[3])
    at = xp.clip(at, 0.0, size - 1.0)
    cell = xp.floor(at)
    t, whole = at - cell, cell.astype(np.int64)
    before, left, right, after = (
        xp.take_along_axis(image, xp.clip(whole + step, 0, size - 1), along)
        for step in (-1, 0, 1, 2)
    )
    square = (before + right) / 2 - left
    cube = (after - before) / 6 + (left - right) / 2
    return left + square / 3 + t * ((right - before) / 2 + t * (square + t * cube))


def phase_sums(
    device: Device, image: DeviceArray, points: PhasePoints, bounds: DeviceArray
) -> DeviceArray:
    """Return one filter's Hessian and gradient, then its agreement and weight, in a single list.

    These are equations 5.9 to 5.16 of Eklund 2012. The phase difference d is taken as 2 tan(d / 2),
    which equals it to third order. Times the certainty's cos(d / 2) ** 2, that is sin(d).
    """
    xp, reach = device.xp, len(points.taps) // 2
    stride = (1, image.shape[2], image.shape[2] * image.shape[1])[points.axis]
    steps = stride * xp.arange(-reach, reach + 1)
    response = device.put([points.taps.real, points.taps.imag]) @ xp.take(
        image, points.mask_indices + steps[:, None]
    )
    real = points.response[0] * response[0] + points.response[1] * response[1]
    imaginary = points.response[1] * response[0] - points.response[0] * response[1]
    magnitude = xp.sqrt(real * real + imaginary * imaginary) + 1e-20
    cosine, sine = real / magnitude, imaginary / magnitude

    inside = bounds[:, :3] @ points.voxels + bounds[:, 3:]
    weight = xp.clip(inside.min(axis=0), 0.0, 1.0) * xp.sqrt(magnitude)
    hessian = (points.jacobian * (weight * (1 + cosine) / 2)) @ points.jacobian.T
    gradient = (points.jacobian * (weight * sine)).sum(axis=1)
    totals = xp.stack([weight * cosine, weight]).sum(axis=1)
    return xp.concatenate([hessian.ravel(), gradient, totals])

"""Quadrature filters, and the points of a reference at which their phase is worth following."""

import math
from collections.abc import Iterator

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from rtfmri.compute.interface import Backend, PhasePoints
from rtfmri.core.image import Array3D, Floats, Grid

_CENTRE_FREQUENCY = np.pi / 3
"""In radians per voxel."""
_POINTS_PER_FILTER = 7000
_BLOCK_VOXELS = 2**15


def quadrature_taps(reach: int) -> NDArray[np.complex64]:
    """Return a complex filter of 2 * `reach` + 1 taps that passes one side of the spectrum.

    It is a windowed complex wave. Its real part ignores a constant. Where there are taps to spare
    its imaginary part ignores a ramp, which is what smooth shading adds to even tissue.
    """
    steps = np.arange(-reach, reach + 1)
    window = np.cos(np.pi * steps / (2 * reach + 2))
    even = window * np.cos(_CENTRE_FREQUENCY * steps)
    odd = window * np.sin(_CENTRE_FREQUENCY * steps)
    even -= window * even.sum() / window.sum()
    if reach > 2:
        odd -= window * steps * (odd @ steps) / (window @ steps**2)
    return (even / np.linalg.norm(even) - 1j * odd / np.linalg.norm(odd)).astype(np.complex64)


def _filter_reach(size: int) -> int:
    """Return how many voxels to each side a filter can read, along an axis of `size` voxels."""
    if size >= 16:
        return 3
    if size >= 9:
        return 2
    return 1


def select_points(
    backend: Backend, image: Array3D, grid: Grid, axis: int, axes: list[int], moves: Floats
) -> PhasePoints:
    """Choose the points at which motion is measured along one axis: the strongest responses.

    Parameters
    ----------
    backend : Backend
        The result's arrays are put on its device.
    image : 3D array
        The blurred reference, on `grid`.
    axis : int
        The one to filter along.
    axes : list of int
        Those along which the head may move.
    moves : (parameters, 4, 4) array
        The generators of that motion, in the world.
    """
    reach = _filter_reach(grid.shape[axis])
    taps = quadrature_taps(reach)
    # The outermost voxels were blurred with their own reflection, and must not be read.
    margin = np.array([int(n in axes) for n in range(3)])
    margin[axis] += reach

    values = image.ravel(order="F")
    strides = (1, grid.shape[0], grid.shape[0] * grid.shape[1])
    inner = np.zeros(grid.shape, bool, order="F")
    box = tuple(slice(edge, size - edge) for edge, size in zip(margin, grid.shape, strict=True))
    inner[box] = True
    strength = _power(values, taps, strides[axis]) * inner.ravel(order="F")
    keep = min(_POINTS_PER_FILTER, int(inner.sum()) // 2)
    too_weak = float(np.partition(strength, -keep - 1)[-keep - 1])
    indices = np.flatnonzero(strength > max(too_weak, 1e-10))

    support = indices + strides[axis] * np.arange(-reach, reach + 1)[:, None]
    response = taps @ values[support]
    phase_gradient = np.zeros((3, len(indices)))
    for n in axes:
        ahead = taps @ values[support + strides[n]]
        behind = taps @ values[support - strides[n]]
        phase_gradient[n] = np.angle(ahead * response.conj() + response * behind.conj())

    # A parameter changes a point's phase by how far it moves the point along the phase gradient.
    voxels = grid.voxels(indices)
    voxel_moves = (grid.inverse @ moves @ grid.affine)[:, :3]
    displacements = voxel_moves[:, :, :3] @ voxels + voxel_moves[:, :, 3:]
    return PhasePoints(
        axis=axis,
        taps=taps,
        margin=margin.astype(float),
        indices=backend.upload(indices),
        voxels=backend.upload(voxels.astype(np.float32)),
        response=backend.upload(np.array([response.real, response.imag], np.float32)),
        jacobian=backend.upload((displacements * phase_gradient).sum(axis=1).astype(np.float32)),
    )


def responses(image: Array3D, taps: NDArray[np.complex64], axis: int) -> NDArray[np.complex64]:
    """Return the flattened response along an axis. Within reach of a face it means nothing."""
    values = image.ravel(order="F")
    stride = math.prod(image.shape[:axis])
    result = np.zeros((len(values), 2), np.float32)
    for start, block in _blocks(values, taps, stride):
        result[start : start + block.shape[1]] = block.T
    return result.view(np.complex64)[:, 0]


def _power(values: Array3D, taps: NDArray[np.complex64], stride: int) -> Array3D:
    """Return the squared magnitude of the response, for a flattened image."""
    power = np.zeros_like(values)
    for start, (real, imaginary) in _blocks(values, taps, stride):
        power[start : start + len(real)] = real * real + imaginary * imaginary
    return power


def _blocks(
    values: Array3D, taps: NDArray[np.complex64], stride: int
) -> Iterator[tuple[int, Array3D]]:
    """Yield where each block begins, and its (2, n) response to taps that lie `stride` apart.

    A block fits the cache.
    """
    span = stride * (len(taps) // 2)
    parts = np.array([taps.real, taps.imag])
    windows = sliding_window_view(values, 2 * span + 1)[:, ::stride].T
    for start in range(0, windows.shape[1], _BLOCK_VOXELS):
        yield span + start, parts @ windows[:, start : start + _BLOCK_VOXELS].copy()

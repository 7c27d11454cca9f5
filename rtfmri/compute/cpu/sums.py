"""The state of the refined Kalman filter, laid out for its kernels."""

from collections.abc import Sequence
from functools import partial
from itertools import accumulate

import numpy as np

from rtfmri.compute.cpu import kalman
from rtfmri.compute.cpu.buffers import Buffers, fresh
from rtfmri.compute.cpu.lanes import WIDTH
from rtfmri.compute.cpu.threads import Task, ThreadPool
from rtfmri.compute.interface import Basis
from rtfmri.core.image import Array3D, Floats


class CpuVoxelSums:
    """See `rtfmri.compute.interface.VoxelSums`.

    The sums outgrow the cache, so additions wait until they are fetched anyway, for solving.
    """

    def __init__(
        self, group_sizes: Sequence[int], columns: int, buffers: Buffers, pool: ThreadPool
    ) -> None:
        self._buffers, self._pool = buffers, pool
        starts = np.cumsum([0, *group_sizes])
        self._voxels, self._columns = int(starts[-1]), columns
        parts = []
        for group, stop in enumerate(starts[1:]):
            firsts = np.arange(starts[group], stop, WIDTH)
            parts.append([np.full_like(firsts, group), firsts, np.minimum(stop - firsts, WIDTH)])
        self._blocks = np.ascontiguousarray(np.hstack(parts).T, np.int64)
        shape = (len(self._blocks), 2, columns + 1, WIDTH)
        # Per block: X'y with y'y below it, then the same for lag-one products.
        self._sums = fresh(*shape, dtype=np.float64)
        # Per block: the least-squares fit, then its residuals' lag-one products with each basis
        # vector and, below those, with themselves.
        self._fit = fresh(*shape, dtype=np.float32)
        self._pending: list[kalman.Change] = []

    def accumulate(
        self, values: Array3D, rows: Floats, neighbour: tuple[Array3D, Floats] | None, sign: float
    ) -> None:
        if len(self._pending) == 2:
            kalman.add(self._blocks, self._sums, self._pending.pop(0))
        other, lag_sign = ((values, rows), 0.0) if neighbour is None else (neighbour, sign)
        self._pending.append((values, rows, *other, float(sign), float(lag_sign)))

    def solve(self, basis: Basis, rounds: int, unbiased: bool) -> Array3D:
        self._basis, self._eigenvalues = basis, basis.eigenvalues.astype(np.float32)
        result = self._buffers.empty(self._voxels)
        nothing = result, basis.eigenvalues, result, basis.eigenvalues, 0.0, 0.0
        changes, self._pending = (*self._pending, nothing, nothing)[:2], []
        axes = basis.vectors, basis.eigenvalues, self._eigenvalues
        given = changes, (*axes, basis.dof, basis.bound, basis.count, basis.gamma), rounds, unbiased

        def prepare(first: int, stop: int) -> Task:
            work = self._buffers.empty(2, self._columns + 1, WIDTH, dtype=np.float64)
            part = self._blocks[first:stop], self._sums[first:stop], self._fit[first:stop]
            return partial(kalman.add_and_solve, *part, *given, work, result)

        self._pool.split(len(self._blocks), self._voxels * self._columns, prepare)
        return result

    def strengths(
        self, autocorrelation: Array3D, noise_gamma: float, contrasts: Sequence[Floats]
    ) -> list[Array3D]:
        result = self._buffers.empty(len(contrasts), self._voxels)
        given = self._eigenvalues, self._basis.bound, self._basis.gamma, noise_gamma
        weights = np.ascontiguousarray(np.concatenate(contrasts, axis=1), np.float32)
        rows = [contrast.shape[1] for contrast in contrasts]
        tests = autocorrelation, weights, np.array([0, *accumulate(rows)], np.int64)

        def prepare(first: int, stop: int) -> Task:
            work = self._buffers.empty(2 * self._columns + max(rows) * (max(rows) + 1), WIDTH)
            part = self._blocks[first:stop], self._fit[first:stop]
            return partial(kalman.strengths, *part, *given, *tests, work, result)

        self._pool.split(len(self._blocks), self._voxels * self._columns // 2, prepare)
        return list(result)

"""What is kept of each permutation's map."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from rtfmri.compute.cpu.jit import kernel
from rtfmri.compute.interface import Backend
from rtfmri.core.image import Floats, Image, Indices, Mask
from rtfmri.offline.permutation.problem import Problem
from rtfmri.offline.permutation.scoring import Scorer
from rtfmri.offline.permutation.voxels import Table

KINDS = ("voxel", "extent", "mass")
"""The largest score; the most voxels in a cluster; the largest sum of a cluster's excess scores."""


@dataclass(frozen=True, eq=False)
class Targets:
    """What permutations are measured against."""

    seed: int
    scores: Image
    """(v,) as observed."""
    threshold: float
    """The score above which voxels join into clusters."""


@dataclass(frozen=True, eq=False)
class Tally:
    maxima: Floats
    """(permutations, 3), by `KINDS`."""
    reached: NDArray[np.int32]
    """(v,) how often a voxel, or one that was observed weaker, reached that voxel's score."""


class Permuter:
    """One object serves one thread."""

    def __init__(self, backend: Backend, problem: Problem, targets: Targets) -> None:
        self._scorer, self._targets = Scorer(backend, problem), targets
        self._faces = problem.voxels.faces()[0]
        self._rising = np.argsort(targets.scores, kind="stable")
        self._ranked = targets.scores[self._rising]

    def __call__(self, numbers: range, go_on: Callable[[], bool] = lambda: True) -> Tally:
        maxima, reached = np.zeros((len(numbers), 3)), np.zeros(len(self._rising), np.int32)
        stack = np.empty_like(reached)
        for row, number in zip(maxima, numbers, strict=True):
            if not go_on():
                break
            scores = self._scorer.permuted(self._targets.seed, number)
            row[0] = _step_down(scores, self._rising, self._ranked, reached)
            above = scores > np.float32(self._targets.threshold)
            _largest_clusters(scores, self._targets.threshold, above, self._faces, stack, row[1:])
        return Tally(maxima, reached)


@kernel("f4(f4[::1], i8[::1], f4[::1], i4[::1])")
def _step_down(scores: Image, rising: Indices, ranked: Image, reached: NDArray[np.int32]) -> float:
    """Count as Westfall and Young (1993) do, and return the largest score."""
    largest = scores[rising[0]]
    for rank, voxel in enumerate(rising):
        largest = max(largest, scores[voxel])
        if largest >= ranked[rank]:
            reached[voxel] += 1
    return largest


@kernel("void(f4[::1], f8, b1[::1], i4[:, ::1], i4[::1], f8[::1])")
def _largest_clusters(
    scores: Image, threshold: float, unseen: Mask, faces: Table, stack: Table, out: Floats
) -> None:
    for seed in range(len(scores)):
        if not unseen[seed]:
            continue
        unseen[seed], stack[0] = False, seed
        waiting, extent, mass = 1, 0.0, 0.0
        while waiting:
            waiting -= 1
            voxel = stack[waiting]
            extent, mass = extent + 1, mass + scores[voxel] - threshold
            for neighbour in faces[voxel]:
                if unseen[neighbour]:
                    unseen[neighbour], stack[waiting] = False, neighbour
                    waiting += 1
        out[0], out[1] = max(out[0], extent), max(out[1], mass)

"""Scoring the data and their permutations alike, and keeping each map's maxima."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import NDArray

from rtfmri.compute.courses import padded
from rtfmri.compute.cpu.jit import kernel
from rtfmri.compute.interface import Backend, DeviceArray
from rtfmri.core.image import Array3D, Floats, Indices, Mask
from rtfmri.offline.permutation.detectors import DETECTORS
from rtfmri.offline.permutation.problem import Problem
from rtfmri.offline.permutation.voxels import NeighbourTable

KINDS = ("voxel", "extent", "mass")
"""The largest score; the most voxels in a cluster; the largest sum of a cluster's excess scores."""


def order_of(seed: int, number: int, volumes: int) -> Indices:
    """Return a permutation. It depends on nothing else, so any worker may take any number."""
    return np.random.default_rng([seed, number]).permutation(volumes)


class Scorer:
    """Applies a problem's detector to the data, or to a permutation of its noise.

    One object serves one thread. Arguments and results are on the host.
    """

    def __init__(self, backend: Backend, problem: Problem) -> None:
        self._backend = backend
        self._problem = problem
        self._detector = backend.attempt(partial(DETECTORS[problem.method], backend, problem))
        noise = problem.innovations, problem.colouring, problem.nuisance.astype(np.float32)
        self._draw = backend.attempt(partial(self._detector.kernels.surrogates, *noise))

    def observed(self, values: Array3D) -> Array3D:
        """Score the (n, v) values of `rtfmri.offline.permutation.noise.NoiseModel`."""
        nuisance = self._problem.nuisance.astype(np.float32)
        courses = self._backend.upload(padded((values - nuisance.T @ (nuisance @ values)).T))
        return self._backend.attempt(partial(self._scores, courses))

    def permuted(self, seed: int, number: int) -> Array3D:
        """Return the (v,) scores of one permutation."""
        order = order_of(seed, number, len(self._problem.innovations))
        return self._backend.attempt(lambda: self._scores(self._draw(order)))

    def _scores(self, courses: DeviceArray) -> Array3D:
        return self._backend.download(self._detector(courses))


@dataclass(frozen=True, eq=False)
class ObservedScores:
    """The data's own scores, with what else a worker needs to compare permutations with them."""

    seed: int
    """Of the permutations."""
    scores: Array3D
    """(v,) as observed."""
    threshold: float
    """The score above which voxels join into clusters."""


@dataclass(frozen=True, eq=False)
class NullDistribution:
    """All that is kept of some permutations. Their maps are not."""

    maxima: Floats
    """(permutations, 3), by `KINDS`."""
    reached: NDArray[np.int32]
    """(v,) how often a voxel, or one that was observed weaker, reached that voxel's score."""


class Permuter:
    """Scores permutations, and reduces them to a `NullDistribution`. It serves one thread."""

    def __init__(self, backend: Backend, problem: Problem, observed: ObservedScores) -> None:
        self._scorer = Scorer(backend, problem)
        self._observed = observed
        self._faces = problem.voxels.faces()[0]
        self._rising = np.argsort(observed.scores, kind="stable")
        self._ranked = observed.scores[self._rising]

    def __call__(
        self, numbers: range, go_on: Callable[[], bool] = lambda: True
    ) -> NullDistribution:
        """Do the permutations of these numbers, for as long as `go_on` returns true."""
        maxima = np.zeros((len(numbers), 3))
        reached = np.zeros(len(self._rising), np.int32)
        stack = np.empty_like(reached)
        for row, number in zip(maxima, numbers, strict=True):
            if not go_on():
                break
            scores = self._scorer.permuted(self._observed.seed, number)
            row[0] = _step_down(scores, self._rising, self._ranked, reached)
            above = scores > np.float32(self._observed.threshold)
            _largest_clusters(scores, self._observed.threshold, above, self._faces, stack, row[1:])
        return NullDistribution(maxima, reached)


@kernel("f4(f4[::1], i8[::1], f4[::1], i4[::1])")
def _step_down(
    scores: Array3D, rising: Indices, ranked: Array3D, reached: NDArray[np.int32]
) -> float:
    """Count as Westfall and Young (1993) do, and return the largest score."""
    largest = scores[rising[0]]
    for rank, voxel in enumerate(rising):
        largest = max(largest, scores[voxel])
        if largest >= ranked[rank]:
            reached[voxel] += 1
    return largest


@kernel("void(f4[::1], f8, b1[::1], i4[:, ::1], i4[::1], f8[::1])")
def _largest_clusters(
    scores: Array3D,
    threshold: float,
    unseen: Mask,
    faces: NeighbourTable,
    stack: NDArray[np.int32],
    out: Floats,
) -> None:
    """Write the largest extent and the largest mass to `out`, by flooding the `unseen` voxels."""
    for seed in range(len(scores)):
        if not unseen[seed]:
            continue
        unseen[seed] = False
        stack[0] = seed
        waiting = 1
        extent = mass = 0.0
        while waiting:
            waiting -= 1
            voxel = stack[waiting]
            extent += 1
            mass = mass + scores[voxel] - threshold
            for neighbour in faces[voxel]:
                if unseen[neighbour]:
                    unseen[neighbour] = False
                    stack[waiting] = neighbour
                    waiting += 1
        out[0] = max(out[0], extent)
        out[1] = max(out[1], mass)

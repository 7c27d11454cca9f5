"""Scoring the data and their permutations in just the same way."""

from functools import partial

import numpy as np

from rtfmri.compute.courses import padded
from rtfmri.compute.interface import Backend, DeviceArray
from rtfmri.core.image import Image, Indices
from rtfmri.offline.permutation.detectors import DETECTORS
from rtfmri.offline.permutation.problem import Problem


def order_of(seed: int, number: int, volumes: int) -> Indices:
    """Return a permutation. It depends on nothing else, so any worker may take any number."""
    return np.random.default_rng([seed, number]).permutation(volumes)


class Scorer:
    """One object serves one thread. Arguments and results are on the host."""

    def __init__(self, backend: Backend, problem: Problem) -> None:
        self._backend, self._problem = backend, problem
        self._detector = backend.attempt(partial(DETECTORS[problem.method], backend, problem))
        noise = problem.innovations, problem.colouring, problem.nuisance.astype(np.float32)
        self._draw = backend.attempt(partial(self._detector.kernels.surrogates, *noise))

    def observed(self, values: Image) -> Image:
        """Score the (n, v) values of `rtfmri.offline.permutation.noise.Noise`."""
        nuisance = self._problem.nuisance.astype(np.float32)
        courses = self._backend.upload(padded((values - nuisance.T @ (nuisance @ values)).T))
        return self._backend.attempt(partial(self._scores, courses))

    def permuted(self, seed: int, number: int) -> Image:
        order = order_of(seed, number, len(self._problem.innovations))
        return self._backend.attempt(lambda: self._scores(self._draw(order)))

    def _scores(self, courses: DeviceArray) -> Image:
        return self._backend.download(self._detector(courses))

"""What every detector is."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from rtfmri.compute.courses import padded
from rtfmri.compute.interface import Backend, DeviceArray
from rtfmri.offline.permutation.problem import Problem
from rtfmri.processing.glm.noise import TINY, NoiseScale


class Detector(ABC):
    """Turns unsmoothed courses, free of nuisance, into (v,) scores. It serves one thread."""

    parametric: ClassVar[bool] = False
    """Whether its scores are z-scores as they stand, for contrasts of any number of rows."""
    shapes_filter: ClassVar[bool] = False
    """Whether it adapts its spatial filter, and so needs some smoothing."""
    allows_delay: ClassVar[bool] = False
    """Whether it tests the response's derivative as a second row."""

    def __init__(self, backend: Backend, problem: Problem) -> None:
        self.backend, self.problem = backend, problem
        self.kernels, self.xp = backend.courses(), backend.device.xp
        self.tested = self.put(padded(problem.tested))
        self._band = self.put(problem.hypothesis.band(len(problem.colouring) - 1, problem.rows))
        self._scale = NoiseScale(
            backend, problem.voxels.grid, problem.mask_indices, problem.fwhm_mm
        )
        self.prepare()

    def __call__(self, courses: DeviceArray) -> DeviceArray:
        strengths, ratio = self.measure(courses)
        dof = self.problem.hypothesis.dof
        return self._scale.z_scores(strengths, ratio, self.problem.rows, dof)

    @abstractmethod
    def prepare(self) -> None:
        """Make what is the same in every permutation."""

    @abstractmethod
    def measure(self, courses: DeviceArray) -> tuple[DeviceArray, DeviceArray]:
        """Return explained over unexplained sums of squares, and the noise's `memory`."""

    def put(self, array: ArrayLike) -> DeviceArray:
        return self.backend.device.put(array, np.float32)

    def fit(self, courses: DeviceArray) -> DeviceArray:
        """See `rtfmri.compute.courses.CourseKernels.fit`."""
        return self.kernels.fit(courses, self.tested, self._band)

    def memory(self, fit: DeviceArray) -> DeviceArray:
        """See `rtfmri.processing.glm.noise.NoiseScale.ratio`."""
        return self._scale.ratio(fit[-2:], self.problem.hypothesis.dof)

    def strengths(self, effects: DeviceArray, fit: DeviceArray) -> DeviceArray:
        return effects * self.xp.abs(effects) / (fit[-2] + TINY)

    def gaussian(self, fwhm_mm: float) -> Callable[[DeviceArray], DeviceArray]:
        tables = self.problem.voxels.gaussian_passes(fwhm_mm)
        passes = [tuple(map(self.backend.upload, each)) for each in tables]

        def smooth(courses: DeviceArray) -> DeviceArray:
            for neighbours, weights in passes:
                courses = self.kernels.mix(courses, neighbours, weights)
            return courses

        return smooth

"""The base class of the detectors, with the steps that they share."""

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
    """Scores the activity of each voxel, in the data or in one permutation of them.

    Calling it turns unsmoothed time courses, free of nuisance and laid out as in
    `rtfmri.compute.courses`, into (v,) scores on the device. One object serves one thread.

    Parameters
    ----------
    backend
        Where to compute.
    problem
        The voxels, the hypothesis and the width of the smoothing.

    Attributes
    ----------
    kernels, xp
        The back end's operations on time courses, and its array module.
    tested
        The tested regressors, as time courses on the device.
    """

    parametric: ClassVar[bool] = False
    """Whether its scores are z-scores as they stand, for contrasts of any number of rows."""
    shapes_filter: ClassVar[bool] = False
    """Whether it adapts its spatial filter, and so needs some smoothing."""
    allows_delay: ClassVar[bool] = False
    """Whether it tests the response's derivative as a second row."""

    def __init__(self, backend: Backend, problem: Problem) -> None:
        self.backend = backend
        self.problem = problem
        self.kernels = backend.courses()
        self.xp = backend.device.xp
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
        """Return two (v,) arrays, from which each voxel's score is made.

        The first is its signed ratio of explained to unexplained sums of squares, as `strengths`
        gives it. The second is the correction for its autocorrelation, as `memory` gives it.
        """

    def put(self, array: ArrayLike) -> DeviceArray:
        """Return a float32 copy on the device."""
        return self.backend.device.put(array, np.float32)

    def fit(self, courses: DeviceArray) -> DeviceArray:
        """Fit the tested regressors, as `rtfmri.compute.courses.CourseKernels.fit` describes."""
        return self.kernels.fit(courses, self.tested, self._band)

    def memory(self, fit: DeviceArray) -> DeviceArray:
        """Return how much the autocorrelation that is left in a `fit` widens its effects.

        `rtfmri.processing.glm.noise.NoiseScale.ratio` has the details.
        """
        return self._scale.ratio(fit[-2:], self.problem.hypothesis.dof)

    def strengths(self, effects: DeviceArray, fit: DeviceArray) -> DeviceArray:
        """Return explained over unexplained sums of squares, with the sign of the effects."""
        return effects * self.xp.abs(effects) / (fit[-2] + TINY)

    def gaussian(self, fwhm_mm: float) -> Callable[[DeviceArray], DeviceArray]:
        """Return a function that smooths time courses in space, within the mask."""
        tables = self.problem.voxels.gaussian_passes(fwhm_mm)
        upload = self.backend.upload
        passes = [(upload(neighbours), upload(weights)) for neighbours, weights in tables]

        def smooth(courses: DeviceArray) -> DeviceArray:
            for neighbours, weights in passes:
                courses = self.kernels.mix(courses, neighbours, weights)
            return courses

        return smooth

"""Bilateral filtering (Rydell 2007, chapter 6): averaging with neighbours that are alike."""

import numpy as np

from rtfmri.compute.interface import DeviceArray
from rtfmri.offline.permutation.detectors.base import Detector
from rtfmri.processing.glm.noise import TINY

SIGNAL_SIGMA = 2.0
"""The tolerated difference of two correlations with the model, in standard errors of one."""


class BilateralDetector(Detector):
    """Weighs a neighbour by its distance, and by how alike its activity and its anatomy are."""

    shapes_filter = True

    def prepare(self) -> None:
        problem = self.problem
        offsets = problem.voxels.ball(problem.fwhm_mm)
        places = offsets * problem.voxels.in_sigmas(problem.fwhm_mm)
        table, present = problem.voxels.neighbours(offsets)
        weights = present * np.exp(-(places**2).sum(axis=1) / 2).astype(np.float32)
        if problem.anatomy is not None:
            weights *= np.exp(-((problem.anatomy[table] - problem.anatomy[:, None]) ** 2) / 2)
        self._neighbours = self.backend.upload(table)
        self._weights = self.backend.upload(weights)
        self._gain = (problem.hypothesis.dof / 2) ** 0.5 / SIGNAL_SIGMA

    def measure(self, courses: DeviceArray) -> tuple[DeviceArray, DeviceArray]:
        xp = self.xp
        squares, effects = self.kernels.products([courses], self.tested)
        signal = self._gain * effects[0, 0] / xp.sqrt(squares[0, 0] + TINY)
        # In place, since these arrays hold every neighbour of every voxel.
        apart = xp.take(signal, self._neighbours)
        apart -= signal[:, None]
        apart *= -apart
        weights = xp.exp(apart)
        weights *= self._weights
        fit = self.fit(self.kernels.mix(courses, self._neighbours, weights))
        return self.strengths(fit[0], fit), self.memory(fit)

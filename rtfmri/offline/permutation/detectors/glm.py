"""The detectors that smooth with a Gaussian."""

from rtfmri.compute.interface import DeviceArray
from rtfmri.offline.permutation.detectors.base import Detector
from rtfmri.processing.glm.noise import TINY
from rtfmri.processing.glm.robust import RobustFit


class GlmDetector(Detector):
    """The general linear model: a t-test, or an F-test for a contrast of several rows."""

    parametric = True

    def prepare(self) -> None:
        self._smooth = self.gaussian(self.problem.fwhm_mm)

    def measure(self, courses: DeviceArray) -> tuple[DeviceArray, DeviceArray]:
        fit = self.fit(self._smooth(courses))
        if self.problem.rows == 1:
            return self.strengths(fit[0], fit), self.memory(fit)
        return (fit[:-2] * fit[:-2]).sum(axis=0) / (fit[-2] + TINY), self.memory(fit)


class RobustDetector(Detector):
    """A fit that gives little weight to outlying volumes."""

    def prepare(self) -> None:
        self._smooth = self.gaussian(self.problem.fwhm_mm)
        self._robust = RobustFit(self.backend, self.problem.tested[0], self.tested.shape[1])

    def measure(self, courses: DeviceArray) -> tuple[DeviceArray, DeviceArray]:
        effects, residuals = self._robust(self._smooth(courses))
        fit = self.fit(residuals)
        return self.strengths(effects, fit), self.memory(fit)

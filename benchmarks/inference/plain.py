"""One permutation of the GLM in plain NumPy and SciPy, on whole 4D arrays."""

import numpy as np
from scipy import ndimage, special

from rtfmri.core.image import Floats, Indices
from rtfmri.offline.permutation.problem import Problem
from rtfmri.offline.permutation.voxels import SMOOTHING_REACH
from rtfmri.processing.glm.noise import neighbourhood_taps
from rtfmri.processing.preprocess.smoothing import FWHM_PER_SIGMA


class Plain:
    """Images are (time, k, j, i). If `trimmed`, they are float32 and cut to the brain's box."""

    def __init__(self, problem: Problem, trimmed: bool = False) -> None:
        self.problem, grid = problem, problem.voxels.grid
        mask = np.zeros(grid.shape[::-1], bool)
        mask.ravel()[problem.mask_indices] = True
        box = ndimage.find_objects(mask.astype(int))[0]
        self.mask, self._in_box = mask[box] if trimmed else mask, mask[box]
        self._type = np.float32 if trimmed else np.float64
        self._band = problem.hypothesis.band(len(problem.colouring) - 1, problem.rows)
        self._pooling = neighbourhood_taps(grid, problem.mask_indices, problem.fwhm_mm)[::-1]
        self._coverage = self._pooled(np.ones(len(problem.mask_indices)))

    def largest(self, order: Indices) -> float:
        return float(self.glm(self.surrogate(order)).max())

    def surrogate(self, order: Indices) -> Floats:
        """Return (n, v) noise, with the nuisance taken out."""
        values, colouring = (
            self.problem.innovations[order].astype(self._type),
            self.problem.colouring,
        )
        for t in range(len(values)):
            model = colouring[min(t, len(colouring) - 1)]
            values[t] *= model[0]
            for lag in range(1, min(t + 1, len(model))):
                values[t] += model[lag] * values[t - lag]
        nuisance = self.problem.nuisance.astype(self._type)
        return values - nuisance.T @ (nuisance @ values)

    def smoothed(self, values: Floats, fwhm_mm: float) -> Floats:
        images = np.zeros((len(values), *self.mask.shape), values.dtype)
        images[:, self.mask] = values
        for axis in self.problem.voxels.axes[::-1] if fwhm_mm else ():
            sigma = fwhm_mm / FWHM_PER_SIGMA / self.problem.voxels.grid.voxel_mm[axis]
            options = {"mode": "constant", "truncate": SMOOTHING_REACH}
            images = ndimage.gaussian_filter1d(images, sigma, 3 - axis, **options) * self.mask
        return images[:, self.mask]

    def glm(self, values: Floats) -> Floats:
        tested = self.problem.tested.astype(values.dtype)
        values = self.smoothed(values, self.problem.fwhm_mm)
        effects = tested @ values
        residuals = values - tested.T @ effects
        variance = (residuals**2).sum(axis=0) / self.problem.hypothesis.dof
        return self.z_of(effects[0] / np.sqrt(variance), residuals)

    def z_of(self, t: Floats, residuals: Floats) -> Floats:
        t = t / np.sqrt(np.maximum(self.memory(residuals), 0.1))
        return -np.sign(t) * special.ndtri(special.stdtr(self.problem.hypothesis.dof, -np.abs(t)))

    def memory(self, residuals: Floats) -> Floats:
        n, dof = len(residuals), self.problem.hypothesis.dof
        lagged = [(residuals[k:] * residuals[: n - k]).sum(axis=0) for k in range(len(self._band))]
        return self._pooled(dof * (self._band @ lagged) / lagged[0]) / self._coverage

    def _pooled(self, values: Floats) -> Floats:
        image = np.zeros(self._in_box.shape)
        image[self._in_box] = values
        for axis, half in enumerate(self._pooling):
            image = ndimage.correlate1d(image, np.concatenate([half[:0:-1], half]), axis)
        return image[self._in_box]

"""Turning a fit that took the noise to be white into z-scores that allow for its memory."""

from rtfmri.compute.interface import Backend, DeviceArray
from rtfmri.core.image import Grid, Indices
from rtfmri.processing.glm.local_mean import LocalMean, neighbourhood_taps
from rtfmri.processing.glm.zscores import z_table

TINY = 1e-20
"""Keeps a voxel without any noise from dividing by zero."""
_LEAST_RATIO = 0.1


class NoiseScale:
    """Each voxel has a variance of its own. How far memory changes it is pooled over neighbours."""

    def __init__(self, backend: Backend, grid: Grid, flat: Indices, fwhm_mm: float) -> None:
        self._backend = backend
        self._average = LocalMean(backend, grid, flat, neighbourhood_taps(grid, flat, fwhm_mm))

    def ratio(self, sums: DeviceArray, dof: int) -> DeviceArray:
        """Return how many times an effect's variance is that in white noise.

        `sums` is (2, v): the residuals' squares, and their products weighted by `Hypothesis.band`.
        """
        return self._average((dof * sums[1] + TINY) / (sums[0] + TINY))

    def z_scores(
        self, strengths: DeviceArray, ratio: DeviceArray, rows: int, dof: int
    ) -> DeviceArray:
        """Take (v,) explained over unexplained sums of squares, signed if there is one row."""
        scaled = strengths / self._backend.device.xp.maximum(ratio, _LEAST_RATIO)
        return self._backend.z_scores(scaled, z_table(rows, dof))

"""Activity and seed connectivity in the newest volumes, found with no design.

They only light up the audience's page, and are no part of any result.
"""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import ndimage

from rtfmri.core.image import Array3D, Floats, Mask, as_image
from rtfmri.core.messages import Message
from rtfmri.processing.feedback.denoising import SD_PER_MEDIAN
from rtfmri.processing.preprocess.smoothing import FWHM_PER_SIGMA

_MOST_VOLUMES = 60
_FEWEST_VOLUMES = 10
_NEWEST_VOLUMES = 3
"""A rise is the mean of so many volumes."""
_FWHM_MM = 8.0
_RISE_FWHM_MM = 12.0


class RecentActivity:
    """Keeps the brain's smoothed time series over the newest volumes, and makes maps from them.

    Call `update` first, and ask for a map only if that returns true.

    Parameters
    ----------
    mask
        The brain, on the grid of the volumes and the maps.
    voxel_mm
        The (3,) size of a voxel.
    """

    def __init__(self, mask: Mask, voxel_mm: Floats) -> None:
        self._mask = mask
        self._voxel_mm = voxel_mm
        self._smoothed: dict[int, Array3D] = {}
        """The values within the mask, by volume index."""
        self._normalised = np.zeros((0, 0), np.float32)
        """(volumes, voxels), detrended and of unit length, so that products are correlations."""

    def update(self, volumes: Sequence[Message], read: Callable[[Message], Array3D]) -> bool:
        """Take in the last of a run's usable volumes, and return whether there are enough.

        `volumes` are their ``volume`` messages, and `read` returns the realigned image of one.
        """
        if len(volumes) < _FEWEST_VOLUMES:
            return False
        if volumes[-1]["index"] in self._smoothed:
            return True
        sigma = _FWHM_MM / FWHM_PER_SIGMA / self._voxel_mm
        smoothed = {}
        for volume in volumes[-_MOST_VOLUMES:]:
            index = volume["index"]
            if index in self._smoothed:
                smoothed[index] = self._smoothed[index]
            else:
                smoothed[index] = ndimage.gaussian_filter(read(volume), sigma)[self._mask]
        self._smoothed = smoothed
        series = np.array(list(smoothed.values()))
        series -= series.mean(axis=0)
        trends = np.linalg.qr(np.vander(list(smoothed), 2))[0].astype(np.float32)
        series -= trends @ (trends.T @ series)
        self._normalised = series / np.maximum(np.linalg.norm(series, axis=0), 1e-6)
        return True

    def connectivity(self, voxel: Sequence[int]) -> list[Array3D]:
        """Return maps of positive and of negative correlation with the brain voxel nearest `voxel`.

        Each runs from 0, at what chance would give, to 1 at a correlation of 0.9.
        """
        offsets_mm = (np.argwhere(self._mask) - voxel) * self._voxel_mm
        seed = np.square(offsets_mm).sum(axis=1).argmin()
        r = self._unmask(self._normalised[:, seed] @ self._normalised)
        chance = min(2.8 / np.sqrt(len(self._normalised)), 0.8)
        return [np.clip((sign * r - chance) / (0.9 - chance), 0, 1) for sign in (1, -1)]

    def rise(self) -> Array3D:
        """Return how far each voxel now lies above its mean, as a robust z-score among voxels."""
        series = np.array(list(self._smoothed.values()))
        series /= np.maximum(series.mean(axis=0), 1e-6)
        series -= series.mean(axis=1, keepdims=True)
        noise = np.abs(np.diff(series, axis=0)).mean(axis=0)
        rise = self._unmask(series[-_NEWEST_VOLUMES:].mean(axis=0) / np.maximum(noise, 1e-6))
        rise = ndimage.gaussian_filter(rise, _RISE_FWHM_MM / FWHM_PER_SIGMA / self._voxel_mm)
        return rise / max(SD_PER_MEDIAN * float(np.median(np.abs(rise[self._mask]))), 1e-6)

    def _unmask(self, values: Array3D) -> Array3D:
        image = np.zeros(self._mask.shape, np.float32)
        image[self._mask] = values
        return as_image(image)

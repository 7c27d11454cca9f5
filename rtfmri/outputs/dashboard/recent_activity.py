"""What the newest volumes show by themselves, with no design. It is for the audience alone."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import ndimage

from rtfmri.core.image import Array3D, Floats, Mask, as_image
from rtfmri.core.messages import Message
from rtfmri.processing.feedback.denoising import SD_PER_MEDIAN
from rtfmri.processing.preprocess.smoothing import FWHM_PER_SIGMA

_MOST_VOLUMES, _FEWEST_VOLUMES, _NEWEST_VOLUMES = 60, 10, 3
_FWHM_MM, _RISE_FWHM_MM = 8.0, 12.0


class RecentActivity:
    """Smoothed courses of the brain's voxels. Call `update` first."""

    def __init__(self, mask: Mask, voxel_mm: Floats) -> None:
        self._mask, self._voxel_mm = mask, voxel_mm
        self._smoothed: dict[int, Array3D] = {}
        self._units = np.zeros((0, 0), np.float32)

    def update(self, volumes: Sequence[Message], read: Callable[[Message], Array3D]) -> bool:
        """Take in the last of a run's usable volumes, and return whether there are enough."""
        if len(volumes) < _FEWEST_VOLUMES:
            return False
        if volumes[-1]["index"] not in self._smoothed:
            sigma, known = _FWHM_MM / FWHM_PER_SIGMA / self._voxel_mm, self._smoothed
            self._smoothed = {
                each["index"]: known[each["index"]]
                if each["index"] in known
                else ndimage.gaussian_filter(read(each), sigma)[self._mask]
                for each in volumes[-_MOST_VOLUMES:]
            }
            courses = np.array(list(self._smoothed.values()))
            courses -= courses.mean(axis=0)
            trends = np.linalg.qr(np.vander(list(self._smoothed), 2))[0].astype(np.float32)
            courses -= trends @ (trends.T @ courses)
            self._units = courses / np.maximum(np.linalg.norm(courses, axis=0), 1e-6)
        return True

    def connectivity(self, voxel: Sequence[int]) -> list[Array3D]:
        """Return positive and negative correlation with a seed, from chance up, as 0 to 1."""
        seed = np.square((np.argwhere(self._mask) - voxel) * self._voxel_mm).sum(axis=1).argmin()
        r = self._placed(self._units[:, seed] @ self._units)
        chance = min(2.8 / np.sqrt(len(self._units)), 0.8)
        return [np.clip((sign * r - chance) / (0.9 - chance), 0, 1) for sign in (1, -1)]

    def rise(self) -> Array3D:
        """Return how far each place now lies above its mean, as a robust z-score among places."""
        courses = np.array(list(self._smoothed.values()))
        courses /= np.maximum(courses.mean(axis=0), 1e-6)
        courses -= courses.mean(axis=1, keepdims=True)
        noise = np.abs(np.diff(courses, axis=0)).mean(axis=0)
        rise = self._placed(courses[-_NEWEST_VOLUMES:].mean(axis=0) / np.maximum(noise, 1e-6))
        rise = ndimage.gaussian_filter(rise, _RISE_FWHM_MM / FWHM_PER_SIGMA / self._voxel_mm)
        return rise / max(SD_PER_MEDIAN * float(np.median(np.abs(rise[self._mask]))), 1e-6)

    def _placed(self, values: Array3D) -> Array3D:
        image = np.zeros(self._mask.shape, np.float32)
        image[self._mask] = values
        return as_image(image)

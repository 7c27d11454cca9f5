"""The mean signal of each ROI in a volume."""

from collections.abc import Sequence

import numpy as np

from rtfmri.compute.interface import Backend, DeviceArray
from rtfmri.core.image import Floats, Indices
from rtfmri.processing.feedback.roi_placement import PlacedRoi


class RoiMeans:
    """Weighted means of r ROIs. Only their voxels leave the device."""

    def __init__(self, backend: Backend, rois: Sequence[PlacedRoi]) -> None:
        self._backend = backend
        self._count = len(rois)
        flat: Indices = np.concatenate([np.zeros(0, np.intp), *(roi.flat for roi in rois)])
        self._flat = backend.upload(flat) if rois else None
        self._owners = np.repeat(np.arange(len(rois)), [len(roi.flat) for roi in rois])
        shares = (roi.weights / roi.weights.sum(dtype=float) for roi in rois)
        self._shares = np.concatenate([np.zeros(0), *shares])
        self._lateness = np.zeros(len(flat))
        self._previous: tuple[int, Floats] | None = None

    def voxels(self, image: DeviceArray) -> Floats:
        """Return the values of all the ROIs' voxels, one ROI after another."""
        if self._flat is None:
            return np.zeros(0)
        return self._backend.download(self._backend.take(image, self._flat)).astype(float)

    def correct_timing(self, lateness_trs: Floats) -> None:
        """Take each voxel as it was so many TRs before it was sampled, from now on."""
        self._lateness = lateness_trs

    def of(self, index: int, image: DeviceArray) -> tuple[Floats, Floats]:
        """Return the (r,) means as sampled, and as corrected for slice timing.

        The correction interpolates towards the volume before. After a gap there is none.
        """
        values = timed = self.voxels(image)
        if self._previous is not None and self._previous[0] == index - 1:
            timed = values + self._lateness * (self._previous[1] - values)
        self._previous = index, values
        return self._means(values), self._means(timed)

    def _means(self, values: Floats) -> Floats:
        return np.bincount(self._owners, self._shares * values, self._count).astype(float)

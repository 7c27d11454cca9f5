"""What an image's values are: a mask, labels, probabilities, scores or intensities.

No header says. So each setting keeps to one plain rule, and the look of the values serves only to
say when that rule may not be what was meant.
"""

import math
from dataclasses import dataclass
from enum import Enum
from functools import cached_property

import numpy as np

from rtfmri.core.image import Array3D, SpatialImage, as_image

_ROUNDING = 1e-3
"""Whole numbers that went through floating point come back this inexact."""
_NEARLY_WHOLE = 0.25
"""Interpolation gives values up to halfway between two labels, and a map has every fraction."""
_SAMPLE_VOXELS = 2**21
_FLAT_SHARE = 0.6
"""Most neighbours in an atlas have the same label. In a map or a scan, few have the same value."""
_LARGEST_ROI_ML = 300.0
"""A lobe on both sides. More than this is a tissue or a head."""
_HIGHEST_SCORE = 50.0
"""Beyond any z or t that a large part of a brain can have."""


class ImageKind(Enum):
    """What an image looks like. The values are for warnings."""

    BINARY = "a mask"
    ATLAS = "an atlas"
    PROBABILITIES = "a probability map"
    SCORES = "a statistical map"
    INTENSITIES = "an intensity image"
    WEIGHTS = "a map of weights"


@dataclass(frozen=True, eq=False)
class ImageValues:
    """The values of an image that is used as a mask, map or reference.

    Attributes
    ----------
    image : SpatialImage
        Some of its voxels are above zero.
    step : float
        How far apart the file's values lie, if they are integers with a scale factor. Else 0.
    """

    image: SpatialImage
    step: float = 0.0

    @cached_property
    def data(self) -> Array3D:
        """The values, with zero for a background that the scale factor has made inexact."""
        data = self.image.data
        half_step = 0.501 * self.step
        if not 0 < half_step < data.max():
            return data
        return as_image(np.where(np.abs(data) <= half_step, 0, data))

    @cached_property
    def levels(self) -> Array3D:
        """The different values above zero, in rising order."""
        return self._distinct[self._distinct > 0]

    @cached_property
    def labels(self) -> list[int]:
        """The different whole numbers that the values round to, other than zero."""
        return [int(label) for label in np.unique(self._distinct.round()) if label]

    @cached_property
    def is_whole(self) -> bool:
        """Whether the values are whole numbers, or were before a scale factor blurred them."""
        if not self.levels[-1].round() > 0:
            return False
        if self._deviation <= _ROUNDING + (self.step / 2 if self.step < 1 else 0):
            return True
        # Saved again as floats, the file has lost its factor, but each label has kept one value.
        one_value_each = len(self._distinct) == len(self.labels) > 2
        return one_value_each and self._deviation < _NEARLY_WHOLE

    @property
    def can_be_labels(self) -> bool:
        """Whether each value plainly belongs to one whole number."""
        return self.is_whole or (self._deviation < _NEARLY_WHOLE and bool(self.labels))

    @cached_property
    def kind(self) -> ImageKind:
        lowest, highest = float(self._distinct[0]), float(self.levels[-1])
        positive_labels = [label for label in self.labels if label > 0]
        if len(positive_labels if self.is_whole else self.levels) == 1:
            return ImageKind.BINARY
        if self._is_atlas():
            return ImageKind.ATLAS
        is_bright = self._ml_above(_HIGHEST_SCORE) > _LARGEST_ROI_ML
        # Splines undershoot a mask's or a head's edge, but by less than a quarter.
        if lowest < -highest / 4 or (lowest < -1 and highest < _HIGHEST_SCORE):
            return ImageKind.SCORES
        if highest <= 1.25:
            return ImageKind.PROBABILITIES
        if self.is_whole and highest <= 255 and (self._saturates() or not is_bright):
            return ImageKind.PROBABILITIES
        if is_bright or np.median(self.levels) > 255:
            return ImageKind.INTENSITIES
        return ImageKind.WEIGHTS

    @property
    def is_larger_than_an_roi(self) -> bool:
        return self._ml_above(0) > _LARGEST_ROI_ML

    @property
    def seems_inverted(self) -> bool:
        """Whether a mask leaves out a part of its image, and holds the air in all its corners."""
        inside = self.data > 0
        corners = inside[np.ix_([0, -1], [0, -1], [0, -1])]
        # Even a brain that touches all sides of its image leaves over a third of it empty.
        is_most = 1 / 3 < inside.mean() < 1
        return bool(corners.all() and is_most) and self.is_larger_than_an_roi

    @property
    def could_be_a_scan(self) -> bool:
        """False for what is plainly no picture of a head. A scan may be scaled to any range."""
        if self.kind in (ImageKind.PROBABILITIES, ImageKind.WEIGHTS):
            # A head fills a good part of its image, and a region or a cluster does not.
            is_large = np.mean(self.data > 0.05 * self.levels[-1]) > 0.05
            return bool(is_large) and not self._saturates()
        return self.kind is ImageKind.INTENSITIES

    @cached_property
    def _distinct(self) -> Array3D:
        by_slice = [np.unique(each[each != 0]) for each in self.data.T]
        return np.unique(np.concatenate(by_slice))

    @cached_property
    def _sample(self) -> Array3D:
        """Evenly spaced (k, j, i) slices: enough to judge by, however fine the image is."""
        filled = np.flatnonzero(self.data.max(axis=(0, 1)) > 0)
        stride = math.ceil(len(filled) * self.data[..., 0].size / _SAMPLE_VOXELS)
        return self.data.T[filled[min(stride, len(filled)) // 2 :: stride]]

    @cached_property
    def _deviation(self) -> float:
        return float(np.abs(self._distinct - self._distinct.round()).max())

    def _ml_above(self, level: float) -> float:
        return np.count_nonzero(self.data > level) * self.image.grid.voxel_ml

    def _saturates(self) -> bool:
        """Tell whether much of the image is near its highest value, as no scan is."""
        near_top = np.count_nonzero(self.data > 0.9 * self.levels[-1])
        return bool(near_top > 0.1 * np.count_nonzero(self.data > 0))

    def _is_atlas(self) -> bool:
        """Tell whether the image is made of flat regions of several whole numbers."""
        data = self._sample.round() if self.is_whole else self._sample
        pairs, flat = 0, []
        for axis in (1, 2):
            one, next_one = data.swapaxes(0, axis)[:-1], data.swapaxes(0, axis)[1:]
            both = (one > 0) & (next_one > 0)
            pairs += int(both.sum())
            flat.append(one[both & (one == next_one)])
        values = np.concatenate(flat)
        labels, counts = np.unique(values[values == values.round()], return_counts=True)
        if not self.is_whole:  # Interpolation has left only the regions' insides whole.
            return len(labels) > 1 and counts.sum() - counts.max() > 0.05 * pairs
        # A probability map's tail of ones is flat too, as is its core.
        return counts.sum() >= _FLAT_SHARE * pairs

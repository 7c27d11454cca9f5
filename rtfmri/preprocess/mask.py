"""The brain in one EPI volume.

nilearn's `compute_epi_mask` expects a mean image, and erodes a thin slab or a single slice away.
"""

import numpy as np
from scipy import ndimage

from rtfmri.volume import Image, Mask

_IN_PLANE = ndimage.generate_binary_structure(2, 1)[:, :, None]


def brain_mask(image: Image) -> Mask:
    """Keep what is bright, cut off the scalp, and fill the holes in each slice."""
    bright = image > _threshold(image)
    core = ndimage.binary_erosion(bright, _IN_PLANE, border_value=1)
    labels, count = ndimage.label(core)
    if count == 0:
        return bright
    sizes = np.bincount(labels.ravel())
    sizes[0] = 0
    # In a thin slab, the hemispheres or lobes need not touch.
    large = (sizes > sizes.max() / 5)[labels]
    return ndimage.binary_fill_holes(ndimage.binary_dilation(large, _IN_PLANE), _IN_PLANE)


def _threshold(image: Image) -> float:
    """Find the level that is two fifths of the median of what lies above it."""
    values = np.sort(image[image > 0])
    if len(values) == 0:
        return 0.0
    level = min(float(values.mean()), float(values[-1]))
    for _ in range(20):
        above = values[np.searchsorted(values, level) :]
        level = 0.4 * float(above[len(above) // 2])
    return level

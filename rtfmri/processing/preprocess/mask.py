"""The brain mask: found in one EPI volume, or given and checked against the scan.

nilearn's `compute_epi_mask` expects a mean image, and erodes a thin slab or a single slice away.
A run's first volume waits for the mask, so it is made in memory order: (k, j, i).
"""

from functools import lru_cache

import numpy as np
from scipy import ndimage

from rtfmri.core.errors import UserError
from rtfmri.core.image import Array3D, Mask, SpatialImage
from rtfmri.processing.preprocess.reslicing import mask_on

_IN_PLANE = np.pad(ndimage.generate_binary_structure(2, 1)[None], [(1, 1), (0, 0), (0, 0)])
_MIN_OVERLAP = 0.25


def brain_mask(image: Array3D) -> Mask:
    """Return the brain in an EPI volume, as a mask of the same shape.

    It keeps what is bright, cuts off the scalp by an opening, and fills the holes in each slice.
    """
    bright = _threshold(image) < image.T
    eroded = ~_dilated(~bright)
    labels, count = ndimage.label(eroded)
    if count == 0:
        return bright.T
    sizes = np.bincount(labels.ravel())
    sizes[0] = 0  # Label 0 is the background.
    # In a thin slab, the hemispheres or lobes need not touch.
    large = (sizes > sizes.max() / 5).take(labels)
    return _holes_filled(_dilated(large)).T


@lru_cache(maxsize=1)
def brain_of(reference: SpatialImage) -> Mask:
    """Return a reference's `brain_mask`. The latest is cached, so do not change the result."""
    return brain_mask(reference.data)


def _dilated(mask: Mask) -> Mask:
    """Add each voxel's four neighbours in its slice."""
    grown = mask.copy()
    for axis in (1, 2):
        source, target = mask.swapaxes(0, axis), grown.swapaxes(0, axis)
        target[1:] |= source[:-1]
        target[:-1] |= source[1:]
    return grown


def _holes_filled(mask: Mask) -> Mask:
    """Add the gaps that do not reach the rim of their slice."""
    gaps, count = ndimage.label(~mask, _IN_PLANE)
    kept = np.ones(count + 1, bool)
    kept[gaps[:, [0, -1]]] = False
    kept[gaps[:, :, [0, -1]]] = False
    kept[0] = True  # Label 0 is the mask itself.
    return kept.take(gaps)


def _threshold(image: Array3D) -> float:
    """Find the level that is two fifths of the median of what lies above it."""
    values = np.sort(image.ravel("K"))
    first_positive = np.searchsorted(values, np.float32(0), "right")
    values = values[first_positive:]
    if len(values) == 0:
        return 0.0
    level = min(values.mean(), values[-1])
    for _ in range(20):
        above = values[np.searchsorted(values, level) :]
        level = 0.4 * above[len(above) // 2]
    return float(level)


class MaskMismatch(UserError):
    """A given mask barely overlaps the scan."""


def fitted_mask(mask: SpatialImage, scan: SpatialImage, what: str) -> Mask:
    """Resample a given mask to a scan's grid, or raise `MaskMismatch` if they barely overlap.

    Either may be much the smaller: a region within the slab, or a thin slab within a whole brain.
    `what` names the scan in the error.
    """
    inside = mask_on(mask, scan.grid)
    brain = brain_of(scan)
    inside_ml = np.count_nonzero(inside) * scan.grid.voxel_ml
    mask_ml = np.count_nonzero(mask.data > 0) * mask.grid.voxel_ml
    share_of_brain = np.count_nonzero(inside & brain) / (np.count_nonzero(brain) or 1)
    overlap = max(inside_ml / mask_ml, share_of_brain)
    if overlap < _MIN_OVERLAP:
        raise MaskMismatch(
            f"The mask barely overlaps {what} ({overlap:.0%}). It must be in the same world "
            "coordinates: check its affine, and that it was made for this person and slab."
        )
    return inside

"""The brain mask: found in one EPI volume, or given and checked against the scan.

nilearn's `compute_epi_mask` expects a mean image, and erodes a thin slab or a single slice away.
A run's first volume waits for the mask, so it is made in memory order: (k, j, i).
"""

from functools import lru_cache

import numpy as np
from scipy import ndimage

from rtfmri.core.errors import UserError
from rtfmri.core.image import Array3D, Mask, SpatialImage
from rtfmri.processing.preprocess.regrid import mask_on

_IN_PLANE = np.pad(ndimage.generate_binary_structure(2, 1)[None], [(1, 1), (0, 0), (0, 0)])
_LEAST_OVERLAP = 0.25


def brain_mask(image: Array3D) -> Mask:
    """Keep what is bright, cut off the scalp, and fill the holes in each slice."""
    bright = _threshold(image) < image.T
    labels, count = ndimage.label(~_grown(~bright))
    if count == 0:
        return bright.T
    sizes = np.bincount(labels.ravel())
    sizes[0] = 0
    # In a thin slab, the hemispheres or lobes need not touch.
    large = (sizes > sizes.max() / 5).take(labels)
    return _filled(_grown(large)).T


@lru_cache(maxsize=1)
def brain_of(reference: SpatialImage) -> Mask:
    """As `brain_mask`, and kept for the latest reference. Do not change the result."""
    return brain_mask(reference.data)


def _grown(mask: Mask) -> Mask:
    """Add each voxel's four neighbours in its slice."""
    grown = mask.copy()
    for axis in (1, 2):
        source, target = mask.swapaxes(0, axis), grown.swapaxes(0, axis)
        target[1:] |= source[:-1]
        target[:-1] |= source[1:]
    return grown


def _filled(mask: Mask) -> Mask:
    """Add the gaps that do not reach the rim of their slice."""
    gaps, count = ndimage.label(~mask, _IN_PLANE)
    kept = np.ones(count + 1, bool)
    kept[gaps[:, [0, -1]]] = kept[gaps[:, :, [0, -1]]] = False
    kept[0] = True
    return kept.take(gaps)


def _threshold(image: Array3D) -> float:
    """Find the level that is two fifths of the median of what lies above it."""
    values = np.sort(image.ravel("K"))
    values = values[np.searchsorted(values, np.float32(0), "right") :]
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
    """Return a mask on the grid of a scan, which is called `what` if the two barely overlap.

    Either may be much the smaller: a region within the slab, or a thin slab within a whole brain.
    """
    inside = mask_on(mask, scan.grid)
    brain = brain_of(scan)
    voxel, mask_voxel = scan.grid.voxel_ml, mask.grid.voxel_ml
    overlap = max(
        np.count_nonzero(inside) * voxel / (np.count_nonzero(mask.data > 0) * mask_voxel),
        np.count_nonzero(inside & brain) / (np.count_nonzero(brain) or 1),
    )
    if overlap < _LEAST_OVERLAP:
        raise MaskMismatch(
            f"The mask barely overlaps {what} ({overlap:.0%}). It must be in the same world "
            "coordinates: check its affine, and that it was made for this person and slab."
        )
    return inside

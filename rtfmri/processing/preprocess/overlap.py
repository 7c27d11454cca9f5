"""Whether a mask belongs with a scan, by where both lie in the world."""

import numpy as np

from rtfmri.core.errors import UserError
from rtfmri.core.image import Mask, Placed
from rtfmri.processing.preprocess.mask import brain_of
from rtfmri.processing.preprocess.regrid import mask_on

_LEAST_OVERLAP = 0.25


class MaskMismatch(UserError):
    """A given mask barely overlaps the scan."""


def fitted_mask(mask: Placed, scan: Placed, what: str) -> Mask:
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

"""A T1 image as the bilateral detector needs it."""

import numpy as np

from rtfmri.core.image import Array3D, SpatialImage
from rtfmri.offline.permutation.voxels import Voxels


def tissue_contrast(t1: SpatialImage, voxels: Voxels) -> Array3D:
    """Take a brain on the run's grid. Return (v,) intensities in halves of their quartiles' range.

    Grey and white matter then lie about two apart, whatever the sequence.
    """
    values = t1.data.ravel("F")[voxels.mask_indices]
    spread = np.ptp(np.percentile(values, [25, 75]))
    return (2 * values / (spread or 1)).astype(np.float32)

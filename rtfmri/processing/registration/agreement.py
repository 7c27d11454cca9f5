"""How well an aligned image agrees with an anatomy, whatever the two contrasts are."""

from collections.abc import Sequence

import numpy as np

from rtfmri.core.image import Array3D, Mask, SpatialImage, as_image
from rtfmri.processing.registration.sampling import local_mean

_FINE_MM, _COARSE_MM = 1.5, 5.0
_FEWEST_VOXELS = 300


def explained(image: SpatialImage, maps: Sequence[Array3D], where: Mask) -> float:
    """Return the multiple correlation of an image's fine detail with that of some maps.

    Any two brains have outlines that register well, so `where` should leave the outline out.
    """
    if np.count_nonzero(where) < _FEWEST_VOXELS:
        return 0.0
    weights = as_image(where)

    def blurs(data: Array3D) -> tuple[Array3D, ...]:
        placed = SpatialImage(data, image.grid)
        return tuple(local_mean(placed, weights, mm)[where] for mm in (_FINE_MM, _COARSE_MM))

    fine, coarse = blurs(image.data)
    detail = (fine - coarse) / (np.abs(fine) + np.abs(coarse) + 1e-20)  # Free of shading.
    design = np.array([np.subtract(*blurs(each)) for each in maps], float).T
    fitted = design @ np.linalg.lstsq(design, detail, rcond=1e-3)[0]
    return float(np.linalg.norm(fitted) / (np.linalg.norm(detail) + 1e-20))

"""Registration across contrasts, by the phase of the structure tensor's magnitude.

The magnitude is high at any edge or line, whichever side is the brighter (Eklund 2012, 5.6).
"""

import numpy as np

from rtfmri.compute.cpu.backend import CpuBackend
from rtfmri.core.image import Floats, SpatialImage, as_image
from rtfmri.processing.preprocess.motion import Resolution
from rtfmri.processing.preprocess.quadrature import quadrature_taps, responses
from rtfmri.processing.preprocess.regrid import as_closest_canonical
from rtfmri.processing.registration.sampling import blurred_to, resampled, shaped, stepped

_VOXEL_MM, _BLUR_MM = 2.5, 4.0
_REACH = 2
_FACTORS = (4, 2, 1)


class Structure:
    """A matrix takes a point of `fixed` to where it lies in `moving`."""

    def __init__(self, fixed: SpatialImage, moving: SpatialImage) -> None:
        backend, reference, source = CpuBackend(), _magnitude(fixed), _magnitude(moving)
        self._scales = [Resolution(backend, reference, source.grid, n, False) for n in _FACTORS]
        self._shrunk = [scale.shrink(source.data) for scale in self._scales]

    def fit(self, matrix: Floats) -> Floats:
        """Return where a rigid search from coarse to fine comes to."""
        for scale, image in zip(self._scales, self._shrunk, strict=True):
            estimate = scale.fit(image, matrix)
            matrix = estimate.matrix if estimate.agreement > 0 else matrix
        return matrix


def _magnitude(image: SpatialImage) -> SpatialImage:
    """Return the square root of the tensor's trace, in cubic voxels over the image's own slab."""
    own = as_closest_canonical(image).grid
    grid = stepped(own, _VOXEL_MM / own.voxel_mm)
    values = resampled(blurred_to(image, _BLUR_MM), grid).data
    padded, taps = as_image(np.pad(values, _REACH, "edge")), quadrature_taps(_REACH)
    trace = np.sum([np.abs(responses(padded, taps, axis)) ** 2 for axis in range(3)], axis=0)
    return shaped(
        np.sqrt(trace).reshape(padded.shape, order="F")[(slice(_REACH, -_REACH),) * 3], grid
    )

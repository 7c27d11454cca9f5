"""Filters that turn, in each voxel, to the direction of the activity (Rydell 2007, section 5.3)."""

from collections.abc import Sequence

import numpy as np

from rtfmri.compute.interface import DeviceArray
from rtfmri.core.image import Floats, Indices
from rtfmri.offline.permutation.detectors.base import Detector
from rtfmri.offline.permutation.detectors.restricted import restricted_cca
from rtfmri.offline.permutation.voxels import Voxels

OVERSAMPLING = 8
"""Sampled only at the voxels' centres, the filters would favour the grid's own directions."""
_SIXTH_POWER = np.array([10, 15, 15, 6, 6, 1, 1]) / 32
"""The harmonics of a cosine to the sixth power."""


class OrientedFilters:
    """Each filter is a small round centre, with none, some or all of the ring around it."""

    def __init__(self, detector: Detector, angles: Sequence[float]) -> None:
        self._detector, self._angles = detector, angles
        offsets, centre, rings = _kernels(detector.problem.voxels, detector.problem.fwhm_mm)
        table, present = detector.problem.voxels.neighbours(offsets)
        self._neighbours, self._present = detector.backend.upload(table), detector.put(present)
        self._fixed = [detector.put(present * kernel) for kernel in (centre, *rings[:3])]
        self._narrow = detector.put(_SIXTH_POWER[:, None] * rings)

    def __call__(self, courses: DeviceArray) -> list[DeviceArray]:
        """Return the courses after the small, the oriented and the large filter."""
        detector = self._detector
        xp, kernels = detector.xp, detector.kernels
        small, *rings = (kernels.mix(courses, self._neighbours, each) for each in self._fixed)
        # The paper's three oriented filters span the same space as these first three harmonics.
        found = restricted_cca(
            xp, *kernels.products(rings, detector.tested), self._angles, free=True
        )
        double = xp.arctan2(found.weights[2], found.weights[1])
        waves = [wave(n * double) for n in (1, 2, 3) for wave in (xp.cos, xp.sin)]
        narrow = self._narrow[0] + xp.stack(waves).T @ self._narrow[1:]
        oriented = kernels.mix(courses, self._neighbours, narrow * self._present)
        return [small, small + oriented, small + rings[0]]


def _kernels(voxels: Voxels, fwhm_mm: float) -> tuple[Indices, Floats, Floats]:
    """Return j offsets, the centre's weights and the (7, j) even harmonics of the ring."""
    offsets = voxels.ball(fwhm_mm)
    within = (np.indices((OVERSAMPLING, OVERSAMPLING)).reshape(2, 1, -1) + 0.5) / OVERSAMPLING - 0.5
    steps = voxels.in_sigmas(fwhm_mm)[voxels.axes, None, None]
    x, y = (offsets.T[voxels.axes, :, None] + within) * steps
    large, angle = np.exp(-(x * x + y * y) / 2), np.arctan2(y, x)
    small = large**4
    waves = [1, *(wave(n * angle) for n in (2, 4, 6) for wave in (np.cos, np.sin))]
    rings = np.array([((large - small) * wave).mean(axis=1) for wave in waves])
    return offsets, small.mean(axis=1), rings

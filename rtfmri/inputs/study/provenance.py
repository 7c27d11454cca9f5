"""Which reference an ROI, mask or map that rtfmri wrote lies on.

Such an image is in the right place only for runs that are realigned to that reference. Its NIfTI
``descrip`` field says so, and thus survives copying and renaming.
"""

import re
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from rtfmri.core.image import Floats, Grid, SpatialImage, transform

NO_REFERENCE = "rtfmri"
"""The stamp of an image that belongs to no reference."""
RUN_NAME = r"(?:run|alignment|analysis)-\d{3,}"
_NUMBER = r"(-?\d+\.\d+)"
_STAMP = re.compile(rf"rtfmri: on ({RUN_NAME}) at {_NUMBER} {_NUMBER} {_NUMBER}")
_SAME_VOLUME_MM = 2e-4
"""Twice the stamp's last digit. Noise alone moves the centre further than this."""
_SAME_PLACE_MM = 1.0
"""Under half a voxel, so that another volume or the mean of a still run will do as well."""


@dataclass(frozen=True, eq=False)
class Origin:
    """What is known of the reference that an image was made on."""

    ending: str | None
    """How its file's name ends. The rest is a label, which may name a person."""
    centre_mm: Floats | None = None
    """Its `centre_of_mass_mm`."""
    grid: Grid | None = None
    """Its grid, for want of the centre."""

    def is_volume(self, reference: SpatialImage) -> bool:
        """Tell whether this is known to be that very volume."""
        return self.centre_mm is not None and self._distance_mm(reference) < _SAME_VOLUME_MM

    def differs_from(self, reference: SpatialImage) -> bool:
        """Tell whether the head or the slab plainly lies elsewhere in another reference."""
        if self.centre_mm is not None:
            return self._distance_mm(reference) > _SAME_PLACE_MM
        if self.grid is None:
            return False
        # A run turns and resamples its reference about the middle of the slab.
        return bool(
            np.linalg.norm(_middle_mm(self.grid) - _middle_mm(reference.grid)) > _SAME_PLACE_MM
        )

    def _distance_mm(self, reference: SpatialImage) -> float:
        assert self.centre_mm is not None
        return float(np.linalg.norm(centre_of_mass_mm(reference) - self.centre_mm))


def stamp_of(name: str, reference: SpatialImage) -> str:
    """Return the ``descrip`` of images on the `reference` of a run, alignment or analysis."""
    run = re.search(rf"{RUN_NAME}$", name)
    centre = " ".join(f"{value:.4f}" for value in centre_of_mass_mm(reference))
    return f"rtfmri: on {run[0]} at {centre}" if run else NO_REFERENCE


def read_stamp(description: bytes) -> Origin | None:
    """Return the reference that a ``descrip`` field names, if it is such a stamp."""
    stamp = _STAMP.fullmatch(description.decode("ascii", "replace"))
    if stamp is None:
        return None
    run, *centre = stamp.groups()
    return Origin(f"{run}_boldref.nii.gz", np.array(centre, float))


@lru_cache(maxsize=4)
def centre_of_mass_mm(reference: SpatialImage) -> Floats:
    """Return where the head lies in a volume. Reordering or resampling its voxels keeps that."""
    mass = np.maximum(reference.data, 0)
    centre = []
    for axis, others in enumerate([(1, 2), (0, 2), (0, 1)]):
        profile = mass.sum(axis=others, dtype=np.float64)
        centre.append(profile @ np.arange(mass.shape[axis]) / (profile.sum() or 1))
    return transform(reference.grid.affine, np.array(centre)[:, None])[:, 0]


def _middle_mm(grid: Grid) -> Floats:
    return transform(grid.affine, (np.array(grid.shape)[:, None] - 1) / 2)[:, 0]

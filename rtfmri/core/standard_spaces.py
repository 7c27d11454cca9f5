"""Telling whether an image lies in a template's space, such as MNI's, and not in a scan's."""

import re
from itertools import product
from typing import Literal

import numpy as np

from rtfmri.core.image import Grid, transform

StandardSpace = Literal["MNI", "Talairach", "a template's"]

_XFORM_CODES: dict[int, StandardSpace] = {3: "Talairach", 4: "MNI", 5: "a template's"}
_BIDS_LABELS: dict[StandardSpace, str] = {
    "MNI": "MNI|ICBM|IXI549|fsaverage|fsLR",
    "Talairach": "Talairach|TLRC|TT_?N27",
    "a template's": "NIHPD|NKI|OASIS|UNCInfant|SUIT|template",
}
"""How the labels of the entities ``space`` and ``tpl`` begin."""
_BOXES_MM: dict[tuple[int, ...], StandardSpace] = {
    (-90, -126, -72, 90, 90, 108): "MNI",  # FSL, SPM's templates, AAL, Colin 27
    (-96, -132, -78, 96, 96, 114): "MNI",  # ICBM 2009c: fMRIPrep, TemplateFlow, AFNI
    (-98, -134, -72, 98, 98, 116): "MNI",  # ICBM 2009a and b: nilearn
    (-78, -112, -70, 78, 76, 85): "MNI",  # What SPM12 writes
    (-78, -112, -50, 78, 76, 85): "MNI",  # What earlier SPMs write
    (-84, -120, -72, 84, 84, 96): "MNI",  # CAT12
    (-80, -110, -65, 80, 80, 85): "Talairach",  # AFNI
    (-80, -110, -55, 80, 80, 85): "Talairach",  # AFNI, with less of the cerebellum
}
"""The lowest and the highest voxel centre of templates' grids, in RAS+."""
_MNI_MATRICES = {
    (91, 91, 109),
    (182, 182, 218),
    (181, 181, 217),
    (193, 193, 229),
    (97, 97, 115),
    (189, 197, 233),
    (156, 172, 220),
}
"""Sorted. No scanner makes these, so they give a template away even if its origin is lost."""
_ROUNDING_MM = 0.51


def space_of_code(xform_code: int) -> StandardSpace | None:
    """Return the space that a NIfTI header's ``sform_code`` or ``qform_code`` names."""
    return _XFORM_CODES.get(xform_code)


def space_of_name(name: str) -> StandardSpace | None:
    """Return the space that a BIDS file name gives.

    >>> space_of_name("tpl-MNI305_mask.nii"), space_of_name("tpl-MNI305_space-T1w_mask.nii")
    ('MNI', None)
    """
    entity = re.search(r"(?:^|[_.])space-(.+)", name) or re.search(r"(?:^|_)tpl-(.+)", name)
    for space, labels in _BIDS_LABELS.items():
        if entity and re.match(labels, entity[1], re.I):
            return space
    return None


def space_of_grid(grid: Grid) -> StandardSpace | None:
    """Return the space of the template whose box a grid fills, at any resolution and axis order."""
    steps_mm = np.abs(grid.affine[:3, :3])
    if np.count_nonzero(steps_mm > 1e-3 * grid.voxel_mm) == 3:  # No template is oblique.
        corners = np.array(list(product(*((0.0, size - 1.0) for size in grid.shape)))).T
        corners_mm = transform(grid.affine, corners)
        box_mm = np.concatenate([corners_mm.min(axis=1), corners_mm.max(axis=1)])
        # Resampling keeps each face of the box to within a voxel.
        slack_mm = np.tile(np.maximum(steps_mm.max(axis=1), 1), 2) + _ROUNDING_MM
        misfits = {box: (np.abs(box_mm - box) / slack_mm).max() for box in _BOXES_MM}
        nearest = min(misfits, key=misfits.__getitem__)
        if misfits[nearest] <= 1:
            return _BOXES_MM[nearest]
    return "MNI" if tuple(sorted(grid.shape)) in _MNI_MATRICES else None

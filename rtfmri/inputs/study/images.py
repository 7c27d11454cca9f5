"""Reading the images that a study names: reference, mask, T1 and ROIs."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from rtfmri.core.errors import UserError
from rtfmri.core.image import Array3D, SpatialImage, as_image
from rtfmri.core.rois import Region, Sphere, Tissue, cropped, strongest
from rtfmri.inputs.scanner.stored import read_first_volume
from rtfmri.inputs.study.schema.feedback import RoiSettings

_ROUNDING = 1e-3
"""Integers that were stored with a scale factor come back this inexact."""
_MAX_LISTED_LABELS = 12
_MNI_SHAPES = {(91, 109, 91), (182, 218, 182), (181, 217, 181), (193, 229, 193), (197, 233, 189)}
"""Of the templates that FSL, SPM, fMRIPrep and nilearn use."""


def read_image(path: Path, role: str, warnings: list[str] | None = None) -> SpatialImage:
    """Read an image's first volume, with zero for values that are not numbers.

    Parameters
    ----------
    path : Path
    role : str
        What it is called in errors and warnings, such as "mask".
    warnings : list of str, optional
        Takes a warning if the header has no orientation. If given, the image must be of one volume.

    Raises
    ------
    UserError
        If it cannot be read, or has no voxel above zero.
    """
    image = read_first_volume(path, role, alone=warnings is not None)
    if warnings is not None and not image.series.oriented:
        warnings.append(f"The {role} has no orientation in its header, and may be misplaced.")
    data = as_image(np.nan_to_num(image.data, nan=0, posinf=0, neginf=0))
    if not (data > 0).any():
        raise UserError(f"The {role} is empty: none of its voxels is above zero.")
    return SpatialImage(data, image.series.grid)


def read_t1(path: Path, warnings: list[str] | None = None) -> SpatialImage:
    """Read an anatomy, which must be of one volume."""
    return read_image(path, "T1 image", [] if warnings is None else warnings)


def read_region(name: str, roi: RoiSettings, warnings: list[str]) -> Region | None:
    """Return an ROI or, if a localizer run is to find it, where to look. None is everywhere."""
    region: Region | None = None
    if roi.centre_mm is not None and roi.radius_mm is not None:
        region = Sphere(tuple(roi.centre_mm), roi.radius_mm)
    elif roi.mask is not None:
        mask = read_image(roi.mask, f"ROI {name!r}", warnings)
        if mask.grid.shape in _MNI_SHAPES and "space" not in roi.model_fields_set:
            warnings.append(
                f"The ROI {name!r} is on a grid of MNI space, and is taken to be in the scan's. "
                "Set its space to 'mni' in a study file, or to 'scan' if that is right."
            )
        region = SpatialImage(_weights(name, roi, mask.data), mask.grid)
    if roi.map is not None and roi.voxels is not None:
        scores = read_image(roi.map, f"map of the ROI {name!r}", warnings)
        region = strongest(scores, roi.voxels, region)
        if not region.data.any():
            raise UserError(
                f"The ROI {name!r} is empty: its map is nowhere above zero in its mask or sphere."
            )
    return cropped(region) if isinstance(region, SpatialImage) else region


def read_pending_rois(
    rois: Mapping[str, RoiSettings], warnings: list[str]
) -> dict[str, Region | Tissue]:
    """Return those of the ROIs that only an alignment can place."""
    pending: dict[str, Region | Tissue] = {}
    for name, roi in rois.items():
        if not roi.needs_alignment:
            continue
        region = roi.tissue or read_region(name, roi, warnings)
        if region is not None:
            pending[name] = region
    return pending


def _weights(name: str, roi: RoiSettings, values: Array3D) -> Array3D:
    """Return an ROI's weights from its mask, which may be binary, weighted or an atlas."""
    whole = values.round()
    has_fractions = np.abs(values - whole).max() > _ROUNDING or not (whole > 0).any()
    if not roi.labels:
        weighted = has_fractions if roi.weighted is None else roi.weighted
        if weighted:
            return as_image(np.maximum(values, 0))
        if has_fractions:
            return as_image(values > 0)
        return as_image(whole > 0)
    if has_fractions:
        raise UserError(
            f"The ROI {name!r} has labels, but its mask's values are not whole numbers. "
            "If you resampled an atlas, do so by nearest neighbour, or give the original."
        )
    present = np.unique(whole[whole != 0]).astype(int).tolist()
    absent = [label for label in roi.labels if label not in present]
    if absent:
        more = ", ..." if len(present) > _MAX_LISTED_LABELS else ""
        raise UserError(
            f"The mask of the ROI {name!r} is empty at the label {absent[0]}. "
            f"It has {', '.join(map(str, present[:_MAX_LISTED_LABELS]))}{more}."
        )
    return as_image(np.isin(whole, roi.labels))

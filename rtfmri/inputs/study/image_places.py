"""Finding reasons to doubt that an image lies where a study takes it to lie.

The evidence is its header, its grid and its name. Its voxels say nothing of that.
"""

import re
from contextlib import suppress
from itertools import product
from pathlib import Path

import nibabel as nib
import numpy as np
from nibabel.spatialimages import HeaderDataError

from rtfmri.core.errors import UserError
from rtfmri.core.image import Floats, Grid
from rtfmri.core.standard_spaces import StandardSpace, space_of_code, space_of_grid, space_of_name
from rtfmri.inputs.study.image_files import ImageFile, open_image
from rtfmri.inputs.study.image_warnings import (
    ImageWarning,
    InStandardSpace,
    NoOrientation,
    ReferenceWarning,
    Setting,
    TooSmall,
)
from rtfmri.inputs.study.provenance import RUN_NAME, Origin, centre_of_mass_mm, read_stamp
from rtfmri.inputs.study.schema.feedback import RoiSettings

_SMALLEST_HEAD_MM = 30.0
_FINEST_VOXEL_MM = 0.35
"""A scan of 3 mm voxels and 240 mm is below both of these if its sizes are in centimetres."""
_RESULT_NAME = re.compile(
    rf"((?:.*_)?({RUN_NAME}))_(?:label-.+_desc-(?:used|made)_roi|desc-brain_mask|contrast-.+_statmap"
    r"|space-epi_label-.+_(?:roi|mask|probseg))\.nii(?:\.gz)?"
)
_GIVEN_NAME = re.compile(r"(.+?)_(?:label-.+_)?desc-given_(?:roi|mask)\.nii(?:\.gz)?")


def place_warnings(file: ImageFile, setting: Setting, advice: str | None) -> list[ImageWarning]:
    """Return the doubts that an image lies in the reference's world.

    `advice` says how to set its space. None means that it has been set.
    """
    warnings = header_warnings(file, setting)
    two_places = _two_places_warnings(file, setting)
    standard = standard_space_of(file)
    if advice is not None and standard is not None:
        space, evidence = standard
        text = f"The {file.role} {evidence} {space} space, and is taken to be in the scan's."
        if space != "MNI":
            text += " Of the templates' spaces, only MNI's can be aligned: convert any other first."
        return [*warnings, *two_places, InStandardSpace(setting, f"{text} {advice}")]
    if advice is not None:
        warnings = warnings or _made_up_affine_warnings(file, setting)
    return (warnings or _reference_warnings(file, setting)) + two_places


def roi_place_warnings(file: ImageFile, setting: Setting, roi: RoiSettings) -> list[ImageWarning]:
    """Return the doubts that an ROI's mask or map lies in the space that its settings give."""
    if roi.space == "scan":
        advice = "Set its space to 'mni' in a study file, or to 'scan' if that is right."
        return place_warnings(file, setting, None if "space" in roi.model_fields_set else advice)
    if _origin_of(file) is not None and standard_space_of(file) is None:
        text = (
            f"The {file.role} was made on a scan, and is taken to be in MNI space. "
            "Set its space to 'scan', and give its _boldref.nii.gz as preprocess.reference."
        )
        return [ImageWarning(setting, text)]
    return header_warnings(file, setting) + _two_places_warnings(file, setting)


def epi_place_warnings(file: ImageFile, setting: Setting) -> list[ImageWarning]:
    """Return the doubts about the header of a volume that others are aligned to."""
    return header_warnings(file, setting) or _made_up_affine_warnings(file, setting)


def header_warnings(file: ImageFile, setting: Setting) -> list[ImageWarning]:
    """Warn of a header that does not say, or cannot rightly say, where its image lies."""
    grid, where = file.grid, ".".join(setting)
    if not file.oriented:
        text = (
            f"The {file.role} has no orientation in its header, and may be mirrored or misplaced. "
            f"For {where}, save it with the affine of the image that it was made on."
        )
        return [NoOrientation(setting, text, grid)]
    if _longest_side_mm(grid) < _SMALLEST_HEAD_MM and grid.voxel_mm.max() < _FINEST_VOXEL_MM:
        text = (
            f"The {file.role} is only {_longest_side_mm(grid):.3g} mm across, with voxels of "
            f"{grid.voxel_mm.max():.2g} mm. For {where}, check the voxel size and its unit."
        )
        return [TooSmall(setting, text)]
    return []


def _two_places_warnings(file: ImageFile, setting: Setting) -> list[ImageWarning]:
    """Warn of a qform and an sform that disagree, unless one leads to a template by design."""
    if file.nifti is None:
        return []
    codes = {int(file.nifti["qform_code"]), int(file.nifti["sform_code"])}
    if 0 in codes or (len(codes) > 1 and any(map(space_of_code, codes))):
        return []
    sform, unsheared = file.nifti.get_sform(), nib.Nifti1Header()
    try:
        qform = file.nifti.get_qform()
        unsheared.set_qform(sform)  # A qform cannot hold a shear, so that is no disagreement.
    except (HeaderDataError, ValueError):
        return []
    corners = list(product(*((0, size - 1) for size in file.grid.shape), [1]))
    apart = np.linalg.norm(corners @ (qform - unsheared.get_qform()).T, axis=1).max()
    if not apart > nib.affines.voxel_sizes(sform).max():
        return []
    is_mirrored = np.linalg.det(qform) * np.linalg.det(sform) < 0
    how = "are mirror images" if is_mirrored else "put it in different places"
    text = (
        f"The qform and the sform of the {file.role} {how}. The sform is used, and other programs "
        f"may show the qform. For {'.'.join(setting)}, save it with the right affine as both."
    )
    return [ImageWarning(setting, text)]


def _made_up_affine_warnings(file: ImageFile, setting: Setting) -> list[ImageWarning]:
    """Warn of the affine that libraries make up for a bare array, unless the header has none."""
    affine = file.grid.affine
    is_diagonal = not (affine - np.diag(affine.diagonal())).any()
    if not (file.oriented and is_diagonal):
        return []
    text = (
        f"The {file.role} seems to have no orientation: its header puts its corner at (0, 0, 0). "
        f"For {'.'.join(setting)}, save it with the affine of the image that it was made on."
    )
    return [NoOrientation(setting, text, file.grid)]


def standard_space_of(file: ImageFile) -> tuple[StandardSpace, str] | None:
    """Return the template's space that an image seems to lie in, and the evidence in words."""
    by_grid, by_name = space_of_grid(file.grid), space_of_name(file.path.name)
    if by_grid:  # It tells MNI from Talairach better than the codes, which AFNI mixes.
        return by_grid, "is on a grid of"
    if by_name:
        return by_name, "is named as lying in"
    if file.declared_space:
        return file.declared_space, "has a header that says it is in"
    return None


def _reference_warnings(file: ImageFile, setting: Setting) -> list[ImageWarning]:
    """Warn if rtfmri wrote an image, which then needs the reference that it lies on."""
    origin = _origin_of(file)
    if origin is None:
        return []
    if origin.ending is None:
        source, which = "seems to come", "the _boldref.nii.gz of its recording"
    else:
        source, which = "comes", f"the file that ends in {origin.ending}"
    text = (
        f"The {file.role} {source} from an earlier run, and is used without that run's reference, "
        f"so it does not follow the head. Give {which} as preprocess.reference (--reference)."
    )
    return [ReferenceWarning(setting, text, origin)]


def _origin_of(file: ImageFile) -> Origin | None:
    """Return the reference that an image lies on, if rtfmri wrote the image."""
    if file.nifti is not None and (stamped := read_stamp(file.nifti["descrip"].item())):
        return stamped
    # Files of 0.1.0 have no stamp, and other programs may replace it.
    if named := _RESULT_NAME.fullmatch(file.path.name):
        centre_mm = _centre_of_file(file.path.with_name(f"{named[1]}_boldref.nii.gz"))
        return Origin(f"{named[2]}_boldref.nii.gz", centre_mm, file.grid)
    if named := _GIVEN_NAME.fullmatch(file.path.name):
        # A recording's copy of what it was given. A model may have overruled that reference.
        had_reference = file.path.with_name(f"{named[1]}_desc-given_boldref.nii.gz").exists()
        return Origin("_desc-given_boldref.nii.gz") if had_reference else None
    if file.nifti is not None and _is_of_first_release(file.nifti):
        return Origin(None, grid=file.grid)
    return None


def _centre_of_file(path: Path) -> Floats | None:
    with suppress(UserError):
        return centre_of_mass_mm(open_image(path, "reference").read())
    return None


def _is_of_first_release(header: nib.Nifti1Header) -> bool:
    """Tell whether a header is as 0.1.0 wrote them.

    nibabel leaves the time step at 1, and tools that clear it clear the steps after it too, or
    fill in ``regular`` or ``descrip``.
    """
    return (
        header["pixdim"][4:].tolist() == [0, 1, 1, 1]
        and header["dim"][0] == 3
        and header["sform_code"] == header["qform_code"] == 1
        and header["xyzt_units"] == 10  # Millimetres and seconds.
        and not any(header[field].item() for field in ("descrip", "regular", "dim_info"))
    )


def _longest_side_mm(grid: Grid) -> float:
    return float((grid.voxel_mm * grid.shape).max())

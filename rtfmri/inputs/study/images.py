"""Reading the images that a study names: reference, mask, T1 and ROIs.

Each reader adds to a list of `warnings` whatever may make its image mean something else than was
intended. A setting that says what is meant keeps the warning away.
"""

from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

import numpy as np

from rtfmri.core.errors import UserError
from rtfmri.core.image import Array3D, SpatialImage, as_image
from rtfmri.core.rois import Region, Sphere, Tissue, cropped, strongest, weights_on
from rtfmri.inputs.study.image_files import ImageFile, open_header, open_image
from rtfmri.inputs.study.image_places import (
    epi_place_warnings,
    header_warnings,
    place_warnings,
    roi_place_warnings,
    standard_space_of,
)
from rtfmri.inputs.study.image_values import ImageKind, ImageValues
from rtfmri.inputs.study.image_warnings import (
    ImageWarning,
    InStandardSpace,
    Setting,
    ValuesWarning,
)
from rtfmri.inputs.study.schema.feedback import RoiSettings
from rtfmri.inputs.study.schema.general import PreprocessSettings

MASK = ("preprocess", "mask")
REFERENCE = ("preprocess", "reference")
T1 = ("anatomy", "t1")

_MAX_LISTED_LABELS = 12
_P_VALUE_INTENT = 22


def read_image(path: Path, role: str) -> SpatialImage:
    """Read an image's first volume, with zero for values that are not numbers.

    `role` is what it is called in errors, such as "mask". Raises `UserError` if it cannot be read,
    or has no voxel above zero.
    """
    return open_image(path, role).read()


def read_t1(path: Path) -> SpatialImage:
    """Read an anatomy, which must be of one volume."""
    return open_image(path, "T1 image", alone=True).read()


def t1_warnings(path: Path | None) -> list[ImageWarning]:
    """Return the warnings about an anatomy's header. Errors are left to `read_t1`."""
    with suppress(UserError):
        if path is not None and (file := open_header(path, "T1 image")):
            return header_warnings(file, T1)
    return []


def read_reference(path: Path, warnings: list[ImageWarning]) -> SpatialImage:
    """Read the volume to realign to. Call this last: it may settle the other images' warnings."""
    file = open_image(path, "reference")
    if standard_space_of(file):
        warnings[:] = [each for each in warnings if not isinstance(each, InStandardSpace)]
    return read_epi(file, REFERENCE, warnings)


def read_epi(file: ImageFile, setting: Setting, warnings: list[ImageWarning]) -> SpatialImage:
    """Read what is meant to be a volume of a run."""
    values = _values_of(file)
    warnings += epi_place_warnings(file, setting)
    if not values.could_be_a_scan:
        text = (
            f"The {file.role} looks like {values.kind.value}, to which nothing can be aligned. "
            f"Give an EPI volume as {'.'.join(setting)}."
        )
        warnings.append(ValuesWarning(setting, text))
    return values.image


def read_mask(settings: PreprocessSettings, warnings: list[ImageWarning]) -> SpatialImage | None:
    """Read the mask of the voxels to analyse. Those outside it are zero or less."""
    if settings.mask is None:
        return None
    file = open_header(settings.mask, "mask") or open_image(settings.mask, "mask", alone=True)
    values = _values_of(file)
    if file.count > 1:
        if values.kind is not ImageKind.BINARY:
            raise UserError(
                f"The mask cannot be used. It has {file.count} volumes, as a 4D run has. "
                "Give one 3D mask as preprocess.mask, or leave that out to have the brain found."
            )
        text = f"The mask has {file.count} volumes, and only the first is used as preprocess.mask."
        warnings.append(ValuesWarning(MASK, text))
    advice = None
    if settings.mask_space is None:
        advice = (
            "For preprocess.mask, bring it to the scan with 'rtfmri align --roi', "
            "or set preprocess.mask_space to 'scan' if that is right."
        )
    warnings += place_warnings(file, MASK, advice)
    threshold = settings.mask_threshold
    if threshold is None:
        if values.kind is not ImageKind.BINARY:
            text = (
                f"The mask looks like {values.kind.value}, and all {_extent(values)} are analysed. "
                "Give a binary mask, or set preprocess.mask_threshold: to 0 if that is right."
            )
            warnings.append(ValuesWarning(MASK, text))
        elif values.seems_inverted:
            text = _about_inversion(file, values, "preprocess.mask_threshold = 0")
            warnings.append(ValuesWarning(MASK, text))
        return SpatialImage(values.data, file.grid)
    if not values.levels[-1] > threshold:
        raise UserError(
            f"The mask is empty: its highest value is {values.levels[-1]:g}, "
            f"and preprocess.mask_threshold is {threshold:g}."
        )
    # The values are kept, so that a recording's copy gives the same with the same threshold.
    return SpatialImage(as_image(np.where(values.data > threshold, values.data, 0)), file.grid)


def read_region(name: str, roi: RoiSettings, warnings: list[ImageWarning]) -> Region | None:
    """Return an ROI or, if a localizer run is to find it, where to look. None is everywhere."""
    region: Region | None = None
    setting = ("rois", name)
    if roi.centre_mm is not None and roi.radius_mm is not None:
        region = Sphere(tuple(roi.centre_mm), roi.radius_mm)
    elif roi.mask is not None:
        file = open_image(roi.mask, f"ROI {name!r}", alone=True)
        values = _values_of(file)
        warnings += roi_place_warnings(file, setting, roi)
        if text := _doubt_about_weights(file, roi, values):
            warnings.append(ValuesWarning(setting, text))
        region = SpatialImage(_weights(name, roi, values), file.grid)
    if roi.map is not None and roi.voxels is not None:
        file = open_image(roi.map, f"map of the ROI {name!r}", alone=True)
        values = _values_of(file)
        # If the mask has the same fault, one setting mends both.
        known = {type(each) for each in warnings if each.setting == setting}
        warnings += [w for w in roi_place_warnings(file, setting, roi) if type(w) not in known]
        within = region
        region = strongest(SpatialImage(values.data, file.grid), roi.voxels, within)
        if not region.data.any():
            raise UserError(
                f"The ROI {name!r} is empty: its map is nowhere above zero in its mask or sphere."
            )
        if text := _doubt_about_ranking(file, values, region, within):
            warnings.append(ValuesWarning(setting, text))
    return cropped(region) if isinstance(region, SpatialImage) else region


def read_pending_rois(
    rois: Mapping[str, RoiSettings], warnings: list[ImageWarning]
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


def _values_of(file: ImageFile) -> ImageValues:
    image = file.read()
    return ImageValues(image, file.step(image.data))


def _extent(values: ImageValues) -> str:
    return f"{np.count_nonzero(values.data > 0):,} of its voxels that are above zero"


def _about_inversion(file: ImageFile, values: ImageValues, setting: str) -> str:
    return (
        f"The {file.role} seems to be inverted: it holds {np.count_nonzero(values.data > 0):,} of "
        f"its image's {values.data.size:,} voxels, with the air in the corners. Make it 1 inside "
        f"and 0 outside, or set {setting} if that is right."
    )


def _weights(name: str, roi: RoiSettings, values: ImageValues) -> Array3D:
    """Return an ROI's weights from its mask, which may be binary, weighted or an atlas."""
    data = values.data
    if not roi.labels:
        weighted = not values.is_whole if roi.weighted is None else roi.weighted
        if weighted:
            return as_image(np.maximum(data, 0))
        return as_image(data > (0.5 if values.is_whole else 0))
    if not values.can_be_labels:
        raise UserError(
            f"The ROI {name!r} has labels, but its mask's values are not whole numbers. "
            "If you resampled an atlas, do so by nearest neighbour, or give the original."
        )
    absent = [label for label in roi.labels if label not in values.labels]
    if absent:
        raise UserError(
            f"The mask of the ROI {name!r} is empty at the label {absent[0]}. "
            f"It has {_listed(values.labels)}."
        )
    return as_image(np.isin(data.round(), roi.labels))


def _listed(labels: list[int]) -> str:
    more = ", ..." if len(labels) > _MAX_LISTED_LABELS else ""
    return ", ".join(map(str, labels[:_MAX_LISTED_LABELS])) + more


def _doubt_about_weights(file: ImageFile, roi: RoiSettings, values: ImageValues) -> str | None:
    """Say how a mask is read, if neither `labels` nor `weighted` is set and it is in doubt."""
    if roi.labels or roi.weighted is not None:
        return None
    if values.kind is ImageKind.BINARY:
        return _about_inversion(file, values, "weighted = false") if values.seems_inverted else None
    kind = values.kind
    if values.is_whole:
        labels = [label for label in values.labels if label > 0]
        found = f"{len(labels):,} values from {labels[0]} to {labels[-1]}"
        advice = "Set weighted = true to weigh them, labels to choose some"
        if kind is ImageKind.ATLAS:
            found = f"{len(labels):,} labels ({_listed(labels)})"
            advice = "Set labels to choose some, weighted = true if they are weights"
        return (
            f"The {file.role} looks like {kind.value}, with {found}, and is made binary: all "
            f"{_extent(values)} count alike. {advice}, or weighted = false if that is right."
        )
    advice_by_kind = {
        ImageKind.ATLAS: "Give one that is not interpolated and set labels",
        ImageKind.SCORES: "Give it as the ROI's map and set voxels",
        ImageKind.INTENSITIES: "Give a mask",
    }
    if kind is ImageKind.WEIGHTS and values.is_larger_than_an_roi:
        kind = ImageKind.SCORES
    if _holds_p_values(file):
        kind = ImageKind.SCORES
    if kind not in advice_by_kind:
        return None
    return (
        f"The {file.role} looks like {kind.value}, and all {_extent(values)} count, weighted by "
        f"their values. {advice_by_kind[kind]}, or set weighted = true if that is right."
    )


def _doubt_about_ranking(
    file: ImageFile, values: ImageValues, chosen: SpatialImage, within: Region | None
) -> str | None:
    """Say why the highest voxels of a map may not be its most active ones."""
    advice = "Give a z-map or a t-map as its map."
    if _holds_p_values(file):
        return f"The {file.role} holds p-values, whose highest are the least active. {advice}"
    taken = values.data[chosen.data > 0]
    left_out = (values.data == taken.min()) & (chosen.data == 0)
    if within is not None and left_out.any():
        left_out &= weights_on(within, file.grid) > 0
    if left_out.any() and np.mean(taken == taken.min()) > 0.5:
        return (
            f"The {file.role} has the same value in most of its highest voxels, as a mask or an "
            f"atlas has, so the choice among them is arbitrary. {advice}"
        )
    if values.kind is ImageKind.INTENSITIES:
        return f"The {file.role} looks like an intensity image: its brightest are taken. {advice}"
    return None


def _holds_p_values(file: ImageFile) -> bool:
    return file.nifti is not None and file.nifti["intent_code"] == _P_VALUE_INTENT

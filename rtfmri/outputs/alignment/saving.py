"""Writing an alignment's files: its images, transforms, ROIs, page and summary."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np

from rtfmri.core.errors import UserError, cause
from rtfmri.core.image import Grid, SpatialImage
from rtfmri.core.messages import Message
from rtfmri.core.rois import Region, Tissue
from rtfmri.inputs.study.provenance import stamp_of
from rtfmri.outputs.alignment import files as names
from rtfmri.outputs.alignment.page import page_html
from rtfmri.outputs.recording import layout
from rtfmri.outputs.recording.layout import RunFiles
from rtfmri.outputs.recording.settings import VERSIONS
from rtfmri.outputs.recording.transforms import DisplacementField, affine_content
from rtfmri.outputs.recording.writing import image_bytes, write_atomically, write_json
from rtfmri.processing.feedback.roi_placement import PlacedRoi, place_roi
from rtfmri.processing.registration import template
from rtfmri.processing.registration.alignment import Alignment
from rtfmri.processing.registration.sampling import Points, to_image, voxel_centres

_ADVICE = "Move the slab, or choose another region."
_LABELS = ("GM", "WM", "CSF")
_PURE: dict[str, Tissue] = {"WM": "white_matter", "CSF": "csf"}


@dataclass
class Regions:
    """The ROIs on the EPI's grid, and for each of the others why it is not there."""

    placed: dict[str, PlacedRoi] = field(default_factory=dict)
    refused: dict[str, str] = field(default_factory=dict)


def _place_all(alignment: Alignment, wanted: Mapping[str, Region | Tissue]) -> Regions:
    """Bring each region from MNI space, or each tissue, onto the EPI's grid."""
    regions = Regions()
    for name, each in wanted.items():
        region = alignment.tissue_mask(each) if isinstance(each, str) else alignment.region(each)
        try:
            if not region.data.any():
                raise UserError(f"The ROI {name!r} has no voxel in this scan.")
            regions.placed[name] = place_roi(name, region, alignment.epi, advice=_ADVICE)
        except UserError as error:
            regions.refused[name] = str(error)
    return regions


def save(
    files: RunFiles,
    alignment: Alignment,
    wanted: Mapping[str, Region | Tissue],
    force: bool = False,
) -> Message:
    """Place the `wanted` ROIs, write the files, and return the summary.

    An alignment that has failed gets only its summary and its page, unless `force` is given.
    """
    used = force or alignment.failure is None
    regions = _place_all(alignment, wanted if used else {})
    summary = summary_of(alignment, regions)
    if used and alignment.head:
        summary["t1_to_epi"] = np.linalg.inv(alignment.to_t1).tolist()
    try:
        if used:
            for ending, content in _contents(
                alignment, regions, stamp_of(files.name, alignment.epi)
            ):
                write_atomically(files[ending], content)
        images = {name: roi.image() for name, roi in regions.placed.items()}
        page = page_html(files.name, alignment, images, summary, used)
        write_atomically(files[layout.REPORT], page.encode())
        write_json(files[names.SUMMARY], summary)
    except OSError as error:
        raise UserError(f"Cannot write the alignment: {cause(error)}.") from error
    return summary


def summary_of(alignment: Alignment, regions: Regions) -> Message:
    """Return what the summary's JSON file holds."""
    return {
        "format_version": names.FORMAT_VERSION,
        "versions": VERSIONS,
        "template": template.NAME,
        "method": "t1" if alignment.head else "template",
        "failure": alignment.failure,
        "agreement": alignment.agreement,
        "rois": {name: len(roi.mask_indices) for name, roi in regions.placed.items()},
        "refused_rois": regions.refused,
        "doubts": [roi.warning for roi in regions.placed.values() if roi.warning],
    }


def mni_points(alignment: Alignment) -> DisplacementField:
    """Return the transform from each voxel of the EPI to its place in MNI space."""
    grid = alignment.epi.grid
    return _displacement_field(alignment, grid, alignment.warp.to_mni(voxel_centres(grid)))


def _brain_image(alignment: Alignment) -> SpatialImage:
    """Return the brain without its skull or shading, in its own voxels and the EPI's world."""
    assert alignment.head is not None
    brain = alignment.head.tissues.corrected
    affine = np.linalg.solve(alignment.to_t1, brain.grid.affine)
    return SpatialImage(brain.data, Grid(brain.grid.shape, affine))


def _contents(alignment: Alignment, regions: Regions, stamp: str) -> Iterator[tuple[str, bytes]]:
    """Yield the end of each file's name, and its bytes."""
    yield layout.REFERENCE, image_bytes(alignment.epi)
    if alignment.head is not None:
        brain = _brain_image(alignment)
        yield names.T1, image_bytes(alignment.on_epi("t1")[0])
        yield names.BRAIN, image_bytes(SpatialImage((1000 * brain.data).round(), brain.grid))
        yield names.T1_TO_EPI, affine_content(alignment.to_t1)
    yield layout.MNI_POINTS, mni_points(alignment).content()
    grid = alignment.warp.field.grid
    there = alignment.warp.from_mni(voxel_centres(grid))
    yield names.EPI_TO_MNI, _displacement_field(alignment, grid, there).content()
    for label, shares in zip(_LABELS, alignment.tissues, strict=True):
        yield names.tissue_ending(label, "probseg"), image_bytes(shares, stamp=stamp)
        mask = to_image(shares.data > 0.5, shares.grid)
        yield names.tissue_ending(label, "mask"), image_bytes(mask, np.uint8, stamp=stamp)
    for label, tissue in _PURE.items():
        mask = alignment.tissue_mask(tissue)
        yield names.tissue_ending(label, "desc-pure_mask"), image_bytes(mask, np.uint8, stamp=stamp)
    for name, roi in regions.placed.items():
        yield names.roi_ending(name), image_bytes(roi.image(), stamp=stamp)


def _displacement_field(alignment: Alignment, grid: Grid, there: Points) -> DisplacementField:
    """Return the field that takes the centres of a grid's voxels to the points `there`."""
    shifts_mm = (there - voxel_centres(grid)).T.reshape((*grid.shape, 3), order="F")
    return DisplacementField(grid, shifts_mm.astype(float), alignment.head is not None)

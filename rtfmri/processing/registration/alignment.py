"""An anatomy in the world of an EPI, and whether it can be trusted there."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage

from rtfmri.core.image import Array3D, Floats, Mask, SpatialImage, as_image, inverse
from rtfmri.core.rois import Region, Sphere, Tissue
from rtfmri.processing.preprocess.mask import brain_mask
from rtfmri.processing.registration import normalising
from rtfmri.processing.registration.agreement import explained
from rtfmri.processing.registration.head import Head, Unalignable
from rtfmri.processing.registration.linear import epi_to
from rtfmri.processing.registration.sampling import (
    Points,
    blurred_to,
    box_around,
    corners_of,
    local_mean,
    moved,
    points_of,
    rimmed,
    sample,
    shaped,
    smoothed,
)
from rtfmri.processing.registration.template import load_template
from rtfmri.processing.registration.warp import Warp

_SHADING_MM = 15.0
_THINNEST_MM, _THINNEST_WITHOUT_T1_MM = 12.0, 40.0
_LEAST_OVERLAP = 0.6
_LEAST_AGREEMENT, _LEAST_WITHOUT_T1 = 0.2, 0.12
_SURE_AGREEMENT = 0.35
_OVER_TEMPLATE, _OVER_TEMPLATE_IF_SURE = 1.2, 0.9
"""A person's own T1 fits better than the average brain does, and a stranger's does not."""
_PURE_WHITE, _PURE_FLUID = 0.9, 0.75


@dataclass(frozen=True, eq=False)
class Alignment:
    """With no `head`, the template stands in for the T1 image."""

    epi: SpatialImage
    head: Head | None
    warp: Warp
    """Between MNI space and the EPI's world."""
    to_t1: Floats
    """Takes a point of the EPI to its like in the T1 image."""
    agreement: float
    needed: float
    """The least agreement that would have passed."""
    failure: str | None

    def anatomy_at(self, points: Points, images: str = "t1", fwhm_mm: float = 0) -> list[Array3D]:
        """Read "t1", "brain" or "tissues" at points of the EPI's world, blurred to a voxel size."""
        if self.head is None:
            template, where = load_template(), self.warp.to_mni(points)
            t1, brain, tissues = template.t1, template.t1, template.tissues
        else:
            found, where = self.head.tissues, moved(self.to_t1, points)
            t1, brain, tissues = self.head.t1, found.corrected, found.shares
        chosen = {"t1": [t1], "brain": [brain], "tissues": tissues}[images]
        return [sample(rimmed(blurred_to(each, fwhm_mm)), where) for each in chosen]

    def on_epi(self, images: str) -> list[SpatialImage]:
        grid = self.epi.grid
        values = self.anatomy_at(points_of(grid), images, grid.voxel_mm.mean())
        return [shaped(each, grid) for each in values]

    @cached_property
    def tissues(self) -> list[SpatialImage]:
        """Each voxel's share of grey matter, white matter and fluid."""
        return self.on_epi("tissues")

    def tissue_mask(self, tissue: Tissue) -> SpatialImage:
        """Return all of the grey matter, or as much of another tissue as is free of it."""
        grid, (grey, white, fluid) = self.epi.grid, (each.data for each in self.tissues)
        if tissue != "csf":
            return shaped(grey > 0.5 if tissue == "grey_matter" else white > _PURE_WHITE, grid)
        # The fluid in the folds lies too close to the cortex, so only the ventricles are taken.
        template, points = load_template(), self.warp.to_mni(points_of(grid))
        deep = sample(rimmed(smoothed(template.brain, 8.0)), points) > 0.99
        wide = sample(smoothed(template.tissues[2], 2.5), points) > 0.4
        return shaped((fluid.ravel("F") > _PURE_FLUID) & deep & wide, grid)

    def region(self, mni: Region) -> SpatialImage:
        """Return a region of MNI space at 1 mm in the EPI's world, even beyond the slab."""
        if isinstance(mni, Sphere):
            centre, radius_mm = (
                np.array(mni.centre_mm, np.float32)[:, None],
                max(mni.radius_mm, 1.2),
            )
            corners = np.hstack([centre - radius_mm, centre + radius_mm])
        else:
            corners = corners_of(rimmed(mni).grid)
        whole = corners_of(load_template().brain.grid)
        corners = np.clip(corners, whole.min(axis=1)[:, None], whole.max(axis=1)[:, None])
        grid = box_around(self.warp.from_mni(points_of(box_around(corners, 3.0))), 1.0, 2.0)
        points = self.warp.to_mni(points_of(grid))
        if isinstance(mni, Sphere):
            return shaped(np.linalg.norm(points - centre, axis=0) <= radius_mm, grid)
        voxels = moved(mni.grid.inverse, points)
        return shaped(
            ndimage.map_coordinates(mni.data, voxels, order=0, mode="grid-constant"), grid
        )


def align(epi: SpatialImage, head: Head | None, affine: bool = False) -> Alignment:
    """Return the best fit, which may have a `failure`. Raises `Unalignable` if there is none."""
    thinnest_mm = _THINNEST_MM if head else _THINNEST_WITHOUT_T1_MM
    thickness_mm = min(epi.grid.voxel_mm * epi.grid.shape)
    if thickness_mm < thinnest_mm or min(epi.grid.shape) < 3:
        raise Unalignable(
            f"The EPI's slab is too thin to be placed: {thickness_mm:.0f} mm, of the "
            f"{thinnest_mm:g} mm and 3 slices that are needed. Align to a thicker EPI."
        )
    if np.count_nonzero(brain := brain_mask(epi.data)) < 100:
        raise Unalignable("No brain is found in the EPI.")
    even = _without_shading(epi, brain)
    if head is None:
        return _to_template(epi, even, brain)
    to_t1 = epi_to(even, brain, head.tissues.corrected, own=True, affine=affine)
    warp, template = head.warp.then(inverse(to_t1)), load_template()
    own = _Candidate(even, brain, head.tissues.corrected, to_t1)
    agreement = own.agreement([head.tissues.corrected, *head.tissues.shares], to_t1)
    average = own.agreement([template.t1, *template.tissues], inverse(warp.matrix))
    ratio = _OVER_TEMPLATE_IF_SURE if agreement >= _SURE_AGREEMENT else _OVER_TEMPLATE
    needed = max(_LEAST_AGREEMENT, ratio * average)
    failure = own.objection("T1 image", agreement, needed)
    advice = " Check that both are of this person, and that neither is mirrored."
    return Alignment(epi, head, warp, to_t1, agreement, needed, failure and failure + advice)


def _to_template(epi: SpatialImage, even: SpatialImage, brain: Mask) -> Alignment:
    template = load_template()
    to_mni = epi_to(even, brain, template.t1, own=False, affine=True)
    fit = _Candidate(even, brain, template.brain, to_mni)
    agreement = fit.agreement([template.t1, *template.tissues], to_mni)
    failure = fit.objection("template", agreement, _LEAST_WITHOUT_T1)
    warp = normalising.warp_to(even, inverse(to_mni), normalising.FOR_EPI)
    advice = " Check that it shows a brain, or give a T1 image."
    return Alignment(
        epi, None, warp, to_mni, agreement, _LEAST_WITHOUT_T1, failure and failure + advice
    )


def _without_shading(epi: SpatialImage, brain: Mask) -> SpatialImage:
    darkest = np.median(epi.data[brain]) / 5
    shading = np.maximum(local_mean(epi, as_image(brain), _SHADING_MM), darkest)
    return SpatialImage(as_image(np.maximum(epi.data, 0) / shading), epi.grid)


class _Candidate:
    """Judges where a `matrix` puts an EPI within a `solid`, which is zero outside the brain."""

    def __init__(self, epi: SpatialImage, brain: Mask, solid: SpatialImage, matrix: Floats) -> None:
        self._epi, self._points = epi, points_of(epi.grid)
        soft = rimmed(smoothed(SpatialImage(as_image(solid.data > 0), solid.grid), 4.0))
        depth = shaped(sample(soft, moved(matrix, self._points)), epi.grid).data
        self._deep, inside = brain & (depth > 0.95), depth > 0.5
        self._overlap = 2 * (brain & inside).sum() / (brain.sum() + inside.sum())

    def agreement(self, images: list[SpatialImage], matrix: Floats) -> float:
        grid, points = self._epi.grid, moved(matrix, self._points)
        blurred = (rimmed(blurred_to(image, grid.voxel_mm.mean())) for image in images)
        maps = [shaped(sample(image, points), grid).data for image in blurred]
        return explained(self._epi, maps, self._deep)

    def objection(self, what: str, agreement: float, needed: float) -> str | None:
        if self._overlap < _LEAST_OVERLAP:
            return f"The brains in the EPI and the {what} overlap by only {self._overlap:.0%}."
        if agreement < needed:
            return (
                f"The EPI does not match the {what}: their details agree at {agreement:.2f}, "
                f"and {needed:.2f} is needed."
            )
        return None

"""Aligning an EPI to a T1 image or the template, and judging whether the result can be trusted."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage

from rtfmri.core.image import Array3D, Floats, Mask, SpatialImage, as_image, inverse
from rtfmri.core.rois import Region, Sphere, Tissue
from rtfmri.processing.preprocess.mask import brain_mask
from rtfmri.processing.registration.head import Head, Unalignable
from rtfmri.processing.registration.linear import epi_to
from rtfmri.processing.registration.nonlinear import LEVELS_FOR_EPI, warp_template
from rtfmri.processing.registration.sampling import (
    Points,
    blurred_to,
    bounding_grid,
    corners_of,
    local_mean,
    sample,
    smoothed,
    to_image,
    transform_points,
    voxel_centres,
    zero_padded,
)
from rtfmri.processing.registration.similarity import detail_agreement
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
    """Where a person's anatomy and MNI space lie in the world of one EPI.

    Attributes
    ----------
    epi
        The image that was aligned.
    head
        The T1 image and its tissues. If None, the template stands in for them.
    warp
        Between MNI space and the EPI's world.
    to_t1
        4 x 4. Takes a point of the EPI to its place in the T1 image.
    agreement
        The correlation, from 0 to 1, of the EPI's fine detail with the anatomy's.
    needed
        The least agreement that would have passed.
    failure
        Why the alignment cannot be trusted, for the operator, or None if it can.
    """

    epi: SpatialImage
    head: Head | None
    warp: Warp
    to_t1: Floats
    agreement: float
    needed: float
    failure: str | None

    def anatomy_at(self, points: Points, images: str = "t1", fwhm_mm: float = 0) -> list[Array3D]:
        """Read "t1", "brain" or "tissues" at points of the EPI's world, blurred to a voxel size."""
        if self.head is None:
            template = load_template()
            where = self.warp.to_mni(points)
            t1, brain, tissues = template.t1, template.t1, template.tissues
        else:
            found = self.head.tissues
            where = transform_points(self.to_t1, points)
            t1, brain, tissues = self.head.t1, found.corrected, found.shares
        chosen = {"t1": [t1], "brain": [brain], "tissues": tissues}[images]
        return [sample(zero_padded(blurred_to(each, fwhm_mm)), where) for each in chosen]

    def on_epi(self, images: str) -> list[SpatialImage]:
        """Return "t1", "brain" or "tissues" on the EPI's grid. Only the tissues are several."""
        grid = self.epi.grid
        values = self.anatomy_at(voxel_centres(grid), images, grid.voxel_mm.mean())
        return [to_image(each, grid) for each in values]

    @cached_property
    def tissues(self) -> list[SpatialImage]:
        """Each voxel's share of grey matter, white matter and fluid."""
        return self.on_epi("tissues")

    def tissue_mask(self, tissue: Tissue) -> SpatialImage:
        """Return all of the grey matter, or as much of another tissue as is free of it."""
        grid = self.epi.grid
        grey, white, fluid = (each.data for each in self.tissues)
        if tissue == "grey_matter":
            return to_image(grey > 0.5, grid)
        if tissue == "white_matter":
            return to_image(white > _PURE_WHITE, grid)
        # The fluid in the folds lies too close to the cortex, so only the ventricles are taken.
        template = load_template()
        points = self.warp.to_mni(voxel_centres(grid))
        deep = sample(zero_padded(smoothed(template.brain, 8.0)), points) > 0.99
        wide = sample(smoothed(template.tissues[2], 2.5), points) > 0.4
        return to_image((fluid.ravel("F") > _PURE_FLUID) & deep & wide, grid)

    def region(self, mni: Region) -> SpatialImage:
        """Return a region of MNI space at 1 mm in the EPI's world, even beyond the slab."""
        if isinstance(mni, Sphere):
            centre = np.array(mni.centre_mm, np.float32)[:, None]
            radius_mm = max(mni.radius_mm, 1.2)
            corners = np.hstack([centre - radius_mm, centre + radius_mm])
        else:
            corners = corners_of(zero_padded(mni).grid)
        whole = corners_of(load_template().brain.grid)
        corners = np.clip(corners, whole.min(axis=1)[:, None], whole.max(axis=1)[:, None])
        in_epi = self.warp.from_mni(voxel_centres(bounding_grid(corners, 3.0)))
        grid = bounding_grid(in_epi, 1.0, margin_mm=2.0)
        points = self.warp.to_mni(voxel_centres(grid))
        if isinstance(mni, Sphere):
            return to_image(np.linalg.norm(points - centre, axis=0) <= radius_mm, grid)
        voxels = transform_points(mni.grid.inverse, points)
        values = ndimage.map_coordinates(mni.data, voxels, order=0, mode="grid-constant")
        return to_image(values, grid)


def align(epi: SpatialImage, head: Head | None, affine: bool = False) -> Alignment:
    """Register an EPI to a person's head, or to the template, and judge the result.

    Parameters
    ----------
    epi
        One volume, such as a run's motion reference.
    head
        From `study_head`, or None to fit the template to the EPI itself, which is less exact.
    affine
        Whether the fit to a head may stretch and shear. The fit to the template always does.

    Returns
    -------
    Alignment
        The best fit, which may have a `failure`.

    Raises
    ------
    Unalignable
        If the slab is too thin, or shows no brain.
    """
    thinnest_mm = _THINNEST_MM if head else _THINNEST_WITHOUT_T1_MM
    thickness_mm = min(epi.grid.voxel_mm * epi.grid.shape)
    if thickness_mm < thinnest_mm or min(epi.grid.shape) < 3:
        raise Unalignable(
            f"The EPI's slab is too thin to be placed: {thickness_mm:.0f} mm, of the "
            f"{thinnest_mm:g} mm and 3 slices that are needed. Align to a thicker EPI."
        )
    brain = brain_mask(epi.data)
    if np.count_nonzero(brain) < 100:
        raise Unalignable("No brain is found in the EPI.")
    corrected = _bias_corrected(epi, brain)
    if head is None:
        return _to_template(epi, corrected, brain)
    return _to_head(epi, corrected, brain, head, affine)


def _to_head(
    epi: SpatialImage, corrected: SpatialImage, brain: Mask, head: Head, affine: bool
) -> Alignment:
    template = load_template()
    to_t1 = epi_to(corrected, brain, head.tissues.corrected, own=True, affine=affine)
    warp = head.warp.then(inverse(to_t1))
    check = _FitCheck(corrected, brain, head.tissues.corrected, to_t1)
    agreement = check.agreement([head.tissues.corrected, *head.tissues.shares], to_t1)
    with_template = check.agreement([template.t1, *template.tissues], inverse(warp.matrix))
    ratio = _OVER_TEMPLATE_IF_SURE if agreement >= _SURE_AGREEMENT else _OVER_TEMPLATE
    needed = max(_LEAST_AGREEMENT, ratio * with_template)
    failure = check.failure("T1 image", agreement, needed)
    if failure is not None:
        failure += " Check that both are of this person, and that neither is mirrored."
    return Alignment(epi, head, warp, to_t1, agreement, needed, failure)


def _to_template(epi: SpatialImage, corrected: SpatialImage, brain: Mask) -> Alignment:
    template = load_template()
    to_mni = epi_to(corrected, brain, template.t1, own=False, affine=True)
    check = _FitCheck(corrected, brain, template.brain, to_mni)
    agreement = check.agreement([template.t1, *template.tissues], to_mni)
    failure = check.failure("template", agreement, _LEAST_WITHOUT_T1)
    if failure is not None:
        failure += " Check that it shows a brain, or give a T1 image."
    warp = warp_template(corrected, inverse(to_mni), LEVELS_FOR_EPI)
    return Alignment(epi, None, warp, to_mni, agreement, _LEAST_WITHOUT_T1, failure)


def _bias_corrected(epi: SpatialImage, brain: Mask) -> SpatialImage:
    """Divide out the coil's shading."""
    darkest = np.median(epi.data[brain]) / 5
    shading = np.maximum(local_mean(epi, as_image(brain), _SHADING_MM), darkest)
    return SpatialImage(as_image(np.maximum(epi.data, 0) / shading), epi.grid)


class _FitCheck:
    """Judges where a `matrix` puts an EPI within an `anatomy`, which is zero outside the brain."""

    def __init__(
        self, epi: SpatialImage, brain: Mask, anatomy: SpatialImage, matrix: Floats
    ) -> None:
        self._epi = epi
        self._points = voxel_centres(epi.grid)
        soft = zero_padded(smoothed(SpatialImage(as_image(anatomy.data > 0), anatomy.grid), 4.0))
        depth = to_image(sample(soft, transform_points(matrix, self._points)), epi.grid).data
        self._deep = brain & (depth > 0.95)
        inside = depth > 0.5
        self._overlap = 2 * (brain & inside).sum() / (brain.sum() + inside.sum())  # Dice's.

    def agreement(self, images: list[SpatialImage], matrix: Floats) -> float:
        """Return how well images, in the world to which `matrix` leads, explain the EPI."""
        grid = self._epi.grid
        points = transform_points(matrix, self._points)
        maps = []
        for image in images:
            blurred = zero_padded(blurred_to(image, grid.voxel_mm.mean()))
            maps.append(to_image(sample(blurred, points), grid).data)
        return detail_agreement(self._epi, maps, self._deep)

    def failure(self, what: str, agreement: float, needed: float) -> str | None:
        """Say what is wrong with the fit, if anything. `what` names the anatomy."""
        if self._overlap < _LEAST_OVERLAP:
            return f"The brains in the EPI and the {what} overlap by only {self._overlap:.0%}."
        if agreement < needed:
            return (
                f"The EPI does not match the {what}: their details agree at {agreement:.2f}, "
                f"and {needed:.2f} is needed."
            )
        return None

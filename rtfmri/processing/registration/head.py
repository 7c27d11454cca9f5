"""Normalising and segmenting a T1 image. This is the slow part of alignment, and needs no EPI."""

from dataclasses import dataclass

import numpy as np

from rtfmri.core.errors import UserError
from rtfmri.core.image import Floats, Grid, SpatialImage
from rtfmri.processing.registration.linear import template_to
from rtfmri.processing.registration.nonlinear import LEVELS_FOR_T1, warp_template
from rtfmri.processing.registration.sampling import (
    blurred_to,
    bounding_grid,
    coarsened,
    in_field_of_view,
    mask_points,
    resampled,
    sample,
    smoothed,
    to_image,
    transform_points,
    voxel_centres,
    zero_padded,
)
from rtfmri.processing.registration.segmentation import Segmentation, segment
from rtfmri.processing.registration.similarity import detail_agreement
from rtfmri.processing.registration.template import load_template
from rtfmri.processing.registration.warp import Warp

_FINEST_MM = 0.9
_THINNEST_MM = 70.0
_LEAST_COVERED = 0.75
_LEAST_AGREEMENT = 0.18
_SMALLEST, _LARGEST = 0.6, 1.3
"""How large a brain may be along any direction, against the template."""
_ADVICE = (
    "It must be a T1 image of the whole brain, not an EPI, with its orientation in the header."
)


class Unalignable(UserError):
    """An alignment has failed so early that there is nothing to look at."""


@dataclass(frozen=True, eq=False)
class Head:
    """A person's T1 image, its warp to MNI space and its tissues, all in that image's world."""

    t1: SpatialImage
    warp: Warp
    tissues: Segmentation


def study_head(t1: SpatialImage) -> Head:
    """Warp the template to a T1 image, and find its tissues. Raises `Unalignable`."""
    thickness_mm = min(t1.grid.voxel_mm * t1.grid.shape)
    if thickness_mm < _THINNEST_MM:
        raise Unalignable(f"The T1 image is only {thickness_mm:.0f} mm thick. {_ADVICE}")
    lowest = t1.data.min()
    if lowest < -t1.data.max() / 4:  # An MP2RAGE image from -0.5 to 0.5.
        t1 = SpatialImage(t1.data - lowest, t1.grid)
    if t1.grid.voxel_mm.min() < 0.9 * _FINEST_MM:  # Finer voxels would only cost time and memory.
        t1 = coarsened(t1, _FINEST_MM, _FINEST_MM)
    matrix = template_to(t1)
    _check(t1, matrix)
    warp = warp_template(t1, matrix, LEVELS_FOR_T1)
    brain = load_template().brain
    grid = _part_of(t1.grid, warp.from_mni(mask_points(brain)))
    near = sample(zero_padded(smoothed(brain, 1.0)), warp.to_mni(voxel_centres(grid))) > 0.05
    return Head(t1, warp, segment(resampled(t1, grid), to_image(near, grid), warp))


def _check(t1: SpatialImage, matrix: Floats) -> None:
    """Judge the affine fit. After the Morphon, anything would look somewhat like a brain."""
    template = load_template()
    brain = mask_points(template.brain)
    grid = bounding_grid(brain, 2.5)
    points = transform_points(matrix, voxel_centres(grid))
    deep = resampled(smoothed(template.brain, 4.0), grid).data > 0.95
    deep &= to_image(in_field_of_view(t1.grid, points), grid).data > 0
    maps = [resampled(each, grid).data for each in (template.t1, *template.tissues)]
    agreement = detail_agreement(to_image(sample(blurred_to(t1, 2.5), points), grid), maps, deep)
    sizes = np.linalg.svd(matrix[:3, :3], compute_uv=False)
    if agreement < _LEAST_AGREEMENT or sizes.min() < _SMALLEST or sizes.max() > _LARGEST:
        raise Unalignable(f"No brain is found in the T1 image. {_ADVICE}")
    covered = in_field_of_view(t1.grid, transform_points(matrix, brain)).mean()
    if covered < _LEAST_COVERED:
        raise Unalignable(f"The T1 image holds only {covered:.0%} of the brain. {_ADVICE}")


def _part_of(grid: Grid, points: np.ndarray) -> Grid:
    """Return the voxels of a grid that lie around some points."""
    at = transform_points(grid.inverse, points)
    margin = 6 / grid.voxel_mm
    first = np.maximum(np.floor(at.min(axis=1) - margin), 0)
    stop = np.minimum(np.ceil(at.max(axis=1) + margin), grid.shape)
    return grid.part(first, stop - first)

"""All that a T1 image tells by itself. This is the slow part, and needs no EPI."""

from dataclasses import dataclass

import numpy as np

from rtfmri.core.errors import UserError
from rtfmri.core.image import Floats, Grid, SpatialImage
from rtfmri.processing.registration import normalising
from rtfmri.processing.registration.agreement import explained
from rtfmri.processing.registration.linear import template_to
from rtfmri.processing.registration.sampling import (
    blurred_to,
    box_around,
    coarsened,
    holds,
    moved,
    points_in,
    points_of,
    resampled,
    rimmed,
    sample,
    shaped,
    smoothed,
)
from rtfmri.processing.registration.template import load_template
from rtfmri.processing.registration.tissues import Tissues, segment
from rtfmri.processing.registration.warp import Warp

_FINEST_MM = 0.9
_THINNEST_MM = 70.0
_LEAST_COVERED = 0.75
_LEAST_AGREEMENT = 0.18
_SIZES = (0.6, 1.3)
"""How large a brain may be along any direction, against the template."""
_ADVICE = (
    "It must be a T1 image of the whole brain, not an EPI, with its orientation in the header."
)


class Unalignable(UserError):
    """An alignment has failed so early that there is nothing to look at."""


@dataclass(frozen=True, eq=False)
class Head:
    """Everything is in the T1 image's world."""

    t1: SpatialImage
    warp: Warp
    tissues: Tissues


def study_head(t1: SpatialImage) -> Head:
    """Warp the template to a T1 image, and find its tissues. Raises `Unalignable`."""
    if (thickness_mm := min(t1.grid.voxel_mm * t1.grid.shape)) < _THINNEST_MM:
        raise Unalignable(f"The T1 image is only {thickness_mm:.0f} mm thick. {_ADVICE}")
    if (lowest := t1.data.min()) < -t1.data.max() / 4:  # An MP2RAGE image from -0.5 to 0.5.
        t1 = SpatialImage(t1.data - lowest, t1.grid)
    if t1.grid.voxel_mm.min() < 0.9 * _FINEST_MM:  # Finer voxels would only cost time and memory.
        t1 = coarsened(t1, _FINEST_MM, _FINEST_MM)
    matrix = template_to(t1)
    _check(t1, matrix)
    warp = normalising.warp_to(t1, matrix, normalising.FOR_T1)
    brain = load_template().brain
    grid = _part_of(t1.grid, warp.from_mni(points_in(brain)))
    near = sample(rimmed(smoothed(brain, 1.0)), warp.to_mni(points_of(grid))) > 0.05
    return Head(t1, warp, segment(resampled(t1, grid), shaped(near, grid), warp))


def _check(t1: SpatialImage, matrix: Floats) -> None:
    """Judge the affine fit. After the Morphon, anything would look somewhat like a brain."""
    template = load_template()
    brain = points_in(template.brain)
    grid = box_around(brain, 2.5)
    points = moved(matrix, points_of(grid))
    deep = resampled(smoothed(template.brain, 4.0), grid).data > 0.95
    deep &= shaped(holds(t1.grid, points), grid).data > 0
    maps = [resampled(each, grid).data for each in (template.t1, *template.tissues)]
    agreement = explained(shaped(sample(blurred_to(t1, 2.5), points), grid), maps, deep)
    sizes = np.linalg.svd(matrix[:3, :3], compute_uv=False)
    if agreement < _LEAST_AGREEMENT or sizes.min() < _SIZES[0] or sizes.max() > _SIZES[1]:
        raise Unalignable(f"No brain is found in the T1 image. {_ADVICE}")
    if (covered := holds(t1.grid, moved(matrix, brain)).mean()) < _LEAST_COVERED:
        raise Unalignable(f"The T1 image holds only {covered:.0%} of the brain. {_ADVICE}")


def _part_of(grid: Grid, points: np.ndarray) -> Grid:
    """Return the voxels of a grid that lie around some points."""
    at, margin = moved(grid.inverse, points), 6 / grid.voxel_mm
    first = np.maximum(np.floor(at.min(axis=1) - margin), 0)
    stop = np.minimum(np.ceil(at.max(axis=1) + margin), grid.shape)
    return grid.part(first, stop - first)

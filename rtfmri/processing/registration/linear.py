"""Rigid and affine registration, from any position and a turn of up to about 30 degrees.

Headers of two days share little more than which way is up, so positions are searched for.
"""

import numpy as np

from rtfmri.core.image import Floats, Mask, SpatialImage, as_image
from rtfmri.processing.preprocess.transforms import generators, rigid_matrix
from rtfmri.processing.registration.information import Information
from rtfmri.processing.registration.sampling import (
    Points,
    blurred_to,
    box_around,
    coarsened,
    corners_of,
    points_in,
    points_of,
    resampled,
    rimmed,
    smoothed,
)
from rtfmri.processing.registration.structure import Structure
from rtfmri.processing.registration.template import load_template

_STEP_MM = 12.0
_NODS_RAD = (-0.45, -0.15, 0.15, 0.45)
"""Heads differ most in how far they nod."""
_SECOND_LOOKS, _STARTS_PER_NOD = 80, 2
_HEAD_OVER_TEMPLATE = 0.92
"""The template is larger than most brains."""
_COARSE_MM = 8.0
_STIFFNESS = 1.0
"""Keeps a brain from being stretched in a direction in which little of it was scanned."""


def template_to(image: SpatialImage) -> Floats:
    """Return the affine matrix that takes a point of the template to its like in a head."""
    template = load_template()
    grid = box_around(points_in(template.brain), 3.0, margin_mm=9.0)
    region = resampled(rimmed(smoothed(template.brain, 3.0)), grid).data > 0.08
    moves = generators(grid, [0, 1, 2], affine=True)

    def compare(fwhm_mm: float, count: int, bins: int) -> Information:
        fixed = resampled(rimmed(blurred_to(template.t1, fwhm_mm)), grid)
        return Information(fixed, region, _reduced(image, fwhm_mm), count, bins)

    coarse, fine = compare(_COARSE_MM, 1500, 12), compare(4.0, 40_000, 24)
    middles = points_of(box_around(corners_of(image.grid), _STEP_MM, margin_mm=-50.0))
    starts = _best_starts(coarse, middles, _HEAD_OVER_TEMPLATE)
    found = [coarse.climb(start, moves, _STIFFNESS) for start in starts]
    return fine.climb(max(found, key=fine.at), moves)


def epi_to(
    epi: SpatialImage, brain: Mask, anatomy: SpatialImage, *, own: bool, affine: bool
) -> Floats:
    """Return the matrix that takes a point of an EPI to its like in a brain without its skull.

    That is the person's `own` or the template. Neither image may have much shading.
    """
    mask = SpatialImage(as_image(brain), epi.grid)
    near, around = (smoothed(mask, sigma_mm).data > 0.1 for sigma_mm in (3.0, 9.0))
    here, there = points_in(mask), points_in(anatomy)
    padded = rimmed(resampled(rimmed(anatomy), box_around(there, 1.5, margin_mm=15.0)))
    rigid, stretching = (generators(box_around(here, 3.0), [0, 1, 2], a) for a in (False, True))
    stripped = SpatialImage(epi.data * near, epi.grid)
    blurred = blurred_to(stripped, _COARSE_MM)
    coarse = Information(blurred, around, _reduced(padded, _COARSE_MM), 2500, 12)
    fine = Information(epi, near, blurred_to(padded, 1.2 * epi.grid.voxel_mm.mean()), 10**5, 32)

    middles = points_of(box_around(there, _STEP_MM, margin_mm=-10.0))
    starts = _best_starts(coarse, middles, 1 if own else 1 / _HEAD_OVER_TEMPLATE)
    found = [coarse.climb(start, rigid if own else stretching, _STIFFNESS) for start in starts]
    # Each search has found slabs that the other missed. Information chooses, and finishes.
    structure = Structure(stripped, padded)
    found += [structure.fit(start) for start in (starts if own else found)]
    matrix = fine.climb(max(found, key=fine.at), rigid)
    return fine.climb(matrix, stretching, _STIFFNESS) if affine else matrix


def _reduced(image: SpatialImage, fwhm_mm: float) -> SpatialImage:
    """Return a blurred image with no more voxels than it needs, so that it stays in the cache."""
    return rimmed(coarsened(image, fwhm_mm / 2.5, fwhm_mm))


def _best_starts(compare: Information, middles: Points, scale: float) -> list[Floats]:
    """Try the middle of the compared points at each of `middles`, and keep the best of each nod."""
    middle, best = compare.points.mean(axis=1), []
    glance = compare.thinned(4)
    for nod in _NODS_RAD:
        turn = rigid_matrix([0, 0, 0, nod, 0, 0]) @ np.diag([scale, scale, scale, 1])
        tried = np.tile(turn, (middles.shape[1], 1, 1))
        tried[:, :3, 3] = middles.T - turn[:3, :3] @ middle
        likely = sorted(tried, key=glance.at)[-_SECOND_LOOKS:]
        best += sorted(likely, key=compare.at)[-_STARTS_PER_NOD:]
    return best

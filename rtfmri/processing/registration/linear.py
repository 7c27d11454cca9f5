"""Rigid and affine registration, from any position and a rotation of up to about 30 degrees.

Headers of two days share little more than which way is up, so positions are searched for.
"""

import numpy as np

from rtfmri.core.image import Floats, Mask, SpatialImage, as_image
from rtfmri.processing.preprocess.motion import Resolution
from rtfmri.processing.preprocess.quadrature import quadrature_taps, responses
from rtfmri.processing.preprocess.reslicing import as_closest_canonical
from rtfmri.processing.preprocess.transforms import generators, rigid_matrix
from rtfmri.processing.registration.sampling import (
    Points,
    blurred_to,
    bounding_grid,
    coarsened,
    coarser_grid,
    corners_of,
    cpu_backend,
    mask_points,
    resampled,
    smoothed,
    to_image,
    voxel_centres,
    zero_padded,
)
from rtfmri.processing.registration.similarity import MutualInformation
from rtfmri.processing.registration.template import load_template

_STEP_MM = 12.0
_PITCHES_RAD = (-0.45, -0.15, 0.15, 0.45)
"""Heads differ most in their pitch."""
_SECOND_LOOKS, _STARTS_PER_PITCH = 80, 2
_HEAD_OVER_TEMPLATE = 0.92
"""The template is larger than most brains."""
_COARSE_MM = 8.0
_STIFFNESS = 1.0
"""Keeps a brain from being stretched in a direction in which little of it was scanned."""
_STRUCTURE_VOXEL_MM, _STRUCTURE_BLUR_MM = 2.5, 4.0
_STRUCTURE_REACH = 2
_SHRINK_FACTORS = (4, 2, 1)


def template_to(image: SpatialImage) -> Floats:
    """Return the affine matrix that takes a point of the template to its place in a head."""
    template = load_template()
    grid = bounding_grid(mask_points(template.brain), 3.0, margin_mm=9.0)
    region = resampled(zero_padded(smoothed(template.brain, 3.0)), grid).data > 0.08
    moves = generators(grid, [0, 1, 2], affine=True)

    def compare(fwhm_mm: float, count: int, bins: int) -> MutualInformation:
        fixed = resampled(zero_padded(blurred_to(template.t1, fwhm_mm)), grid)
        return MutualInformation(fixed, region, _reduced(image, fwhm_mm), count, bins)

    coarse, fine = compare(_COARSE_MM, 1500, 12), compare(4.0, 40_000, 24)
    centres = voxel_centres(bounding_grid(corners_of(image.grid), _STEP_MM, margin_mm=-50.0))
    starts = _best_starts(coarse, centres, _HEAD_OVER_TEMPLATE)
    found = [coarse.maximise(start, moves, _STIFFNESS) for start in starts]
    return fine.maximise(max(found, key=fine.at), moves)


def epi_to(
    epi: SpatialImage, brain: Mask, anatomy: SpatialImage, *, own: bool, affine: bool
) -> Floats:
    """Return the matrix that takes a point of an EPI to its place in a skull-stripped `anatomy`.

    `brain` is the EPI's brain mask. The anatomy is the person's `own`, or else the template.
    The matrix is rigid unless `affine`. Neither image may have much shading.
    """
    mask = SpatialImage(as_image(brain), epi.grid)
    near = smoothed(mask, 3.0).data > 0.1
    around = smoothed(mask, 9.0).data > 0.1
    anatomy_points = mask_points(anatomy)
    padded = zero_padded(
        resampled(zero_padded(anatomy), bounding_grid(anatomy_points, 1.5, margin_mm=15.0))
    )
    brain_grid = bounding_grid(mask_points(mask), 3.0)
    rigid = generators(brain_grid, [0, 1, 2], affine=False)
    stretching = generators(brain_grid, [0, 1, 2], affine=True)
    stripped = SpatialImage(epi.data * near, epi.grid)
    blurred = blurred_to(stripped, _COARSE_MM)
    coarse = MutualInformation(blurred, around, _reduced(padded, _COARSE_MM), 2500, 12)
    fine = MutualInformation(
        epi, near, blurred_to(padded, 1.2 * epi.grid.voxel_mm.mean()), 10**5, 32
    )

    # Each of two searches has found slabs that the other missed.
    centres = voxel_centres(bounding_grid(anatomy_points, _STEP_MM, margin_mm=-10.0))
    structure = StructureRegistration(stripped, padded)
    if own:
        starts = _best_starts(coarse, centres, 1)
        by_information = [coarse.maximise(start, rigid, _STIFFNESS) for start in starts]
        by_structure = [structure.fit(start) for start in starts]
    else:  # The structure's search is rigid, so it begins once the brain's size is known.
        starts = _best_starts(coarse, centres, 1 / _HEAD_OVER_TEMPLATE)
        by_information = [coarse.maximise(start, stretching, _STIFFNESS) for start in starts]
        by_structure = [structure.fit(start) for start in by_information]

    matrix = fine.maximise(max(by_information + by_structure, key=fine.at), rigid)
    if affine:
        matrix = fine.maximise(matrix, stretching, _STIFFNESS)
    return matrix


class StructureRegistration:
    """Rigid registration across contrasts, by the phase of the structure tensor's magnitude.

    The magnitude is high at any edge or line, whichever side is the brighter (Eklund 2012, 5.6).
    A matrix takes a point of `fixed` to where it lies in `moving`.
    """

    def __init__(self, fixed: SpatialImage, moving: SpatialImage) -> None:
        backend = cpu_backend()
        reference = _tensor_magnitude(fixed)
        source = _tensor_magnitude(moving)
        self._scales = [
            Resolution(backend, reference, source.grid, factor, False) for factor in _SHRINK_FACTORS
        ]
        image = backend.upload(source.data)
        self._shrunk = [scale.shrink(image) for scale in self._scales]

    def fit(self, matrix: Floats) -> Floats:
        """Return the result of a search from coarse to fine that begins at `matrix`."""
        for scale, image in zip(self._scales, self._shrunk, strict=True):
            estimate = scale.fit(image, matrix)
            if estimate.agreement > 0:
                matrix = estimate.matrix
        return matrix


def _tensor_magnitude(image: SpatialImage) -> SpatialImage:
    """Return the square root of the tensor's trace, in cubic voxels over the image's own slab."""
    canonical = as_closest_canonical(image).grid
    grid = coarser_grid(canonical, _STRUCTURE_VOXEL_MM / canonical.voxel_mm)
    values = resampled(blurred_to(image, _STRUCTURE_BLUR_MM), grid).data
    padded = as_image(np.pad(values, _STRUCTURE_REACH, "edge"))
    taps = quadrature_taps(_STRUCTURE_REACH)
    trace = np.sum([np.abs(responses(padded, taps, axis)) ** 2 for axis in range(3)], axis=0)
    magnitude = np.sqrt(trace).reshape(padded.shape, order="F")
    inner = slice(_STRUCTURE_REACH, -_STRUCTURE_REACH)
    return to_image(magnitude[inner, inner, inner], grid)


def _reduced(image: SpatialImage, fwhm_mm: float) -> SpatialImage:
    """Return a blurred image with no more voxels than it needs, so that it stays in the cache."""
    return zero_padded(coarsened(image, fwhm_mm / 2.5, fwhm_mm))


def _best_starts(information: MutualInformation, centres: Points, scale: float) -> list[Floats]:
    """Return starting matrices for the search: the best few positions at each pitch.

    The centre of the compared points is tried at each of `centres`.
    """
    own_centre = information.points.mean(axis=1)
    rough = information.thinned(4)
    best = []
    for pitch in _PITCHES_RAD:
        rotation = rigid_matrix([0, 0, 0, pitch, 0, 0]) @ np.diag([scale, scale, scale, 1])
        tried = np.tile(rotation, (centres.shape[1], 1, 1))
        tried[:, :3, 3] = centres.T - rotation[:3, :3] @ own_centre
        likely = sorted(tried, key=rough.at)[-_SECOND_LOOKS:]
        best += sorted(likely, key=information.at)[-_STARTS_PER_PITCH:]
    return best

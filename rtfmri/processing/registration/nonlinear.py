"""Non-linear registration, which warps the template to an image once an affine fit is known.

The method is the Morphon (Eklund 2012, section 5.5), which matches local phase. Each voxel has a
small weighted least-squares system of its own. A filter's equation is weighted along its phase
gradient, which does the work of the structure tensor in the thesis.
"""

from collections.abc import Sequence
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from numpy import uint64
from numpy.typing import NDArray

from rtfmri.compute.cpu.jit import kernel
from rtfmri.core.image import Array3D, Floats, Grid, SpatialImage, as_image
from rtfmri.processing.preprocess.quadrature import quadrature_taps, responses
from rtfmri.processing.preprocess.smoothing import gaussian_taps
from rtfmri.processing.registration.sampling import (
    Points,
    blurred_to,
    bounding_grid,
    corners_of,
    cpu_backend,
    in_field_of_view,
    mask_points,
    require_compiled,
    resampled,
    sample,
    smoothed,
    to_image,
    transform_points,
    voxel_centres,
)
from rtfmri.processing.registration.template import load_template
from rtfmri.processing.registration.warp import DeformationField, Warp

Responses = NDArray[np.complex64]


class Level(NamedTuple):
    """One resolution of the search from coarse to fine."""

    voxel_mm: float
    rounds: int


LEVELS_FOR_T1 = (Level(6.0, 10), Level(3.5, 12), Level(2.0, 12))
LEVELS_FOR_EPI = (Level(6.0, 8), Level(3.5, 8))

_PURE = 0.8
"""A voxel of the template with more of a tissue shows that tissue's brightness."""
_BLUR_VOXELS = 1.6
_NEIGHBOURHOOD_VOXELS = 2.0
"""The sigma over which equations are pooled."""
_STIFFNESS_VOXELS = 0.9
"""The sigma by which the whole field is smoothed after each round."""
_DAMPING = 0.3
"""Of the mean certainty. It keeps a step small along an edge, and where there is no structure."""
_LONGEST_STEP_VOXELS = 0.5
_LEAST_JACOBIAN = 0.15
_PAIRS = tuple(combinations_with_replacement(range(3), 2))


def warp_template(image: SpatialImage, matrix: Floats, levels: Sequence[Level]) -> Warp:
    """Return the warp between MNI space and an image of any contrast.

    `matrix` is the affine fit, which takes a point of the template to its place in the image.
    """
    brain = load_template().brain
    # The brain and about 2 mm around it. Further out lies the skull, which the template lacks.
    region = SpatialImage(as_image(smoothed(brain, 2.0).data > 0.15), brain.grid)
    field = morphon(_template_like(image, matrix), region, image, matrix, levels)
    return Warp(field, field.inverse(), matrix)


def _template_like(image: SpatialImage, matrix: Floats) -> SpatialImage:
    """Return the template in the contrast of an image."""
    template = load_template()

    def brightness(tissue: SpatialImage) -> float:
        pure = SpatialImage(as_image(tissue.data > _PURE), tissue.grid)
        points = transform_points(matrix, mask_points(pure))
        values = sample(image, points[:, in_field_of_view(image.grid, points)])
        return float(np.median(values)) if len(values) else 0.0

    levels = [brightness(tissue) for tissue in template.tissues]
    grey, white, fluid = levels
    if white > grey > fluid:  # The square gives back the contrast that averaging washed out.
        return SpatialImage(template.t1.data**2, template.t1.grid)
    parts = [level * tissue.data for level, tissue in zip(levels, template.tissues, strict=True)]
    return SpatialImage(as_image(sum(parts)), template.t1.grid)


def morphon(
    fixed: SpatialImage,
    region: SpatialImage,
    moving: SpatialImage,
    matrix: Floats,
    levels: Sequence[Level],
) -> DeformationField:
    """Return the field after which `matrix` takes each point of `fixed` to its place in `moving`.

    The two must have the same contrast, but may differ in shading. Only `region` counts.
    """
    require_compiled(_solve)
    field = None
    for level in levels:
        grid = bounding_grid(corners_of(fixed.grid), level.voxel_mm)
        points = voxel_centres(grid)
        fwhm_mm = _BLUR_VOXELS * level.voxel_mm
        shifts_mm = np.zeros_like(points) if field is None else field.at(points)
        # Phase means nothing where a filter reaches beyond what was scanned.
        scanned = to_image(in_field_of_view(moving.grid, transform_points(matrix, points)), grid)
        seen = smoothed(scanned, 1.5 * level.voxel_mm)
        weights = resampled(region, grid).data * np.clip(4 * seen.data - 3, 0, 1)
        phases = _Phases(resampled(blurred_to(fixed, fwhm_mm), grid), weights)
        image = blurred_to(moving, fwhm_mm)
        field = DeformationField(grid, shifts_mm)
        for _ in range(level.rounds):
            warped = to_image(
                sample(image, transform_points(matrix, points + field.shifts_mm)), grid
            )
            step_mm = phases.step(warped.data) * np.float32(level.voxel_mm)
            # Small steps are composed and not added, so that each keeps the field invertible.
            field = _smoothed(DeformationField(grid, step_mm + field.at(points + step_mm)))
        while field.jacobian_determinant().min() < _LEAST_JACOBIAN:
            field = _smoothed(field)
    assert field is not None
    return field


def _smoothed(field: DeformationField) -> DeformationField:
    sigma_mm = _STIFFNESS_VOXELS * field.grid.voxel_mm[0]
    images = (smoothed(to_image(each, field.grid), sigma_mm) for each in field.shifts_mm)
    return DeformationField(field.grid, np.array([image.data.ravel("F") for image in images]))


class _Phases:
    """The fixed image's filter responses at one resolution, and their phase gradients."""

    def __init__(self, fixed: SpatialImage, weights: Array3D) -> None:
        self._grid = fixed.grid
        self._backend = cpu_backend()
        self._taps = quadrature_taps(3)
        self._mask_indices = np.flatnonzero(weights.ravel("F") > 0)
        self._weights = weights.ravel("F")[self._mask_indices]
        self._responses = self._filtered(fixed.data)
        self._gradients = np.array([_phase_gradient(each, fixed.grid) for each in self._responses])
        self._gradients = np.ascontiguousarray(self._gradients[:, :, self._mask_indices])
        self._pooling = gaussian_taps([_NEIGHBOURHOOD_VOXELS] * 3, reach_sigmas=3)
        # For each voxel, the six entries of its symmetric matrix, then its right-hand side.
        self._sums = np.zeros((9, np.prod(fixed.grid.shape)), np.float32)

    def step(self, warped: Array3D) -> Points:
        """Return how many voxels further on in `warped` each voxel of the fixed image lies."""
        products = (self._responses * self._filtered(warped).conj())[:, self._mask_indices]
        differences = np.angle(products)
        certainties = self._weights * np.sqrt(np.abs(products)) * np.cos(differences / 2) ** 2
        certainties /= max(certainties.mean(), 1e-30)
        weighted = self._gradients * certainties[:, None]
        for sums, (a, b) in zip(self._sums[:6], _PAIRS, strict=True):
            sums[self._mask_indices] = np.einsum("kn,kn->n", weighted[:, a], self._gradients[:, b])
        self._sums[6:, self._mask_indices] = np.einsum("kan,kn->an", weighted, differences)
        pooled = tuple(self._pooled(each) for each in self._sums)
        steps = np.empty_like(self._sums[:3])
        _solve(pooled, _DAMPING, _LONGEST_STEP_VOXELS, steps)
        return steps

    def _pooled(self, sums: Array3D) -> Array3D:
        backend = self._backend
        image = backend.upload(to_image(sums, self._grid).data)
        return backend.download(backend.convolve(image, self._pooling)).ravel("F")

    def _filtered(self, image: Array3D) -> Responses:
        return np.array([responses(image, self._taps, axis) for axis in range(3)])


def _phase_gradient(response: Responses, grid: Grid) -> Array3D:
    """Return (3, voxels) radians for each voxel's step."""
    strides = 1, grid.shape[0], grid.shape[0] * grid.shape[1]
    gradient = []
    for stride in strides:
        ahead = np.roll(response, -stride) * response.conj()
        behind = np.roll(ahead, stride)
        gradient.append(np.angle(ahead + behind))
    return np.array(gradient)


@kernel("void(UniTuple(f4[::1], 9), f4, f4, f4[:, ::1])")
def _solve(sums: tuple[Array3D, ...], damping: float, longest: float, steps: Points) -> None:
    """Solve each voxel's symmetric 3 x 3 system by cofactors."""
    for voxel in range(steps.shape[1]):
        n = uint64(voxel)
        xx, xy, xz = sums[0][n] + damping, sums[1][n], sums[2][n]
        yy, yz, zz = sums[3][n] + damping, sums[4][n], sums[5][n] + damping
        p, q, r = sums[6][n], sums[7][n], sums[8][n]
        a, b, c = yy * zz - yz * yz, xz * yz - xy * zz, xy * yz - xz * yy
        d, e, f = xx * zz - xz * xz, xy * xz - xx * yz, xx * yy - xy * xy
        x, y, z = a * p + b * q + c * r, b * p + d * q + e * r, c * p + e * q + f * r
        divisor = max(xx * a + xy * b + xz * c, np.sqrt(x * x + y * y + z * z) / longest)
        steps[0, n], steps[1, n], steps[2, n] = x / divisor, y / divisor, z / divisor

"""Fitting a given reference to a run: its axes and voxel size, and whether the head is the same."""

from itertools import permutations

import numpy as np
from scipy import ndimage

from rtfmri.compute.interface import Backend
from rtfmri.core.image import Array3D, Floats, Grid, Mask, SpatialImage, as_image, flat_indices
from rtfmri.processing.preprocess.smoothing import gaussian_taps

SAME_HEAD = 0.5
"""The least `head_similarity` of two scans of one head. docs/performance.md gives the margins."""
_FINE_SIGMA_MM = 1.5
_COARSE_SIGMA_MM = 5.0
_RIM_MM = 9.0
_MIN_VOXELS = 50


def like_run(reference: SpatialImage, run: Grid) -> SpatialImage:
    """Give a reference the run's axis order, axis directions and voxel size.

    It keeps its own slab, so nothing is cut off when the run's slab lies elsewhere. One that
    needs no change is returned itself, so that what was worked out from it can be used again.
    """
    data, affine = _reoriented(reference, run)
    turned = reference
    if not np.array_equal(affine, reference.grid.affine):
        grid = Grid(data.shape, affine)
        turned = SpatialImage(as_image(data), run if grid.matches(run) else grid)
    steps = run.voxel_mm / turned.grid.voxel_mm
    if np.allclose(steps, 1, atol=0.02):
        return turned
    return _resampled(turned.data, affine, steps)


def _reoriented(image: SpatialImage, run: Grid) -> tuple[Array3D, Floats]:
    """Return an image's data and affine, permuted and flipped to follow the run's axes."""
    run_directions = run.affine[:3, :3] / run.voxel_mm
    own_directions = image.grid.affine[:3, :3] / image.grid.voxel_mm
    cosines = run_directions.T @ own_directions
    # There are only six orders to try, and importing SciPy's solver would slow each start.
    order = max(permutations(range(3)), key=lambda axes: np.abs(cosines[range(3), axes]).sum())
    data = image.data.transpose(order)
    affine = image.grid.affine[:, [*order, 3]]
    for axis in range(3):
        if cosines[axis, order[axis]] < 0:
            data = np.flip(data, axis)
            affine[:, 3] += (data.shape[axis] - 1) * affine[:, axis]
            affine[:, axis] *= -1
    return data, affine


def _resampled(data: Array3D, affine: Floats, steps: Floats) -> SpatialImage:
    """Resample an image about its centre, to voxels that are (3,) `steps` times as large."""
    old_shape = np.array(data.shape)
    shape = np.maximum(np.round(old_shape / steps), 1).astype(int)
    mapping = np.diag([*steps, 1])
    mapping[:3, 3] = (old_shape - 1 - (shape - 1) * steps) / 2
    # Blur as much as a larger voxel averages: a box of width w has a variance of w**2 / 12.
    blurred = ndimage.gaussian_filter(data, np.sqrt(np.maximum(steps**2 - 1, 0) / 12))
    data = ndimage.affine_transform(blurred, mapping, output_shape=tuple(shape), mode="nearest")
    return SpatialImage(as_image(data), Grid(data.shape, affine @ mapping))


def head_similarity(
    backend: Backend,
    reference: SpatialImage,
    brain: Mask,
    aligned: Array3D,
    scanned: Mask,
    scale: float = 1.0,
) -> float:
    """Return how alike two aligned EPI volumes are, from -1 to 1, to compare with `SAME_HEAD`.

    Any two brains have outlines that register well, but the folds inside them differ. So this
    correlates the fine detail, away from the brain's edge.

    Parameters
    ----------
    backend : Backend
    reference : SpatialImage
    brain : 3D array of bool
        The brain in the reference.
    aligned : 3D array
        The other volume, resliced to the reference's grid.
    scanned : 3D array of bool
        The part of that grid which the other volume's slab covers.
    scale : float
        The brain's size, as a share of an adult's.
    """
    voxel_mm = reference.grid.voxel_mm / scale
    shared = brain & scanned
    if not shared.any():
        return 0.0
    box = [np.ones(round(_RIM_MM / size) + 1) for size in voxel_mm]
    near_edge = backend.download(backend.convolve(backend.upload(~brain), box)) > 0
    compared = flat_indices(shared & ~near_edge)
    if len(compared) < _MIN_VOXELS:
        compared = flat_indices(shared)
    indices = backend.upload(compared)
    kernels = [
        gaussian_taps(sigma_mm / voxel_mm, reach_sigmas=3)
        for sigma_mm in (_FINE_SIGMA_MM, _COARSE_SIGMA_MM)
    ]

    def blur(image: np.ndarray) -> Floats:
        on_device = backend.upload(image)
        parts = [backend.take(backend.convolve(on_device, taps), indices) for taps in kernels]
        return np.array([backend.download(part) for part in parts])

    weights = blur(shared)

    def detail(image: Array3D) -> Floats:
        fine, coarse = blur(image * shared) / weights
        return (fine - coarse) / (np.abs(fine) + np.abs(coarse) + 1e-20)  # Free of shading.

    first, second = detail(reference.data), detail(aligned)
    return float(first @ second / (np.linalg.norm(first) * np.linalg.norm(second) + 1e-20))

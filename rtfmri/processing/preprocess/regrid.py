"""Bringing references and masks from other grids, always through their affines."""

import numpy as np
from nibabel import orientations
from scipy import ndimage, optimize

from rtfmri.core.image import Grid, Mask, SpatialImage, as_image


def like_run(reference: SpatialImage, run: Grid) -> SpatialImage:
    """Give a reference the run's axis order, axis directions and voxel size.

    It keeps its own slab, so nothing is cut off when the run's slab lies elsewhere. One that
    needs no change is returned itself, so that what was worked out from it can be used again.
    """
    cosines = (run.affine[:3, :3] / run.voxel_mm).T @ (
        reference.grid.affine[:3, :3] / reference.grid.voxel_mm
    )
    order = optimize.linear_sum_assignment(-np.abs(cosines))[1]
    data, affine = reference.data.transpose(order), reference.grid.affine[:, [*order, 3]]
    for axis in range(3):
        if cosines[axis, order[axis]] < 0:
            data = np.flip(data, axis)
            affine[:, 3] += (data.shape[axis] - 1) * affine[:, axis]
            affine[:, axis] *= -1
    turned = reference
    if not np.array_equal(affine, reference.grid.affine):
        grid = Grid(data.shape, affine)
        turned = SpatialImage(as_image(data), run if grid.matches(run) else grid)
    steps = run.voxel_mm / turned.grid.voxel_mm
    if np.allclose(steps, 1, atol=0.02):
        return turned
    shape = np.maximum(np.round(data.shape / steps), 1).astype(int)
    mapping = np.diag([*steps, 1])
    mapping[:3, 3] = (np.array(data.shape) - 1 - (shape - 1) * steps) / 2
    # Blur as much as a larger voxel averages: a box of width w has a variance of w**2 / 12.
    blurred = ndimage.gaussian_filter(turned.data, np.sqrt(np.maximum(steps**2 - 1, 0) / 12))
    data = ndimage.affine_transform(blurred, mapping, output_shape=tuple(shape), mode="nearest")
    return SpatialImage(as_image(data), Grid(data.shape, affine @ mapping))


def as_closest_canonical(image: SpatialImage) -> SpatialImage:
    """Turn an image's axes so that they run, as nearly as they can, right, forward and up."""
    turn = orientations.io_orientation(image.grid.affine)
    data = as_image(orientations.apply_orientation(image.data, turn))
    affine = image.grid.affine @ orientations.inv_ornt_aff(turn, image.grid.shape)
    return SpatialImage(data, Grid(data.shape, affine))


def mask_on(mask: SpatialImage, grid: Grid) -> Mask:
    """Return the voxels of `grid` whose centres lie where `mask` is above zero."""
    return ndimage.affine_transform(
        mask.data > 0,
        mask.grid.inverse @ grid.affine,
        output_shape=grid.shape,
        order=0,
        mode="grid-constant",
    )

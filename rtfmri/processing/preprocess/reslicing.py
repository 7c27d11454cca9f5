"""Reslicing: reading an image on another grid, always through the affines.

A volume goes to the reference's grid through its transform. The analyses get cubic B-splines on the
compute device. Pictures get linear interpolation on the host, which needs no back end.
"""

from nibabel import orientations
from scipy import ndimage

from rtfmri.compute.interface import Backend, DeviceArray
from rtfmri.core.image import Array3D, Floats, Grid, Mask, SpatialImage, as_image
from rtfmri.core.transforms import VolumeTransform


def reslice(
    backend: Backend, image: DeviceArray, source: Grid, transform: VolumeTransform, target: Grid
) -> DeviceArray:
    """Bring an `image` on the grid `source` to the grid `target`, for analysis."""
    return backend.resample(image, transform.voxel_mapping(source, target), target.shape)


def reslice_linearly(
    image: Array3D, source: Grid, transform: VolumeTransform, target: Grid
) -> Array3D:
    """Bring an `image` on the grid `source` to the grid `target`, for a picture."""
    mapping = transform.voxel_mapping(source, target)
    return as_image(
        ndimage.affine_transform(image, mapping, output_shape=target.shape, order=1, mode="nearest")
    )


def sample_linearly(
    image: Array3D, source: Grid, transform: VolumeTransform, points_mm: Floats
) -> Array3D:
    """Return an image's (n,) values at (3, n) points of the reference's world, for a plot."""
    voxels = transform.source_voxels(source, points_mm)
    return ndimage.map_coordinates(image, voxels, order=1, mode="nearest")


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

"""Reslicing: reading a volume on the reference's grid, through its transform.

The analyses get cubic B-splines on the compute device. Pictures get linear interpolation on the
host, which needs no back end.
"""

from scipy import ndimage

from rtfmri.compute.interface import Backend, DeviceArray
from rtfmri.core.image import Array3D, Floats, Grid, as_image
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

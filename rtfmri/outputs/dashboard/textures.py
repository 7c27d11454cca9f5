"""The 3D textures from which the audience's page renders a brain with activity glowing in it."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from rtfmri.core.image import Array3D, Grid, Mask, SpatialImage, as_image
from rtfmri.core.messages import Message
from rtfmri.outputs.report.rendering import rgb

_COLOURS = ("#ff9a1f", "#3fa9ff", "#19d6a0", "#ff7ac6", "#f5ea50", "#ffffff")
"""Okabe and Ito's hues, brightened. Further contrasts are not shown."""
_FINE_MM = 1.5
"""The voxel size that the anatomy's texture aims at."""
_MARGIN_MM = 8.0
_HALO_MM = 8.0


class BrainTextures:
    """Makes RGBA textures of one run's anatomy and activity, for volume rendering.

    All fill one box around the brain. The light's texture has the run's voxels, and the anatomy's
    has finer ones. A texture is four bytes a voxel, with the first axis running fastest.

    Parameters
    ----------
    reference
        The run's reference EPI image, which gives the anatomy if there is no T1 image.
    mask
        The brain, on its grid.
    t1
        The T1 image, aligned to it.

    Attributes
    ----------
    anatomy : bytes
        Two textures: surface normals and density, and then, on the light's grid, the millimetres
        that a ray may skip.
    """

    def __init__(self, reference: SpatialImage, mask: Mask, t1: SpatialImage | None) -> None:
        grid = reference.grid
        self._voxel_mm = grid.voxel_mm
        (self._box,) = ndimage.find_objects(mask.astype(np.int8))
        margin = np.ceil(_MARGIN_MM / grid.voxel_mm).astype(int)
        self._padding = np.column_stack([margin, margin])
        self._first_voxel = np.array([side.start for side in self._box]) - margin
        self._inside = self._boxed(mask.astype(np.float32))

        zoom = np.maximum(np.round(grid.voxel_mm / _FINE_MM), 1).astype(int)
        fine_to_grid = np.diag([*(1 / zoom), 1])
        fine_to_grid[:3, 3] = self._first_voxel - 0.5 + 0.5 / zoom
        self._fine = Grid(tuple(self._inside.shape * zoom), grid.affine @ fine_to_grid)

        # Only what lies in the brain is drawn, so a T1 image's face never reaches a page.
        soft = ndimage.gaussian_filter(self._inside, 2.0 / grid.voxel_mm)
        outline = ndimage.zoom(soft, zoom, order=1, grid_mode=True, mode="nearest")
        tissue = None if t1 is None else self._tissue_of_t1(t1, outline > 0.5)
        self._has_t1 = tissue is not None
        if tissue is None:
            tissue = self._tissue_of_epi(reference)
        density = tissue * _ramp(outline, 0.35, 0.75)

        to_brain_mm = ndimage.distance_transform_edt(self._inside == 0, grid.voxel_mm)
        skip_mm = to_brain_mm - 1.2 * grid.voxel_mm.max()
        skip_texture = _to_texture(np.array(4 * [skip_mm / 255]))
        self.anatomy = _with_normals(density, self._fine) + skip_texture

    def geometry(self) -> Message:
        """Return the textures' shapes, and where their box lies in the run's grid."""
        shape = self._inside.shape
        box_centre = (np.array(shape) - 1) / 2
        return {
            "anatomy": self._fine.shape,
            "light": shape,
            "first": self._first_voxel,
            "size_mm": self._voxel_mm * shape,
            "centre_mm": self._voxel_mm * (ndimage.center_of_mass(self._inside) - box_centre),
            "has_t1": self._has_t1,
            "colours": _COLOURS,
        }

    def light(self, strengths: Sequence[Array3D]) -> bytes:
        """Return the light that reaches each voxel as RGB, and how brightly it glows itself as A.

        Each of `strengths` runs from 0 to 1. Light spreads as it would in a cloudy medium.
        """
        texture = np.zeros((4, *self._inside.shape), np.float32)
        for strength, colour in zip(strengths, _COLOURS, strict=False):
            source = ndimage.gaussian_filter(self._boxed(strength), 2.0 / self._voxel_mm)
            halo = ndimage.gaussian_filter(source, _HALO_MM / self._voxel_mm, truncate=3)
            texture[:3] += np.multiply.outer(rgb(colour) / 255, 1 - np.exp(-5 * halo - source))
            texture[3] = np.maximum(texture[3], source)
        return _to_texture(texture)

    def _boxed(self, image: Array3D) -> Array3D:
        """Cut an image on the run's grid to the textures' box."""
        return np.pad(image[self._box], self._padding)

    def _on_fine_grid(self, image: SpatialImage, order: int) -> Array3D:
        mapping = image.grid.inverse @ self._fine.affine
        shape = self._fine.shape
        return ndimage.affine_transform(image.data, mapping, 0, shape, order=order, mode="nearest")

    def _tissue_of_t1(self, t1: SpatialImage, brain: Mask) -> Array3D | None:
        """Return tissue density from 0 to 1, or None if the image is not where the brain is.

        Fluid is dark, and left out.
        """
        values = self._on_fine_grid(t1, order=1) * self._fine.within(t1.grid)
        typical = float(np.median(values[brain])) if brain.any() else 0
        if typical <= 0:
            return None
        return _ramp(values / typical, 0.55, 1.05)

    def _tissue_of_epi(self, reference: SpatialImage) -> Array3D:
        """Return tissue density from 0 to 1. Fluid outshines its surroundings, and is left out."""
        sigma = 8.0 / reference.grid.voxel_mm
        level = np.percentile(reference.data, 98) / 4
        bright = as_image(reference.data > level)
        around = ndimage.gaussian_filter(reference.data * bright, sigma)
        around /= np.maximum(ndimage.gaussian_filter(bright, sigma), 1e-3)
        relative = as_image(reference.data / np.maximum(around, level or 1))
        ratio = SpatialImage(relative, reference.grid)
        return 1 - 0.9 * _ramp(self._on_fine_grid(ratio, order=3), 0.98, 1.22)


def _ramp(values: Array3D, low: float, high: float) -> Array3D:
    """Return 0 up to `low` and 1 from `high` on, with a straight line between."""
    return np.clip((values - low) / (high - low), 0, 1)


def _with_normals(density: Array3D, grid: Grid) -> bytes:
    """Return a texture with the surface normal as RGB and the density as A."""
    slopes = -np.array(np.gradient(ndimage.gaussian_filter(density, 0.8), *grid.voxel_mm))
    # A normal's length tells how much of a surface there is.
    normals = slopes / np.maximum(np.linalg.norm(slopes, axis=0), 0.12)
    return _to_texture(np.array([*(normals / 2 + 0.5), density]))


def _to_texture(channels: np.ndarray) -> bytes:
    """Return (4, x, y, z) values from 0 to 1 as RGBA bytes."""
    return (255 * np.clip(channels, 0, 1)).round().astype(np.uint8).tobytes("F")

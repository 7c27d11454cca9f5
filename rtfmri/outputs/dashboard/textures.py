"""The brain as a solid, and activity as light inside it: RGBA textures for the audience's page."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from rtfmri.core.image import Array3D, Grid, Mask, SpatialImage, as_image
from rtfmri.core.messages import Message
from rtfmri.outputs.report.pictures import rgb

_COLOURS = ("#ff9a1f", "#3fa9ff", "#19d6a0", "#ff7ac6", "#f5ea50", "#ffffff")
"""Okabe and Ito's hues, brightened. Further contrasts are not shown."""
_FINE_MM, _MARGIN_MM = 1.5, 8.0
_HALO_MM = 8.0


class BrainTextures:
    """All textures fill one box around the brain. The anatomy's is finer than the light's."""

    def __init__(self, reference: SpatialImage, mask: Mask, t1: SpatialImage | None) -> None:
        grid = reference.grid
        (box,) = ndimage.find_objects(mask.astype(np.int8))
        margin = np.ceil(_MARGIN_MM / grid.voxel_mm).astype(int)
        self._box, self._padding = box, np.column_stack([margin, margin])
        self._first = np.array([side.start for side in box]) - margin
        self._voxel_mm = grid.voxel_mm
        self._inside = self._boxed(mask.astype(np.float32))
        self._zoom = np.maximum(np.round(grid.voxel_mm / _FINE_MM), 1).astype(int)
        to_grid = np.diag([*(1 / self._zoom), 1])
        to_grid[:3, 3] = self._first - 0.5 + 0.5 / self._zoom
        self._fine = Grid(tuple(self._inside.shape * self._zoom), grid.affine @ to_grid)
        self._has_t1 = False
        # Only what lies in the brain is drawn, so a T1 image's face never reaches a page.
        soft = ndimage.gaussian_filter(self._inside, 2.0 / grid.voxel_mm)
        outline = ndimage.zoom(soft, self._zoom, order=1, grid_mode=True, mode="nearest")
        tissue = None if t1 is None else self._tissue_of_t1(t1, outline > 0.5)
        if tissue is None:
            tissue = self._tissue_of_epi(reference)
        self.anatomy = _with_normals(tissue * _ramp(outline, 0.35, 0.75), self._fine)
        """Normals and density, then on the light's grid the millimetres that a ray may skip."""
        away_mm = ndimage.distance_transform_edt(self._inside == 0, grid.voxel_mm)
        self.anatomy += _bytes(np.array(4 * [(away_mm - 1.2 * grid.voxel_mm.max()) / 255]))

    def geometry(self) -> Message:
        return {
            "anatomy": self._fine.shape,
            "light": self._inside.shape,
            "first": self._first,
            "size_mm": self._voxel_mm * self._inside.shape,
            "centre_mm": self._voxel_mm
            * (ndimage.center_of_mass(self._inside) - (np.array(self._inside.shape) - 1) / 2),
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
        return _bytes(texture)

    def _boxed(self, image: Array3D) -> Array3D:
        return np.pad(image[self._box], self._padding)

    def _sampled(self, image: SpatialImage, order: int) -> Array3D:
        mapping = image.grid.inverse @ self._fine.affine
        shape = self._fine.shape
        return ndimage.affine_transform(image.data, mapping, 0, shape, order=order, mode="nearest")

    def _tissue_of_t1(self, t1: SpatialImage, brain: Mask) -> Array3D | None:
        """Fluid is dark, and left out. None if the image is not where the brain is."""
        values = self._sampled(t1, 1) * self._fine.within(t1.grid)
        if (typical := float(np.median(values[brain])) if brain.any() else 0) <= 0:
            return None
        self._has_t1 = True
        return _ramp(values / typical, 0.55, 1.05)

    def _tissue_of_epi(self, reference: SpatialImage) -> Array3D:
        """Fluid is brighter than what lies around it, and left out."""
        sigma = 8.0 / reference.grid.voxel_mm
        level = np.percentile(reference.data, 98) / 4
        bright = as_image(reference.data > level)
        around = ndimage.gaussian_filter(reference.data * bright, sigma)
        around /= np.maximum(ndimage.gaussian_filter(bright, sigma), 1e-3)
        ratio = SpatialImage(
            as_image(reference.data / np.maximum(around, level or 1)), reference.grid
        )
        return 1 - 0.9 * _ramp(self._sampled(ratio, 3), 0.98, 1.22)


def _ramp(values: Array3D, low: float, high: float) -> Array3D:
    return np.clip((values - low) / (high - low), 0, 1)


def _with_normals(density: Array3D, grid: Grid) -> bytes:
    slopes = -np.array(np.gradient(ndimage.gaussian_filter(density, 0.8), *grid.voxel_mm))
    # A normal's length tells how much of a surface there is.
    normals = slopes / np.maximum(np.linalg.norm(slopes, axis=0), 0.12)
    return _bytes(np.array([*(normals / 2 + 0.5), density]))


def _bytes(channels: np.ndarray) -> bytes:
    return (255 * np.clip(channels, 0, 1)).round().astype(np.uint8).tobytes("F")

"""Regions of interest, and their voxels on any grid. Everything goes through world coordinates."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import Literal

import numpy as np
from scipy import ndimage

from rtfmri.core.image import (
    Array3D,
    Floats,
    Grid,
    SpatialImage,
    as_image,
    flat_indices,
    transform,
    unmask,
)

_SAMPLES_PER_EDGE = 3
"""Points along each edge of a voxel at which a mask is read. Their number must be odd."""
_NUDGE_MM = np.array([0.0021, 0.0013, 0.0017])
"""Moves points off the borders between a mask's voxels, where rounding would depend on flips."""


@dataclass(frozen=True)
class Sphere:
    """A spherical ROI, whose centre is a point in RAS+ world coordinates."""

    centre_mm: tuple[float, ...]
    radius_mm: float


Region = SpatialImage | Sphere
"""An ROI. As an image, it holds a weight in each of its voxels, and zero outside."""
Tissue = Literal["grey_matter", "white_matter", "csf"]


def weights_on(region: Region, grid: Grid) -> Array3D:
    """Return a region's weight in each voxel of `grid`.

    A sphere takes the voxels whose centres it holds, and a mask those that it mostly covers. A
    region too small for that takes the nearest or best covered voxels.
    """
    weights = np.zeros(grid.shape, np.float32, "F")
    # Only the box around the region is resampled.
    corners = transform(grid.inverse, _corners_mm(region))
    first = np.maximum(np.floor(corners.min(axis=1)), 0).astype(int)
    stop = np.minimum(np.ceil(corners.max(axis=1)) + 1, grid.shape).astype(int)
    if (first < stop).all():
        box = grid.part(first, stop - first)
        inside = _sphere_on(region, box) if isinstance(region, Sphere) else _mask_on(region, box)
        weights[first[0] : stop[0], first[1] : stop[1], first[2] : stop[2]] = inside
    return weights


def share_within(region: Region, slab: Grid) -> float:
    """Return how much of a region's volume lies in a slab, from 0 to 1."""
    if isinstance(region, Sphere):
        cube = np.array(list(product(np.linspace(-1, 1, 9), repeat=3))).T
        unit_ball = cube[:, np.linalg.norm(cube, axis=0) <= 1]
        points_mm = np.array(region.centre_mm)[:, None] + region.radius_mm * unit_ball
        voxels = transform(slab.inverse, points_mm).T
        inside = (voxels > -0.5) & (voxels < np.array(slab.shape) - 0.5)
        return float(inside.all(axis=1).mean())
    return float(region.grid.within(slab)[region.data > 0].mean())


def strongest(scores: SpatialImage, count: int, within: Region | None) -> SpatialImage:
    """Return a mask of the `count` highest voxels of a map, of those that are above zero."""
    allowed = scores.data > 0
    if within is not None:
        allowed &= weights_on(within, scores.grid) > 0
    mask_indices = flat_indices(allowed)
    order = np.argsort(-scores.data.ravel("F")[mask_indices], kind="stable")
    return SpatialImage(unmask(1, mask_indices[order[:count]], scores.grid), scores.grid)


def cluster_at(
    scores: SpatialImage, threshold: float, point_mm: Sequence[float]
) -> SpatialImage | None:
    """Return a mask of the voxels above a threshold that are joined to a point, face to face.

    Return None if the point is outside the map, or not above the threshold.
    """
    voxel = transform(scores.grid.inverse, np.array(point_mm)[:, None])[:, 0].round()
    if not ((voxel >= 0) & (voxel < scores.grid.shape)).all():
        return None
    labels, _ = ndimage.label(scores.data > threshold)
    label = labels[tuple(voxel.astype(int))]
    return SpatialImage(as_image(labels == label), scores.grid) if label else None


def cropped(mask: SpatialImage) -> SpatialImage:
    """Return a mask without the empty space around it, which would slow its resampling."""
    (box,) = ndimage.find_objects((mask.data > 0).astype(np.int8))
    data = as_image(mask.data[box].copy())
    return SpatialImage(data, mask.grid.part([side.start for side in box], data.shape))


def _corners_mm(region: Region) -> Floats:
    """Return the (3, 8) world points at the corners of a box around a region."""
    signs = np.array(list(product((-1.0, 1.0), repeat=3))).T
    if isinstance(region, Sphere):
        return np.array(region.centre_mm)[:, None] + region.radius_mm * signs
    size = np.array(region.grid.shape)[:, None]
    return transform(region.grid.affine, (size - 1 + signs * size) / 2)


def _sphere_on(sphere: Sphere, grid: Grid) -> Array3D:
    offsets_mm = grid.world(np.arange(np.prod(grid.shape))).T - sphere.centre_mm
    distances_mm = np.linalg.norm(offsets_mm, axis=1).reshape(grid.shape, order="F")
    # A tiny sphere grows to reach the nearest centre, but by no more than half a voxel's diagonal.
    nearest_mm = min(distances_mm.min(), np.linalg.norm(grid.voxel_mm) / 2)
    return as_image(distances_mm <= max(sphere.radius_mm, nearest_mm) + 1e-4)


def _mask_on(mask: SpatialImage, grid: Grid) -> Array3D:
    """Resample a mask: each voxel that it mostly covers gets the mean weight of that part."""
    affine = grid.affine.copy()
    affine[:3, 3] += _NUDGE_MM
    mapping = mask.grid.inverse @ affine
    aligned = np.allclose(mapping, mapping.round(), atol=0.01)
    same_voxels = aligned and np.abs(mapping[:3, :3].round()).sum() == 3
    samples = 1 if same_voxels else _SAMPLES_PER_EDGE
    steps = (np.arange(samples) - samples // 2) / samples
    covered = np.zeros(grid.shape)
    total = np.zeros(grid.shape)
    for step in product(steps, repeat=3):
        offset = mapping[:3] @ [*step, 1]
        values = ndimage.affine_transform(
            mask.data, mapping[:3, :3], offset, grid.shape, order=0, mode="grid-constant"
        )
        covered += values > 0
        total += values
    enough = min(samples**3 / 2, covered.max())  # A tiny mask keeps its best covered voxels.
    return as_image(np.where(covered >= enough, total / np.maximum(covered, 1), 0))

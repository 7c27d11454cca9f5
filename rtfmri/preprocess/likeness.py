"""Telling whether two aligned EPI volumes show the same head.

Any two brains have outlines that register well. The folds inside them differ.
"""

import numpy as np
from scipy import ndimage

from rtfmri.volume import Grid, Image, Mask, Placed, flat_indices, unmask

SAME_HEAD = 0.5
"""Real scans of one head gave 0.68 or more, even in other planes; those of two mostly below 0.4."""
_FINE_MM, _COARSE_MM = 1.5, 5.0
_RIM_MM = 9.0
_LEAST_VOXELS = 50


def likeness(reference: Placed, brain: Mask, aligned: Image, slab: Grid) -> float:
    """Correlate the fine detail of the brain, away from its edge, within the scanned `slab`."""
    grid = reference.grid
    flat = flat_indices(brain)
    shared = unmask(slab.contains(grid.world(flat)), flat, grid)
    box = 2 * np.round(_RIM_MM / grid.voxel_mm).astype(int) + 1
    inside = ndimage.minimum_filter(brain, box, mode="nearest") & (shared > 0)
    if inside.sum() < _LEAST_VOXELS:
        inside = shared > 0

    def blur(image: Image) -> list[np.ndarray]:
        sigmas = (_FINE_MM / grid.voxel_mm, _COARSE_MM / grid.voxel_mm)
        return [ndimage.gaussian_filter(image, sigma, truncate=3)[inside] for sigma in sigmas]

    weights = np.array(blur(shared))

    def detail(image: Image) -> np.ndarray:
        fine, coarse = blur(image * shared) / weights
        return (fine - coarse) / (np.abs(fine) + np.abs(coarse) + 1e-20)  # Free of shading.

    first, second = detail(reference.data), detail(aligned)
    return float(first @ second / (np.linalg.norm(first) * np.linalg.norm(second) + 1e-20))

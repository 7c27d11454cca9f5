"""Telling whether two aligned EPI volumes show the same head.

Any two brains have outlines that register well. The folds inside them differ.
"""

import numpy as np

from rtfmri.compute.interface import Backend
from rtfmri.core.image import Array3D, Floats, Mask, SpatialImage, flat_indices
from rtfmri.processing.preprocess.smoothing import gaussian_taps

SAME_HEAD = 0.5
"""Real scans of one head gave 0.68 or more, even in other planes; those of two mostly below 0.4."""
_FINE_MM, _COARSE_MM = 1.5, 5.0
_RIM_MM = 9.0
_LEAST_VOXELS = 50


def likeness(
    backend: Backend, reference: SpatialImage, brain: Mask, aligned: Array3D, scanned: Mask
) -> float:
    """Correlate the fine detail of the brain, away from its edge, where it was `scanned`."""
    voxel_mm, shared = reference.grid.voxel_mm, brain & scanned
    box = [np.ones(round(_RIM_MM / size) + 1) for size in voxel_mm]
    near_edge = backend.download(backend.convolve(backend.upload(~brain), box)) > 0
    inside = flat_indices(shared & ~near_edge)
    mask_indices = backend.upload(inside if len(inside) >= _LEAST_VOXELS else flat_indices(shared))
    kernels = [gaussian_taps(mm / voxel_mm, reach_sigmas=3) for mm in (_FINE_MM, _COARSE_MM)]

    def blur(image: np.ndarray) -> Floats:
        on_device = backend.upload(image)
        parts = [backend.take(backend.convolve(on_device, taps), mask_indices) for taps in kernels]
        return np.array([backend.download(part) for part in parts])

    weights = blur(shared)

    def detail(image: Array3D) -> Floats:
        fine, coarse = blur(image * shared) / weights
        return (fine - coarse) / (np.abs(fine) + np.abs(coarse) + 1e-20)  # Free of shading.

    first, second = detail(reference.data), detail(aligned)
    return float(first @ second / (np.linalg.norm(first) * np.linalg.norm(second) + 1e-20))

"""The brain's size and place in a reference, and the settings that do not suit them.

The defaults are for an adult whose head lies about the scanner's origin. An animal, or a
header with the origin in a corner, would otherwise give wrong numbers in silence.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from rtfmri.core.image import Floats, Mask, SpatialImage, flat_indices
from rtfmri.core.results import Alert, RunRole
from rtfmri.inputs.study.run_config import RunConfig
from rtfmri.processing.preprocess.mask import brain_of
from rtfmri.processing.preprocess.transforms import HEAD_RADIUS_MM, FdMeasure

_ADULT_LENGTH_MM = 175.0
_MEASURED_VOXELS = 4000
_CUT_OFF_SHARE = 0.3
"""A brain that fills more than this of a face of the image goes on beyond it."""
_SMALL_SHARE = 0.5
"""Of an adult's length. An infant's brain is longer, as are a phantom and a slab of an adult's."""
_LARGEST_MM = 3 * _ADULT_LENGTH_MM
"""A large phantom is shorter, as is a rat's whole head with its voxels scaled up tenfold."""
_ANIMAL_VOXEL_MM = 0.5
_UNSUITED_RADIUS = 1.5
"""So many times the radius that suits the brain."""
_FAR_ORIGIN_MM = 60.0
"""About half an adult brain's height: an origin farther from its centre may lie outside it."""
_WIDEST_SHARE = 1 / 6
"""Of the brain's length. Wider smoothing mixes whole lobes."""
_WIDEST_VOXELS = 4.0
"""Smoothing up to this is never too wide, however little of the brain is in view."""


@dataclass(frozen=True)
class BrainSize:
    """What a reference shows of a brain, as the ellipsoid with the same moments.

    Attributes
    ----------
    centre_mm : (3,) array
    length_mm : float
        Its longest axis.
    origin_mm : float
        The least distance that there can be from the world origin to the whole brain's centre.
    scale : float
        Its size as a share of an adult's if it is surely much smaller, and otherwise 1.
    """

    centre_mm: Floats
    length_mm: float
    origin_mm: float
    scale: float


@lru_cache(maxsize=2)
def brain_size(reference: SpatialImage) -> BrainSize:
    """Measure the brain in a reference."""
    brain, grid = brain_of(reference), reference.grid
    indices = flat_indices(brain)
    if len(indices) == 0:
        return BrainSize(np.zeros(3), 0.0, 0.0, 1.0)
    picked = np.linspace(0, len(indices) - 1, min(len(indices), _MEASURED_VOXELS)).astype(int)
    points = grid.world(indices[picked])
    centre = points.mean(axis=1)
    variances, axes = np.linalg.eigh(np.cov(points, bias=True))
    half_axes = np.sqrt(5 * np.maximum(variances, 0))  # A solid ellipsoid's variance is a**2 / 5.

    length_mm = 2 * float(half_axes[-1])

    share = length_mm / _ADULT_LENGTH_MM
    # A small field of view inside a human brain says nothing of that brain's size.
    zoomed = sum(_is_cut_off(brain, axis) for axis in range(3)) > 1
    is_small = 0 < share < _SMALL_SHARE and (not zoomed or grid.voxel_mm.min() < _ANIMAL_VOXEL_MM)
    scale = share if is_small else 1.0
    # A thin slab may lie anywhere in the brain, whose centre may then be nearer to the origin.
    unseen_mm = np.maximum(scale * _FAR_ORIGIN_MM - half_axes, 0)
    offsets = np.maximum(np.abs(centre @ axes) - unseen_mm, 0)
    return BrainSize(centre, length_mm, float(np.linalg.norm(offsets)), scale)


def _is_cut_off(brain: Mask, axis: int) -> bool:
    slices = brain.swapaxes(0, axis)
    return bool(max(slices[0].mean(), slices[-1].mean()) > _CUT_OFF_SHARE)


def fd_measure(reference: SpatialImage, radius_mm: float, centre: str) -> FdMeasure:
    """Return how to measure framewise displacement, for `centre` as in ``preprocess.fd_centre``."""
    size = brain_size(reference)
    if centre == "brain" or (centre == "auto" and _origin_is_far(size)):
        return FdMeasure(radius_mm, size.centre_mm)
    return FdMeasure(radius_mm)


def _origin_is_far(size: BrainSize) -> bool:
    return size.origin_mm > size.scale * _FAR_ORIGIN_MM


def size_alerts(reference: SpatialImage, config: RunConfig) -> Iterator[Alert]:
    """Warn of the settings that do not suit the brain in a run's reference."""
    size, settings = brain_size(reference), config.preprocess
    if size.length_mm > _LARGEST_MM:
        voxel = " x ".join(f"{each:.3g}" for each in reference.grid.voxel_mm)
        text = (
            f"The brain is about {size.length_mm:.0f} mm long, far more than any person's, so the "
            f"voxel size of {voxel} mm is probably wrong. Motion then seems larger than it is, and "
            "smoothing and spheres cover too little. Correct the voxel size in the header."
        )
        yield Alert("warning", "brain_large", text)
        return  # The other warnings would rest on the same wrong size.

    widths_mm = {"preprocess.smooth_fwhm_mm": settings.smooth_fwhm_mm}
    if config.model is not None:
        widths_mm["the model's calibration.smooth_fwhm_mm"] = config.model.params.smooth_fwhm_mm
    elif config.role is RunRole.CALIBRATION:
        widths_mm["calibration.smooth_fwhm_mm"] = config.calibration.smooth_fwhm_mm
    if alert := smoothing_alert(reference, widths_mm):
        yield alert

    suited_mm = size.scale * HEAD_RADIUS_MM
    if size.scale < 1 and settings.fd_radius_mm > _UNSUITED_RADIUS * suited_mm:
        text = (
            f"The brain is only about {size.length_mm:.0f} mm long, so a radius of "
            f"{settings.fd_radius_mm:g} mm makes too much of its rotations in the framewise "
            f"displacement. Set preprocess.fd_radius_mm to about {suited_mm:.2g}, and lower the "
            "limits on motion alike, or correct the voxel size."
        )
        yield Alert("warning", "fd_radius", text)
    if settings.fd_centre == "auto" and _origin_is_far(size):
        text = (
            f"The header's origin is {np.linalg.norm(size.centre_mm):.0f} mm from the brain's "
            "centre, so the translations in 'motion' are larger than the head's. Framewise "
            "displacement is measured at the brain's centre instead. To accept that, set "
            'preprocess.fd_centre = "brain".'
        )
        yield Alert("warning", "origin_far", text)


def smoothing_alert(reference: SpatialImage, widths_mm: dict[str, float]) -> Alert | None:
    """Warn of the smoothing, given as FWHMs by their settings' names, that is far too wide."""
    length_mm, voxel_mm = brain_size(reference).length_mm, float(reference.grid.voxel_mm.min())
    widest_mm = max(_WIDEST_SHARE * length_mm, _WIDEST_VOXELS * voxel_mm)
    wide = [f"{name} is {width:g} mm" for name, width in widths_mm.items() if width > widest_mm]
    if not wide:
        return None
    text = (
        f"The smoothing is far too wide for a brain about {length_mm:.0f} mm long, with voxels of "
        f"{voxel_mm:.2g} mm: {' and '.join(wide)}. Set about {2 * voxel_mm:.2g} mm, or correct "
        "the voxel size."
    )
    return Alert("warning", "smoothing_wide", text)

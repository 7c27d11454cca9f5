"""An EPI-like head, made from the MNI templates that ship inside nilearn."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import ndimage

from rtfmri.core.image import Array3D, Grid, SpatialImage, as_image
from rtfmri.processing.registration.template import read_map
from simulator.sampling import sample

# Relative brightness in a gradient-echo EPI.
_GREY, _WHITE, _FLUID, _SCALP = 900.0, 700.0, 1200.0, 260.0
_SCALP_DEPTH_MM = (7, 12)
_TEXTURE = 0.06
_BLUR_SIGMA_MM = 1.3
"""Stands for the scanner's point spread and slice profile."""
_CORNER_MM = np.array([-93.0, -126, -81])
_EXTENT_MM = np.array([186, 222, 186])


@dataclass(frozen=True)
class VirtualHead:
    """The virtual subject's head in MNI space: its EPI intensity, and fractions from 0 to 1."""

    intensity: SpatialImage
    grey: SpatialImage
    fluid: SpatialImage
    brain: SpatialImage
    scalp: SpatialImage


def _head_grid(step_mm: float) -> Grid:
    affine = np.diag([step_mm, step_mm, step_mm, 1])
    affine[:3, 3] = _CORNER_MM
    return Grid(tuple(_EXTENT_MM // step_mm), affine)


@cache
def template_head() -> VirtualHead:
    """Build the head. This takes a second or two, once."""
    fine, coarse = _head_grid(1.5), _head_grid(3.0)
    t1, grey, white = (sample(read_map(kind), fine) for kind in ("t1", "gm", "wm"))

    def from_coarse(values: np.ndarray) -> Array3D:
        return sample(SpatialImage(as_image(values), coarse), fine)

    inside = as_image(t1 > 0.1)
    grey, white = grey * inside, white * inside
    fluid = np.clip(inside - grey - white, 0, 1)
    outside = ~ndimage.binary_fill_holes(inside[::2, ::2, ::2])
    distance_mm = from_coarse(ndimage.distance_transform_edt(outside, sampling=coarse.voxel_mm))
    scalp = (distance_mm > _SCALP_DEPTH_MM[0]) & (distance_mm < _SCALP_DEPTH_MM[1])
    # The template is a symmetric average. A real head has detail, and unlike halves.
    texture = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=coarse.shape), 1.0)
    intensity = _GREY * grey + _WHITE * white + _FLUID * fluid + _SCALP * scalp
    intensity *= 1 + _TEXTURE * from_coarse(texture / texture.std())
    sigma = _BLUR_SIGMA_MM / fine.voxel_mm

    def blurred(image: np.ndarray) -> SpatialImage:
        return SpatialImage(as_image(ndimage.gaussian_filter(image, sigma)), fine)

    return VirtualHead(
        intensity=blurred(intensity),
        grey=blurred(grey),
        fluid=blurred(fluid),
        brain=blurred(inside),
        scalp=blurred(as_image(scalp)),
    )

"""An EPI-like head, made from the MNI templates that ship inside nilearn."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import ndimage

from rtfmri.volume import Floats, Grid, Image, transform

# Relative brightness in a gradient-echo EPI.
_GREY, _WHITE, _FLUID, _SCALP = 900.0, 700.0, 1200.0, 260.0
_BLUR_SIGMA_MM = 1.3
"""Stands for the scanner's point spread and slice profile."""
_PAD = 10
_STEP_MM = 1.5


@dataclass(frozen=True)
class Head:
    """Images on a fine grid in MNI space."""

    grid: Grid
    intensity: Image
    grey: Image
    fluid: Image
    brain: Image

    def sample(self, image: Image, points_mm: Floats) -> Image:
        """Return the values of one of the images at (3, n) points."""
        return ndimage.map_coordinates(image, transform(self.grid.inverse, points_mm), order=1)


@cache
def template_head() -> Head:
    """Build the head. This takes a few seconds, once."""
    from nilearn import datasets

    templates = [
        datasets.load_mni152_template(resolution=1),
        datasets.load_mni152_gm_template(resolution=1),
        datasets.load_mni152_wm_template(resolution=1),
    ]
    to_template = np.diag([_STEP_MM, _STEP_MM, _STEP_MM, 1])
    to_template[:3, 3] = -_PAD * _STEP_MM
    shape = tuple(int(size / _STEP_MM) + 2 * _PAD for size in templates[0].shape)
    t1, grey, white = (
        ndimage.affine_transform(
            image.get_fdata(dtype=np.float32), to_template, output_shape=shape, order=1
        )
        for image in templates
    )
    inside = ndimage.binary_fill_holes(ndimage.binary_closing(t1 > 0.1, iterations=2))
    grey, white = grey * inside, white * inside
    fluid = np.clip(inside - grey - white, 0, 1)
    distance_mm = _STEP_MM * ndimage.distance_transform_edt(~inside)
    scalp = (distance_mm > 7) & (distance_mm < 12)
    intensity = _GREY * grey + _WHITE * white + _FLUID * fluid + _SCALP * scalp
    # The template is a symmetric average. A real head has detail, and unlike halves.
    texture = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=shape), 2.0)
    intensity *= 1 + 0.06 * texture / texture.std()
    return Head(
        Grid(shape, templates[0].affine @ to_template),
        *(
            ndimage.gaussian_filter(image.astype(np.float32), _BLUR_SIGMA_MM / _STEP_MM)
            for image in (intensity, grey, fluid, inside)
        ),
    )

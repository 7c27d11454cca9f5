"""The virtual subject's T1 image, for rehearsing the alignment to anatomy."""

from functools import cache

import numpy as np

from rtfmri.core.image import Array3D, Grid, SpatialImage, as_image
from rtfmri.processing.preprocess.transforms import rigid_matrix
from rtfmri.processing.registration.template import load_template
from simulator.anatomy import template_head
from simulator.sampling import sample

# Relative brightness of grey matter, white matter and fluid in an MPRAGE image.
_TISSUES = (520.0, 800.0, 170.0)
_SCALP = 750.0
_NOISE_SD = 24.0
_SHADING = 0.25
_SHARPENING = 3
_ANOTHER_DAY = (4.0, -11.0, 9.0, 0.14, -0.04, 0.06)
"""Where the head lies in the T1 image: three shifts in mm, and three rotations in radians."""
GRID = Grid((192, 232, 196), rigid_matrix([-96, -132, -86, 0, 0, 0]))


@cache
def tissue_shares() -> tuple[SpatialImage, ...]:
    """Return grey matter, white matter and fluid in MNI space, as crisp as one person's are."""
    template = load_template()
    powers = [tissue.data**_SHARPENING for tissue in template.tissues]
    total = np.maximum(sum(powers), 1e-6)
    return tuple(SpatialImage(as_image(power / total), template.t1.grid) for power in powers)


@cache
def flawless_t1() -> SpatialImage:
    """Return the head in MNI space, without shading or noise."""
    brain = sum(level * each.data for level, each in zip(_TISSUES, tissue_shares(), strict=True))
    inside = sample(SpatialImage(as_image(brain), load_template().t1.grid), GRID)
    return SpatialImage(inside + _SCALP * sample(template_head().scalp, GRID), GRID)


def shaded_and_noisy(image: Array3D, random: np.random.Generator) -> Array3D:
    """Add a coil's shading, of up to a quarter either way, and Rician noise."""
    x, y, z = np.ix_(*(np.linspace(-1, 1, size, dtype=np.float32) for size in image.shape))
    a, b, c, d = random.choice([-1, 1], 4) * random.uniform(0.5, 1, 4)
    field = np.float32(a) * x + np.float32(b) * np.sin(2 * y) + np.float32(c) * z * z
    field = field + np.float32(d) * np.cos(2 * x + z)
    shading = 1 + _SHADING * (2 * (field - field.min()) / np.ptp(field) - 1)
    real, imaginary = _NOISE_SD * random.standard_normal((2, *image.shape), np.float32)
    return as_image(np.hypot(image * shading + real, imaginary).round())


def t1_of_another_day() -> SpatialImage:
    """Return a T1 image in which the head lies 15 mm and 9 degrees from MNI space."""
    data = shaded_and_noisy(flawless_t1().data, np.random.default_rng(0))
    return SpatialImage(data, Grid(GRID.shape, rigid_matrix(_ANOTHER_DAY) @ GRID.affine))

"""Warping the template to an image of any contrast, once an affine fit is known."""

from collections.abc import Sequence

import numpy as np

from rtfmri.core.image import Floats, SpatialImage, as_image
from rtfmri.processing.registration.morphon import Level, morphon
from rtfmri.processing.registration.sampling import holds, moved, points_in, sample, smoothed
from rtfmri.processing.registration.template import load_template
from rtfmri.processing.registration.warp import Warp

FOR_T1 = (Level(6.0, 10), Level(3.5, 12), Level(2.0, 12))
FOR_EPI = (Level(6.0, 8), Level(3.5, 8))
_PURE = 0.8


def warp_to(image: SpatialImage, matrix: Floats, levels: Sequence[Level]) -> Warp:
    brain = load_template().brain
    # The brain and about 2 mm around it. Further out lies the skull, which the template lacks.
    region = SpatialImage(as_image(smoothed(brain, 2.0).data > 0.15), brain.grid)
    field = morphon(_template_like(image, matrix), region, image, matrix, levels)
    return Warp(field, field.inverse(), matrix)


def _template_like(image: SpatialImage, matrix: Floats) -> SpatialImage:
    """Return the template in the contrast of an image."""
    template = load_template()

    def level(tissue: SpatialImage) -> float:
        points = moved(matrix, points_in(SpatialImage(as_image(tissue.data > _PURE), tissue.grid)))
        values = sample(image, points[:, holds(image.grid, points)])
        return float(np.median(values)) if len(values) else 0.0

    grey, white, fluid = levels = [level(tissue) for tissue in template.tissues]
    if white > grey > fluid:  # The square gives back the contrast that averaging washed out.
        return SpatialImage(template.t1.data**2, template.t1.grid)
    parts = [level * tissue.data for level, tissue in zip(levels, template.tissues, strict=True)]
    return SpatialImage(as_image(sum(parts)), template.t1.grid)

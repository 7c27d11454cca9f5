"""The geometry of resampling, which all back ends share and work out on the host.

A mapping is a 4 x 4 matrix that takes the output's voxel indices to the input's.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from rtfmri.compute.interface import PhasePoints, Shape
from rtfmri.core.image import Floats

_REACH = 7
_DECAY = (np.sqrt(3) - 2) ** np.arange(_REACH + 1)

SPLINE_FIT: Floats = _DECAY / (2 * _DECAY.sum() - _DECAY[0])
"""The taps that turn samples into cubic B-spline coefficients, cut where they are below 1e-4.

Unlike the usual recursive form, they vectorise along every axis.
"""


def three_passes(matrix: Floats) -> Floats:
    """Factor a voxel mapping into resamplings along i, then j, then k.

    Row n gives the position to read along axis n, from indices that are the output's up to axis n
    and still the input's beyond it. Three passes read 12 values a voxel where one would read 64.
    """
    passes = matrix[:3].copy()
    for later in (2, 1):
        shares = passes[:later, later] / passes[later, later]
        passes[:later] -= shares[:, None] * passes[later]
        passes[:later, later] = shares
    return passes


def slab_bounds(
    filters: Sequence[PhasePoints], matrix: Floats, shape: Shape
) -> NDArray[np.float32]:
    """Return (filters, 6, 4): for each face of the slab, a row to multiply (i, j, k, 1) by.

    The product is one where `matrix` takes a point to the filter's margin, and rises inwards.
    """
    margins = np.array([points.margin for points in filters])
    bounds = np.empty((len(filters), 6, 4), np.float32)
    bounds[:, :3], bounds[:, 3:] = matrix[:3], -matrix[:3]
    bounds[:, :3, 3] += 1 - margins
    bounds[:, 3:, 3] += shape - margins
    return bounds

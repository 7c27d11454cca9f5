"""Tables that turn t and F statistics into z-scores.

Evaluating the distributions in every voxel would take longer than the rest of the GLM. As a
function of s = sqrt(log(1 + t**2 / dof)), z is nearly a straight line, so a short table holds it.
"""

import math
from functools import lru_cache

import numpy as np
from scipy import special

from rtfmri.compute.interface import ZTable

_T_NODES, _F_NODES = 256, 512


@lru_cache(maxsize=16)
def z_table(rows: int, dof: int, gain: float = 1.0) -> ZTable:
    """Return the table for Student's t, if there is one row, or else for F on (`rows`, `dof`).

    It takes t**2 / dof with the sign of t, or rows * F / dof, either divided by `gain`.
    """
    # z is below s * sqrt(dof), and tail probabilities underflow at z = 37.
    largest = min(36 / math.sqrt(dof), 6.0)
    if rows == 1:
        squares = (np.arange(_T_NODES) * (largest / (_T_NODES - 1))) ** 2
        values = -special.ndtri(special.betainc(dof / 2, 0.5, np.exp(-squares)) / 2)
        return ZTable(gain, 0.0, largest, values.astype(np.float32), two_sided=True)
    # Towards F = 0, z falls without limit, so this table is spaced evenly in log(s).
    first, last = math.log(1e-3 / math.sqrt(dof)), math.log(largest)
    squares = np.exp(2 * np.linspace(first, last, _F_NODES))
    upper = special.betainc(dof / 2, rows / 2, np.exp(-squares))
    lower = special.betainc(rows / 2, dof / 2, -np.expm1(-squares))
    values = np.where(upper < 0.5, -special.ndtri(upper), special.ndtri(np.maximum(lower, 1e-300)))
    return ZTable(gain, first, last, values.astype(np.float32), two_sided=False)

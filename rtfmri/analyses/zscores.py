"""From t and F statistics to z-scores.

Evaluating the distributions in every voxel would take longer than the rest of the GLM. As a
function of s = sqrt(log(1 + t**2 / dof)), z is nearly a straight line, so a short table holds it.
"""

import math
from functools import lru_cache

import numpy as np
from scipy import special

from rtfmri.volume import Image

_NODES = 512


def t_to_z(t: Image, dof: int) -> Image:
    """Return the z-scores with the same tail probabilities as Student's `t`.

    >>> t_to_z(np.float32([-2.228, 0.0]), 10).round(2)
    array([-1.96,  0.  ], dtype=float32)
    """
    s = np.sqrt(np.log1p(t * t / dof))
    return np.copysign(_look_up(s, 0.0, _largest_s(dof), _t_table(dof)), t)


def f_to_z(f: Image, rows: int, dof: int) -> Image:
    """Return the z-scores with the same upper tail probabilities as `f` on (`rows`, `dof`)."""
    # Towards F = 0, z falls without limit, so this table is spaced evenly in log(s).
    first, last = math.log(1e-3 / math.sqrt(dof)), math.log(_largest_s(dof))
    squares = np.exp(2 * np.linspace(first, last, _NODES))
    upper = special.betainc(dof / 2, rows / 2, np.exp(-squares))
    lower = special.betainc(rows / 2, dof / 2, -np.expm1(-squares))
    table = np.where(upper < 0.5, -special.ndtri(upper), special.ndtri(np.maximum(lower, 1e-300)))
    s_squared = np.maximum(np.log1p(rows * f / dof), float(squares[0]))
    return _look_up(np.log(np.sqrt(s_squared)), first, last, table.astype(np.float32))


@lru_cache(maxsize=2)
def _t_table(dof: int) -> Image:
    squares = np.linspace(0, _largest_s(dof), _NODES // 2) ** 2
    return -special.ndtri(special.betainc(dof / 2, 0.5, np.exp(-squares)) / 2).astype(np.float32)


def _largest_s(dof: int) -> float:
    """Where a table ends: z is below s * sqrt(dof), and tail probabilities underflow at z = 37."""
    return min(36 / math.sqrt(dof), 6.0)


def _look_up(x: Image, first: float, last: float, table: Image) -> Image:
    """Interpolate a table that runs evenly from `first` to `last`, and extend its last segment."""
    position = (x - first) * ((len(table) - 1) / (last - first))
    whole = np.minimum(np.trunc(position), len(table) - 2)
    cell = whole.astype(np.intp)
    return table.take(cell, mode="clip") + (position - whole) * np.diff(table).take(
        cell, mode="clip"
    )

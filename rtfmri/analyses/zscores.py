"""From t and F statistics to z-scores.

Evaluating the distributions in every voxel would take longer than the rest of the GLM. As a
function of s = sqrt(log(1 + t**2 / dof)), z is nearly a straight line, so a short table holds it.
"""

import numpy as np
from scipy import special

from rtfmri.volume import Floats

_NODES = 256


def t_to_z(t: Floats, dof: float) -> Floats:
    """Return the z-scores with the same tail probabilities as Student's `t`.

    >>> t_to_z(np.array([-2.228, 0.0]), 10).round(2)
    array([-1.96,  0.  ])
    """
    nodes = np.linspace(0, _largest_s(dof), _NODES)
    table = -special.ndtri(special.betainc(dof / 2, 0.5, np.exp(-(nodes**2))) / 2)
    return np.copysign(_look_up(np.sqrt(np.log1p(t * t / dof)), nodes, table), t)


def f_to_z(f: Floats, rows: int, dof: float) -> Floats:
    """Return the z-scores with the same upper tail probabilities as `f` on (`rows`, `dof`)."""
    # Towards F = 0, z falls without limit, so this table is spaced evenly in log(s).
    nodes = np.linspace(np.log(1e-3 / np.sqrt(dof)), np.log(_largest_s(dof)), 2 * _NODES)
    squares = np.exp(2 * nodes)
    upper = special.betainc(dof / 2, rows / 2, np.exp(-squares))
    lower = special.betainc(rows / 2, dof / 2, -np.expm1(-squares))
    table = np.where(upper < 0.5, -special.ndtri(upper), special.ndtri(np.maximum(lower, 1e-300)))
    s_squared = np.maximum(np.log1p(rows * f / dof), squares[0])
    return _look_up(0.5 * np.log(s_squared), nodes, table)


def _largest_s(dof: float) -> float:
    """Where a table ends: z is below s * sqrt(dof), and tail probabilities underflow at z = 37."""
    return min(36 / float(np.sqrt(dof)), 6.0)


def _look_up(x: Floats, nodes: Floats, table: Floats) -> Floats:
    """Interpolate between evenly spaced nodes, and extend the last segment."""
    position = (x - nodes[0]) / (nodes[1] - nodes[0])
    cell = np.clip(position, 0, len(nodes) - 2).astype(np.intp)
    return table[cell] + (position - cell) * np.diff(table)[cell]

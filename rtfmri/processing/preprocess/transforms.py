"""Head motion as matrices and as six parameters.

The Euler angles are nibabel's, whose functions list them from z to x. SciPy's `Rotation` gives the
same, but would add about 0.2 ms to each volume's feedback.
"""

from dataclasses import dataclass

import numpy as np
from nibabel.affines import from_matvec
from nibabel.eulerangles import euler2mat, mat2euler
from numpy.typing import ArrayLike

from rtfmri.core.image import Floats, Grid

HEAD_RADIUS_MM = 50.0
ARCS_MM = np.repeat([1, HEAD_RADIUS_MM], 3)
"""Turns six motion parameters into millimetres, with rotations as arcs."""


def rigid_matrix(motion: ArrayLike) -> Floats:
    """Return T @ Rx @ Ry @ Rz for three translations (mm) and three rotations (radians).

    Rotations are right-handed, about the RAS+ axes through the world origin.

    >>> rigid_matrix([0, 0, 5, 0, 0, np.pi / 2]).round() @ [1, 0, 0, 1]
    array([0., 1., 5., 1.])
    """
    parameters = np.asarray(motion, float)
    x, y, z = parameters[3:]
    return from_matvec(euler2mat(z, y, x), parameters[:3])


def nearest_rotation(linear: Floats) -> Floats:
    """Return a 3 x 3 matrix without its stretch and shear."""
    left, _, right = np.linalg.svd(linear)
    return left @ right


def motion_parameters(matrix: Floats) -> Floats:
    """Invert `rigid_matrix`. A matrix that also stretches gives its nearest rotation."""
    z, y, x = mat2euler(nearest_rotation(matrix[:3, :3]))
    return np.array([*matrix[:3, 3], x, y, z]) + 0.0  # Adding zero turns -0.0 into 0.0.


def generators(grid: Grid, axes: list[int], affine: bool) -> Floats:
    """Return (parameters, 4, 4) small world moves that span the motion to be estimated.

    Moves stay within the span of the grid's `axes`: all three, or two for a single slice. They turn
    about the grid's centre and are scaled so that a unit moves the brain by about a millimetre.
    """
    directions = np.linalg.qr(grid.affine[:3, axes])[0].T
    centre = (grid.affine @ [*((np.array(grid.shape) - 1) / 2), 1])[:3]
    radius_mm = np.max(grid.voxel_mm * grid.shape) / 4
    moves = []
    for n, direction in enumerate(directions):
        shift = np.zeros((4, 4))
        shift[:3, 3] = direction
        moves.append(shift)
        partners = directions if affine else directions[:n]  # A rotation for each pair of axes.
        for other in partners:
            linear = np.outer(direction, other) / radius_mm
            move = np.zeros((4, 4))
            move[:3, :3] = linear if affine else linear - linear.T
            move[:3, 3] = -move[:3, :3] @ centre
            moves.append(move)
    return np.array(moves)


def finite_move(move: Floats) -> Floats:
    """Return the 4 x 4 matrix of a weighted sum of `generators`.

    This is Cayley's transform: close to the matrix exponential, as exactly rigid, and far cheaper.
    """
    identity = np.eye(4)
    half = move / 2
    return np.asarray(np.linalg.solve(identity - half, identity + half), np.float64)


@dataclass(frozen=True, eq=False)
class FdMeasure:
    """How framewise displacement is measured.

    It sums the absolute changes of six motion parameters, with rotations as arcs (Power 2012).

    Attributes
    ----------
    radius_mm : float
        That of the arcs.
    centre_mm : (3,) array, optional
        The point of the reference whose translations count. By default the world origin.

    >>> FdMeasure().between(np.zeros(6), np.array([0.5, -0.5, 0, 0, 0.01, 0]))
    1.5
    """

    radius_mm: float = HEAD_RADIUS_MM
    centre_mm: Floats | None = None

    def between(self, before: Floats, after: Floats) -> float:
        """Return the displacement, in millimetres, between two sets of `motion_parameters`."""
        change = after - before
        shift = change[:3]
        if self.centre_mm is not None:
            shift = (rigid_matrix(after) - rigid_matrix(before))[:3] @ [*self.centre_mm, 1]
        return float(np.abs(shift).sum() + self.radius_mm * np.abs(change[3:]).sum())

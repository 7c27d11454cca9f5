"""The transform that says where a volume holds each point of the reference."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from rtfmri.core.image import Floats, Grid, transform
from rtfmri.core.messages import Message


@dataclass(frozen=True, eq=False)
class VolumeTransform:
    """Takes points of the reference's world to the same tissue in one volume's world.

    All reslicing goes through it, in the pipeline, the report and the dashboard alike.

    Parameters
    ----------
    matrix : (4, 4) array
        The head's motion, in RAS+ millimetres.

    Examples
    --------
    The head has moved 2 mm to the right, which is one voxel:

    >>> grid, matrix = Grid((4, 4, 4), np.diag([2, 2, 2, 1])), np.eye(4)
    >>> matrix[0, 3] = 2
    >>> VolumeTransform(matrix).source_voxels(grid, np.zeros((3, 1))).T
    array([[1., 0., 0.]])
    """

    matrix: Floats

    @classmethod
    def from_message(cls, volume: Message) -> Self:
        """Return the transform that a ``volume`` message reports."""
        return cls(np.array(volume["matrix"]))

    def voxel_mapping(self, source: Grid, target: Grid) -> Floats:
        """Return the (4, 4) matrix from voxels of the `target` to those of the volume's grid."""
        return source.inverse @ self.matrix @ target.affine

    def source_voxels(self, source: Grid, points_mm: Floats) -> Floats:
        """Return the (3, n) voxel coordinates, on the volume's grid, of (3, n) reference points."""
        return transform(source.inverse @ self.matrix, points_mm)

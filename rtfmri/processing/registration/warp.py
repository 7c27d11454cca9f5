"""Non-linear transforms: smooth, invertible maps between two worlds."""

from dataclasses import dataclass

import numpy as np

from rtfmri.core.image import Array3D, Floats, Grid, inverse
from rtfmri.processing.registration.sampling import (
    Points,
    sample,
    to_image,
    transform_points,
    voxel_centres,
)

_INVERSE_ROUNDS, _INVERSE_MM = 60, 0.01


@dataclass(frozen=True, eq=False)
class DeformationField:
    """A smooth shift of each point of a world. Calling it moves (3, n) points."""

    grid: Grid
    """Along the RAS+ axes, with cubic voxels."""
    shifts_mm: Points
    """(3, voxels)."""

    def __call__(self, points: Points) -> Points:
        return points + self.at(points)

    def at(self, points: Points) -> Points:
        """Return the shifts of some points."""
        return np.array([sample(to_image(each, self.grid), points) for each in self.shifts_mm])

    def inverse(self) -> "DeformationField":
        """Return the field that moves each point back, by damped fixed-point iteration."""
        targets = voxel_centres(self.grid)
        sources = targets - self.shifts_mm
        unsettled = np.arange(targets.shape[1])
        for _ in range(_INVERSE_ROUNDS):
            misses = targets[:, unsettled] - self(sources[:, unsettled])
            sources[:, unsettled] += np.float32(0.7) * misses
            unsettled = unsettled[np.abs(misses).max(axis=0) > _INVERSE_MM]
        return DeformationField(self.grid, sources - targets)

    def jacobian_determinant(self) -> Array3D:
        """Return the Jacobian determinant at each voxel. At zero or less the field folds."""
        step_mm = np.float32(self.grid.voxel_mm[0])
        rows = [
            list(np.gradient(to_image(each, self.grid).data / step_mm)) for each in self.shifts_mm
        ]
        for axis in range(3):
            rows[axis][axis] += 1
        (a, b, c), (d, e, f), (g, h, i) = rows
        return a * (e * i - f * h) - b * (d * i - f * g) + c * (d * h - e * g)


@dataclass(frozen=True, eq=False)
class Warp:
    """The transform between MNI space and an image's world, in both directions.

    Attributes
    ----------
    field
        Moves a point within MNI space, before `matrix`.
    inverse_field
        Undoes `field`.
    matrix
        4 x 4. Takes the moved point to the image's world.
    """

    field: DeformationField
    inverse_field: DeformationField
    matrix: Floats

    def from_mni(self, points: Points) -> Points:
        return transform_points(self.matrix, self.field(points))

    def to_mni(self, points: Points) -> Points:
        return self.inverse_field(transform_points(inverse(self.matrix), points))

    def then(self, matrix: Floats) -> "Warp":
        """Return the warp into the further world to which `matrix` takes the image's points."""
        return Warp(self.field, self.inverse_field, matrix @ self.matrix)

"""Smooth, invertible maps between two worlds."""

from dataclasses import dataclass

import numpy as np

from rtfmri.core.image import Array3D, Floats, Grid, inverse
from rtfmri.processing.registration.sampling import Points, moved, points_of, sample, shaped

_INVERSE_ROUNDS, _INVERSE_MM = 60, 0.01


@dataclass(frozen=True, eq=False)
class Field:
    """Moves each point of a world by a smooth amount."""

    grid: Grid
    """Upright, with cubic voxels."""
    shifts_mm: Points
    """(3, voxels)."""

    def __call__(self, points: Points) -> Points:
        return points + self.at(points)

    def at(self, points: Points) -> Points:
        """Return the shifts of some points."""
        return np.array([sample(shaped(each, self.grid), points) for each in self.shifts_mm])

    def inverse(self) -> "Field":
        """Return the field that moves each point back, by damped fixed-point iteration."""
        targets = points_of(self.grid)
        sources, unsettled = targets - self.shifts_mm, np.arange(targets.shape[1])
        for _ in range(_INVERSE_ROUNDS):
            misses = targets[:, unsettled] - self(sources[:, unsettled])
            sources[:, unsettled] += np.float32(0.7) * misses
            unsettled = unsettled[np.abs(misses).max(axis=0) > _INVERSE_MM]
        return Field(self.grid, sources - targets)

    def expansion(self) -> Array3D:
        """Return the Jacobian determinant at each voxel. At zero or less the field folds."""
        step_mm = np.float32(self.grid.voxel_mm[0])
        rows = [
            list(np.gradient(shaped(each, self.grid).data / step_mm)) for each in self.shifts_mm
        ]
        for axis in range(3):
            rows[axis][axis] += 1
        (a, b, c), (d, e, f), (g, h, i) = rows
        return a * (e * i - f * h) - b * (d * i - f * g) + c * (d * h - e * g)


@dataclass(frozen=True, eq=False)
class Warp:
    """Between MNI space and an image's world: a field in MNI space, and then a matrix."""

    field: Field
    back: Field
    matrix: Floats

    def from_mni(self, points: Points) -> Points:
        return moved(self.matrix, self.field(points))

    def to_mni(self, points: Points) -> Points:
        return self.back(moved(inverse(self.matrix), points))

    def then(self, matrix: Floats) -> "Warp":
        """Return the warp into a further world."""
        return Warp(self.field, self.back, matrix @ self.matrix)

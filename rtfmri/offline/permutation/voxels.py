"""The analysed voxels, and tables of their neighbours."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from rtfmri.core.errors import UserError
from rtfmri.core.image import Array3D, Floats, Grid, Indices, Mask
from rtfmri.processing.preprocess.smoothing import FWHM_PER_SIGMA, gaussian_taps

NeighbourTable = NDArray[np.int32]
SMOOTHING_REACH = 3.0
"""In standard deviations, as is the next."""
BALL_REACH = 2.5
_MOST_ENTRIES = 10**8


@dataclass(frozen=True, eq=False)
class Voxels:
    """The v voxels of a grid that are analysed. A voxel's number is its place in that list."""

    grid: Grid
    mask_indices: Indices
    """In rising order."""
    slice_axis: int | None = None
    """If given, no filter reaches along it."""

    @property
    def axes(self) -> list[int]:
        """Those along which filters reach."""
        return [axis for axis in range(3) if axis != self.slice_axis and self.grid.shape[axis] > 1]

    def neighbours(self, offsets: Indices) -> tuple[NeighbourTable, Mask]:
        """Return for (j, 3) offsets the (v, j) neighbours' numbers, and which of them exist.

        A voxel stands in for its own absent neighbours.
        """
        if len(offsets) * len(self.mask_indices) > _MOST_ENTRIES:
            raise UserError(
                f"This detector would weigh {len(offsets)} neighbours for each of "
                f"{len(self.mask_indices)} voxels, which is too many. "
                "Smooth less, or give a --mask."
            )
        margin = np.abs(offsets).max(axis=0)
        own = np.arange(len(self.mask_indices), dtype=np.int32)
        numbers = np.full(self.grid.shape + 2 * margin, -1, np.int32)
        places = self.grid.voxels(self.mask_indices).astype(int) + margin[:, None]
        numbers[*places] = own
        table = np.stack([numbers[*(places + offset[:, None])] for offset in offsets], axis=1)
        return np.where(table < 0, own[:, None], table), table >= 0

    def faces(self) -> tuple[NeighbourTable, Mask]:
        """As `neighbours`: the next voxel along each axis, then the one before."""
        return self.neighbours(np.vstack([np.eye(3, dtype=int), -np.eye(3, dtype=int)]))

    def gaussian_passes(self, fwhm_mm: float) -> list[tuple[NeighbourTable, Array3D]]:
        """Return neighbours and weights for each axis in turn. Nothing crosses the mask's edge."""
        passes = []
        halves = gaussian_taps(fwhm_mm / FWHM_PER_SIGMA / self.grid.voxel_mm, SMOOTHING_REACH)
        for axis in self.axes[::-1]:
            reach = min(len(halves[axis]), self.grid.shape[axis]) - 1
            if reach > 0:
                steps = np.arange(-reach, reach + 1)
                table, present = self.neighbours(np.outer(steps, np.eye(3, dtype=int)[axis]))
                passes.append((table, (present * halves[axis][np.abs(steps)]).astype(np.float32)))
        return passes

    def in_sigmas(self, fwhm_mm: float) -> Floats:
        """Return a voxel's size in standard deviations of a Gaussian."""
        return self.grid.voxel_mm * FWHM_PER_SIGMA / fwhm_mm

    def ball(self, fwhm_mm: float) -> Indices:
        """Return the (j, 3) offsets that a Gaussian reaches."""
        steps = self.in_sigmas(fwhm_mm)
        reach = np.minimum(BALL_REACH / steps + 0.5, np.subtract(self.grid.shape, 1)).astype(int)
        reach = np.where(np.isin(range(3), self.axes), reach, 0)
        offsets = np.indices(2 * reach[::-1] + 1).reshape(3, -1).T[:, ::-1] - reach
        nearest = np.maximum(np.abs(offsets) - 0.25, 0) * steps
        return offsets[np.linalg.norm(nearest, axis=1) <= BALL_REACH]

"""Volumes and where they lie.

World coordinates are RAS+ millimetres. Images are float32 arrays indexed (i, j, k) and stored in
Fortran order, as in a NIfTI file, so that each slice is contiguous.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array3D = NDArray[np.float32]
Floats = NDArray[np.float64]
Mask = NDArray[np.bool_]
Indices = NDArray[np.intp]

LONGEST_TR_S = 60.0
_ENDS = np.minimum, np.maximum


def as_image(values: ArrayLike) -> Array3D:
    """Return `values` with the type and memory order of an image, copying only if need be."""
    return np.require(np.asarray(values), np.float32, ["F", "W", "A"])


class Grid:
    """The shape of an image, and the affine that takes its voxel indices to world points."""

    def __init__(self, shape: tuple[int, ...], affine: ArrayLike) -> None:
        self.shape = (int(shape[0]), int(shape[1]), int(shape[2]))
        # NIfTI stores float32. Rounding at once lets a recording replay to the same numbers.
        self.affine: Floats = np.asarray(affine, np.float32).astype(np.float64)
        self.inverse: Floats = inverse(self.affine)
        self.voxel_mm: Floats = np.linalg.norm(self.affine[:3, :3], axis=0)

    @property
    def voxel_ml(self) -> float:
        return float(abs(np.linalg.det(self.affine))) / 1000

    def part(self, first: ArrayLike, shape: ArrayLike) -> "Grid":
        """Return so many of these voxels, from one on. They may lie beyond this grid."""
        affine = self.affine.copy()
        affine[:3, 3] += affine[:3, :3] @ np.asarray(first)
        return Grid(tuple(np.asarray(shape)), affine)

    def matches(self, other: "Grid") -> bool:
        """Tell whether both grids put the same voxels in the same places."""
        return self.shape == other.shape and np.allclose(self.affine, other.affine, atol=1e-3)

    def voxels(self, mask_indices: Indices) -> Floats:
        """Return the (3, n) voxel indices of positions in the flattened image."""
        return np.array(np.unravel_index(mask_indices, self.shape, order="F"), np.float64)

    def world(self, mask_indices: Indices) -> Floats:
        """Return the (3, n) world points of positions in the flattened image."""
        return transform(self.affine, self.voxels(mask_indices))

    def within(self, other: "Grid") -> Mask:
        """Tell which voxels have their centre in a voxel of another grid."""
        inside = np.ones(self.shape, bool, "F")
        last = np.array(self.shape) - 1
        for row, size in zip(other.inverse @ self.affine, other.shape, strict=False):
            lowest, highest = (row[3] + end(row[:3] * last, 0).sum() for end in _ENDS)
            if lowest <= -0.5 or highest >= size - 0.5:
                i, j, k = (row[n] * np.arange(self.shape[n]) for n in range(3))
                rest = (k[:, None] + j + row[3])[:, :, None]
                inside &= ((i > -0.5 - rest) & (i < size - 0.5 - rest)).T
        return inside


def transform(matrix: NDArray[np.floating], points: Floats) -> Floats:
    """Apply a 4 x 4 matrix to (3, n) points."""
    return matrix[:3, :3] @ points + matrix[:3, 3:]


def inverse(matrix: Floats) -> Floats:
    return np.linalg.inv(matrix).astype(np.float64)


def median_of(values: Array3D) -> float:
    """Return the median, many times sooner than `numpy.median` does for a whole brain.

    >>> median_of(np.float32([4, 1, 9, 2])), median_of(np.float32([4, 1, 9]))
    (3.0, 4.0)
    """
    return float(np.sort(values)[[(len(values) - 1) // 2, len(values) // 2]].mean())


def flat_indices(mask: Mask) -> Indices:
    """Return the positions of a mask's voxels in the flattened image."""
    return np.flatnonzero(mask.ravel(order="F"))


def unmask(values: ArrayLike, mask_indices: Indices, grid: Grid) -> Array3D:
    """Return an image that holds `values` at the positions `mask_indices` and zero elsewhere."""
    image = np.zeros(np.prod(grid.shape), np.float32)
    image[mask_indices] = values
    return image.reshape(grid.shape, order="F")


@dataclass(frozen=True, eq=False)
class SpatialImage:
    """An image with its grid: a reference, a mask or a map."""

    data: Array3D
    grid: Grid

    def geometry(self) -> dict[str, Any]:
        """Return what `from_bytes` needs, for JSON."""
        return {"shape": self.grid.shape, "affine": self.grid.affine}

    @classmethod
    def from_bytes(cls, geometry: Mapping[str, Any], content: bytes) -> "SpatialImage":
        """Take voxels in Fortran order."""
        grid = Grid(geometry["shape"], geometry["affine"])
        return cls(
            as_image(np.frombuffer(content, np.float32).reshape(grid.shape, order="F")), grid
        )


@dataclass(frozen=True, eq=False)
class Series:
    """What the volumes of one run have in common."""

    key: str
    """Tells series apart, also from one start of the server to the next."""
    grid: Grid
    tr_s: float | None = None
    slice_times_s: tuple[float, ...] | None = None
    """When each slice along `slice_axis` is taken, from the start of its volume."""
    slice_axis: int = 2
    number: int | None = None
    """The series number shown on the scanner's console."""
    scanner_corrected: bool = False
    identified: bool = True
    """False if only file names say that the volumes belong together."""
    provisional: bool = False
    """True if the timing is in doubt, and the next volume's header may put it right."""
    warnings: tuple[str, ...] = ()
    """Doubts about the headers, for the operator."""
    oriented: bool = True
    """False if the header gives no orientation, so that left and right may be swapped."""

    def confirmed_by(self, later: "Series") -> "Series":
        """Return this series with a later volume's timing, if that is the surer."""
        if not self.provisional or later.provisional:
            return self
        return replace(self, tr_s=later.tr_s, slice_times_s=later.slice_times_s, provisional=False)


@dataclass(frozen=True, eq=False)
class Volume:
    """One volume as received. `index` counts from the first that the scanner stored."""

    series: Series
    index: int
    data: Array3D

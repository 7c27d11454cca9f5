"""Images, their grids in world space, and the volumes and series of a scan.

World coordinates are RAS+ millimetres. Images are float32 arrays indexed (i, j, k) and stored in
Fortran order, as in a NIfTI file, so that each slice is contiguous. The voxels of a mask are
listed by their `mask_indices`: their positions in the image when it is flattened in that order.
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
"""A longer TR is taken for a mistake, such as milliseconds given as seconds."""


def as_image(values: ArrayLike) -> Array3D:
    """Return `values` with the type and memory order of an image, copying only if need be."""
    return np.require(np.asarray(values), np.float32, ["F", "W", "A"])


class Grid:
    """The shape of an image, and the affine that takes its voxel indices to world points.

    Parameters
    ----------
    shape
        The number of voxels along i, j and k. Any further axes are ignored.
    affine
        Of shape (4, 4). It takes the indices of a voxel to its centre in RAS+ millimetres.

    Attributes
    ----------
    inverse
        Of shape (4, 4). It takes world points to voxel indices.
    voxel_mm
        Of shape (3,): the size of a voxel along each axis.
    """

    def __init__(self, shape: tuple[int, ...], affine: ArrayLike) -> None:
        self.shape = (int(shape[0]), int(shape[1]), int(shape[2]))
        # NIfTI stores float32. Rounding at once lets a recording replay to the same numbers.
        self.affine: Floats = np.asarray(affine, np.float32).astype(np.float64)
        self.inverse: Floats = inverse(self.affine)
        self.voxel_mm: Floats = np.linalg.norm(self.affine[:3, :3], axis=0)

    @property
    def voxel_ml(self) -> float:
        """The volume of a voxel, in millilitres."""
        return float(abs(np.linalg.det(self.affine))) / 1000

    def part(self, first: ArrayLike, shape: ArrayLike) -> "Grid":
        """Return the box of `shape` voxels that begins at voxel `first`. It may reach outside."""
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
        last_voxel = np.array(self.shape) - 1
        to_other = other.inverse @ self.affine
        # Each row gives a voxel's index along one axis of the other grid.
        for row, size in zip(to_other[:3], other.shape, strict=True):
            spans = row[:3] * last_voxel
            lowest = row[3] + np.minimum(spans, 0).sum()
            highest = row[3] + np.maximum(spans, 0).sum()
            if lowest <= -0.5 or highest >= size - 0.5:
                from_i, from_j, from_k = (row[n] * np.arange(self.shape[n]) for n in range(3))
                # Moving the other terms to the bounds spares a float array the size of the image.
                rest = (from_k[:, None] + from_j + row[3])[:, :, None]
                inside &= ((from_i > -0.5 - rest) & (from_i < size - 0.5 - rest)).T
        return inside


def transform(matrix: NDArray[np.floating], points: Floats) -> Floats:
    """Apply a 4 x 4 matrix to (3, n) points."""
    return matrix[:3, :3] @ points + matrix[:3, 3:]


def inverse(matrix: Floats) -> Floats:
    """Return the inverse of a matrix, as float64."""
    return np.linalg.inv(matrix).astype(np.float64)


def median_of(values: Array3D) -> float:
    """Return the median, many times sooner than `numpy.median` does for a whole brain.

    >>> median_of(np.float32([4, 1, 9, 2])), median_of(np.float32([4, 1, 9]))
    (3.0, 4.0)
    """
    middle = [(len(values) - 1) // 2, len(values) // 2]
    return float(np.sort(values)[middle].mean())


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
        """Return the shape and affine, as fields of a message for `from_bytes`."""
        return {"shape": self.grid.shape, "affine": self.grid.affine}

    @classmethod
    def from_bytes(cls, geometry: Mapping[str, Any], content: bytes) -> "SpatialImage":
        """Rebuild an image from its `geometry` and its float32 voxels in Fortran order."""
        grid = Grid(geometry["shape"], geometry["affine"])
        data = np.frombuffer(content, np.float32).reshape(grid.shape, order="F")
        return cls(as_image(data), grid)


@dataclass(frozen=True, eq=False)
class Series:
    """What the volumes of one run have in common: their grid, their timing and their identity."""

    key: str
    """Tells series apart, also from one start of the server to the next."""
    grid: Grid
    tr_s: float | None = None
    """The time from one volume to the next, if the headers give it."""
    slice_times_s: tuple[float, ...] | None = None
    """When each slice along `slice_axis` is taken, from the start of its volume."""
    slice_axis: int = 2
    number: int | None = None
    """The series number shown on the scanner's console."""
    scanner_corrected: bool = False
    """True for the copy of a run that the scanner has corrected for motion."""
    identified: bool = True
    """False if only file names say that the volumes belong together."""
    provisional: bool = False
    """True if the timing is in doubt, and the next volume's header may put it right."""
    warnings: tuple[str, ...] = ()
    """What is wrong with the headers, in sentences for the operator."""
    oriented: bool = True
    """False if the header gives no orientation, so that left and right may be swapped."""
    tr_in_doubt: bool = False
    """True if such headers often misstate the TR, so that the second volume's clock decides."""
    stated_tr_s: float | None = None
    """The TR in the header's own field, if other fields have confirmed or replaced it."""
    in_template: bool = False
    """True if its header or name says that the run has been brought to a template's space."""

    def with_warning(self, text: str) -> "Series":
        """Return this series with one more warning."""
        return replace(self, warnings=(*self.warnings, text))

    def confirmed_by(self, later: "Series") -> "Series":
        """Return this series with a later volume's timing, if only that is beyond doubt."""
        if not self.provisional or later.provisional:
            return self
        return replace(self, tr_s=later.tr_s, slice_times_s=later.slice_times_s, provisional=False)


@dataclass(frozen=True, eq=False)
class Volume:
    """One volume of a run, as it was received."""

    series: Series
    index: int
    """Counts from 0 at the first volume that the scanner stored."""
    data: Array3D
    """Its intensities, of the shape of ``series.grid``."""
    clock_s: float | None = None
    """When it was taken, by a clock in its header. That may be the time of day."""

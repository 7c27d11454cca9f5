"""What every reader returns, and the two ways in which it can refuse."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from rtfmri.volume import Floats, Grid, Image, Series

MAX_VOLUMES = 32767
"""The most that a NIfTI-1 recording can hold."""
_MAX_VOXELS = 512**3


class Unreadable(Exception):
    """The file is damaged, foreign or not complete yet. The text follows "it cannot be read:"."""


class Unwanted(Exception):
    """The file is sound, but is no part of a run. `series` lets it be reported only once."""

    def __init__(self, reason: str, series: str) -> None:
        super().__init__(reason)
        self.series = series


@dataclass(frozen=True)
class Contents:
    """One file, with its header read."""

    series: Series
    count: int
    images: Callable[[], Iterator[Image]]
    """Yields the `count` volumes. Raises `Unreadable` where the file breaks off."""
    index: int | None = None
    """The first volume's place in its run, if the header gives it."""


def checked_grid(shape: tuple[int, ...], affine: Floats) -> Grid:
    """Return the grid, or refuse a geometry that no scanner gives."""
    if min(shape) < 1 or np.prod(shape, dtype=float) > _MAX_VOXELS:
        raise Unreadable(f"its matrix, {' x '.join(map(str, shape))}, is impossible")
    if not (np.abs(affine) < 1e6).all() or abs(np.linalg.det(affine[:3, :3])) < 1e-9:
        raise Unreadable("its voxel size or orientation is impossible")
    return Grid(shape, affine)

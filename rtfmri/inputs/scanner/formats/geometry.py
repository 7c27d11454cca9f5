"""From the positions and clock times of DICOM slices to a series."""

from collections.abc import Sequence

import numpy as np
from pydicom import Dataset

from rtfmri.core.image import LONGEST_TR_S, Floats, Grid, Series
from rtfmri.inputs.scanner.formats.dicom import number, numbers
from rtfmri.inputs.scanner.volume_file import ImageFileError, Plane, SeriesInfo, checked_grid

_LPS_TO_RAS = np.diag([-1.0, -1, 1, 1])
_EVEN_TO = 0.1
"""How far a slice may lie from its place in an even stack, as a share of the spacing."""
_DAY_S = 86400


def _required(header: Dataset, keyword: str, count: int) -> Floats:
    found = numbers(header, keyword)
    if len(found) != count:
        raise ImageFileError(f"its header lacks a usable {keyword}")
    return np.array(found)


def position_of(header: Dataset) -> Floats:
    return _required(header, "ImagePositionPatient", 3)


def plane_of(shape: tuple[int, int], orientation: Dataset, measures: Dataset) -> Plane:
    along_row, down_column = _required(orientation, "ImageOrientationPatient", 6).reshape(2, 3)
    row_mm, column_mm = _required(measures, "PixelSpacing", 2)
    if not 0.5 < np.linalg.norm(np.cross(along_row, down_column)) < 2 or not row_mm * column_mm:
        raise ImageFileError("its voxel size or orientation is impossible")
    spacing_mm = number(measures, "SpacingBetweenSlices") or number(measures, "SliceThickness")
    return Plane(shape, along_row * column_mm, down_column * row_mm, abs(spacing_mm or 0))


def parallel(one: Plane, other: Plane) -> bool:
    steps = (one.right - other.right, one.down - other.down)
    return one.shape == other.shape and bool(np.abs(steps).max() < 0.01)


def place(position: Floats) -> tuple[float, ...]:
    """Return a key that is equal for slices in the same place."""
    return tuple(position.round(2).tolist())


def slab_grid(plane: Plane, corner: Floats, step: Floats, slices: int) -> Grid:
    """Return the grid of an image from `upright`. `corner` is that of the first slice."""
    affine = np.eye(4)
    bottom = corner + plane.down * (plane.shape[1] - 1)
    affine[:3] = np.array([plane.right, -plane.down, step, bottom]).T
    return checked_grid((*plane.shape, slices), _LPS_TO_RAS @ affine)


def stacked(plane: Plane, positions: Sequence[Floats]) -> tuple[list[int], Grid]:
    """Return the order of slices along their normal, and the grid that they then form."""
    order = np.argsort(np.array(positions) @ plane.normal, kind="stable")
    corners, count = np.array(positions)[order], len(order)
    step = plane.normal * (plane.spacing_mm or 1)
    if count > 1:
        step = (corners[-1] - corners[0]) / (count - 1)
        strayed = corners - corners[0] - np.arange(count)[:, None] * step
        if np.abs(strayed).max() > _EVEN_TO * np.linalg.norm(step):
            raise ImageFileError("its slices are unevenly spaced, or some are missing")
    return order.tolist(), slab_grid(plane, corners[0], step, count)


def slice_number(grid: Grid, position: Floats) -> int | None:
    """Return which slice of a grid has its corner at a position."""
    number = round((grid.inverse @ _LPS_TO_RAS @ [*position, 1])[2])
    return number if 0 <= number < grid.shape[2] else None


def from_clocks(clocks_s: Sequence[float | None]) -> list[float] | None:
    """Return slice times from times of day, which may pass midnight. Equal ones say nothing.

    >>> from_clocks([86399.5, 0.5, 0.0]), from_clocks([7.0, 7.0])
    ([0.0, 1.0, 0.5], None)
    """
    if None in clocks_s or len(set(clocks_s)) < 2:
        return None
    clocks = np.array(clocks_s, float)
    since_s = (clocks - clocks[0] + _DAY_S / 2) % _DAY_S
    return (since_s - since_s.min()).tolist()


def describe(
    label: SeriesInfo,
    grid: Grid,
    tr_s: float | None,
    times_s: Sequence[float] | None,
    bands: int = 1,
) -> Series:
    """Return a series. It is provisional if its slice times cannot be right.

    The first volume of a multiband run may list the times of a single-band calibration.
    """
    times = None if times_s is None else tuple(round(float(time), 6) for time in times_s)
    doubtful = times is not None and (
        not all(0 <= time <= (tr_s or LONGEST_TR_S) for time in times)
        or (bands > 1 and len(set(times)) == len(times))
    )
    return Series(
        series_key(label, grid),
        grid,
        tr_s,
        times,
        number=label.number,
        scanner_corrected=label.corrected,
        provisional=doubtful,
    )


def series_key(label: SeriesInfo, grid: Grid) -> str:
    """Volumes of another matrix must never pass for volumes of the same run."""
    return f"{label.key}-{'x'.join(map(str, grid.shape))}"


def label_key(series: Series) -> str:
    return series.key.partition("-")[0]

"""Where and when slices were taken: from their positions and clock times to a grid and a series.

Positions and planes are in DICOM's LPS millimetres. Grids are in RAS+, like all others.
"""

from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable, Sequence

import numpy as np
from pydicom import Dataset

from rtfmri.core.image import LONGEST_TR_S, Floats, Grid, Series
from rtfmri.core.timing import DAY_S
from rtfmri.inputs.scanner.formats import dicom
from rtfmri.inputs.scanner.formats.base import checked_grid
from rtfmri.inputs.scanner.repetition_time import SHORTEST_LIKELY_TR_S
from rtfmri.inputs.scanner.volume_file import ImageFileError, SeriesInfo, SlicePlane

PositionKey = tuple[float, ...]

_LPS_TO_RAS = np.diag([-1.0, -1, 1, 1])
_SPACING_TOLERANCE = 0.1
"""How far a slice may lie from its place in an even stack, as a share of the spacing."""
_SHORTEST_SLICE_S = 0.01
"""No slice follows another sooner."""
_LONGEST_SHOT_S = 0.5
"""A 3D scan's TR below this may be that of one shot."""


def position_of(header: Dataset) -> Floats:
    """Return the centre of a slice's first pixel."""
    return _required(header, "ImagePositionPatient", 3)


def position_key(position: Floats) -> PositionKey:
    """Return a key that is equal for slices in the same place."""
    return tuple(position.round(2).tolist())


def plane_of(shape: tuple[int, int], orientation: Dataset, measures: Dataset) -> SlicePlane:
    """Return the plane of a slice of (columns, rows).

    Enhanced DICOM keeps the `orientation` and the pixel `measures` in separate nested headers.
    """
    along_row, down_column = _required(orientation, "ImageOrientationPatient", 6).reshape(2, 3)
    row_mm, column_mm = _required(measures, "PixelSpacing", 2)
    if not 0.5 < np.linalg.norm(np.cross(along_row, down_column)) < 2 or row_mm * column_mm == 0:
        raise ImageFileError("its voxel size or orientation is impossible")
    spacing_mm = dicom.number(measures, "SpacingBetweenSlices")
    if not spacing_mm:
        spacing_mm = dicom.number(measures, "SliceThickness") or 0
    return SlicePlane(shape, along_row * column_mm, down_column * row_mm, abs(spacing_mm))


def _required(header: Dataset, keyword: str, count: int) -> Floats:
    found = dicom.numbers(header, keyword)
    if len(found) != count:
        raise ImageFileError(f"its header lacks a usable {keyword}")
    return np.array(found)


def parallel(one: SlicePlane, other: SlicePlane) -> bool:
    """Tell whether two slices have the same matrix, pixel size and orientation."""
    differences_mm = (one.right - other.right, one.down - other.down)
    return one.shape == other.shape and bool(np.abs(differences_mm).max() < 0.01)


def slab_grid(plane: SlicePlane, corner: Floats, step: Floats, slice_count: int) -> Grid:
    """Return the grid of an image from `dicom.to_image`, whose rows count from the bottom.

    `corner` is the position of the first slice, and `step` leads from each slice to the next.
    """
    affine = np.eye(4)
    bottom = corner + plane.down * (plane.shape[1] - 1)
    affine[:3] = np.array([plane.right, -plane.down, step, bottom]).T
    return checked_grid((*plane.shape, slice_count), _LPS_TO_RAS @ affine)


def stack_slices(plane: SlicePlane, positions: Sequence[Floats]) -> tuple[list[int], Grid]:
    """Return the order of slices along their normal, and the grid that they then form."""
    order = np.argsort(np.array(positions) @ plane.normal, kind="stable")
    corners = np.array(positions)[order]
    count = len(order)
    step = plane.normal * (plane.spacing_mm or 1)
    if count > 1:
        step = (corners[-1] - corners[0]) / (count - 1)
        errors_mm = corners - corners[0] - np.arange(count)[:, None] * step
        if np.abs(errors_mm).max() > _SPACING_TOLERANCE * np.linalg.norm(step):
            raise ImageFileError("its slices are unevenly spaced, or some are missing")
    return order.tolist(), slab_grid(plane, corners[0], step, count)


def slice_number(grid: Grid, position: Floats) -> int | None:
    """Return which slice of a grid has its corner at a position, if any has."""
    number = round((grid.inverse @ _LPS_TO_RAS @ [*position, 1])[2])
    return number if 0 <= number < grid.shape[2] else None


def group_by_volume(slices: Iterable[tuple[int, Hashable]]) -> list[list[int]]:
    """Sort the slices of a file that holds many volumes, given each one's time point and position.

    Return which of the slices form each volume. Some scans give several volumes one time point, so
    a position that comes up again begins another.

    >>> group_by_volume([(2, "top"), (1, "top"), (1, "top"), (1, "bottom"), (2, "bottom")])
    [[1, 3], [2], [0, 4]]
    """
    repeats: Counter[tuple[int, Hashable]] = Counter()
    volumes: dict[tuple[int, int], list[int]] = defaultdict(list)
    for number, (time_point, position) in enumerate(slices):
        volumes[time_point, repeats[time_point, position]].append(number)
        repeats[time_point, position] += 1
    return [volumes[key] for key in sorted(volumes)]


def partial_volume_warning(index: int) -> str:
    """Return the warning for a run whose volume `index` lacks slices."""
    return f"Volume {index} lacks slices, as when a scan is stopped. The run ends before it."


def slice_times_from_clocks(clocks_s: Sequence[float | None]) -> list[float] | None:
    """Return slice times from times of day, which may pass midnight. Equal ones say nothing.

    >>> slice_times_from_clocks([86399.5, 0.5, 0.0]), slice_times_from_clocks([7.0, 7.0])
    ([0.0, 1.0, 0.5], None)
    """
    if None in clocks_s or len(set(clocks_s)) < 2:
        return None
    clocks = np.array(clocks_s, float)
    if (clocks == clocks.round()).all() and len(set(clocks_s)) < len(clocks_s):
        return None  # A clock in whole seconds is too coarse.
    since_s = (clocks - clocks[0] + DAY_S / 2) % DAY_S
    return (since_s - since_s.min()).tolist()


def all_at_once(slice_times_s: Sequence[float]) -> bool:
    """Tell whether several slices all have one time, as 3D scans and anonymisers leave them."""
    return len(slice_times_s) > 1 and max(slice_times_s) - min(slice_times_s) < _SHORTEST_SLICE_S


def may_be_one_shot(header: Dataset, tr_s: float | None) -> bool:
    """Tell whether a header's TR is missing, or may be the time of one shot or one slice."""
    is_3d = dicom.text(header, "MRAcquisitionType") == "3D"
    return tr_s is None or tr_s < (_LONGEST_SHOT_S if is_3d else SHORTEST_LIKELY_TR_S)


def make_series(
    info: SeriesInfo,
    grid: Grid,
    tr_s: float | None,
    slice_times_s: Sequence[float] | None,
    multiband_factor: int = 1,
) -> Series:
    """Return a series. It is provisional if its slice times cannot be right."""
    times_s = None
    provisional = False
    if slice_times_s is not None and not all_at_once(slice_times_s):
        times_s = tuple(round(float(time_s), 6) for time_s in slice_times_s)
        within_tr = all(0 <= time_s <= (tr_s or LONGEST_TR_S) for time_s in times_s)
        # The first volume of a multiband run may list the times of a single-band calibration.
        looks_single_band = len(set(times_s)) == len(times_s)
        provisional = not within_tr or (multiband_factor > 1 and looks_single_band)
    return Series(
        series_key(info, grid),
        grid,
        tr_s,
        times_s,
        number=info.number,
        scanner_corrected=info.corrected,
        provisional=provisional,
    )


def series_key(info: SeriesInfo, grid: Grid) -> str:
    """Return a `Series.key`. It has the matrix, so that no other can pass for the same run."""
    return f"{info.key}-{'x'.join(map(str, grid.shape))}"


def info_key(series: Series) -> str:
    """Return the `SeriesInfo.key` that went into `series_key`."""
    return series.key.partition("-")[0]

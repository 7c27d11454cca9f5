"""A file per volume, its slices tiled in a picture: Siemens mosaics (VB to VE) and UIH grids."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from pydicom import Dataset

from rtfmri.core.image import Floats, Series
from rtfmri.inputs.scanner.formats import dicom, geometry, siemens
from rtfmri.inputs.scanner.formats.base import checked_index
from rtfmri.inputs.scanner.formats.counters import Counts, VolumeCounter
from rtfmri.inputs.scanner.formats.dicom import DicomFile
from rtfmri.inputs.scanner.volume_file import (
    ImageFileError,
    SeriesInfo,
    SlicePlane,
    VolumeFile,
    remember,
)

SIEMENS_MOSAIC = "Siemens mosaic"
UIH_GRID = "UIH grid"

_SIEMENS_SLICE_COUNT_TAG = 0x0019100A
_SIEMENS_TIME_AFTER_START_TAG = 0x00191016
_SIEMENS_SLICE_TIMES_TAG = 0x00191029
_UIH_SLICES_TAG = 0x00651051
_SAME_PLACE_MM = 0.5


@dataclass(frozen=True)
class _Tiling:
    """How the pictures of a series are cut into slices."""

    series: Series
    order: list[int]
    """The tile of each slice. Tiles count along the rows of the picture."""


class _PlannedStack(NamedTuple):
    """How the tiles of a mosaic relate to the slices in its protocol."""

    direction: Floats
    """From the first tile towards the last, in LPS."""
    is_reversed: bool
    """Whether the first tile is the protocol's last slice."""


class MosaicReader:
    """Cuts mosaics into volumes.

    The private headers are slow to parse, so they are read only in a series' first two volumes,
    and for as long as its timing is in doubt.
    """

    def __init__(self, counter: VolumeCounter) -> None:
        self._counter = counter
        self._echo_counts: dict[str, int] = {}
        """By series, how many echoes its image numbers count."""
        self._tilings: dict[object, _Tiling] = {}

    def read(self, file: DicomFile, info: SeriesInfo) -> VolumeFile:
        """Return a file's volume."""
        header = file.header
        is_uih = info.format_name == UIH_GRID
        picture = file.pixels()[0]
        counts = self._counts(file, info)
        index = checked_index(self._counter.number(info.key, counts))
        key = (info.key, picture.shape)
        tiling = self._tilings.get(key)
        if tiling is None or index < 2 or tiling.series.provisional:
            tiling = _uih_tiling(file, info) if is_uih else _siemens_tiling(file, info)
            if counts.clock_s is not None and geometry.may_be_one_shot(header, counts.tr_s):
                tiling = replace(tiling, series=replace(tiling.series, tr_in_doubt=True))
            remember(self._tilings, key, tiling)

        columns, rows, slice_count = tiling.series.grid.shape
        across = picture.shape[1] // columns
        tiles = picture.reshape(-1, rows, across, columns).transpose(0, 2, 1, 3)
        tile_rows, tile_columns = np.divmod(tiling.order, across)
        image = dicom.to_image(tiles[tile_rows, tile_columns], [dicom.rescaling(header)])

        # Even a whole picture ends in zeros: any empty rows of tiles, and before those one line of
        # each empty tile beside the last slice.
        empty_rows, empty_tiles = divmod(len(tiles) * across - slice_count, across)
        padding_pixels = (empty_rows * across * rows + empty_tiles) * columns
        zero_tail_slices = file.zero_tail_slices(columns * rows, padding_pixels)
        return VolumeFile(
            tiling.series, 1, lambda: iter([image]), index, zero_tail_slices, [counts.clock_s]
        )

    def _counts(self, file: DicomFile, info: SeriesInfo) -> Counts:
        header = file.header
        instance = dicom.integer(header, "InstanceNumber")
        clock_s, tr_s = dicom.clock_s(dicom.text(header, "AcquisitionTime")), dicom.tr_s(header)
        if info.format_name == UIH_GRID:
            return Counts(instance, None, clock_s, tr_s)
        # On Siemens, InstanceNumber also counts echoes, unless one of them shows that it does not.
        if (echo_count := self._echo_counts.get(info.key)) is None:
            echo_count = max(int(siemens.SiemensProtocol(file.content)["lContrasts"]), info.echo)
            remember(self._echo_counts, info.key, echo_count)
        if instance and (instance - info.echo) % echo_count:
            echo_count = self._echo_counts[info.key] = 1
        since_start_s = dicom.number(header, _SIEMENS_TIME_AFTER_START_TAG, "DS")
        is_start = since_start_s is not None and since_start_s < (tr_s or 0)
        return Counts(
            by_counter=dicom.integer(header, "AcquisitionNumber"),
            by_image=(instance - 1) // echo_count + 1 if instance else None,
            clock_s=clock_s,
            tr_s=tr_s,
            is_start=is_start if info.echo == 1 else None,
        )


def _tile_plane(header: Dataset, slice_count: int, across: int, down: int) -> SlicePlane:
    if header.Rows % down or header.Columns % across:
        raise ImageFileError(f"its picture cannot be cut into {slice_count} slices")
    return geometry.plane_of((header.Columns // across, header.Rows // down), header, header)


def _uih_tiling(file: DicomFile, info: SeriesInfo) -> _Tiling:
    header = file.header
    items = dicom.values(header, _UIH_SLICES_TAG, "SQ")
    if not items:
        raise ImageFileError("the private UIH header that places its slices is missing")
    across = math.ceil(math.sqrt(len(items)))
    plane = _tile_plane(header, len(items), across, math.ceil(len(items) / across))
    order, grid = geometry.stack_slices(plane, [geometry.position_of(item) for item in items])
    clocks_s = [dicom.clock_s(dicom.text(items[tile], "AcquisitionTime")) for tile in order]
    times_s = geometry.slice_times_from_clocks(clocks_s)
    return _Tiling(geometry.make_series(info, grid, dicom.tr_s(header), times_s), order)


def _siemens_tiling(file: DicomFile, info: SeriesInfo) -> _Tiling:
    header = file.header
    csa = siemens.csa_fields(header)
    protocol = siemens.SiemensProtocol(file.content)
    slice_count = _siemens_slice_count(header, csa, protocol)
    side = math.ceil(math.sqrt(slice_count))
    plane = _tile_plane(header, slice_count, side, side)
    # The position tag is that of the whole picture's corner, were it centred on the first slice.
    centre = geometry.position_of(header)
    centre += (plane.right * header.Columns + plane.down * header.Rows) / 2
    corner = centre - (plane.right * plane.shape[0] + plane.down * plane.shape[1]) / 2

    # Tiles may run against the cross product; only the private headers say so.
    planned = _planned_stack(protocol, slice_count, plane, centre)
    direction = np.array(csa.get("SliceNormalVector", []), float)
    if direction.shape != (3,):
        if planned is None:
            raise ImageFileError("the private Siemens header that gives its slice order is missing")
        direction = planned.direction
    step = plane.normal * np.sign(plane.normal @ direction) * plane.spacing_mm
    grid = geometry.slab_grid(plane, corner, step, slice_count)

    tr_s = dicom.tr_s(header)
    times_ms = csa.get("MosaicRefAcqTimes") or dicom.numbers(header, _SIEMENS_SLICE_TIMES_TAG, "FD")
    if len(times_ms) == slice_count:
        times_s = (np.array(times_ms, float) / 1000).tolist()
    else:
        times_s = protocol.slice_times_s(slice_count, tr_s)
        if times_s is not None and planned is not None and planned.is_reversed:
            times_s = times_s[::-1]
    series = geometry.make_series(info, grid, tr_s, times_s, protocol.multiband_factor)
    return _Tiling(series, list(range(slice_count)))


def _siemens_slice_count(
    header: Dataset, csa: siemens.CsaFields, protocol: siemens.SiemensProtocol
) -> int:
    """Return the number of slices, from the first of three private headers that gives it."""
    stated = [
        *csa.get("NumberOfImagesInMosaic", []),
        dicom.integer(header, _SIEMENS_SLICE_COUNT_TAG, "US"),
        protocol.slice_count,
    ]
    given = [count for count in stated if count]
    if not given or int(given[0]) < 1:
        raise ImageFileError(
            "the private Siemens header that gives its number of slices is missing"
        )
    return int(given[0])


def _planned_stack(
    protocol: siemens.SiemensProtocol, slice_count: int, plane: SlicePlane, centre: Floats
) -> _PlannedStack | None:
    """Find the first tile, whose middle is `centre`, at one end of the protocol's slices."""
    if protocol.slice_count != slice_count:
        return None
    centres = protocol.slice_centres(slice_count)
    first, last = centres[0], centres[-1]
    for start, end, is_reversed in ((first, last, False), (last, first, True)):
        if abs((start - centre) @ plane.normal) < _SAME_PLACE_MM:
            direction = end - start if slice_count > 1 else plane.normal
            return _PlannedStack(direction, is_reversed)
    return None

"""A file per volume, its slices tiled in a picture: Siemens mosaics (VB to VE) and UIH grids."""

import math
from dataclasses import dataclass

import numpy as np
from pydicom import Dataset

from rtfmri.core.image import Floats, Series
from rtfmri.inputs.scanner.formats import dicom, geometry, siemens
from rtfmri.inputs.scanner.formats.dicom import DicomFile
from rtfmri.inputs.scanner.volume_file import (
    ImageFileError,
    Plane,
    SeriesInfo,
    VolumeFile,
    checked_index,
    remember,
)

SIEMENS_MOSAIC, UIH_GRID = "Siemens mosaic", "UIH grid"

_SLICES, _SLICE_TIMES = 0x0019100A, 0x00191029
_UIH_SLICES = 0x00651051
_SAME_PLACE_MM = 0.5


@dataclass(frozen=True)
class _Tiling:
    series: Series
    order: list[int]
    """The tile of each slice."""


class MosaicReader:
    """Parses the private headers of a series' first two volumes only."""

    def __init__(self) -> None:
        self._tilings: dict[object, _Tiling] = {}

    def read(self, file: DicomFile, label: SeriesInfo) -> VolumeFile:
        header, uih = file.header, label.form == UIH_GRID
        picture = file.pixels()[0]
        # On Siemens, InstanceNumber also counts echoes.
        number = None if uih else dicom.integer(header, "AcquisitionNumber")
        index = checked_index(number or dicom.integer(header, "InstanceNumber"))
        key = (label.key, picture.shape)
        tiling = self._tilings.get(key)
        if tiling is None or index < 2 or tiling.series.provisional:
            tiling = (_uih_tiling if uih else _siemens_tiling)(file, label)
            remember(self._tilings, key, tiling)
        columns, rows, slices = tiling.series.grid.shape
        across = picture.shape[1] // columns
        tiles = picture.reshape(-1, rows, across, columns).transpose(0, 2, 1, 3)
        frames = tiles[np.divmod(tiling.order, across)]
        image = dicom.upright(frames, [dicom.rescaling(header)])
        spare_rows, spare_tiles = divmod(len(tiles) * across - slices, across)
        zero_tail = file.zero_tail(
            columns * rows, (spare_rows * across * rows + spare_tiles) * columns
        )
        return VolumeFile(tiling.series, 1, lambda: iter([image]), index, zero_tail)


def _tile_plane(header: Dataset, slices: int, across: int, down: int) -> Plane:
    if header.Rows % down or header.Columns % across:
        raise ImageFileError(f"its picture cannot be cut into {slices} slices")
    return geometry.plane_of((header.Columns // across, header.Rows // down), header, header)


def _uih_tiling(file: DicomFile, label: SeriesInfo) -> _Tiling:
    header = file.header
    items = dicom.values(header, _UIH_SLICES, "SQ")
    if not items:
        raise ImageFileError("the private UIH header that places its slices is missing")
    across = math.ceil(math.sqrt(len(items)))
    plane = _tile_plane(header, len(items), across, math.ceil(len(items) / across))
    order, grid = geometry.stacked(plane, [geometry.position_of(item) for item in items])
    clocks_s = [dicom.clock_s(dicom.text(items[tile], "AcquisitionTime")) for tile in order]
    series = geometry.describe(label, grid, dicom.tr_s(header), geometry.from_clocks(clocks_s))
    return _Tiling(series, order)


def _siemens_tiling(file: DicomFile, label: SeriesInfo) -> _Tiling:
    header = file.header
    csa, protocol = siemens.csa_fields(header), siemens.Protocol(file.content)
    counts = [*csa.get("NumberOfImagesInMosaic", []), dicom.integer(header, _SLICES, "US")]
    slices = int(next(filter(None, [*counts, protocol.slices]), 0))
    if slices < 1:
        raise ImageFileError(
            "the private Siemens header that gives its number of slices is missing"
        )
    side = math.ceil(math.sqrt(slices))
    plane = _tile_plane(header, slices, side, side)
    # The position tag is that of the whole picture's corner, were it centred on the first slice.
    centre = geometry.position_of(header)
    centre += (plane.right * header.Columns + plane.down * header.Rows) / 2
    corner = centre - (plane.right * plane.shape[0] + plane.down * plane.shape[1]) / 2

    # Tiles may run against the cross product; only the private headers say so.
    planned = _planned_stack(protocol, slices, plane, centre)
    direction = np.array(csa.get("SliceNormalVector", []), float)
    if direction.shape != (3,):
        if planned is None:
            raise ImageFileError("the private Siemens header that gives its slice order is missing")
        direction = planned[0]
    step = plane.normal * np.sign(plane.normal @ direction) * plane.spacing_mm
    grid = geometry.slab_grid(plane, corner, step, slices)

    tr_s = dicom.tr_s(header)
    times_ms = csa.get("MosaicRefAcqTimes") or dicom.numbers(header, _SLICE_TIMES, "FD")
    times_s = np.array(times_ms, float) / 1000 if len(times_ms) == slices else None
    if times_s is None and (times_s := protocol.slice_times_s(slices, tr_s)) is not None:
        times_s = times_s[::-1] if planned and planned[1] else times_s
    listed = None if times_s is None else times_s.tolist()
    return _Tiling(geometry.describe(label, grid, tr_s, listed, protocol.bands), [*range(slices)])


def _planned_stack(
    protocol: siemens.Protocol, slices: int, plane: Plane, centre: Floats
) -> tuple[Floats, bool] | None:
    """Find the first tile at one end of the protocol's slices.

    Return the direction to the other end, and whether the tiles are in reverse order.
    """
    if protocol.slices != slices:
        return None
    first, last = protocol.centres(slices)[[0, -1]]
    for start, end, reverse in ((first, last, False), (last, first, True)):
        if abs((start - centre) @ plane.normal) < _SAME_PLACE_MM:
            return (end - start if slices > 1 else plane.normal), reverse
    return None

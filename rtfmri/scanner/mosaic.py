"""Siemens mosaic DICOM (software VB to VE): a file per volume, its slices tiled in a picture."""

import math
import warnings
from typing import Any

import numpy as np
from pydicom import Dataset
from pydicom.pixels import get_decoder

from rtfmri.scanner.contents import MAX_VOLUMES, Contents, Unreadable, Unwanted, checked_grid
from rtfmri.volume import LONGEST_TR_S, Floats, Grid, Image, Series

with warnings.catch_warnings():
    warnings.simplefilter("ignore")  # The package warns on import that it is experimental.
    from nibabel.nicom import csareader

_LPS_TO_RAS = np.diag([-1.0, -1, 1, 1])
_REMEMBERED_SERIES = 8


class MosaicReader:
    """Parses what is constant in a series only once."""

    def __init__(self) -> None:
        self._series: dict[str, Series] = {}

    def read(self, header: Dataset) -> Contents:
        _refuse_other_images(header)
        picture = _pixels(header)
        key = f"{_identity(header)} {picture.shape}"
        if key not in self._series:
            if len(self._series) >= _REMEMBERED_SERIES:
                del self._series[next(iter(self._series))]
            self._series[key] = _describe(header, key)
        series = self._series[key]
        image = _untile(picture, series.grid)
        slope, intercept = header.get("RescaleSlope") or 1, header.get("RescaleIntercept") or 0
        if (slope, intercept) != (1, 0):
            image *= np.float32(slope)
            image += np.float32(intercept)
        # InstanceNumber also counts echoes, so it serves only where the other is missing.
        number = header.get("AcquisitionNumber") or header.get("InstanceNumber")
        if number is None or not 1 <= int(number) <= MAX_VOLUMES:
            raise Unreadable("its header gives no usable volume number")
        return Contents(series, 1, lambda: iter([image]), int(number) - 1)


def _identity(header: Dataset) -> str:
    return f"{header.get('SeriesInstanceUID')} {header.get('SeriesNumber')}"


def _refuse_other_images(header: Dataset) -> None:
    kinds = header.get("ImageType") or []
    if "MOSAIC" not in kinds:
        if "SeriesInstanceUID" not in header:
            raise Unreadable("its header is cut short")
        reason = "it is not a Siemens mosaic, the only DICOM form that this version reads"
    elif "P" in kinds:
        reason = "it holds phase images"
    elif int(header.get("EchoNumbers") or 1) > 1:
        reason = "only the first echo is analysed"
    elif str(header.get("SeriesDescription")).endswith("SBRef"):
        reason = "it is a single-band reference"
    else:
        return
    raise Unwanted(reason, _identity(header))


def _pixels(header: Dataset) -> np.ndarray:
    if "PixelData" not in header:
        raise Unreadable("it ends before its pixels")
    syntax = header.file_meta.TransferSyntaxUID
    if not syntax.is_compressed:
        # pydicom accepts a file that is cut inside its pixels.
        found, expected = len(header.PixelData), header.Rows * header.Columns
        expected *= header.BitsAllocated // 8
        if found < expected:
            raise Unreadable(f"it holds only {found} of its {expected} bytes of pixels")
    elif not get_decoder(syntax).is_available:
        raise Unreadable(f"its pixels are compressed as {syntax.name}, and no decoder is installed")
    return header.pixel_array


def _untile(picture: np.ndarray, grid: Grid) -> Image:
    """Return (column, row, slice), with rows counted from the bottom as dcm2niix does."""
    columns, rows, slices = grid.shape
    side = picture.shape[0] // rows
    tiles = picture.reshape(side, rows, side, columns).transpose(0, 2, 1, 3)[:, :, ::-1]
    return np.ascontiguousarray(tiles, np.float32).reshape(-1, rows, columns)[:slices].T


def _describe(header: Dataset, key: str) -> Series:
    private = _private_fields(header)
    if not private["NumberOfImagesInMosaic"]:
        raise Unreadable("the private Siemens header that gives its number of slices is missing")
    slices = int(private["NumberOfImagesInMosaic"][0])
    side = math.ceil(math.sqrt(slices))
    if header.Rows % side or header.Columns % side:
        raise Unreadable(f"its picture cannot be cut into {slices} slices")
    shape = (header.Columns // side, header.Rows // side, slices)
    if len(private["SliceNormalVector"]) != 3:
        raise Unreadable("the private Siemens header that gives its slice order is missing")
    times_ms = private["MosaicRefAcqTimes"]
    number = header.get("SeriesNumber")
    return Series(
        key,
        checked_grid(shape, _affine(header, shape, np.array(private["SliceNormalVector"]))),
        tr_s=_tr_s(header),
        slice_times_s=(
            tuple(round(time / 1000, 6) for time in times_ms) if len(times_ms) == slices else None
        ),
        number=None if number is None else int(number),
        scanner_corrected="MOCO" in header.ImageType,
    )


def _tr_s(header: Dataset) -> float | None:
    tr_s = float(header.get("RepetitionTime") or 0) / 1000
    return tr_s if 0 < tr_s <= LONGEST_TR_S else None


def _private_fields(header: Dataset) -> dict[str, list[Any]]:
    try:
        tags = (csareader.get_csa_header(header) or {}).get("tags", {})
    except Exception as error:
        raise Unreadable("its private Siemens header is damaged") from error
    names = ("NumberOfImagesInMosaic", "SliceNormalVector", "MosaicRefAcqTimes")
    return {name: tags.get(name, {}).get("items", []) for name in names}


def _affine(header: Dataset, shape: tuple[int, int, int], slice_normal: Floats) -> Floats:
    for keyword in ("ImageOrientationPatient", "ImagePositionPatient", "PixelSpacing"):
        if not header.get(keyword):
            raise Unreadable(f"its header lacks {keyword}")
    along_row, down_column = np.array(header.ImageOrientationPatient, float).reshape(2, 3)
    row_mm, column_mm = map(float, header.PixelSpacing)
    # Tiles may run against the cross product; only the private header says so.
    normal = np.cross(along_row, down_column)
    normal *= np.sign(normal @ slice_normal)
    right, down = along_row * column_mm, down_column * row_mm
    # The position tag is that of the whole picture's corner, were it centred on the first slice.
    corner = np.array(header.ImagePositionPatient, float)
    corner += right * (header.Columns - shape[0]) / 2 + down * (header.Rows - shape[1]) / 2
    spacing_mm = float(header.get("SpacingBetweenSlices") or header.SliceThickness)
    affine = np.eye(4)
    affine[:3] = np.array([right, -down, normal * spacing_mm, corner + down * (shape[1] - 1)]).T
    return _LPS_TO_RAS @ affine

"""Single-file NIfTI-1 and NIfTI-2, plain or gzipped, 3D or 4D, with any BIDS sidecar."""

import gzip
import json
import math
import re
import zlib
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from io import BufferedIOBase
from pathlib import Path

import nibabel as nib
import numpy as np

from rtfmri.errors import UserError
from rtfmri.scanner.contents import MAX_VOLUMES, Contents, Unreadable, checked_grid
from rtfmri.textfile import read_text
from rtfmri.volume import LONGEST_TR_S, Grid, Image, Series, as_image

_GZIP_MAGIC = b"\x1f\x8b"
_MM_PER_UNIT = {1: 1000.0, 3: 0.001}
_SECONDS_PER_UNIT = {8: 1.0, 16: 1e-3, 24: 1e-6}


def _header_class(start: bytes) -> type[nib.Nifti1Header] | None:
    """Return the class that can parse a file that starts with these bytes, if it is NIfTI."""
    if start[344:348] == b"n+1\0":
        return nib.Nifti1Header
    return nib.Nifti2Header if start[4:8] == b"n+2\0" else None


def read_nifti(path: Path) -> Contents:
    """Read the header now and the volumes on demand, one at a time."""
    with _open(path) as stream:
        start = _read(stream, nib.Nifti2Header.sizeof_hdr)
    if (parser := _header_class(start)) is None:
        if path.suffix.lower() in (".hdr", ".img"):
            raise Unreadable("this version reads single NIfTI files, not .hdr and .img pairs")
        raise Unreadable("it is neither DICOM nor NIfTI")
    header = parser(start[: parser.sizeof_hdr], check=False)
    shape = (*header.get_data_shape(), 1, 1, 1)
    count = math.prod(shape[3:])
    if header.get_data_dtype().kind not in "iuf" or count != shape[3]:
        raise Unreadable("it holds colours, complex numbers or vectors, not plain volumes")
    if not 1 <= count <= MAX_VOLUMES:
        raise Unreadable(f"its number of volumes, {count}, is not from 1 to {MAX_VOLUMES}")
    series = _describe(header, shape[:3], count)
    series = _with_sidecar(series, path)
    if series.tr_s is None and count > 1:
        series = _with_assumed_tr(series, float(header["pixdim"][4]))
    return Contents(series, count, partial(_images, path, header, series.grid, count))


def _open(path: Path) -> BufferedIOBase:
    with path.open("rb") as stream:
        zipped = stream.read(2) == _GZIP_MAGIC
    return gzip.open(path) if zipped else path.open("rb")


def _read(stream: BufferedIOBase, size: int) -> bytes:
    try:
        return stream.read(size)
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise Unreadable("its compressed data are cut short or damaged") from error


def _images(path: Path, header: nib.Nifti1Header, grid: Grid, count: int) -> Iterator[Image]:
    dtype = header.get_data_dtype()
    size = math.prod(grid.shape) * dtype.itemsize
    slope, intercept = header.get_slope_inter()
    with _open(path) as stream:
        _read(stream, header.get_data_offset() or header.single_vox_offset)
        for number in range(count):
            raw = _read(stream, size)
            if len(raw) < size:
                raise Unreadable(f"it is cut short, after {number} of its {count} volumes")
            values = np.frombuffer(raw, dtype).reshape(grid.shape, order="F")
            with np.errstate(all="ignore"):
                scaled = slope is not None and (slope, intercept) != (1, 0)
                image = as_image(values * np.float64(slope) + intercept if scaled else values)
            yield image
        _read(stream, 1)  # Makes gzip compare its checksum.


def _describe(header: nib.Nifti1Header, shape: tuple[int, ...], count: int) -> Series:
    units = int(header["xyzt_units"])
    if header["pixdim"][0] not in (-1, 1):
        header["pixdim"][0] = 1  # The standard reads any other value as 1; nibabel refuses it.
    affine = header.get_best_affine()
    affine[:3] *= _MM_PER_UNIT.get(units & 7, 1.0)
    warnings = []
    if not header["sform_code"] and not header["qform_code"]:
        warnings.append("The NIfTI header gives no orientation: left and right may be swapped.")
    # The shortest decimal that the stored float32 stands for: 1.97, not 1.97000003.
    tr_s = float(str(header["pixdim"][4])) * _SECONDS_PER_UNIT.get(units & 56, 0.0)
    slice_axis = header.get_dim_info()[2]
    times_s = None
    if header["slice_code"] and slice_axis is not None and header["slice_duration"] > 0:
        times = header.get_slice_times()
        if None not in times and units & 56 in _SECONDS_PER_UNIT:
            times_s = tuple(float(time) * _SECONDS_PER_UNIT[units & 56] for time in times)
    return Series(
        f"NIfTI {shape} {count > 1}",
        checked_grid(shape, affine),
        tr_s=tr_s if 0 < tr_s <= LONGEST_TR_S else None,
        slice_times_s=times_s,
        slice_axis=2 if slice_axis is None else slice_axis,
        warnings=tuple(warnings),
    )


def _with_assumed_tr(series: Series, step: float) -> Series:
    if not 0 < step < 1000 * LONGEST_TR_S:
        return series
    tr_s = round(step if step <= LONGEST_TR_S else step / 1000, 6)
    text = f"The NIfTI header has no usable unit of time, and its TR is read as {tr_s:g} s."
    return replace(series, tr_s=tr_s, warnings=(*series.warnings, text))


def _with_sidecar(series: Series, path: Path) -> Series:
    stem = re.sub(r"(\.nii)?(\.gz)?$", "", path.name, count=1, flags=re.IGNORECASE)
    for sidecar in (path.with_name(f"{stem}.json"), path.with_name("bold.json")):
        if sidecar.is_file():
            try:
                return _apply(series, json.loads(read_text(sidecar, "the file")))
            except (UserError, ValueError) as error:
                text = f"The JSON sidecar is not used. {str(error).rstrip('.')}."
                return replace(series, warnings=(*series.warnings, text))
    return series


def _is_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and math.isfinite(value)


def _apply(series: Series, fields: object) -> Series:
    if not isinstance(fields, dict):
        raise ValueError("It must hold one JSON object")
    if (tr_s := fields.get("RepetitionTime")) is not None:
        if not _is_number(tr_s) or not 0 < tr_s <= LONGEST_TR_S:
            raise ValueError(f"RepetitionTime must be a number of seconds, not {tr_s!r}")
        series = replace(series, tr_s=float(tr_s))
    if isinstance(number := fields.get("SeriesNumber"), int):
        series = replace(series, number=number)
    if (times := fields.get("SliceTiming")) is None:
        return series
    direction = fields.get("SliceEncodingDirection") or "ijk"[series.slice_axis]
    if direction not in ("i", "j", "k", "i-", "j-", "k-"):
        raise ValueError(f"SliceEncodingDirection cannot be {direction!r}")
    axis = "ijk".index(direction[0])
    slices = series.grid.shape[axis]
    if not isinstance(times, list) or len(times) != slices or not all(map(_is_number, times)):
        text = f"SliceTiming in the JSON sidecar is not used: it must list {slices} numbers."
        return replace(series, warnings=(*series.warnings, text))
    ordered = times[::-1] if direction.endswith("-") else times
    return replace(series, slice_times_s=tuple(map(float, ordered)), slice_axis=axis)

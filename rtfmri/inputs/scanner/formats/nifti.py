"""NIfTI-1, NIfTI-2 and Analyze: single files or pairs, plain or gzipped, 3D or 4D."""

import gzip
import math
import zlib
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from io import BufferedIOBase
from pathlib import Path
from typing import NamedTuple

import nibabel as nib
import numpy as np

from rtfmri.core.image import LONGEST_TR_S, Array3D, Floats, Grid, Series, as_image
from rtfmri.core.standard_spaces import space_of_code, space_of_name
from rtfmri.inputs.scanner.formats import geometry, pairs
from rtfmri.inputs.scanner.formats.base import (
    FileFormat,
    checked_count,
    checked_grid,
    size_objection,
)
from rtfmri.inputs.scanner.formats.sidecar import with_sidecar
from rtfmri.inputs.scanner.name_marks import with_name_marks
from rtfmri.inputs.scanner.volume_file import (
    ImageFileError,
    ImageGroup,
    SeriesInfo,
    VolumeFile,
    digest,
)

_GZIP_MAGIC = b"\x1f\x8b"
_ANALYZE_SIZE = nib.AnalyzeHeader.sizeof_hdr
_ANALYZE_STARTS = (_ANALYZE_SIZE.to_bytes(4, "little"), _ANALYZE_SIZE.to_bytes(4, "big"))
_MAX_DATA_OFFSET = 2**26
# The field xyzt_units holds a code for the unit of space and one for the unit of time.
_SPACE_UNIT_BITS = 0b000111
_TIME_UNIT_BITS = 0b111000
_SPACE_UNITS = {1: ("metres", 1000.0), 3: ("microns", 0.001)}
"""By code, each unit other than millimetres, and how many of those it is."""
_SECONDS_PER_UNIT = {8: 1.0, 16: 1e-3, 24: 1e-6}


class _HeaderKind(NamedTuple):
    header_class: type[nib.AnalyzeHeader]
    single_file: bool
    """Whether the voxels follow the header, and are not in an ``.img`` file."""


class NiftiFormat(FileFormat):
    """Reads NIfTI and Analyze files. Volumes are read on demand, one at a time."""

    names = ("NIfTI", "Analyze")

    def recognises(self, path: Path, start: bytes) -> bool:
        if pairs.is_data(path):
            return False
        return start.startswith(_GZIP_MAGIC) or _header_kind(start) is not None

    def scan(self, path: Path, content: bytes) -> list[ImageGroup]:
        with _open(path) as stream:
            start = _read(stream, nib.Nifti2Header.sizeof_hdr)
        kind = _header_kind(start)
        if kind is None:  # It is something else, gzipped.
            return []
        header_bytes = kind.header_class.sizeof_hdr
        header = kind.header_class(start[:header_bytes], check=False)
        shape = (*header.get_data_shape(), 1, 1, 1)
        count = math.prod(shape[3:])
        if header.get_data_dtype().kind not in "iuf" or count != shape[3]:
            raise ImageFileError("it holds colours, complex numbers or vectors, not plain volumes")
        checked_count(count)
        data_path = path if kind.single_file else pairs.data_file(path, ".img")

        if isinstance(header, nib.Nifti1Header):
            format_name = "NIfTI"
            series = _nifti_series(header, shape[:3])
        else:
            format_name = "Analyze"
            series = _analyze_series(header, path, data_path, shape[:3])
        if space_of_name(path.name):
            series = replace(series, in_template=True)
        # A 4D file is a series by itself, and 3D files share theirs with the rest of their folder.
        info = SeriesInfo(digest(path if count > 1 else path.parent, series.key), format_name)
        series, info, clock_s = with_sidecar(series, info, path)
        info = with_name_marks(info, path, count)
        if series.tr_s is None and count > 1:
            series = _with_assumed_tr(series, float(header["pixdim"][4]))
        info = replace(info, key=digest(info))  # What the sidecar says tells series apart too.

        offset = header.get_data_offset()
        if not offset and kind.single_file:
            offset = header_bytes + 4  # Four bytes say whether the header has extensions.
        if not 0 <= offset <= _MAX_DATA_OFFSET:
            raise ImageFileError("the place that it gives for its voxels is impossible")

        def open_group() -> VolumeFile:
            slice_bytes = shape[0] * shape[1] * header.get_data_dtype().itemsize
            images = partial(_images, data_path, offset, header, series.grid, count)
            zero_tail_slices = pairs.zero_tail_slices(data_path, slice_bytes, shape[2])
            clocks_s = [clock_s] if count == 1 else []
            return VolumeFile(series, count, images, None, zero_tail_slices, clocks_s)

        return [ImageGroup(info, open_group)]


def _header_kind(start: bytes) -> _HeaderKind | None:
    """Return the kind of header that begins with these bytes, if any does."""
    if start[344:348] in (b"n+1\0", b"ni1\0"):
        return _HeaderKind(nib.Nifti1Header, single_file=start[345:346] == b"+")
    if start[4:8] in (b"n+2\0", b"ni2\0"):
        return _HeaderKind(nib.Nifti2Header, single_file=start[5:6] == b"+")
    if start[:4] in _ANALYZE_STARTS:
        return _HeaderKind(nib.Spm2AnalyzeHeader, single_file=False)
    return None


def _open(path: Path) -> BufferedIOBase:
    """Open a plain or gzipped file. Raw voxels may begin like gzip, so an ``.img`` never is."""
    with path.open("rb") as stream:
        zipped = stream.read(2) == _GZIP_MAGIC and path.suffix.lower() != ".img"
    return gzip.open(path) if zipped else path.open("rb")


def _read(stream: BufferedIOBase, size: int) -> bytes:
    try:
        return stream.read(size)
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise ImageFileError("its compressed data are cut short or damaged") from error


def _images(
    path: Path, offset: int, header: nib.AnalyzeHeader, grid: Grid, count: int
) -> Iterator[Array3D]:
    dtype = header.get_data_dtype()
    size = math.prod(grid.shape) * dtype.itemsize
    slope, intercept = header.get_slope_inter()
    intercept = intercept or 0
    is_scaled = slope is not None and (slope, intercept) != (1, 0)
    with _open(path) as stream:
        _read(stream, offset)
        for number in range(count):
            raw = _read(stream, size)
            if len(raw) < size:
                raise ImageFileError(f"it is cut short, after {number} of its {count} volumes")
            values = np.frombuffer(raw, dtype).reshape(grid.shape, order="F")
            with np.errstate(all="ignore"):
                if is_scaled:
                    values = values * np.float64(slope) + intercept
                image = as_image(values)
            yield image
        _read(stream, 1)  # Makes gzip compare its checksum.


def _analyze_series(
    header: nib.AnalyzeHeader, path: Path, data_path: Path, shape: tuple[int, ...]
) -> Series:
    """Return the series of an Analyze header. SPM keeps its orientation in a ``.mat`` file."""
    affine = header.get_best_affine()
    if mat_file := pairs.beside(path, ".mat"):
        names = {"header": str(path), "image": str(data_path), "mat": str(mat_file)}
        files = nib.Spm2AnalyzeImage.make_file_map(names)
        affine = nib.Spm2AnalyzeImage.from_file_map(files).affine
    series = Series(f"{shape}", checked_grid(shape, affine))
    return series if mat_file else _without_orientation(series, "Analyze")


def _without_orientation(series: Series, format_name: str) -> Series:
    text = f"The {format_name} header gives no orientation: left and right may be swapped."
    return replace(series, oriented=False).with_warning(text)


def _nifti_series(header: nib.Nifti1Header, shape: tuple[int, ...]) -> Series:
    units = int(header["xyzt_units"])
    seconds_per_unit = _SECONDS_PER_UNIT.get(units & _TIME_UNIT_BITS, 0.0)
    if header["pixdim"][0] not in (-1, 1):
        header["pixdim"][0] = 1  # The standard reads any other value as 1; nibabel refuses it.
    grid, warnings = grid_in_mm(shape, header.get_best_affine(), units)
    # The shortest decimal that the stored float32 stands for: 1.97, not 1.97000003.
    tr_s = float(str(header["pixdim"][4])) * seconds_per_unit
    slice_axis = header.get_dim_info()[2]
    times_s = None
    if header["slice_code"] and slice_axis is not None and header["slice_duration"] > 0:
        times = header.get_slice_times()
        if None not in times and seconds_per_unit:
            times_s = tuple(float(time) * seconds_per_unit for time in times)
            times_s = None if geometry.all_at_once(times_s) else times_s
    series = Series(
        f"{shape}",
        grid,
        tr_s=tr_s if 0 < tr_s <= LONGEST_TR_S else None,
        slice_times_s=times_s,
        slice_axis=2 if slice_axis is None else slice_axis,
        in_template=bool(space_of_code(int(header["sform_code"] or header["qform_code"]))),
        warnings=warnings,
    )
    if not header["sform_code"] and not header["qform_code"]:
        return _without_orientation(series, "NIfTI")
    return series


def grid_in_mm(
    shape: tuple[int, ...], affine: Floats, xyzt_units: int
) -> tuple[Grid, tuple[str, ...]]:
    """Return a header's grid, and a warning if it makes sense only without the stated unit.

    Most programs ignore the unit, so a wrong one goes unnoticed.
    """
    unit_code = xyzt_units & _SPACE_UNIT_BITS
    if unit_code not in _SPACE_UNITS:
        return checked_grid(shape, affine), ()
    unit, mm_per_unit = _SPACE_UNITS[unit_code]
    scaled = np.diag([mm_per_unit, mm_per_unit, mm_per_unit, 1]) @ affine
    if size_objection(shape, scaled) and not size_objection(shape, affine):
        text = f"The header gives its voxel sizes in {unit}, which cannot be. They are read as mm."
        return checked_grid(shape, affine), (text,)
    return checked_grid(shape, scaled), ()


def _with_assumed_tr(series: Series, step: float) -> Series:
    """Read a time `step` without a unit as seconds, or as milliseconds if it is too long."""
    if not 0 < step < 1000 * LONGEST_TR_S:
        return series
    tr_s = round(step if step <= LONGEST_TR_S else step / 1000, 6)
    text = f"The header has no usable unit of time, and its TR is read as {tr_s:g} s."
    return replace(series, tr_s=tr_s).with_warning(text)

"""NIfTI-1, NIfTI-2 and Analyze: single files or pairs, plain or gzipped, 3D or 4D."""

import gzip
import math
import zlib
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from io import BufferedIOBase
from pathlib import Path

import nibabel as nib
import numpy as np

from rtfmri.core.image import LONGEST_TR_S, Array3D, Grid, Series, as_image
from rtfmri.inputs.scanner.formats import pairs
from rtfmri.inputs.scanner.formats.sidecar import with_sidecar
from rtfmri.inputs.scanner.volume_file import (
    Found,
    ImageFileError,
    SeriesInfo,
    VolumeFile,
    checked_count,
    checked_grid,
    digest,
)

_GZIP_MAGIC = b"\x1f\x8b"
_ANALYZE_SIZE = nib.AnalyzeHeader.sizeof_hdr
_ANALYZE_STARTS = (_ANALYZE_SIZE.to_bytes(4, "little"), _ANALYZE_SIZE.to_bytes(4, "big"))
_LARGEST_OFFSET = 2**26
_MM_PER_UNIT = {1: 1000.0, 3: 0.001}
_SECONDS_PER_UNIT = {8: 1.0, 16: 1e-3, 24: 1e-6}


def _header_class(start: bytes) -> tuple[type[nib.AnalyzeHeader], bool]:
    """Return the class that parses a file that starts so, and whether the voxels are in it too."""
    if start[344:348] in (b"n+1\0", b"ni1\0"):
        return nib.Nifti1Header, start[345:346] == b"+"
    if start[4:8] in (b"n+2\0", b"ni2\0"):
        return nib.Nifti2Header, start[5:6] == b"+"
    if start[:4] in _ANALYZE_STARTS:
        return nib.Spm2AnalyzeHeader, False
    raise ImageFileError("it is not DICOM, PAR/REC, NIfTI or Analyze")


def scan_nifti(path: Path) -> Found:
    """Read the header now and the volumes on demand, one at a time."""
    with _open(path) as stream:
        start = _read(stream, nib.Nifti2Header.sizeof_hdr)
    parser, single = _header_class(start)
    header = parser(start[: parser.sizeof_hdr], check=False)
    shape = (*header.get_data_shape(), 1, 1, 1)
    count = math.prod(shape[3:])
    if header.get_data_dtype().kind not in "iuf" or count != shape[3]:
        raise ImageFileError("it holds colours, complex numbers or vectors, not plain volumes")
    checked_count(count)
    data = path if single else pairs.data_file(path, ".img")
    if isinstance(header, nib.Nifti1Header):
        form, series = "NIfTI", _describe(header, shape[:3])
    else:
        form, series = "Analyze", _describe_analyze(header, path, data, shape[:3])
    label = SeriesInfo(digest(path if count > 1 else path.parent, series.key), form)
    series, label = with_sidecar(series, label, path)
    if series.tr_s is None and count > 1:
        series = _with_assumed_tr(series, float(header["pixdim"][4]))
    label = replace(label, key=digest(label))
    offset = header.get_data_offset() or (parser.sizeof_hdr + 4 if single else 0)
    if not 0 <= offset <= _LARGEST_OFFSET:
        raise ImageFileError("the place that it gives for its voxels is impossible")

    def contents() -> VolumeFile:
        slice_bytes = shape[0] * shape[1] * header.get_data_dtype().itemsize
        images = partial(_images, data, offset, header, series.grid, count)
        return VolumeFile(series, count, images, None, pairs.zero_tail(data, slice_bytes, shape[2]))

    return Found(label, contents)


def _open(path: Path) -> BufferedIOBase:
    """Raw voxels may begin like a gzip file, so for them the name decides."""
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
    with _open(path) as stream:
        _read(stream, offset)
        for number in range(count):
            raw = _read(stream, size)
            if len(raw) < size:
                raise ImageFileError(f"it is cut short, after {number} of its {count} volumes")
            values = np.frombuffer(raw, dtype).reshape(grid.shape, order="F")
            with np.errstate(all="ignore"):
                scaled = slope is not None and (slope, intercept) != (1, 0)
                image = as_image(values * np.float64(slope) + intercept if scaled else values)
            yield image
        _read(stream, 1)  # Makes gzip compare its checksum.


def _describe_analyze(
    header: nib.AnalyzeHeader, path: Path, data: Path, shape: tuple[int, ...]
) -> Series:
    """SPM keeps the orientation in a ``.mat`` file."""
    affine = header.get_best_affine()
    if mat_file := pairs.beside(path, ".mat"):
        names = {"header": str(path), "image": str(data), "mat": str(mat_file)}
        files = nib.Spm2AnalyzeImage.make_file_map(names)
        affine = nib.Spm2AnalyzeImage.from_file_map(files).affine
    series = Series(f"{shape}", checked_grid(shape, affine))
    return series if mat_file else _without_orientation(series, "Analyze")


def _without_orientation(series: Series, form: str) -> Series:
    text = f"The {form} header gives no orientation: left and right may be swapped."
    return replace(series, oriented=False, warnings=(*series.warnings, text))


def _describe(header: nib.Nifti1Header, shape: tuple[int, ...]) -> Series:
    units = int(header["xyzt_units"])
    if header["pixdim"][0] not in (-1, 1):
        header["pixdim"][0] = 1  # The standard reads any other value as 1; nibabel refuses it.
    affine = header.get_best_affine()
    affine[:3] *= _MM_PER_UNIT.get(units & 7, 1.0)
    # The shortest decimal that the stored float32 stands for: 1.97, not 1.97000003.
    tr_s = float(str(header["pixdim"][4])) * _SECONDS_PER_UNIT.get(units & 56, 0.0)
    slice_axis = header.get_dim_info()[2]
    times_s = None
    if header["slice_code"] and slice_axis is not None and header["slice_duration"] > 0:
        times = header.get_slice_times()
        if None not in times and units & 56 in _SECONDS_PER_UNIT:
            times_s = tuple(float(time) * _SECONDS_PER_UNIT[units & 56] for time in times)
    series = Series(
        f"{shape}",
        checked_grid(shape, affine),
        tr_s=tr_s if 0 < tr_s <= LONGEST_TR_S else None,
        slice_times_s=times_s,
        slice_axis=2 if slice_axis is None else slice_axis,
    )
    if not header["sform_code"] and not header["qform_code"]:
        return _without_orientation(series, "NIfTI")
    return series


def _with_assumed_tr(series: Series, step: float) -> Series:
    if not 0 < step < 1000 * LONGEST_TR_S:
        return series
    tr_s = round(step if step <= LONGEST_TR_S else step / 1000, 6)
    text = f"The header has no usable unit of time, and its TR is read as {tr_s:g} s."
    return replace(series, tr_s=tr_s, warnings=(*series.warnings, text))

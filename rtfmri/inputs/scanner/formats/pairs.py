"""Pairs of a header file and a data file: ``.hdr`` with ``.img``, and ``.par`` with ``.rec``.

Raw voxels have no signature, so only the name links a data file to its header.
"""

import os
from pathlib import Path

from rtfmri.inputs.scanner.formats.base import trailing_zeros
from rtfmri.inputs.scanner.volume_file import ImageFileError

_HEADER_SUFFIXES = {".img": ".hdr", ".rec": ".par"}
"""By the suffix of the data file."""


def beside(path: Path, suffix: str) -> Path | None:
    """Return the file that differs from `path` only by its suffix, in either case or gzipped."""
    stem = _without_gz(path).stem
    for ending in (suffix, suffix.upper(), f"{suffix}.gz", f"{suffix.upper()}.gz"):
        other = path.with_name(stem + ending)
        if other.is_file():
            return other
    return None


def is_data(path: Path) -> bool:
    """Tell whether a file is named as the data file of a pair."""
    return _suffix(path) in _HEADER_SUFFIXES


def header_file(path: Path) -> Path:
    """Return the header of a data file, if it is there, and any other file as it is."""
    if not is_data(path):
        return path
    return beside(path, _HEADER_SUFFIXES[_suffix(path)]) or path


def data_file(header: Path, suffix: str) -> Path:
    """Return the data file of a header. Raises `ImageFileError` if it is not there."""
    if (found := beside(header, suffix)) is None:
        raise ImageFileError(f"the {suffix} file with its voxels is missing")
    return found


def members(path: Path) -> tuple[Path, ...]:
    """Return a file, and its data file if it has one."""
    for data_suffix, header_suffix in _HEADER_SUFFIXES.items():
        if _suffix(path) == header_suffix and (data := beside(path, data_suffix)):
            return path, data
    return (path,)


def zero_tail_slices(path: Path, slice_bytes: int, slice_count: int) -> float:
    """Return how many slices' worth of zeros end a file. No more than a volume is looked at."""
    with path.open("rb") as stream:
        size = stream.seek(0, os.SEEK_END)
        stream.seek(max(size - slice_bytes * slice_count, 0))
        return trailing_zeros(stream.read()) / slice_bytes


def _without_gz(path: Path) -> Path:
    return path.with_suffix("") if path.suffix.lower() == ".gz" else path


def _suffix(path: Path) -> str:
    return _without_gz(path).suffix.lower()

"""Pairs of a header file and a data file. Raw data have no signature, so the name links them."""

from pathlib import Path

from rtfmri.inputs.scanner.volume_file import ImageFileError, trailing_zeros

_HEADER_OF = {".img": ".hdr", ".rec": ".par"}


def _split(path: Path) -> tuple[str, str]:
    plain = path.with_suffix("") if path.suffix.lower() == ".gz" else path
    return plain.stem, plain.suffix.lower()


def beside(path: Path, suffix: str) -> Path | None:
    """Return the file that differs from `path` only by its suffix, in either case or gzipped."""
    endings = (suffix, suffix.upper(), f"{suffix}.gz", f"{suffix.upper()}.gz")
    found = (path.with_name(_split(path)[0] + ending) for ending in endings)
    return next((each for each in found if each.is_file()), None)


def is_data(path: Path) -> bool:
    return _split(path)[1] in _HEADER_OF


def header_file(path: Path) -> Path:
    """Return the header of a data file, if it is there, and any other file as it is."""
    return (is_data(path) and beside(path, _HEADER_OF[_split(path)[1]])) or path


def data_file(header: Path, suffix: str) -> Path:
    if (found := beside(header, suffix)) is None:
        raise ImageFileError(f"the {suffix} file with its voxels is missing")
    return found


def members(path: Path) -> tuple[Path, ...]:
    """Return a file, and its data file if it has one."""
    suffixes = (data for data, header in _HEADER_OF.items() if header == _split(path)[1])
    return (path, *filter(None, (beside(path, suffix) for suffix in suffixes)))


def zero_tail(path: Path, slice_bytes: int, slices: int) -> float:
    """See `Contents.zero_tail`. No more than a volume is looked at."""
    with path.open("rb") as stream:
        stream.seek(max(stream.seek(0, 2) - slice_bytes * slices, 0))
        return trailing_zeros(stream.read()) / slice_bytes

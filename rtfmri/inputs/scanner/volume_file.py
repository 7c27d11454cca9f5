"""What every reader returns, and the ways in which it can refuse."""

import hashlib
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Literal, TypeVar

import numpy as np

from rtfmri.core.image import LONGEST_TR_S, Array3D, Floats, Grid, Series
from rtfmri.core.limits import MAX_IMAGE_VOXELS, MAX_SIDE, MAX_VOLUMES

Part = Literal["magnitude", "phase", "real", "imaginary"]
_K = TypeVar("_K")
_V = TypeVar("_V")
_ZEROS = bytes(4096)


class ImageFileError(Exception):
    """The file is damaged, foreign or not complete yet. The text follows "it cannot be read:"."""


class IncompleteFile(ImageFileError):
    """Files that are each sound do not add up to a volume of the series with this number."""

    def __init__(self, reason: object, number: int | None) -> None:
        super().__init__(str(reason))
        self.number = number


class SeriesSkipped(Exception):
    """The file is sound, but is no part of a run. `series` lets it be reported only once."""

    def __init__(self, reason: str, series: str, number: int | None = None) -> None:
        super().__init__(reason)
        self.series = series
        self.number = number


@dataclass(frozen=True)
class SeriesInfo:
    """What a header says about its images, which is all that choosing a series needs."""

    key: str
    form: str
    number: int | None = None
    description: str = ""
    """Free text, which may name the patient."""
    other_kind: str | None = None
    """What the images are if not functional, in words that follow "it is"."""
    part: Part = "magnitude"
    echo: int = 1
    corrected: bool = False


@dataclass(frozen=True)
class VolumeFile:
    """Whole volumes of one series, in one file."""

    series: Series
    count: int
    images: Callable[[], Iterator[Array3D]]
    """Yields the `count` volumes. Raises `ImageFileError` where the file breaks off."""
    index: int | None = None
    """The first volume's place in its run, if the header gives it."""
    zero_tail: float = 0.0
    """How many slices' worth of zero bytes end the file, as they do until it is filled."""


@dataclass(frozen=True, eq=False)
class Plane:
    """How slices lie, in DICOM's LPS millimetres."""

    shape: tuple[int, int]
    """Columns and rows."""
    right: Floats
    down: Floats
    """The steps to the next column and to the next row."""
    spacing_mm: float

    @property
    def normal(self) -> Floats:
        across = np.cross(self.right, self.down)
        return across / np.linalg.norm(across)


@dataclass(frozen=True)
class Scheme:
    """What the slices of a series have in common."""

    label: SeriesInfo
    slices: int | None
    tr_s: float | None
    times_s: Sequence[float] | None = None
    """The slice times by the protocol, from the end of the stack that is numbered first."""


@dataclass(frozen=True, eq=False)
class Slice:
    """A file that holds one slice."""

    scheme: Scheme
    plane: Plane
    position: Floats
    instance: int
    index: int | None
    """Its volume's place in the run, if the header gives it."""
    clock_s: float | None
    image: Callable[[], Array3D]
    zero_tail: float = 0.0


@dataclass(frozen=True)
class Found:
    """Images of one kind in a file. Only those that are wanted need be opened."""

    label: SeriesInfo
    open: Callable[[], VolumeFile | Slice]


def digest(*parts: object) -> str:
    """Return a key that can be stored, from parts such as paths and UIDs that cannot."""
    return hashlib.blake2b(ascii(parts).encode(), digest_size=8).hexdigest()


def remember(cache: dict[_K, _V], key: _K, value: _V, most: int = 16) -> _V:
    """Store a value, and forget the oldest beyond the `most` newest."""
    cache.pop(key, None)
    cache[key] = value
    if len(cache) > most:
        del cache[next(iter(cache))]
    return value


def check_shape(shape: Sequence[int], most: int = MAX_IMAGE_VOXELS) -> None:
    matrix = " x ".join(map(str, shape))
    if min(shape) < 1:
        raise ImageFileError(f"its matrix, {matrix}, is impossible")
    if max(shape) > MAX_SIDE or math.prod(map(int, shape)) > most:
        raise ImageFileError(
            f"its matrix, {matrix}, is beyond the limit of {MAX_SIDE} a side and {most:,} voxels"
        )


def checked_grid(shape: tuple[int, ...], affine: Floats) -> Grid:
    """Return the grid, or refuse a geometry that no scanner gives."""
    check_shape(shape)
    if not (np.abs(affine) < 1e6).all() or abs(np.linalg.det(affine[:3, :3])) < 1e-9:
        raise ImageFileError("its voxel size or orientation is impossible")
    return Grid(shape, affine)


def checked_count(count: int) -> int:
    if not 1 <= count <= MAX_VOLUMES:
        raise ImageFileError(f"it holds {count} volumes, and the limit is 1 to {MAX_VOLUMES}")
    return count


def checked_index(number: float | None) -> int:
    """Turn a volume's number, which counts from 1, into its index."""
    if number is None or not number >= 1:
        raise ImageFileError("its header gives no usable volume number")
    if number > MAX_VOLUMES:
        raise ImageFileError(f"its volume number is beyond the limit of {MAX_VOLUMES}")
    return int(number) - 1


def plausible_tr(tr_s: float | None) -> float | None:
    """Philips stores 2 s as 1999.99976 ms, so the value is rounded."""
    return round(tr_s, 6) if tr_s is not None and 1e-6 < tr_s <= LONGEST_TR_S else None


def trailing_zeros(content: bytes) -> int:
    """Count the zeros at the end. A mosaic's empty tiles are too long to take byte by byte.

    >>> [trailing_zeros(b"\\1" * ones + bytes(zeros)) for ones, zeros in ((9000, 8195), (0, 4096))]
    [8195, 4096]
    """
    end = len(content)
    while content.endswith(_ZEROS, 0, end):
        end -= len(_ZEROS)
    last = content[max(end - len(_ZEROS), 0) : end]
    return len(content) - end + len(last) - len(last.rstrip(b"\0"))

"""What reading a scanner's file gives, whatever its format, and the ways in which it can fail.

A file's header gives one or more `ImageGroup`. Opening a group gives a `VolumeFile`, or a `Slice`
if the scanner writes a file for each slice.
"""

import hashlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Literal, TypeVar

import numpy as np

from rtfmri.core.image import Array3D, Floats, Series

Part = Literal["magnitude", "phase", "real", "imaginary"]
"""A part of the complex signal."""
_Key = TypeVar("_Key")
_Value = TypeVar("_Value")


class ImageFileError(Exception):
    """The file is damaged, foreign or not complete yet. The text follows "Cannot read NAME:"."""


class IncompleteFile(ImageFileError):
    """Files that are each sound do not add up to a volume of the series with this `number`."""

    def __init__(self, reason: object, number: int | None) -> None:
        super().__init__(str(reason))
        self.number = number


class SeriesSkipped(Exception):
    """The file is sound, but is no part of a run.

    `series` is the key of its series, by which it is reported only once. `number` is the series
    number on the scanner's console.
    """

    def __init__(self, reason: str, series: str, number: int | None = None) -> None:
        super().__init__(reason)
        self.series = series
        self.number = number


@dataclass(frozen=True)
class SeriesInfo:
    """What a header says about its images, which is all that choosing a series needs."""

    key: str
    """Tells series apart, and the parts and echoes of one series. It comes from `digest`."""
    format_name: str
    """Such as "Siemens mosaic"."""
    number: int | None = None
    """The series number on the scanner's console."""
    description: str = ""
    """Free text, which may name the patient."""
    other_kind: str | None = None
    """What the images are if not functional, in words that follow "it is"."""
    part: Part = "magnitude"
    echo: int = 1
    corrected: bool = False
    """Whether this is the scanner's motion-corrected copy of another series."""


@dataclass(frozen=True)
class VolumeFile:
    """Whole volumes of one series, in one file."""

    series: Series
    count: int
    images: Callable[[], Iterator[Array3D]]
    """Yields the `count` volumes. Raises `ImageFileError` where the file breaks off."""
    index: int | None = None
    """The first volume's index in its run. If the header gives none, the file's name does."""
    zero_tail_slices: float = 0.0
    """How many slices' worth of zero bytes end the file, as they do until it is filled."""
    clocks_s: Sequence[float | None] = ()
    """The `Volume.clock_s` of each volume, or nothing if the format has no clock."""

    def clock_s(self, number: int) -> float | None:
        """Return when the file's volume `number`, counted from 0, was taken."""
        return self.clocks_s[number] if self.clocks_s else None

    @property
    def is_unnumbered(self) -> bool:
        """Whether it holds one volume, and its header does not say which of the run that is."""
        return self.index is None and self.count == 1


@dataclass(frozen=True, eq=False)
class SlicePlane:
    """The size and orientation of a slice, in DICOM's LPS millimetres."""

    shape: tuple[int, int]
    """Columns and rows."""
    right: Floats
    """The step to the next column, of shape (3,)."""
    down: Floats
    """The step to the next row, of shape (3,)."""
    spacing_mm: float
    """The distance between slices, or 0 if the header does not give it."""

    @property
    def normal(self) -> Floats:
        """The unit vector at right angles to the slice."""
        across = np.cross(self.right, self.down)
        return across / np.linalg.norm(across)


@dataclass(frozen=True)
class Acquisition:
    """What all the slice files of a series have in common. None stands for "not in the header"."""

    info: SeriesInfo
    slice_count: int | None
    tr_s: float | None
    slice_times_s: Sequence[float] | None = None
    """By the protocol, from the end of the stack that is numbered first."""
    prefers_clocks: bool = False
    """Whether the slices' own clocks, where they vary, are surer than the protocol."""
    tr_in_doubt: bool = False
    stated_tr_s: float | None = None
    warnings: tuple[str, ...] = ()
    """These three are as in `Series`."""


@dataclass(frozen=True, eq=False)
class Slice:
    """A file that holds one slice."""

    acquisition: Acquisition
    plane: SlicePlane
    position: Floats
    """The centre of its first pixel, in LPS millimetres."""
    instance: int
    """DICOM's InstanceNumber, which counts the files of a series."""
    index: int | None
    """Its volume's index in the run, if the header gives it."""
    clock_s: float | None
    """When it was taken, by a clock that the slices of its volume share."""
    image: Callable[[], Array3D]
    """Returns its pixels, of shape (columns, rows, 1)."""
    zero_tail_slices: float = 0.0
    """As in `VolumeFile`."""
    run_clock_s: float | None = None
    """When it was taken, by a clock that goes on from one volume to the next."""


@dataclass(frozen=True)
class ImageOrigin:
    """Where a file's images come from, as far as its header says."""

    exam: str | None = None
    """Tells exams apart. It comes from `digest`."""
    began_s: float | None = None
    """When the series began by the scanner's clock, in seconds since 1970."""
    instance: tuple[str, ...] = ()
    """Tells the images of a series apart."""


UNKNOWN_ORIGIN = ImageOrigin()


@dataclass(frozen=True)
class ImageGroup:
    """The images of one part and echo in a file. Only a group that is wanted need be opened."""

    info: SeriesInfo
    open: Callable[[], VolumeFile | Slice]
    origin: ImageOrigin = UNKNOWN_ORIGIN


def digest(*parts: object) -> str:
    """Return a key that can be stored, from parts such as paths and UIDs that cannot."""
    return hashlib.blake2b(ascii(parts).encode(), digest_size=8).hexdigest()


def remember(cache: dict[_Key, _Value], key: _Key, value: _Value, max_size: int = 16) -> _Value:
    """Store a value in a cache and return it. The oldest entry goes if the cache is too large."""
    cache.pop(key, None)
    cache[key] = value
    if len(cache) > max_size:
        del cache[next(iter(cache))]
    return value

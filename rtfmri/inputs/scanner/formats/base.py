"""What a file format must do, and the checks that keep a damaged header from doing harm."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from pathlib import Path
from typing import ClassVar

import numpy as np

from rtfmri.core.image import LONGEST_TR_S, Floats, Grid
from rtfmri.core.limits import (
    MAX_FIELD_OF_VIEW_MM,
    MAX_IMAGE_VOXELS,
    MAX_SIDE,
    MAX_VOLUMES,
    MAX_VOXEL_MM,
    MIN_VOXEL_MM,
)
from rtfmri.inputs.scanner.privacy import FileNamer
from rtfmri.inputs.scanner.volume_file import ImageFileError, ImageGroup

SIGNATURE_BYTES = 1024
"""How much of a file is read to recognise its format."""
_ZEROS = bytes(4096)


class FileFormat(ABC):
    """The reader of one file format.

    One instance sees all the files of an input, so it may cache what a series has in common.

    Parameters
    ----------
    namer
        To be given every name, ID and birth date in a header, so that no message shows them.
    """

    names: ClassVar[tuple[str, ...]]
    """What the format is called, for the message about a file that no format recognises."""
    needs_whole_file: ClassVar[bool] = False
    """Whether `scan` is given all of the file's bytes, and not only the first."""

    def __init__(self, namer: FileNamer) -> None:
        self.namer = namer

    @property
    def revisions(self) -> int:
        """A count that rises when a file shows that earlier ones of its series were misread."""
        return 0

    @abstractmethod
    def recognises(self, path: Path, start: bytes) -> bool:
        """Tell whether a file looks like this format, from its first `SIGNATURE_BYTES` bytes."""

    @abstractmethod
    def scan(self, path: Path, content: bytes) -> list[ImageGroup]:
        """Read a file's header, and leave its pixels until a group is opened.

        Returns
        -------
        One group for each kind of image in the file, such as magnitude and phase, or each echo.
        The list is empty if the file proves not to be of this format after all.

        Raises
        ------
        ImageFileError
            If the file is damaged or incomplete. Any other error is reported as damage too, but
            without its text, which may quote the header.
        SeriesSkipped
            If the file is sound, but holds no images.
        """


def check_shape(shape: Sequence[int], max_voxels: int = MAX_IMAGE_VOXELS) -> None:
    """Refuse a matrix that is empty or too large, before any memory is taken for it."""
    matrix = " x ".join(map(str, shape))
    if min(shape) < 1:
        raise ImageFileError(f"its matrix, {matrix}, is impossible")
    if max(shape) > MAX_SIDE or math.prod(map(int, shape)) > max_voxels:
        raise ImageFileError(
            f"its matrix, {matrix}, is beyond the limit of {MAX_SIDE} a side "
            f"and {max_voxels:,} voxels"
        )


def checked_grid(shape: tuple[int, ...], affine: Floats) -> Grid:
    """Return the grid of a run or any other image, or refuse a geometry that no scanner gives.

    Smoothing, masking and drawing all work in millimetres, so sizes in another unit would give
    wrong results, or use up the memory.
    """
    check_shape(shape)
    if not (np.abs(affine) < 1e6).all() or not affine[:3, :3].any(axis=0).all():
        raise ImageFileError("its voxel size or orientation is impossible")
    if objection := size_objection(shape, affine):
        raise ImageFileError(f"{objection}. Check the voxel size and its unit in the header")
    if abs(np.linalg.det(affine[:3, :3])) < 1e-9:
        raise ImageFileError("its voxel size or orientation is impossible")
    return Grid(shape, affine)


def size_objection(shape: tuple[int, ...], affine: Floats) -> str | None:
    """Return which limit a voxel size or field of view is beyond, if it is beyond one."""
    # Rounded, so that a size that is on a limit stays there when it is stored as float32.
    voxel_mm = np.linalg.norm(affine[:3, :3], axis=0).round(5)
    field_of_view_mm = voxel_mm * shape[:3]
    if voxel_mm.min() < MIN_VOXEL_MM or voxel_mm.max() > MAX_VOXEL_MM:
        return (
            f"its voxels, of {_sizes_text(voxel_mm)} mm, are beyond the limit of "
            f"{MIN_VOXEL_MM:g} to {MAX_VOXEL_MM:g} mm"
        )
    if field_of_view_mm.max() > MAX_FIELD_OF_VIEW_MM:
        return (
            f"its field of view, {_sizes_text(field_of_view_mm)} mm, is beyond the limit of "
            f"{MAX_FIELD_OF_VIEW_MM:,g} mm"
        )
    return None


def _sizes_text(sizes_mm: Floats) -> str:
    return " x ".join(f"{size_mm:.5g}" for size_mm in sizes_mm)


def checked_count(count: int) -> int:
    """Return a file's number of volumes, or refuse one that no run can have."""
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
    """Return a header's TR, or None if it cannot be one."""
    if tr_s is not None and 1e-6 < tr_s <= LONGEST_TR_S:
        return round(tr_s, 6)  # Philips stores 2 s as 1999.99976 ms.
    return None


def trailing_zeros(content: bytes) -> int:
    """Count the zeros at the end. A mosaic's empty tiles are too long to take byte by byte.

    >>> trailing_zeros(b"\\1" * 9000 + bytes(8195)), trailing_zeros(bytes(4096))
    (8195, 4096)
    """
    end = len(content)
    while content.endswith(_ZEROS, 0, end):
        end -= len(_ZEROS)
    last_block = content[max(end - len(_ZEROS), 0) : end]
    zeros_in_last_block = len(last_block) - len(last_block.rstrip(b"\0"))
    return len(content) - end + zeros_in_last_block

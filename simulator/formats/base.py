"""What the writers of all formats share."""

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from rtfmri.core.errors import UserError
from rtfmri.core.image import Array3D, Series, Volume

Files = dict[str, bytes]
"""Contents by relative path, in the order of writing."""

_LARGEST = 65535


@dataclass(frozen=True)
class Variant:
    """What a series' headers say that it is."""

    description: str = "simulated_bold"
    epi: bool = True
    phase: bool = False
    echo: int = 1
    corrected: bool = False
    """Whether the scanner has corrected it for motion."""

    def image_type(self, *processing: str) -> list[str]:
        """Return the values of DICOM's ImageType, with any that a vendor adds for `processing`."""
        values = ["ORIGINAL", "PRIMARY", "P" if self.phase else "M", *processing]
        if self.corrected:
            values.append("MOCO")
        return values


PLAIN = Variant()


class Writer(Protocol):
    """Encodes the volumes of one series. It is made from the series, its number and a `Variant`."""

    def files(self, volume: Volume, slices: int | None = None) -> Files:
        """Encode a volume; with `slices`, one that the scanner was stopped in after so many."""


def check_slab(series: Series) -> None:
    """Raise `UserError` unless the grid is an unsheared stack of slices along the third axis."""
    grid = series.grid
    directions = grid.affine[:3, :3] / grid.voxel_mm
    if not np.allclose(directions.T @ directions, np.eye(3), atol=1e-3):
        raise UserError("A scanner's files cannot hold a sheared grid. Use --format nifti.")
    if series.slice_axis != 2 or grid.shape[2] < 2:
        raise UserError("A scanner's files need slices along the third axis. Use --format nifti.")


def to_integers(image: Array3D) -> tuple[np.ndarray, float, float]:
    """Return 16-bit values, slope and intercept. Whole numbers that fit are kept exactly."""
    image = np.nan_to_num(image, nan=0, posinf=0, neginf=0)
    low = min(math.floor(image.min()), 0)
    high = float(image.max())
    exact = high - low <= _LARGEST and np.array_equal(image, image.round())
    slope = 1.0 if exact else float(f"{1.0001 * (high - low) / _LARGEST:.6g}")
    return ((image - low) / slope).round().astype("<u2"), slope, low


def cut(content: bytes, volume: Volume, slices: int | None) -> bytes:
    """Return as much of a file as `slices` of its volume's make up."""
    if slices is None:
        return content
    return content[: len(content) * slices // volume.data.shape[2]]

"""Transforms as ITK stores them, so that ANTs and nitransforms can apply them.

ITK's world is LPS. A file that takes an *image* from A to B takes each *point* of B to A.
"""

import gzip
import zlib
from dataclasses import dataclass
from pathlib import Path

import nibabel as nib
import numpy as np
from numpy.typing import ArrayLike

from rtfmri.core.errors import UserError, cause
from rtfmri.core.image import Floats, Grid, transform
from rtfmri.outputs.recording.writing import nifti_header

_LPS = np.array([-1.0, -1, 1])
_WITHOUT_T1 = b"made without a T1 image"


@dataclass(frozen=True, eq=False)
class DisplacementField:
    """For each voxel of a grid, the way to its like in another world."""

    grid: Grid
    shifts_mm: Floats
    """(i, j, k, 3), RAS+."""
    from_t1: bool

    def at(self, point_mm: ArrayLike) -> list[float]:
        """Return where a voxel's centre leads."""
        point = np.asarray(point_mm, float)
        voxel = transform(self.grid.inverse, point[:, None])[:, 0].round().astype(int)
        i, j, k = np.clip(voxel, 0, np.array(self.grid.shape) - 1)
        return (point + self.shifts_mm[i, j, k]).tolist()

    def content(self) -> bytes:
        header = nifti_header(self.grid)
        header.set_intent("vector")
        header["descrip"] = b"" if self.from_t1 else _WITHOUT_T1
        vectors = (self.shifts_mm * _LPS).astype(np.float32)[:, :, :, None]
        image = nib.Nifti1Image(vectors, self.grid.affine, header)
        return gzip.compress(image.to_bytes(), compresslevel=1, mtime=0)


def read_displacement_field(path: Path) -> DisplacementField | None:
    """Return None if there is no such file."""
    if not path.exists():
        return None
    try:
        image = nib.Nifti1Image.from_bytes(gzip.decompress(path.read_bytes()))
    except (OSError, EOFError, zlib.error) as error:
        raise UserError(f"The file {path.name} is damaged: {cause(error)}.") from error
    shifts_mm = image.get_fdata()[:, :, :, 0] * _LPS
    from_t1 = image.header["descrip"] != _WITHOUT_T1
    return DisplacementField(Grid(image.shape, image.affine), shifts_mm, bool(from_t1))


def affine_content(matrix: Floats) -> bytes:
    """Return the file of a matrix that takes RAS+ points."""
    flipped = _LPS[:, None] * matrix[:3] * [*_LPS, 1]
    numbers = " ".join(f"{value:.9g}" for value in (*flipped[:, :3].ravel(), *flipped[:, 3]))
    return (
        "#Insight Transform File V1.0\n#Transform 0\nTransform: AffineTransform_double_3_3\n"
        f"Parameters: {numbers}\nFixedParameters: 0 0 0\n"
    ).encode()

"""Transform files in ITK's formats, which ANTs, SimpleITK and nitransforms can apply.

A file that takes an *image* from A to B takes each *point* of B to A. nitransforms converts between
ITK's LPS world and our RAS+. It is imported on first use, because it loads HDF5, and the server
needs it only for the report of an aligned run.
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

_WITHOUT_T1 = b"made without a T1 image"


@dataclass(frozen=True, eq=False)
class DisplacementField:
    """A non-linear transform: the shift from each voxel of a grid to its place in another space."""

    grid: Grid
    shifts_mm: Floats
    """(i, j, k, 3), RAS+."""
    from_t1: bool
    """Whether it was found through a T1 image, and not by fitting the template to the EPI."""

    def at(self, point_mm: ArrayLike) -> list[float]:
        """Return where a voxel's centre lies in the other space, in millimetres."""
        point = np.asarray(point_mm, float)
        voxel = transform(self.grid.inverse, point[:, None])[:, 0].round().astype(int)
        i, j, k = np.clip(voxel, 0, np.array(self.grid.shape) - 1)
        return (point + self.shifts_mm[i, j, k]).tolist()

    def content(self) -> bytes:
        """Return the bytes of its ``.nii.gz`` file."""
        from nitransforms.io.itk import ITKDisplacementsField

        header = nifti_header(self.grid)
        header["descrip"] = b"" if self.from_t1 else _WITHOUT_T1
        # The conversion works in place, so it gets a copy.
        in_ras = nib.Nifti1Image(self.shifts_mm.copy(), self.grid.affine, header)
        in_lps = ITKDisplacementsField.to_image(in_ras)
        return gzip.compress(in_lps.to_bytes(), compresslevel=1, mtime=0)


def read_displacement_field(path: Path) -> DisplacementField | None:
    """Read what `DisplacementField.content` wrote. Return None if there is no such file."""
    if not path.exists():
        return None
    from nitransforms.io.itk import ITKDisplacementsField

    try:
        image = nib.Nifti1Image.from_bytes(gzip.decompress(path.read_bytes()))
    except (OSError, EOFError, zlib.error) as error:
        raise UserError(f"The file {path.name} is damaged: {cause(error)}.") from error
    grid = Grid(image.shape, image.affine)
    in_ras = ITKDisplacementsField.from_image(image)
    shifts_mm = in_ras.get_fdata().reshape(*grid.shape, 3)  # Axes of one voxel were dropped.
    from_t1 = image.header["descrip"] != _WITHOUT_T1
    return DisplacementField(grid, shifts_mm, bool(from_t1))


def affine_content(matrix: Floats) -> bytes:
    """Return the bytes of the ``.txt`` file of a 4 x 4 matrix that takes RAS+ points."""
    from nitransforms.io.itk import ITKLinearTransform

    return ITKLinearTransform.from_ras(matrix).to_string().encode()

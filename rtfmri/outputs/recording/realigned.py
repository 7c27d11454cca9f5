"""A recording's volumes as they lie in the reference, for pictures. Interpolation is linear."""

from collections.abc import Sequence
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy import ndimage

from rtfmri.core.image import Array3D, Floats, Grid, as_image, transform
from rtfmri.core.messages import Message


class Realigned:
    """The volumes that are recorded so far. Each is named by its ``volume`` message."""

    def __init__(self, bold: Path) -> None:
        image = nib.Nifti1Image.from_filename(bold)
        self._data = np.asarray(image.dataobj)  # Mapped, and not read, unless it is gzipped.
        self._grid = Grid(image.shape, image.affine)

    def has(self, volume: Message) -> bool:
        return volume["index"] < self._data.shape[3]

    def image(self, volume: Message, grid: Grid) -> Array3D:
        mapping = self._grid.inverse @ np.array(volume["matrix"]) @ grid.affine
        data = np.nan_to_num(self._data[..., volume["index"]], posinf=0, neginf=0)
        return as_image(
            ndimage.affine_transform(
                data, mapping, output_shape=grid.shape, order=1, mode="nearest"
            )
        )

    def at(self, volumes: Sequence[Message], points_mm: Floats) -> Floats:
        """Return the (volumes, n) values at (3, n) points of the reference's world."""
        values = np.zeros((len(volumes), points_mm.shape[1]))
        for row, volume in zip(values, volumes, strict=True):
            voxels = transform(self._grid.inverse @ np.array(volume["matrix"]), points_mm)
            data = self._data[..., volume["index"]]
            row[:] = ndimage.map_coordinates(data, voxels, order=1, mode="nearest")
        return np.nan_to_num(values, posinf=0, neginf=0)

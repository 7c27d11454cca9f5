"""All that is needed to score one contrast, in the data or in any permutation of them."""

import io
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from rtfmri.core.image import Array3D, Floats, Grid, Indices
from rtfmri.offline.permutation.voxels import Voxels
from rtfmri.processing.glm.design import Hypothesis

Record = TypeVar("Record")


@dataclass(frozen=True, eq=False)
class Problem:
    """One contrast of one run, ready for the permutation test.

    It holds only arrays and plain values, so that it can be `packed` for another computer.

    Attributes
    ----------
    method, fwhm_mm
        The detector's name, and the width of its smoothing.
    shape, affine, mask_indices, slice_axis
        The parts of `voxels`.
    anatomy
        (v,) T1 intensities, in units of the difference that the bilateral filter tolerates.
    nuisance, tested, triangle
        The parts of `hypothesis`.
    rows
        Of the contrast. `tested` may go on with its change for a delayed response.
    colouring, innovations
        Each voxel's AR model and the (n, v) whitened residuals, from the run's `NoiseModel`.
    """

    method: str
    fwhm_mm: float
    shape: Indices
    affine: Floats
    mask_indices: Indices
    slice_axis: int | None
    anatomy: Array3D | None
    nuisance: Floats
    tested: Floats
    triangle: Floats
    rows: int
    colouring: Array3D
    innovations: Array3D

    @cached_property
    def voxels(self) -> Voxels:
        return Voxels(Grid(tuple(self.shape), self.affine), self.mask_indices, self.slice_axis)

    @property
    def hypothesis(self) -> Hypothesis:
        return Hypothesis(self.nuisance, self.tested, self.triangle)


def packed(record: Any) -> bytes:
    """Return a dataclass of arrays and plain values as an ``.npz`` file."""
    values = {field.name: getattr(record, field.name) for field in fields(record)}
    present = {name: value for name, value in values.items() if value is not None}
    content = io.BytesIO()
    np.savez(content, **present)
    return content.getvalue()


def unpacked(kind: type[Record], content: bytes) -> Record:
    """Undo `packed`, for a dataclass of this `kind`."""
    with np.load(io.BytesIO(content), allow_pickle=False) as stored:
        values = {name: each if each.ndim else each.item() for name, each in stored.items()}
    return kind(**{field.name: values.get(field.name) for field in fields(kind)})  # type: ignore[arg-type]

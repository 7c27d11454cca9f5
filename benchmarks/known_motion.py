"""Pairs of volumes with known motion between them, for the tests and the benchmark."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, signal
from scipy.spatial.transform import Rotation

from rtfmri.core.image import Array3D, Floats, Grid, SpatialImage, as_image, flat_indices, transform

_PAD = 8
_CROP = 2
_SNR = 60


@dataclass(frozen=True)
class Pair:
    """A reference, a moved volume on the same grid, and the matrix between them."""

    reference: SpatialImage
    moved: Array3D
    truth: Floats
    brain_mm: Floats

    def error_mm(self, matrix: Floats) -> float:
        """The mean distance, over brain voxels, between where `matrix` and the truth put them."""
        return float(np.linalg.norm(transform(matrix - self.truth, self.brain_mm), axis=0).mean())


class Mover:
    """Moves one real volume by Fourier upsampling and splines, a method that rtfmri never uses.

    The splines are quintic, unless a lower `spline_order` is given to save time.
    """

    def __init__(self, source: SpatialImage, seed: int, spline_order: int = 5) -> None:
        self._source = source
        self._order = spline_order
        self._random = np.random.default_rng(seed)
        fine = np.pad(source.data.astype(float), _PAD, mode="reflect")
        for axis in range(3):
            fine = signal.resample(fine, 2 * fine.shape[axis], axis=axis)
        self._spline = ndimage.spline_filter(fine, order=spline_order)
        self._brain = source.data > source.data.mean()

    def small_move(self, share: float = 1.0) -> Floats:
        """A random move of up to 2 mm along, and 2 degrees about, each axis, times `share`."""
        turn = Rotation.from_euler("xyz", share * self._random.uniform(-2, 2, 3), degrees=True)
        return self._about_centre(share * self._random.uniform(-2, 2, 3), turn)

    def jump(self) -> Floats:
        """A move of 10 mm and 8 degrees in random directions."""
        shift, axis = (row / np.linalg.norm(row) for row in self._random.normal(size=(2, 3)))
        return self._about_centre(10 * shift, Rotation.from_rotvec(8 * axis, degrees=True))

    def pair(self, truth: Floats, *, shading: bool = False, slices: int | None = None) -> Pair:
        """Move the head, crop to `slices` (or by two at each end) and add noise to both volumes.

        Shading multiplies the moved volume by a ramp from 0.85 to 1.15 in a random direction.
        """
        full = self._source.grid
        count = slices or full.shape[2] - 2 * _CROP
        first = (full.shape[2] - count) // 2
        crop = np.eye(4)
        crop[2, 3] = first
        grid = Grid((*full.shape[:2], count), full.affine @ crop)
        to_fine = np.diag([2.0, 2, 2, 1])
        to_fine[:3, 3] = 2 * _PAD
        mapping = to_fine @ full.inverse @ np.linalg.inv(truth) @ grid.affine
        moved = ndimage.affine_transform(
            self._spline,
            mapping,
            output_shape=grid.shape,
            order=self._order,
            prefilter=False,
            mode="nearest",
        )
        if shading:
            ramp = np.tensordot(self._random.normal(size=3), np.indices(grid.shape), 1)
            moved *= 0.85 + 0.3 * (ramp - ramp.min()) / np.ptp(ramp)
        slab = np.s_[:, :, first : first + count]
        sigma = self._source.data[self._brain].mean() / _SNR
        noise = self._random.normal(0, sigma, (2, *grid.shape))
        return Pair(
            SpatialImage(as_image(self._source.data[slab] + noise[0]), grid),
            as_image(moved + noise[1]),
            truth,
            grid.world(flat_indices(self._brain[slab])),
        )

    def _about_centre(self, shift: Floats, turn: Rotation) -> Floats:
        centre = self._source.grid.world(flat_indices(self._brain)).mean(axis=1)
        matrix = np.eye(4)
        matrix[:3, :3] = turn.as_matrix()
        matrix[:3, 3] = shift + centre - matrix[:3, :3] @ centre
        return matrix

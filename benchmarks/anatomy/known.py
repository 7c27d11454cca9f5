"""A person whose brain differs from the template by a known warp, scanned on two days.

Images are made with SciPy, which shares nothing with the resampling that is tested.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

from rtfmri.core.image import Array3D, Floats, Grid, SpatialImage, as_image, flat_indices, transform
from rtfmri.processing.registration.template import load_template
from simulator.anatomy import template_head
from simulator.structural import GRID, flawless_t1, shaded_and_noisy, tissue_shares
from simulator.subject import slab_affine

_WAVES, _WAVELENGTHS_MM = 12, (50, 120)
_EPI_SHAPE = 64, 64, 32
_MIDDLE_MM = np.array([0.0, -22, 10])


def random_pose(random: np.random.Generator, mm: float, degrees: float, about: Floats) -> Floats:
    """Return a shift of just so far and a turn of just so much, in random directions."""
    shift, axis = (each / np.linalg.norm(each) for each in random.normal(size=(2, 3)))
    matrix = np.eye(4)
    matrix[:3, :3] = Rotation.from_rotvec(np.radians(degrees) * axis).as_matrix()
    matrix[:3, 3] = about - matrix[:3, :3] @ about + mm * shift
    return matrix


@dataclass
class Person:
    """The EPI's world is the person's own. The T1 image lies `mm` and `degrees` away."""

    seed: int
    warp_mm: float = 6.0
    mm: float = 20.0
    degrees: float = 15.0

    def __post_init__(self) -> None:
        random = np.random.default_rng([self.seed, 0])
        self.to_t1 = random_pose(random, self.mm, self.degrees, _MIDDLE_MM)
        directions = random.normal(size=(_WAVES, 3))
        lengths = np.linalg.norm(directions, axis=1) * random.uniform(*_WAVELENGTHS_MM, _WAVES)
        self._frequencies = np.float32(2 * np.pi * directions / lengths[:, None])
        self._phases = np.float32(random.uniform(0, 2 * np.pi, (_WAVES, 1)))
        self._amplitudes = np.float32(random.normal(size=(3, _WAVES)))
        brain = load_template().brain
        points = brain.grid.world(flat_indices(brain.data > 0)[::97])
        self._amplitudes *= (
            self.warp_mm / np.linalg.norm(self.to_mni(points) - points, axis=0).max()
        )
        self.brain_mm = points[:, _read(brain, self.to_mni(points)) > 0.5]
        """Points throughout the brain."""

    def to_mni(self, points: Floats) -> Floats:
        waves = np.sin(self._frequencies @ np.float32(points) + self._phases)
        return points + self._amplitudes @ waves

    @cached_property
    def t1(self) -> SpatialImage:
        data = shaded_and_noisy(
            self._on(GRID, flawless_t1()), np.random.default_rng([self.seed, 1])
        )
        return SpatialImage(data, Grid(GRID.shape, self.to_t1 @ GRID.affine))

    @cached_property
    def epi(self) -> SpatialImage:
        """With shading of its own. Fluid is bright and white matter dark, unlike in the T1."""
        grid = Grid(_EPI_SHAPE, slab_affine(_EPI_SHAPE))
        clean = self._on(grid, template_head().intensity)
        return SpatialImage(shaded_and_noisy(clean, np.random.default_rng([self.seed, 2])), grid)

    def tissues(self, points: Floats) -> Array3D:
        """Return the (3, n) true shares of grey matter, white matter and fluid."""
        return np.array([_read(each, self.to_mni(points)) for each in tissue_shares()])

    def _on(self, grid: Grid, image: SpatialImage) -> Array3D:
        parts = np.array_split(np.arange(np.prod(grid.shape)), 32)
        values = [_read(image, self.to_mni(grid.world(mask_indices))) for mask_indices in parts]
        return as_image(np.concatenate(values).reshape(grid.shape, order="F"))


def mean_distance_mm(first: Floats, second: Floats) -> float:
    return float(np.linalg.norm(first - second, axis=0).mean())


def dice(found: Array3D, true: Array3D) -> list[float]:
    """Compare (3, n) shares by the likeliest tissue at each point. It may be none of them."""
    labels = [np.vstack([each, 1 - each.sum(axis=0)]).argmax(axis=0) for each in (found, true)]
    pairs = ((labels[0] == n, labels[1] == n) for n in range(3))
    return [float(2 * (a & b).sum() / (a.sum() + b.sum())) for a, b in pairs]


def _read(image: SpatialImage, points: Floats) -> Array3D:
    return ndimage.map_coordinates(image.data, transform(image.grid.inverse, points), order=1)

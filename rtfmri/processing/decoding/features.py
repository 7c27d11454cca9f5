"""What a classifier sees of a volume. Training and live use both take it from here."""

from itertools import product

import numpy as np

from rtfmri.compute.interface import Backend, DeviceArray, VoxelChanges
from rtfmri.core.image import Floats, Grid, Indices, median_of, transform
from rtfmri.core.model import DecoderParams
from rtfmri.processing.preprocess.preprocessor import AnalysisSpace, PreprocessedVolume
from rtfmri.processing.preprocess.transforms import ARCS_MM

_DARKEST_SHARE = 0.2
"""Darker voxels, relative to the median, are scaled as if they were this bright."""


class RunningMean:
    """A baseline that follows slow drift, with the time constant `params.baseline_s`.

    It is the mean of all values so far and, once there are enough, an exponential mean. `value` is
    `start` until the first is added.
    """

    def __init__(self, params: DecoderParams, tr_s: float, start: np.ndarray) -> None:
        self._min_weight = min(tr_s / params.baseline_s, 0.5)
        self._count = 0
        self.value = start

    def add(self, values: np.ndarray) -> float:
        """Take the next volume's values, and return the weight that they were given."""
        self._count += 1
        weight = max(1 / self._count, self._min_weight)
        self.value = self.value + weight * (values - self.value)
        return weight


class Features:
    """Turns each volume of a run into a classifier's input.

    That is the smoothed signal at the model's voxels, as percent change from each one's running
    mean. Percentages, unlike raw values, survive another day's gain and coil position. What follows
    the head even after realignment is removed by a running ridge regression, which leaves the
    signal alone until the head has really moved.

    Parameters
    ----------
    backend : Backend
    space : AnalysisSpace
        Where the run's volumes lie.
    tr_s : float
    params : DecoderParams
        The smoothing, the baseline's time constant and the ridge.
    grid : Grid
        The model's grid. It lies in the reference's world, but need not be the run's.
    mask_indices : (v,) array
        The model's voxels, as positions in that grid when flattened.
    """

    def __init__(
        self,
        backend: Backend,
        space: AnalysisSpace,
        tr_s: float,
        params: DecoderParams,
        grid: Grid,
        mask_indices: Indices,
    ) -> None:
        self._backend = backend
        self._fwhm_mm = params.smooth_fwhm_mm
        self.scanned = grid.within(space.slab).ravel("F")[mask_indices]
        """Which of the voxels lie in this run's slab. The others read as zero."""
        if grid.matches(space.grid):
            parts = [mask_indices]
        else:
            parts = _sampler(space.grid, grid.world(mask_indices))
        self._sampler = [backend.upload(part) for part in parts]
        self._mean_motion = RunningMean(params, tr_s, np.zeros(6))
        self._motion_gram = params.motion_ridge_mm2 * np.eye(6)
        self._changes: VoxelChanges | None = None

    def of(self, volume: PreprocessedVolume, *, learn: bool = True) -> DeviceArray:
        """Take the next usable volume, and return its (v,) features.

        Unless it is to `learn` from this volume, as it must from the first, no state changes.
        """
        backend = self._backend
        values = backend.take(volume.smoothed(self._fwhm_mm), *self._sampler)
        if self._changes is None:
            darkest = _DARKEST_SHARE * median_of(np.abs(backend.download(values))) or 1.0
            self._changes = backend.voxel_changes(100 * self.scanned.astype(np.float32), darkest)
        if not learn:
            offset_mm = (volume.motion - self._mean_motion.value) * ARCS_MM
            gain = np.linalg.solve(self._motion_gram, offset_mm)
            return self._changes.step(values, 0.0, np.zeros(6), gain)
        weight = self._mean_motion.add(volume.motion)
        offset_mm = (volume.motion - self._mean_motion.value) * ARCS_MM
        self._motion_gram += np.outer(offset_mm, offset_mm)
        gain = np.linalg.solve(self._motion_gram, offset_mm)
        return self._changes.step(values, weight, offset_mm, gain)


def _sampler(grid: Grid, points_mm: Floats) -> list[np.ndarray]:
    """Return the arguments with which `Backend.take` reads an image at (3, v) points.

    These are (v,) indices if the points are voxel centres. Otherwise they are the (8, v) indices
    and weights of trilinear interpolation.
    """
    last_voxel = np.array(grid.shape)[:, None] - 1
    points = np.clip(transform(grid.inverse, points_mm), 0, last_voxel)

    def flatten(voxels: Floats) -> Indices:
        return np.ravel_multi_index(tuple(voxels.astype(int)), grid.shape, "clip", order="F")

    if np.abs(points - points.round()).max() < 1e-3:
        return [flatten(points.round())]
    corners = [np.floor(points) + np.array(step)[:, None] for step in product((0, 1), repeat=3)]
    weights = [(1 - np.abs(points - corner)).prod(axis=0) for corner in corners]
    return [np.array([flatten(corner) for corner in corners]), np.array(weights, np.float32)]

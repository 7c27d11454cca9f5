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
    """The mean of all values so far, and once there are enough, an exponential mean."""

    def __init__(self, params: DecoderParams, tr_s: float, start: np.ndarray) -> None:
        self._least_weight = min(tr_s / params.baseline_s, 0.5)
        self._count = 0
        self.value = start

    def add(self, values: np.ndarray) -> float:
        """Return the weight that the values were given."""
        self._count += 1
        weight = max(1 / self._count, self._least_weight)
        self.value = self.value + weight * (values - self.value)
        return weight


class Features:
    """Smoothed signal at a model's voxels, as percent change from each one's running mean.

    Percentages, unlike raw values, survive another day's gain and coil position. What follows the
    head even after realignment is removed by a running ridge regression, which leaves the signal
    alone until the head has really moved.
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
        """The voxels are `mask_indices` on `grid`, which lies in the reference's world."""
        self._backend = backend
        self._fwhm_mm = params.smooth_fwhm_mm
        self.scanned = grid.within(space.slab).ravel("F")[mask_indices]
        """Which of the voxels lie in this run's slab. The others read as zero."""
        parts = (
            [mask_indices]
            if grid.matches(space.grid)
            else _sampler(space.grid, grid.world(mask_indices))
        )
        self._sampler = [backend.upload(part) for part in parts]
        self._usual = RunningMean(params, tr_s, np.zeros(6))
        self._gram = params.motion_ridge_mm2 * np.eye(6)
        self._changes: VoxelChanges | None = None

    def of(self, volume: PreprocessedVolume) -> DeviceArray:
        """Take the next usable volume, and return its (v,) features."""
        backend = self._backend
        values = backend.take(volume.smoothed(self._fwhm_mm), *self._sampler)
        if self._changes is None:
            darkest = _DARKEST_SHARE * median_of(np.abs(backend.download(values))) or 1.0
            self._changes = backend.voxel_changes(100 * self.scanned.astype(np.float32), darkest)
        weight = self._usual.add(volume.motion)
        offset_mm = (volume.motion - self._usual.value) * ARCS_MM
        self._gram += np.outer(offset_mm, offset_mm)
        return self._changes.step(values, weight, offset_mm, np.linalg.solve(self._gram, offset_mm))


def _sampler(grid: Grid, points_mm: Floats) -> list[np.ndarray]:
    """Return the positions to read and, if they must be interpolated, their shares."""
    at = np.clip(transform(grid.inverse, points_mm), 0, np.array(grid.shape)[:, None] - 1)

    def flatten(voxels: Floats) -> Indices:
        return np.ravel_multi_index(tuple(voxels.astype(int)), grid.shape, "clip", order="F")

    if np.abs(at - at.round()).max() < 1e-3:
        return [flatten(at.round())]
    corners = [np.floor(at) + np.array(step)[:, None] for step in product((0, 1), repeat=3)]
    shares = [(1 - np.abs(at - corner)).prod(axis=0) for corner in corners]
    return [np.array([flatten(corner) for corner in corners]), np.array(shares, np.float32)]

"""What a classifier sees of a volume. Training and live use both take it from here."""

from itertools import product

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from rtfmri.compute.interface import Backend
from rtfmri.model.parts import Recipe
from rtfmri.preprocess.preprocessor import Frame, Space
from rtfmri.preprocess.smoothing import smoothing_taps
from rtfmri.preprocess.transforms import HEAD_RADIUS_MM
from rtfmri.volume import Floats, Grid, Indices, transform

_DARKEST_SHARE = 0.2
"""Darker voxels, relative to the median, are scaled as if they were this bright."""


class RunningMean:
    """The mean of all values so far, and once there are enough, an exponential mean."""

    def __init__(self, recipe: Recipe, tr_s: float, start: np.ndarray) -> None:
        self._least_weight = min(tr_s / recipe.baseline_s, 0.5)
        self._count = 0
        self.value = start

    def add(self, values: np.ndarray) -> None:
        self._count += 1
        self.value = self.value + max(1 / self._count, self._least_weight) * (values - self.value)


class _MotionResidue:
    """Removes what follows the head even after realignment, by a running ridge regression.

    The ridge leaves the signal alone until the head has really moved.
    """

    def __init__(self, recipe: Recipe, tr_s: float, voxels: int) -> None:
        self._usual = RunningMean(recipe, tr_s, np.zeros(6))
        self._gram = recipe.motion_ridge_mm2 * np.eye(6)
        self._products = np.zeros((6, voxels), np.float32)

    def remove(self, change: NDArray[np.float32], motion: Floats) -> NDArray[np.float32]:
        self._usual.add(motion)
        offset_mm = (motion - self._usual.value) * np.repeat([1, HEAD_RADIUS_MM], 3)
        self._gram += np.outer(offset_mm, offset_mm)
        self._products += np.outer(offset_mm.astype(np.float32), change)
        return change - np.linalg.solve(self._gram, offset_mm).astype(np.float32) @ self._products


class Features:
    """Smoothed signal at a model's voxels, as percent change from each one's running mean.

    Percentages, unlike raw values, survive another day's gain and coil position.
    """

    def __init__(
        self, backend: Backend, space: Space, tr_s: float, recipe: Recipe, points_mm: Floats
    ) -> None:
        """`points_mm` (3, v) are the voxels' centres, in the reference's world."""
        self._backend = backend
        self._taps = smoothing_taps(recipe.smooth_fwhm_mm, space.grid)
        self.scanned = space.slab.contains(points_mm)
        """Which of the voxels lie in this run's slab. The others read as zero."""
        flat, self._sampler = _sampler(space.grid, points_mm)
        self._flat = backend.upload(flat)
        self._baseline = RunningMean(recipe, tr_s, np.zeros(len(self.scanned), np.float32))
        self._residue = _MotionResidue(recipe, tr_s, len(self.scanned))
        self._percent = 100 * self.scanned.astype(np.float32)
        self._darkest: float | None = None

    def of(self, frame: Frame) -> NDArray[np.float32]:
        """Take the next usable volume, and return its (v,) features."""
        backend = self._backend
        smoothed = backend.convolve(frame.realigned, self._taps)
        values = backend.download(backend.take(smoothed, self._flat))
        if self._sampler is not None:
            values = self._sampler @ values
        if self._darkest is None:
            self._darkest = _DARKEST_SHARE * float(np.median(np.abs(values))) or 1.0
        self._baseline.add(values)
        baseline = self._baseline.value
        change = self._percent * (values - baseline) / np.maximum(baseline, self._darkest)
        return self._residue.remove(change, frame.motion)


def _sampler(grid: Grid, points_mm: Floats) -> tuple[Indices, sparse.csr_array | None]:
    """Return the positions to read, and the matrix that interpolates them, if that is needed."""
    at = np.clip(transform(grid.inverse, points_mm), 0, np.array(grid.shape)[:, None] - 1)

    def flatten(voxels: Floats) -> Indices:
        return np.ravel_multi_index(tuple(voxels.astype(int)), grid.shape, "clip", order="F")

    if np.abs(at - at.round()).max() < 1e-3:
        return flatten(at.round()), None
    corners = [np.floor(at) + np.array(step)[:, None] for step in product((0, 1), repeat=3)]
    shares = np.concatenate([(1 - np.abs(at - corner)).prod(axis=0) for corner in corners])
    flat, columns = np.unique(np.concatenate([flatten(c) for c in corners]), return_inverse=True)
    rows = np.tile(np.arange(at.shape[1]), len(corners))
    return flat, sparse.csr_array((shares.astype(np.float32), (rows, columns)))

"""Collecting each voxel's time series for the permutation test, as an analysis in the pipeline."""

from collections.abc import Iterable

import numpy as np
from scipy import fft

from rtfmri.core.errors import UserError
from rtfmri.core.image import Array3D, Floats, Indices, Series
from rtfmri.core.results import Publishable
from rtfmri.inputs.study.schema.general import InferenceSettings
from rtfmri.offline.permutation.detectors import DETECTORS
from rtfmri.offline.permutation.setup import Scan
from rtfmri.offline.permutation.voxels import Voxels
from rtfmri.processing.analysis import MapKey, RunContext, ZMap
from rtfmri.processing.glm.design import Design
from rtfmri.processing.preprocess.preprocessor import PreprocessedVolume

_FEWEST_SLICES = 3
"""A thinner grid is filtered within its slices."""
_CONSTANT = 1e-5
"""A voxel that varies by less than this share of its level shows only rounding."""
_BLOCK = 4096
"""So many voxels are shifted at once, which bounds the memory."""


class TimeSeriesCollector:
    """An `Analysis` that keeps each voxel's realigned time series, for the permutation test.

    The run's configuration must not smooth, nor mix slice times.
    """

    name = "collection of time courses"

    def __init__(self) -> None:
        self.maps: dict[MapKey, ZMap] = {}
        self._rows: list[tuple[int, Array3D]] = []

    def start(self, context: RunContext) -> Iterable[Publishable]:
        self.context, self._rows = context, []  # A run's analysis may start again.
        self._mask_indices = context.backend.upload(context.space.mask_indices)
        self._times_s = context.voxel_times_s()
        return ()

    def step(self, volume: PreprocessedVolume) -> Iterable[Publishable]:
        backend = self.context.backend
        values = backend.download(backend.take(volume.realigned, self._mask_indices))
        self._rows.append((volume.index, values))
        return ()

    def end(self) -> Iterable[Publishable]:
        return ()

    @property
    def tr_s(self) -> float:
        assert self.context.tr_s is not None
        return self.context.tr_s

    @property
    def slice_timed(self) -> bool:
        return self._times_s is not None

    def scan(self, series: Series, length: int, inference: InferenceSettings) -> Scan:
        """Return the time series with their design, ready for the test, and empty the collector.

        Constant voxels are left out. The others are demeaned, brought to a common scale and, if
        slice times are known, shifted to the middle of each volume.

        Args:
            series: The run's geometry.
            length: How many volumes the run has, unusable ones included.
            inference: The settings of the test.
        """
        if len(self._rows) < 2:
            raise UserError("It has too few usable volumes.")
        indices, values = map(np.array, zip(*self._rows, strict=True))
        self._rows = []
        glm, space, tr_s = self.context.config.glm, self.context.space, self.tr_s
        varies = np.ptp(values, axis=0) > _CONSTANT * np.abs(values).max(axis=0)
        if not varies.any():
            raise UserError("All its volumes are the same.")
        values = np.ascontiguousarray(values[:, varies])
        values -= values.mean(axis=0, dtype=np.float64).astype(np.float32)
        values /= np.ptp(values, axis=0).mean()
        if self._times_s is not None:
            shift(values, indices, 0.5 - self._times_s[varies] / tr_s)

        derivative = glm.derivative or DETECTORS[inference.method].allows_delay
        settings = glm.model_copy(update={"derivative": derivative})
        design = Design(self.context.timeline, settings, np.array([tr_s / 2]), length)
        rows = np.vstack([design.rows(index) for index in indices])
        slice_axis = series.slice_axis if inference.in_plane else None
        return Scan(values, rows, self._voxels(space.mask_indices[varies], slice_axis))

    def _voxels(self, mask_indices: Indices, slice_axis: int | None) -> Voxels:
        grid = self.context.space.grid
        if min(grid.shape) < _FEWEST_SLICES:
            return Voxels(grid, mask_indices, int(np.argmin(grid.shape)))
        return Voxels(grid, mask_indices, slice_axis)


def shift(values: Array3D, indices: Indices, steps: Floats) -> None:
    """Shift time series in place by fractions of a volume, in Fourier space, damping no frequency.

    Args:
        values: (n, v) time series.
        indices: (n,) the volumes' indices. Gaps are bridged by straight lines meanwhile.
        steps: (v,) how much later to sample each voxel, in volumes.
    """
    places = np.interp(np.arange(indices[0], indices[-1] + 1), indices, range(len(indices)))
    before = places.astype(int)
    after = np.minimum(before + 1, len(indices) - 1)
    share = (places % 1).astype(np.float32)[:, None]
    radians_per_volume = (2 * np.pi * fft.rfftfreq(2 * len(places))).astype(np.float32)[:, None]
    for first in range(0, values.shape[1], _BLOCK):
        block = values[:, first : first + _BLOCK]
        gapless = (1 - share) * block[before] + share * block[after]
        # Mirrored, so that the two ends meet without a step.
        spectrum = fft.rfft(np.vstack([gapless, gapless[::-1]]), axis=0)
        block_steps = steps[first : first + _BLOCK].astype(np.float32)
        spectrum *= np.exp(1j * radians_per_volume * block_steps)
        block[:] = fft.irfft(spectrum, axis=0)[indices - indices[0]]

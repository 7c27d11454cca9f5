"""Collecting a run's time courses, as an analysis in the live pipeline."""

from collections.abc import Iterable

import numpy as np
from scipy import fft

from rtfmri.core.errors import UserError
from rtfmri.core.image import Array3D, Floats, Indices, Series
from rtfmri.core.messages import Message
from rtfmri.offline.permutation.detectors import DETECTORS
from rtfmri.offline.permutation.setup import Scan
from rtfmri.offline.permutation.voxels import Voxels
from rtfmri.processing.analysis import MapKey, RunContext, ZMap
from rtfmri.processing.glm.design import Design
from rtfmri.processing.preprocess.preprocessor import PreprocessedVolume

_FEWEST_SLICES = 3
_CONSTANT = 1e-5
"""A voxel that varies by less than this share of its level shows only rounding."""
_BLOCK = 4096


class TimeSeriesCollector:
    """See `rtfmri.processing.analysis.Analysis`. The plan must not smooth, nor mix slice times."""

    name = "collection of time courses"

    def __init__(self) -> None:
        self.maps: dict[MapKey, ZMap] = {}
        self._rows: list[tuple[int, Array3D, Floats]] = []

    def start(self, context: RunContext) -> Iterable[Message]:
        self.context, self._rows = context, []  # A run's analysis may start again.
        self._mask_indices = context.backend.upload(context.space.mask_indices)
        self._times_s = context.voxel_times_s()
        return ()

    def step(self, frame: PreprocessedVolume) -> Iterable[Message]:
        backend = self.context.backend
        values = backend.download(backend.take(frame.realigned, self._mask_indices))
        self._rows.append((frame.index, values, frame.motion))
        return ()

    def end(self) -> Iterable[Message]:
        return ()

    @property
    def tr_s(self) -> float:
        assert self.context.tr_s is not None
        return self.context.tr_s

    @property
    def slice_timed(self) -> bool:
        return self._times_s is not None

    def scan(self, series: Series, length: int) -> Scan:
        """Hand over what was collected, of a run of `length` volumes."""
        if len(self._rows) < 2:
            raise UserError("It has too few usable volumes.")
        indices, values, motion = map(np.array, zip(*self._rows, strict=True))
        plan, space, tr_s = self.context.plan, self.context.space, self.tr_s
        self._rows, study = [], plan.study
        varies = np.ptp(values, axis=0) > _CONSTANT * np.abs(values).max(axis=0)
        if not varies.any():
            raise UserError("All its volumes are the same.")
        values = np.ascontiguousarray(values[:, varies])
        values -= values.mean(axis=0, dtype=np.float64).astype(np.float32)
        values /= np.ptp(values, axis=0).mean()
        if self._times_s is not None:
            shift(values, indices, 0.5 - self._times_s[varies] / tr_s)

        delays = study.glm.derivative or DETECTORS[study.inference.method].allows_delay
        settings = study.glm.model_copy(update={"derivative": delays})
        span = study.scanner.skip, length
        design = Design(plan.events, settings, tr_s, np.array([tr_s / 2]), span)
        rows = np.vstack([design.rows(*each) for each in zip(indices, motion, strict=True)])
        return Scan(values, rows, self._voxels(space.mask_indices[varies], series))

    def _voxels(self, mask_indices: Indices, series: Series) -> Voxels:
        grid = self.context.space.grid
        if min(grid.shape) < _FEWEST_SLICES:
            return Voxels(grid, mask_indices, int(np.argmin(grid.shape)))
        in_plane = self.context.plan.study.inference.in_plane
        return Voxels(grid, mask_indices, series.slice_axis if in_plane else None)


def shift(values: Array3D, indices: Indices, steps: Floats) -> None:
    """Change (n, v) courses to their values a share of a volume later. No frequency is damped.

    Gaps in the volumes' `indices` are bridged by straight lines meanwhile.
    """
    places = np.interp(np.arange(indices[0], indices[-1] + 1), indices, range(len(indices)))
    before, share = places.astype(int), (places % 1).astype(np.float32)[:, None]
    after, count = np.minimum(before + 1, len(indices) - 1), len(places)
    turns = (2 * np.pi * fft.rfftfreq(2 * count)).astype(np.float32)[:, None]
    for first in range(0, values.shape[1], _BLOCK):
        block = values[:, first : first + _BLOCK]
        even = (1 - share) * block[before] + share * block[after]
        spectrum = fft.rfft(np.vstack([even, even[::-1]]), axis=0)
        spectrum *= np.exp(1j * turns * steps[first : first + _BLOCK].astype(np.float32))
        block[:] = fft.irfft(spectrum, axis=0)[indices - indices[0]]

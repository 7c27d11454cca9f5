"""Noticing volumes that are blank, hold values that are not numbers, or are spiked."""

from collections import deque
from collections.abc import Iterable
from enum import Enum, auto
from statistics import median

import numpy as np

from rtfmri.compute.interface import Backend, DeviceArray
from rtfmri.core.image import Array3D, SpatialImage, Volume, as_image

_LARGEST_VALUE = 1e15
"""Larger values are damage, and their squares would overflow float32."""
_HISTORY_VOLUMES = 9
_MIN_HISTORY_VOLUMES = 3
_TIMES_USUAL = 6.0
"""A spike is a change of so many times the median of the recent ones."""
_MIN_SPIKE = 0.12
"""The smallest change that counts as a spike, as a share of the signal."""
_MIN_SPIKE_AT_FIRST = 0.5
"""The same, until the usual change is known."""
_ALLOWANCE_PER_MM = 0.1


class SpikeVerdict(Enum):
    """What a volume's change from the last good one shows."""

    GOOD = auto()
    SPIKED = auto()
    FIRST_WAS_BAD = auto()
    """It differs from an earlier volume that no other has agreed with, such as a warm-up scan."""


def finite_or(data: Array3D, fallback: Array3D | float) -> tuple[Array3D, int]:
    """Replace voxels that are not numbers, or are absurdly large, by those of `fallback`.

    Return the image, and how many of the replaced voxels are not zero in `fallback`.
    """
    if data.min() > -_LARGEST_VALUE and data.max() < _LARGEST_VALUE:
        return data, 0
    damaged = ~(np.abs(data) < _LARGEST_VALUE)
    lost = np.count_nonzero(damaged & (fallback != 0))
    return as_image(np.where(damaged, fallback, data)), int(lost)


def is_blank(data: Array3D) -> bool:
    """Tell whether a volume shows nothing that could serve as a reference."""
    finite, _ = finite_or(data, 0.0)
    return not finite.max() > max(finite.min(), 0)


def first_with_signal(volumes: Iterable[Volume], skip: int = 0) -> SpatialImage | None:
    """Return a run's first volume that is not blank, which shows where its head lies."""
    for volume in volumes:
        if volume.index >= skip and not is_blank(volume.data):
            return SpatialImage(finite_or(volume.data, 0.0)[0].copy("F"), volume.series.grid)
    return None


class SpikeDetector:
    """Finds volumes in which a slice's intensities jump, as in a gradient or RF spike.

    Each slice is compared with that of the last good volume, as a share of the signal. Spikes count
    towards what is usual too, so a lasting change is accepted after a few volumes.
    """

    def __init__(self, backend: Backend) -> None:
        self._backend = backend
        self._last_good: tuple[DeviceArray, float] | None = None
        """That volume, and the root mean square of its signal."""
        self._two_have_agreed = False
        self._changes: deque[float] = deque(maxlen=_HISTORY_VOLUMES)

    def judge(self, realigned: DeviceArray, moved_mm: float) -> SpikeVerdict:
        """Judge the next volume. Until two have agreed, a jump is blamed on the earlier one.

        `moved_mm` is the framewise displacement since the last good volume. It excuses the change
        that realignment leaves at the edges of the slab.
        """
        level = float(self._backend.moments(realigned)[1].mean()) ** 0.5
        verdict = SpikeVerdict.GOOD
        if self._last_good is not None:
            earlier, earlier_level = self._last_good
            change = float(self._backend.moments(realigned, earlier)[1].max()) ** 0.5
            change /= min(level, earlier_level) or 1
            if change > self._limit() + _ALLOWANCE_PER_MM * moved_mm:
                if self._two_have_agreed:
                    verdict = SpikeVerdict.SPIKED
                else:
                    verdict = SpikeVerdict.FIRST_WAS_BAD
            else:
                self._two_have_agreed = True
            self._changes.append(change)
        if verdict is not SpikeVerdict.SPIKED:
            self._last_good = realigned, level
        return verdict

    def _limit(self) -> float:
        """Return the largest change that is no spike, if the head has kept still."""
        if len(self._changes) < _MIN_HISTORY_VOLUMES:
            return _MIN_SPIKE_AT_FIRST
        return max(_MIN_SPIKE, _TIMES_USUAL * median(self._changes))

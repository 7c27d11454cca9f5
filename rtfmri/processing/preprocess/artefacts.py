"""Noticing volumes that are blank, hold values that are not numbers, or are spiked."""

from collections import deque
from collections.abc import Iterable
from statistics import median
from typing import Literal

import numpy as np

from rtfmri.compute.interface import Backend, DeviceArray
from rtfmri.core.image import Array3D, SpatialImage, Volume, as_image

_LARGEST_VALUE = 1e15
"""Larger values are damage, and their squares would overflow float32."""
Verdict = Literal["sound", "spiked", "first_unlike"]

_WINDOW, _LEAST_KNOWN = 9, 3
_TIMES_USUAL = 6.0
_FLOOR, _FLOOR_AT_FIRST = 0.12, 0.5
_PER_MM = 0.1


def finite_or(data: Array3D, fallback: Array3D | float) -> tuple[Array3D, int]:
    """Replace voxels that are not numbers, and count those that had a value in `fallback`."""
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
    """Return the volume that would become a run's reference."""
    for volume in volumes:
        if volume.index >= skip and not is_blank(volume.data):
            return SpatialImage(finite_or(volume.data, 0.0)[0].copy("F"), volume.series.grid)
    return None


class SpikeWatch:
    """Compares each slice with that of the last sound volume, as a share of the signal.

    Spikes count towards what is usual too, so a lasting change is accepted after a few volumes.
    """

    def __init__(self, backend: Backend) -> None:
        self._backend = backend
        self._sound: tuple[DeviceArray, float] | None = None
        self._confirmed = False
        self._changes: deque[float] = deque(maxlen=_WINDOW)

    def judge(self, realigned: DeviceArray, moved_mm: float) -> Verdict:
        """`moved_mm` excuses the change that realignment leaves at the edges of the slab.

        Until two volumes have agreed, it is the earlier one that is doubted.
        """
        level = float(self._backend.moments(realigned)[1].mean()) ** 0.5
        verdict: Verdict = "sound"
        if self._sound is not None:
            earlier, earlier_level = self._sound
            change = float(self._backend.moments(realigned, earlier)[1].max()) ** 0.5
            change /= min(level, earlier_level) or 1
            limit = _FLOOR_AT_FIRST
            if len(self._changes) >= _LEAST_KNOWN:
                limit = max(_FLOOR, _TIMES_USUAL * median(self._changes))
            if change > limit + _PER_MM * moved_mm:
                verdict = "spiked" if self._confirmed else "first_unlike"
            self._confirmed |= verdict == "sound"
            self._changes.append(change)
        if verdict != "spiked":
            self._sound = realigned, level
        return verdict

"""What makes a run hard for neurofeedback: drift, spikes, and a head that moves with the task."""

import math
from collections.abc import Callable

import numpy as np

from rtfmri.core.image import Array3D, Floats, as_image
from rtfmri.processing.preprocess.transforms import ARCS_MM

_LEAN = np.array([0.1, 0.25, 0.4, 0.006, 0.001, 0.001])
"""Where effort takes the head, in millimetres and radians."""
_LEAN_TIME_S = 1.0
_DRIFT_PER_MINUTE = 0.008
_FIELD_PER_MM, _FIELD_PER_MM2 = 0.012, 0.004
_SPIN_HISTORY_PER_MM = 0.015
_SPIKES_PER_MINUTE, _SPIKE_SIZES = 1.5, (0.015, 0.04)


class Artefacts:
    """Changes of signal that realignment cannot undo.

    A head that tilts changes the field, and so the signal, in a smooth pattern. One that moves
    across slices finds its spins excited at the wrong time, which darkens one volume.

    Parameters
    ----------
    random
        The subject's random numbers.
    tr_s
        The repetition time in seconds.
    pattern
        Returns a new smooth image of unit variance.
    """

    def __init__(
        self, random: np.random.Generator, tr_s: float, pattern: Callable[[], Array3D]
    ) -> None:
        self._random = random
        self._tr_s = tr_s
        self._drift = 1 + 0.5 * pattern()
        self._fields = [pattern() for _ in range(3)]
        self._pattern = pattern
        self._lean = np.zeros(6)
        self._aim = np.zeros(6)
        self._last_mm = np.zeros(6)

    def lean(self, effort: float) -> Floats:
        """Return the six motion parameters that an `effort` from 0 to 1 has added by now.

        Call this once for each volume. No two attempts at the task move the head alike.
        """
        if effort == 0:
            self._aim = _LEAN * self._random.uniform(0.5, 1.5, 6)
        self._lean += (1 - math.exp(-self._tr_s / _LEAN_TIME_S)) * (effort * self._aim - self._lean)
        return self._lean

    def change(self, index: int, moved: Floats) -> Array3D:
        """Return the relative change of signal in a volume, with the head so far `moved`."""
        now_mm = moved * ARCS_MM
        step_mm = now_mm - self._last_mm
        self._last_mm = now_mm
        pitch_mm, roll_mm, rise_mm = now_mm[[3, 4, 2]]
        change = _DRIFT_PER_MINUTE * index * self._tr_s / 60 * self._drift
        for field, size_mm in zip(self._fields, (pitch_mm, roll_mm, rise_mm), strict=True):
            change += field * (_FIELD_PER_MM * size_mm + _FIELD_PER_MM2 * size_mm**2)
        change -= _SPIN_HISTORY_PER_MM * abs(step_mm[2])
        if index > 0 and self._random.random() < _SPIKES_PER_MINUTE * self._tr_s / 60:
            change += self._random.uniform(*_SPIKE_SIZES) * self._pattern()
        return as_image(change)

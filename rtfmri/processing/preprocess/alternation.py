"""Noticing a run whose volumes are of several contrasts in turn."""

import numpy as np

from rtfmri.core.image import Array3D
from rtfmri.core.results import Alert
from rtfmri.processing.preprocess.artefacts import finite_or

_WATCHED_VOLUMES = 40
_PERIODS = (2, 3, 4, 5)
_LEAST_CONTRAST = 0.05
"""Of the mean signal. Breathing and the BOLD response change it by about 0.01."""
_REPEATS_WITHIN = 0.2
"""Of the difference between the contrasts: how exactly each must come back."""
_SAMPLE_STEP = 7


class AlternationDetector:
    """Notices a run in which several contrasts take turns, as in VASO or with interleaved echoes.

    Attributes
    ----------
    period : int or None
        How many take turns, once that has shown.
    """

    def __init__(self) -> None:
        self.period: int | None = None
        self._levels: list[float] = []
        self._brightest = 0.0
        """The mean signal of the latest volume that was of the brightest contrast."""
        self._least_share = 0.0
        self._left_out = 0

    def is_of_other_contrast(self, data: Array3D) -> bool:
        """Take the next volume. Once contrasts alternate, tell those that are not the brightest."""
        if self.period is None and len(self._levels) >= _WATCHED_VOLUMES:
            return False
        level = float(finite_or(data.ravel("K")[::_SAMPLE_STEP], 0.0)[0].mean())
        if self.period is None:
            self._levels.append(level)
            self._find_period()
        if self.period is None:
            return False
        # A whole turn without the brightest contrast shows that the signal itself has dropped.
        if level < self._least_share * self._brightest and self._left_out < self.period:
            self._left_out += 1
            return True
        self._brightest, self._left_out = level, 0
        return False

    def alert(self, index: int) -> Alert:
        """Return the error about a `period` that has shown at this volume."""
        cause = (
            f"The volumes keep alternating in brightness, in turns of {self.period}, as with VASO, "
            "labelling or several echoes in one series. Export a series of one contrast, or "
            "choose one with series.echo or series.part."
        )
        text = (
            f"{cause} From volume {index} on, only the brightest are used. They give "
            "feedback, but the GLM needs volumes that follow each other."
        )
        return Alert("error", "volumes_alternate", text, index, cause=cause)

    def _find_period(self) -> None:
        for period in _PERIODS:
            levels = self._levels[-3 * period :]
            if len(levels) < 3 * period:
                return
            if not (0 < min(levels) < (1 - _LEAST_CONTRAST) * max(levels)):
                continue
            turns = np.reshape(levels, (3, period))
            means = np.sort(turns.mean(axis=0))
            if np.ptp(turns, axis=0).max() < _REPEATS_WITHIN * np.ptp(means):
                darker = means[means < (1 - _LEAST_CONTRAST / 2) * means[-1]]
                self.period, self._brightest = period, float(means[-1])
                self._least_share = float(1 + darker[-1] / means[-1]) / 2
                return

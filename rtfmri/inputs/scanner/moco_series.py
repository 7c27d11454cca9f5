"""Leaving out the scanner's motion-corrected copy of a run, unless it is all that comes."""

import math

from rtfmri.core.image import Series
from rtfmri.core.messages import Send, alert
from rtfmri.inputs.scanner.ordering import TYPICAL_TR_S, ArrivedVolume
from rtfmri.inputs.scanner.refusals import refusal
from rtfmri.inputs.scanner.volume_file import SeriesSkipped, remember

TWIN = "it is the scanner's corrected copy (series.corrected = true takes it)"
_WAIT_FOR_ORIGINAL_S = 1.5


class MocoSeriesFilter:
    """A copy may overtake its original, so one whose original has not been seen waits for it."""

    def __init__(self, send: Send) -> None:
        self._send = send
        self._original: Series | None = None
        self._heard = -math.inf
        self._taken: dict[str, bool] = {}
        self.held: list[ArrivedVolume] = []

    def note(self, series: Series, now: float) -> None:
        """Take note of a series that is a run."""
        if series.scanner_corrected:
            remember(self._taken, series.key, True)
        else:
            self._original, self._heard = series, now

    def admits(self, arrival: ArrivedVolume) -> bool:
        series = arrival.volume.series
        if not series.scanner_corrected:
            self.note(series, arrival.noticed)
            while self.held:
                self._skip(self.held.pop().volume.series)
            return True
        if self._is_twin(arrival):
            self._skip(series)
        elif series.key not in self._taken:
            self.held.append(arrival)
        return self._taken.get(series.key, False)

    def release(self, now: float = math.inf) -> list[ArrivedVolume]:
        """Return the volumes whose original has not come in time."""
        if not self.held or now - self.held[0].noticed < _WAIT_FOR_ORIGINAL_S:
            return []
        released, self.held = self.held, []
        for arrival in released:
            self.note(arrival.volume.series, arrival.noticed)
        text = "Only the scanner's motion-corrected copy of this run is coming, so it is used."
        self._send(alert("info", "corrected_only", text))
        return released

    def _is_twin(self, arrival: ArrivedVolume) -> bool:
        """A twin is numbered next to its original, or comes while that is running."""
        if (original := self._original) is None:
            return False
        step = (arrival.volume.series.number or 0) - (original.number or 0)
        silent_s = arrival.noticed - self._heard
        return step in (0, 1) or silent_s < 2 * (original.tr_s or TYPICAL_TR_S)

    def _skip(self, series: Series) -> None:
        if self._taken.get(series.key, True):
            self._send(refusal(SeriesSkipped(TWIN, series.key, series.number), "a file"))
        remember(self._taken, series.key, False)

"""Numbering the files of a series whose volume counter stands still.

Each format has a field that counts volumes. Some sequences and anonymisers leave it constant, so
that all files claim one place. The image number then tells them apart, or failing that the clock.
"""

from bisect import bisect_left
from enum import IntEnum
from itertools import pairwise
from typing import NamedTuple

from rtfmri.inputs.scanner.repetition_time import seconds_between
from rtfmri.inputs.scanner.volume_file import remember


class Counts(NamedTuple):
    """All that a file's header says about its place in the run. Numbers count from 1."""

    by_counter: int | None
    """From the field that should count volumes."""
    by_image: int | None
    """From the image number."""
    clock_s: float | None
    tr_s: float | None
    is_start: bool | None = None
    """Whether it was taken in the run's first TR, if another field hints at that."""


class _NumberedBy(IntEnum):
    """What a series is numbered by. The lowest that is seen to move is believed."""

    COUNTER = 0
    IMAGE = 1
    CLOCK = 2


class _SeriesCounter:
    def __init__(self, first: Counts) -> None:
        self._first = first
        self._is_proven = False
        self._since_first_s = [0.0]
        """The clocks of its volumes in rising order, if it is numbered by them."""
        self._source = _NumberedBy.COUNTER
        # A server may begin with any file, so where just one field says "first", it is a guess.
        if (
            first.by_image
            and first.is_start is not None
            and (first.by_counter == 1) != (first.by_image == 1)
        ):
            image_fits = (first.by_image == 1) == first.is_start
            self._source = _NumberedBy.IMAGE if image_fits else _NumberedBy.COUNTER
        self.revisions = 0

    def number(self, counts: Counts) -> int | None:
        moved = self._what_moved(counts)
        if moved is not None and (not self._is_proven or moved < self._source):
            self.revisions += moved != self._source
            self._source, self._is_proven = moved, True
        if self._source is _NumberedBy.CLOCK:
            return self._number_by_clock(counts)
        if self._source is _NumberedBy.IMAGE:
            return counts.by_image
        return counts.by_counter or counts.by_image

    def _what_moved(self, counts: Counts) -> _NumberedBy | None:
        first = self._first
        if counts.by_counter != first.by_counter:
            return _NumberedBy.COUNTER
        apart_s = abs(self._seconds_since_first(counts) or 0)
        is_later_volume = counts.tr_s is not None and apart_s > counts.tr_s / 2
        # Two images that were taken within one TR are echoes, whatever their numbers.
        if counts.by_image != first.by_image and (is_later_volume or not apart_s):
            return _NumberedBy.IMAGE
        return _NumberedBy.CLOCK if is_later_volume else None

    def _seconds_since_first(self, counts: Counts) -> float | None:
        if counts.clock_s is None or self._first.clock_s is None:
            return None
        return seconds_between(self._first.clock_s, counts.clock_s)

    def _number_by_clock(self, counts: Counts) -> int | None:
        """Count the TRs from each volume to the next, so that a small error does not add up."""
        since_s, times_s = self._seconds_since_first(counts), self._since_first_s
        if since_s is None or not counts.tr_s:
            return None
        place = bisect_left(times_s, since_s)
        if since_s not in times_s[place : place + 1]:
            self.revisions += place < len(times_s)
            times_s.insert(place, since_s)
        steps = pairwise(times_s[: place + 1])
        return 1 + sum(round((later - earlier) / counts.tr_s) for earlier, later in steps)


class VolumeCounter:
    """Gives each file of whole volumes its number, by the first of its `Counts` that moves.

    Attributes
    ----------
    revisions
        Rises whenever a file shows that earlier ones may have got the wrong number.
    """

    def __init__(self) -> None:
        self._series: dict[str, _SeriesCounter] = {}
        self.revisions = 0

    def number(self, series_key: str, counts: Counts) -> int | None:
        """Return a file's volume, counted from 1, or None if its header gives no means to tell."""
        counter = self._series.get(series_key) or _SeriesCounter(counts)
        remember(self._series, series_key, counter, max_size=256)
        before = counter.revisions
        number = counter.number(counts)
        self.revisions += counter.revisions - before
        return number

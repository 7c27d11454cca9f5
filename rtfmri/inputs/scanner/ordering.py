"""Putting the volumes of one run in order. Nothing here reads a clock: times are passed in."""

import zlib
from dataclasses import dataclass, field, replace
from pathlib import Path

from rtfmri.core.image import Series, Volume
from rtfmri.inputs.scanner.repetition_time import VolumeTime, settled_series
from rtfmri.inputs.scanner.volume_file import UNKNOWN_ORIGIN, ImageOrigin

TYPICAL_TR_S = 2.0
"""For deciding how long to wait, where no TR is known."""
OLD_S = 600.0
"""Files and series are old if they date from so long before the scan, or before the present."""

# How long an early volume waits for those before it. Before a run has begun, no feedback is being
# held up, so its first volume gets longer. So does a file that is known to be on its way.
_MAX_WAIT_S = 1.0
_WAIT_FOR_WRITER_S = 2.0
_FIRST_WAIT_S = 3.0
_FIRST_WAIT_FOR_WRITER_S = 15.0
_WAIT_FOR_TR_S = 10.0
"""How long a first volume waits for the second at least, if that is to show the TR."""

_LATE_TRS = 3
"""After so many TRs without a volume, a run is late."""
_MAX_VOLUMES_AHEAD = 2
"""How far a volume's index may be ahead of the clock, and still be believed."""
_CONFIRMING_STEPS = range(1, 5)
"""A volume so many after one that is further ahead confirms its index."""
_MAX_LAST_GAP = 32
"""At the end of a run, a lone volume is believed after a gap of up to this many."""


@dataclass(frozen=True)
class RunLimits:
    """The study's settings that bear on when a run, or the server, ends."""

    volumes: int | None = None
    """The number of volumes at which a run is complete."""
    end_after_s: float | None = None
    """How much silence ends a run."""
    tr_s: float | None = None
    """The TR, in place of the headers'."""
    runs: int | None = None
    """The number of runs after which no more are begun."""

    def patience_s(self, tr_s: float, length: int | None = None) -> float:
        """Return how much silence ends a run, whose `length` is by default `volumes`."""
        if self.end_after_s:
            return self.end_after_s
        # If the run's length is known, silence before its end is more likely to be a stall.
        least_s = 60.0 if length or self.volumes else 15.0
        return max(least_s, 5 * tr_s)


@dataclass(frozen=True)
class FileTime:
    """When a file was last changed, by the clock of its file system."""

    modified_s: float
    age_s: float | None
    """How long before it was noticed that was. None if the file had to wait for the server."""


@dataclass(frozen=True)
class ArrivedVolume:
    """A volume of a live scan, and how it came."""

    volume: Volume
    noticed: float
    """When its file was found, in seconds."""
    source: Path = Path()
    """Its file, or that of its last slice."""
    rewritten: bool = False
    """Whether its file had been there before."""
    backlog: bool = False
    """Whether its file was there when the server was restarted, and may have been used before."""
    images: frozenset[int] = frozenset()
    """Stands for the files that it is made of, and the images in them, but not for their voxels."""
    origin: ImageOrigin = UNKNOWN_ORIGIN
    file_time: FileTime | None = None
    ends_file: bool = False
    """Whether it is the last of a file that holds a whole run."""


def late_after_s(tr_s: float) -> float:
    """Return how much silence shows that volumes have stopped coming at the pace of the scan."""
    return max(_LATE_TRS * tr_s, 2.0)


def checksum(volume: Volume) -> int:
    """Return a number by which to tell a second copy of a volume from a changed one."""
    return zlib.crc32(volume.data.T.data)


@dataclass
class RunBuffer:
    """Holds the volumes of one series that came early, and gives them out in order.

    It also remembers what has come, so that repeats are known even after the run has ended.
    """

    series: Series
    tr_s: float
    length: int | None
    """The number of volumes at which the run is complete, if that is known."""
    last_noticed: float
    """When its latest volume was noticed."""
    source: Path | None = None
    """The file of its first volume, which is not known after a restart."""
    was_cut_short: bool = False
    """Whether the operator ended it."""
    begun: bool = False
    """Whether the sink has been told of the run."""
    next_index: int = 0
    checksums: dict[int, int] = field(default_factory=dict)
    """Of every volume that has come, by index."""
    images: dict[int, frozenset[int]] = field(default_factory=dict)
    """The `ArrivedVolume.images` of each, unless it came before a restart."""
    held: dict[int, ArrivedVolume] = field(default_factory=dict)
    """The volumes that have not been given out yet, by index."""
    alerts_sent: set[str] = field(default_factory=set)
    """The codes of the alerts that are not to be sent again."""
    _last_taken_noticed: float | None = None
    """When the volume that was last given out had been noticed."""

    def is_surplus(self, index: int) -> bool:
        """Tell whether a volume lies beyond the end of the run."""
        return self.length is not None and index >= self.length

    def is_late(self, now: float) -> bool:
        """Tell whether volumes have stopped coming at the pace of the scan."""
        return now - self.last_noticed >= late_after_s(self.tr_s)

    def is_resent(self, copy: ArrivedVolume) -> bool:
        """Tell whether a copy came over its original or beside it, and not in a cleared folder."""
        if copy.rewritten:
            return True
        if self.source is None:
            return False
        return copy.source.parent == self.source.parent and copy.source != self.source

    def take_next(self, now: float | None, writing: bool = False) -> ArrivedVolume | None:
        """Return the next volume if it is due. Only with a time `now` is a gap given up on.

        `writing` says that a file is known to be on its way.
        """
        if not self.held:
            return None
        index = min(self.held)
        first = self.held[index]
        waited_s = 0.0 if now is None else now - first.noticed
        after_gap = index > self.next_index
        if after_gap and (waited_s < self._wait_s(writing) or self._is_stray(first)):
            return None
        # If the timing in the first header is in doubt, the second volume's may put it right.
        series = first.volume.series
        if not self.begun and len(self.held) == 1 and (series.provisional or series.tr_in_doubt):
            if waited_s < max(1.5 * self.tr_s + 1, _WAIT_FOR_TR_S if series.tr_in_doubt else 0):
                return None
        elif not self.begun and series.tr_in_doubt:
            # It was not due before the run's TR could be known.
            self.held[index] = replace(first, noticed=self.held[sorted(self.held)[1]].noticed)
        return self._take(index)

    def take_remaining(self) -> ArrivedVolume | None:
        """Return the next volume without waiting, unless its number must be wrong."""
        if not self.held:
            return None
        index = min(self.held)
        far_ahead = self.begun and index > self.next_index + _MAX_LAST_GAP
        if far_ahead and self._is_stray(self.held[index]):
            return None
        return self._take(index)

    def settled_series(self, first: Volume) -> Series:
        """Return the series of the volume that begins the run, with the surest timing."""
        if not self.held:
            return first.series
        second = self.held[min(self.held)].volume
        times = [VolumeTime(each.index, each.clock_s) for each in (first, second)]
        return settled_series(first.series, second.series, times)

    def _take(self, index: int) -> ArrivedVolume:
        arrival = self.held.pop(index)
        self.next_index = index + 1
        self._last_taken_noticed = arrival.noticed
        return arrival

    def _wait_s(self, writing: bool) -> float:
        if not self.begun:
            return _FIRST_WAIT_FOR_WRITER_S if writing else _FIRST_WAIT_S
        return _WAIT_FOR_WRITER_S if writing else min(self.tr_s, _MAX_WAIT_S)

    def _is_stray(self, arrival: ArrivedVolume) -> bool:
        """Tell whether neither the clock nor later volumes confirm a volume's index.

        A damaged header can give any number.
        """
        index = arrival.volume.index
        elapsed_s = 0.0
        if self._last_taken_noticed is not None:
            elapsed_s = max(arrival.noticed - self._last_taken_noticed, 0)
        if index - self.next_index <= _MAX_VOLUMES_AHEAD + elapsed_s / self.tr_s:
            return False
        return not any(index + step in self.held for step in _CONFIRMING_STEPS)

"""Putting the volumes of one run in order. Nothing here reads a clock."""

import zlib
from dataclasses import dataclass, field
from pathlib import Path

from rtfmri.core.image import Series, Volume

TYPICAL_TR_S = 2.0
"""For deciding how long to wait, where no TR is known."""
_LONGEST_WAIT_S = 1.0
_WAIT_FOR_WRITER_S = 2.0
_FIRST_WAIT_S, _FIRST_WAIT_FOR_WRITER_S = 3.0, 15.0
"""Before a run has begun, no feedback is being held up, so its first volume gets longer."""
_SPARE_VOLUMES = 2
_LATE_TRS = 3
_NEIGHBOURS = range(1, 5)
_LONGEST_LAST_GAP = 32


@dataclass(frozen=True)
class ArrivedVolume:
    """A volume, and when it was noticed, in seconds."""

    volume: Volume
    noticed: float
    source: Path = Path()
    rewritten: bool = False
    """Whether its file had been there before."""
    backlog: bool = False
    """Whether its file was there when the server was restarted, and may have been used before."""


def checksum(volume: Volume) -> int:
    return zlib.crc32(volume.data.T.data)


@dataclass
class RunOrder:
    """What has come of one series, and what is held back because it came early."""

    series: Series
    tr_s: float
    length: int | None
    heard: float
    """When its latest volume was noticed."""
    source: Path | None = None
    """The file of its first volume, which is not known after a restart."""
    begun: bool = False
    next_index: int = 0
    checksums: dict[int, int] = field(default_factory=dict)
    held: dict[int, ArrivedVolume] = field(default_factory=dict)
    told: set[str] = field(default_factory=set)
    """The codes of the alerts that are not to be sent again."""
    _advanced: float | None = None
    """When the volume that was last passed on had been noticed."""

    def is_surplus(self, index: int) -> bool:
        return self.length is not None and index >= self.length

    def is_late(self, now: float) -> bool:
        return now - self.heard >= max(_LATE_TRS * self.tr_s, 2.0)

    def is_resent(self, copy: ArrivedVolume) -> bool:
        """Tell whether a copy came over its original or beside it, and not in a cleared folder."""
        if copy.rewritten or self.source is None:
            return copy.rewritten
        return copy.source.parent == self.source.parent and copy.source != self.source

    def take_next(self, now: float | None, writing: bool = False) -> ArrivedVolume | None:
        """Return the next volume if it is due. Only with a time `now` is a gap given up on.

        `writing` says that a file is known to be on its way.
        """
        if not self.held:
            return None
        first = self.held[index := min(self.held)]
        waited_s = 0.0 if now is None else now - first.noticed
        if index > self.next_index and (waited_s < self._wait_s(writing) or self._stray(first)):
            return None
        unsure = not self.begun and first.volume.series.provisional and len(self.held) == 1
        return None if unsure and waited_s < 1.5 * self.tr_s + 1 else self._pop(index)

    def take_rest(self) -> ArrivedVolume | None:
        """Return the next volume without waiting, unless its number must be wrong."""
        if not self.held:
            return None
        first = self.held[index := min(self.held)]
        far = self.begun and index > self.next_index + _LONGEST_LAST_GAP
        return None if far and self._stray(first) else self._pop(index)

    def settled_series(self, first: Volume) -> Series:
        """Return the series of the volume that begins the run, with the surest timing."""
        if not self.held:
            return first.series
        return first.series.confirmed_by(self.held[min(self.held)].volume.series)

    def _pop(self, index: int) -> ArrivedVolume:
        arrival = self.held.pop(index)
        self.next_index, self._advanced = index + 1, arrival.noticed
        return arrival

    def _wait_s(self, writing: bool) -> float:
        if not self.begun:
            return _FIRST_WAIT_FOR_WRITER_S if writing else _FIRST_WAIT_S
        return _WAIT_FOR_WRITER_S if writing else min(self.tr_s, _LONGEST_WAIT_S)

    def _stray(self, arrival: ArrivedVolume) -> bool:
        """A damaged header can give any number. The clock or the next volumes must bear it out."""
        index = arrival.volume.index
        since_s = 0.0 if self._advanced is None else max(arrival.noticed - self._advanced, 0)
        in_time = index - self.next_index <= _SPARE_VOLUMES + since_s / self.tr_s
        return not in_time and not any(index + step in self.held for step in _NEIGHBOURS)

"""Telling a file that was set to its full length, and is still being filled, from a whole one.

Such a file decodes without error. What gives it away is that it ends in more zeros than the other
files of its series do. A blank volume looks the same, so the doubt never lasts long.
"""

from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from rtfmri.inputs.scanner.formats.geometry import PositionKey, position_key
from rtfmri.inputs.scanner.listing import FileEvent
from rtfmri.inputs.scanner.reader import natural_order
from rtfmri.inputs.scanner.volume_file import Slice, VolumeFile, remember

_MARGIN_SLICES = 0.25
"""By how much the zeros at the end of whole files may differ."""
_WAIT_S = 8.0
_CLOSED_WAIT_S = 1.0
"""For a file that its writer has closed."""
_OVERTAKEN_WAIT_S = 0.3
"""For a suspect, once a later file of its series has come."""
_UNSURE_OVERTAKEN_WAIT_S = 3.0
"""The same, if the suspect had no file to be compared with, or the later file is one too."""
_MAX_REMEMBERED = 4096


class _Peers(NamedTuple):
    """Names the files that should end alike: those of a series, or of one slice of it."""

    series_key: str
    position: PositionKey | None


@dataclass
class _Suspect:
    file: FileEvent
    peers: _Peers
    zero_tail_slices: float
    order: tuple[int, list[tuple[str, int]]]
    """Sorts its peers in the order of the scan."""
    is_first: bool
    """Whether none of its peers had been accepted when it came."""
    deadline: float


class PreallocationCheck:
    """Learns how each series' files end, and holds back the `suspects` that end in more zeros."""

    def __init__(self) -> None:
        self._usual_tails: dict[_Peers, float] = {}
        self.suspects: dict[Path, _Suspect] = {}

    def passes(
        self, file: FileEvent, series_key: str, contents: VolumeFile | Slice, now: float
    ) -> bool:
        """Tell whether to use a file now. If not, `due` will return it unless it changes."""
        self.suspects.pop(file.path, None)
        if isinstance(contents, Slice):
            peers = _Peers(series_key, position_key(contents.position))
            number = contents.instance
            slice_count = 1
        else:
            peers = _Peers(series_key, None)
            number = contents.index or 0
            slice_count = contents.series.grid.shape[2]
        order = (number, natural_order(file.path))

        tail = contents.zero_tail_slices
        usual_tail = self._usual_tails.get(peers)
        if usual_tail is not None:
            is_suspect = tail > usual_tail + _MARGIN_SLICES
        elif file.closed:  # Masked images end in empty slices, so a close counts for more.
            is_suspect = tail >= slice_count
        else:
            is_suspect = tail >= 1

        deadline = now + (_CLOSED_WAIT_S if file.closed else _WAIT_S)
        for other in self.suspects.values():
            if other.peers != peers or other.order >= order:
                continue
            wait_s = _UNSURE_OVERTAKEN_WAIT_S if other.is_first or is_suspect else _OVERTAKEN_WAIT_S
            other.deadline = min(other.deadline, now + wait_s)
            if abs(other.zero_tail_slices - tail) <= _MARGIN_SLICES:
                deadline = min(deadline, other.deadline)  # This may be how the series looks.

        if is_suspect:
            is_first = usual_tail is None
            self.suspects[file.path] = _Suspect(file, peers, tail, order, is_first, deadline)
        else:
            remember(self._usual_tails, peers, tail, _MAX_REMEMBERED)
        return not is_suspect

    def due(self, now: float) -> list[FileEvent]:
        """Release the files that have been held for long enough."""
        return self._release([each for each in self.suspects.values() if now >= each.deadline])

    def superseded(self, series_key: str) -> list[FileEvent]:
        """Release the files of every series but this one."""
        others = [each for each in self.suspects.values() if each.peers.series_key != series_key]
        return self._release(others)

    def _release(self, suspects: list[_Suspect]) -> list[FileEvent]:
        """Accept files as they are, and their ends as usual from here on."""
        for each in suspects:
            del self.suspects[each.file.path]
            remember(self._usual_tails, each.peers, each.zero_tail_slices, _MAX_REMEMBERED)
        return [each.file for each in suspects]

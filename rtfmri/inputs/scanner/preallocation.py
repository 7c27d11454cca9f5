"""Telling a file that was set to its full length, and is still being filled, from a whole one.

Such a file decodes without error. What gives it away is that it ends in more zeros than the other
files of its series do. A blank volume looks the same, so the doubt never lasts long.
"""

from dataclasses import dataclass
from pathlib import Path

from rtfmri.inputs.scanner.formats.geometry import place
from rtfmri.inputs.scanner.listing import FileEvent
from rtfmri.inputs.scanner.reader import natural_order
from rtfmri.inputs.scanner.volume_file import Slice, VolumeFile, remember

_MARGIN_SLICES = 0.25
_CLOSED_WAIT_S, _WAIT_S = 1.0, 8.0
_OVERTAKEN_WAIT_S, _FIRST_OVERTAKEN_WAIT_S = 0.3, 3.0
_REMEMBERED = 4096


@dataclass
class _Suspect:
    file: FileEvent
    kind: tuple[str, object]
    zero_tail: float
    order: tuple[int, list[tuple[str, int]]]
    first: bool
    until: float


class FillCheck:
    """Learns how each series' files end, and holds back the `suspects` that end in more zeros."""

    def __init__(self) -> None:
        self._usual: dict[object, float] = {}
        self.suspects: dict[Path, _Suspect] = {}

    def passes(self, file: FileEvent, key: str, contents: VolumeFile | Slice, now: float) -> bool:
        """Tell whether to use a file now. If not, `due` will return it unless it changes."""
        kind = (key, place(contents.position) if isinstance(contents, Slice) else None)
        self.suspects.pop(file.path, None)
        usual, tail = self._usual.get(kind), contents.zero_tail
        number = contents.instance if isinstance(contents, Slice) else contents.index
        order = (number or 0, natural_order(file.path))
        earlier = [
            each for each in self.suspects.values() if each.kind == kind and each.order < order
        ]
        if usual is not None:
            suspect = tail > usual + _MARGIN_SLICES
        else:  # Masked images end in empty slices, so a close counts for more than that.
            slices = 1 if isinstance(contents, Slice) else contents.series.grid.shape[2]
            suspect = tail >= (slices if file.closed else 1)
        until = now + (_CLOSED_WAIT_S if file.closed else _WAIT_S)
        for each in earlier:
            wait_s = _FIRST_OVERTAKEN_WAIT_S if each.first or suspect else _OVERTAKEN_WAIT_S
            each.until = min(each.until, now + wait_s)
            if abs(each.zero_tail - tail) <= _MARGIN_SLICES:  # They may be how this series looks.
                until = min(until, each.until)
        if suspect:
            self.suspects[file.path] = _Suspect(file, kind, tail, order, usual is None, until)
        else:
            remember(self._usual, kind, tail, _REMEMBERED)
        return not suspect

    def due(self, now: float) -> list[FileEvent]:
        """Return the files that have been doubted for long enough."""
        return self._give_up([path for path, each in self.suspects.items() if now >= each.until])

    def superseded(self, key: str) -> list[FileEvent]:
        """Return the files of every series but this one."""
        return self._give_up([path for path, each in self.suspects.items() if each.kind[0] != key])

    def _give_up(self, paths: list[Path]) -> list[FileEvent]:
        due = [self.suspects.pop(path) for path in paths]
        for each in due:
            remember(self._usual, each.kind, each.zero_tail, _REMEMBERED)
        return [each.file for each in due]

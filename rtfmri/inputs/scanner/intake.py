"""From finished files to volumes, with patience for files that are not whole yet."""

import math
from dataclasses import dataclass, replace
from pathlib import Path
from weakref import WeakKeyDictionary

import numpy as np

from rtfmri.core.image import Array3D, Series, Volume
from rtfmri.core.messages import Send
from rtfmri.inputs.scanner.assembly import RunAssembler
from rtfmri.inputs.scanner.filling import FillCheck
from rtfmri.inputs.scanner.formats import pairs
from rtfmri.inputs.scanner.listing import FileEvent, FileStamp, stamp
from rtfmri.inputs.scanner.moco_series import MocoSeriesFilter
from rtfmri.inputs.scanner.numbering import Numbering
from rtfmri.inputs.scanner.ordering import ArrivedVolume
from rtfmri.inputs.scanner.reader import FileReader, natural_order
from rtfmri.inputs.scanner.refusals import Refusals
from rtfmri.inputs.scanner.selection import Selection
from rtfmri.inputs.scanner.slices import SliceAssembler
from rtfmri.inputs.scanner.volume_file import (
    ImageFileError,
    SeriesSkipped,
    Slice,
    VolumeFile,
    remember,
)

_REMEMBERED_PAIRS = 4096
_WAIT_FOR_WRITER_S = 5.0


class Ledger:
    """Files count once all that came from them is recorded.

    Those of a run that is numbered by names count only when it ends, since the numbering can
    only be rebuilt from all of them.
    """

    def __init__(self) -> None:
        self._used: list[FileStamp] = []
        self._by_name: dict[str, list[FileStamp]] = {}

    def add(self, stamps: list[FileStamp], numbered_as: str | None = None) -> None:
        held = self._used if numbered_as is None else self._by_name.setdefault(numbered_as, [])
        held += stamps

    def close(self, key: str) -> None:
        """Note that the run with a series key has ended."""
        self._used += self._by_name.pop(key, [])

    def take(self, running: str | None) -> list[FileStamp]:
        """Return the files that count. Call this only while no volume is held back."""
        for key in [key for key in self._by_name if key != running]:
            self.close(key)
        used, self._used = self._used, []
        return used


@dataclass(frozen=True)
class _Read:
    file: FileEvent
    stamps: list[FileStamp]
    contents: VolumeFile
    until: float
    """When to stop waiting for a file that should come before it."""


def _stamps(paths: tuple[Path, ...]) -> list[FileStamp]:
    return [each for each in map(stamp, paths) if each]


class Intake:
    """Reads files and hands their volumes to an assembler."""

    def __init__(self, assembler: RunAssembler, send: Send, selection: Selection) -> None:
        self._assembler = assembler
        self._selection = selection
        self._reader = FileReader()
        self._refusals = Refusals(self._reader.namer, send)
        self._filling = FillCheck()
        self._gatherer = SliceAssembler(assembler, send)
        self._numbering = Numbering(by_arrival=selection.by_arrival, has_ended=assembler.has_ended)
        self._twins = MocoSeriesFilter(send)
        self._ledger = Ledger()
        self._slice_files: WeakKeyDictionary[Slice, list[FileStamp]] = WeakKeyDictionary()
        self._last_written_ns = math.inf
        self._pairs_read: dict[Path, list[FileStamp]] = {}
        self._openers: dict[object, list[_Read]] = {}
        """Files that may be the first of a run that is numbered by names."""
        self._last_image: Array3D | None = None

    @property
    def expecting(self) -> bool:
        """Whether a file is known to be on its way."""
        return self._refusals.hoping or bool(self._filling.suspects)

    def note(self, series: Series, now: float) -> None:
        """Take note of a run from before a restart."""
        self._twins.note(series, now)
        self._gatherer.note(series)

    def take(self, file: FileEvent, now: float, *, trusted: bool = False) -> None:
        """Read one file, or the pair that it belongs to."""
        if (header := pairs.header_file(file.path)) != file.path:
            file = replace(file, path=header)
        path, members = file.path, pairs.members(file.path)
        for data in members[1:]:
            self._refusals.clear(data)
        stamps = _stamps(members)
        if self._pairs_read.get(path) == stamps:
            return
        try:
            found = self._selection.choose(self._reader.scan(path))
            contents = self._reader.open(found)
            if isinstance(contents, VolumeFile):
                contents = self._verified(contents)
            if _stamps(members) not in (stamps, []):
                raise ImageFileError("it changed while it was being read")
            self._refusals.clear(path)
            if not trusted and not self._filling.passes(file, found.label.key, contents, now):
                self._numbering.reserve(path)
                return
            if not found.label.corrected:
                self._make_way_for(found.label.key, path, now)
            if len(stamps) > 1:
                remember(self._pairs_read, path, stamps, _REMEMBERED_PAIRS)
            if isinstance(contents, Slice):
                self._slice_files[contents] = stamps
                self._take_slice(file, contents, now)
            else:
                until = now + self._numbering.patience_s(path, contents)
                self._take_volumes(_Read(file, stamps, contents, until), now)
        except SeriesSkipped as error:
            self._refusals.skip(path, error)
            self._ledger.add(stamps)
        except ImageFileError as error:
            self._refusals.add(file, error, now)
            self._numbering.reserve(path)

    def tick(self, now: float = math.inf, writing: bool = False) -> None:
        """Go on with whatever has waited long enough: by default, with everything.

        `writing` says that a file is being written, which may be a run's true first.
        """
        for file in self._filling.due(now):
            self.take(file, file.noticed, trusted=True)
        for file in self._refusals.to_retry(now) if now < math.inf else ():
            self.take(file, now)
        self._refusals.report(now)
        for pattern, waiting in list(self._openers.items()):
            if now >= min(read.until for read in waiting) + writing * _WAIT_FOR_WRITER_S:
                self._release(pattern)
        for arrival in self._twins.release(now):
            self._assembler.add(arrival)
        self._gatherer.tick(now)

    def take_used(self) -> list[FileStamp]:
        """Return, once, the files that a restarted server need not read."""
        if self._assembler.holding or self._twins.held:
            return []
        return self._ledger.take(self._assembler.running)

    def _make_way_for(self, label_key: str, path: Path, now: float) -> None:
        """Files that are held back must not come after the start of the next series."""
        for file in self._filling.superseded(label_key):
            self.take(file, now, trusted=True)
        for pattern in list(self._openers):
            if pattern != self._numbering.pattern(path):
                self._release(pattern)

    def _verified(self, contents: VolumeFile) -> VolumeFile:
        """Read to the end, since the file may break off. A whole run is not kept in memory."""
        for image in self._reader.images(contents):
            last = image
        return replace(contents, images=lambda: iter([last])) if contents.count == 1 else contents

    def _take_slice(self, file: FileEvent, new: Slice, now: float) -> None:
        for volume in self._gatherer.add(new, now):
            begins = volume.index == 0 and volume.series.key != self._assembler.running
            if begins and not volume.series.scanner_corrected:
                self._gatherer.tick(but=new.scheme.label.key)
            self._hand_on(volume, file)
        while self._gatherer.used:
            self._ledger.add(self._slice_files.pop(self._gatherer.used.pop(), []))

    def _take_volumes(self, read: _Read, now: float) -> None:
        by_name = read.contents.index is None and read.contents.count == 1
        pattern = self._numbering.pattern(read.file.path) if by_name else None
        self._openers.setdefault(pattern, []).append(read)
        if read.until <= now:
            self._release(pattern)

    def _release(self, pattern: object) -> None:
        for read in sorted(self._openers.pop(pattern), key=lambda r: natural_order(r.file.path)):
            if not self._is_repeat(read.contents):
                self._place(read)

    def _is_repeat(self, contents: VolumeFile) -> bool:
        """With no index to go by, only its content shows a repeat."""
        if not self._selection.by_arrival or contents.index is not None or contents.count > 1:
            return False
        earlier, self._last_image = self._last_image, next(contents.images())
        return earlier is not None and np.array_equal(earlier, self._last_image, equal_nan=True)

    def _place(self, read: _Read) -> None:
        ended = self._assembler.ended
        if read.contents.index is None and read.stamps:
            # A pause may be all that parts two runs, and in a backlog only file times show it.
            earlier_ns, self._last_written_ns = self._last_written_ns, read.stamps[0].modified_ns
            pause_s = (self._last_written_ns - earlier_ns) / 1e9
            if read.file.backlog and pause_s >= self._assembler.patience_s:
                self._assembler.end_run("silence")
        series, first = self._numbering.place(read.file.path, read.contents)
        for index, image in enumerate(self._reader.images(read.contents), first):
            self._hand_on(Volume(series, index, image), read.file)
        if read.contents.count > 1 and self._assembler.running == series.key:
            self._assembler.end_run("complete")
        if self._assembler.ended > ended:
            self._ledger.close(series.key)
        self._ledger.add(read.stamps, None if series.identified else series.key)

    def _hand_on(self, volume: Volume, file: FileEvent) -> None:
        arrival = ArrivedVolume(volume, file.noticed, file.path, file.rewritten, file.backlog)
        if self._selection.corrected or self._twins.admits(arrival):
            self._assembler.add(arrival)

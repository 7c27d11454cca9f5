"""From finished files to volumes in a live scan, with patience for files that are not whole yet."""

import math
import time
from dataclasses import dataclass, replace
from pathlib import Path
from weakref import WeakKeyDictionary

import numpy as np

from rtfmri.core.image import Array3D, Series, Volume
from rtfmri.core.results import Alert, EndReason, Notify
from rtfmri.inputs.scanner.assembly import RunAssembler
from rtfmri.inputs.scanner.formats import geometry, pairs
from rtfmri.inputs.scanner.joining import EarlierFiles
from rtfmri.inputs.scanner.listing import FileEvent, FileStamp, stamp
from rtfmri.inputs.scanner.nifti_names import NamePattern, name_pattern
from rtfmri.inputs.scanner.numbering import Numbering
from rtfmri.inputs.scanner.old_exams import OldExamFilter
from rtfmri.inputs.scanner.ordering import ArrivedVolume, FileTime
from rtfmri.inputs.scanner.preallocation import PreallocationCheck
from rtfmri.inputs.scanner.reader import FileReader, natural_order
from rtfmri.inputs.scanner.refusals import RefusedFiles
from rtfmri.inputs.scanner.selection import MocoSeriesFilter, Selection
from rtfmri.inputs.scanner.slices import SliceAssembler
from rtfmri.inputs.scanner.volume_file import (
    UNKNOWN_ORIGIN,
    ImageFileError,
    ImageGroup,
    ImageOrigin,
    SeriesSkipped,
    Slice,
    VolumeFile,
    remember,
)

_MAX_REMEMBERED_PAIRS = 4096
_WAIT_FOR_WRITER_S = 5.0
"""How much longer a run's first file waits while another file is being written."""


@dataclass(frozen=True)
class _ReadFile:
    """A file whose header has been read."""

    event: FileEvent
    stamps: list[FileStamp]
    """Of the file, or the pair. There are none if it was moved away at once."""
    origin: ImageOrigin = UNKNOWN_ORIGIN

    @property
    def image(self) -> int:
        """Stands for the file and the image in it, and stays the same if that is corrected."""
        return hash((self.event.path, self.origin.instance))

    @property
    def time(self) -> FileTime | None:
        if not self.stamps:
            return None
        modified_s = self.stamps[0].modified_ns / 1e9
        has_waited = self.event.backlog or self.event.delayed
        return FileTime(modified_s, None if has_waited else time.time() - modified_s)


@dataclass(frozen=True)
class _WaitingFile:
    """A file of whole volumes that has been read, and has no index yet."""

    file: _ReadFile
    contents: VolumeFile
    deadline: float
    """When to stop waiting for a file that should come before it, or after it."""
    awaits_next: bool = False
    """Whether it is the file after it that is waited for."""


class _UsedFiles:
    """Lists the files that a restarted server need not read, as their volumes are recorded.

    Those of a run that is numbered by names count only when it ends, since the numbering can
    only be rebuilt from all of them.
    """

    def __init__(self) -> None:
        self._used: list[FileStamp] = []
        self._until_run_ends: dict[str, list[FileStamp]] = {}

    def add(self, stamps: list[FileStamp]) -> None:
        self._used += stamps

    def add_when_ended(self, stamps: list[FileStamp], series_key: str) -> None:
        self._until_run_ends.setdefault(series_key, []).extend(stamps)

    def note_ended(self, series_key: str) -> None:
        self._used += self._until_run_ends.pop(series_key, [])

    def take(self, running_key: str | None) -> list[FileStamp]:
        """Return the files that count. Call this only while no volume is held back."""
        for key in list(self._until_run_ends):
            if key != running_key:
                self.note_ended(key)
        used, self._used = self._used, []
        return used


class Intake:
    """Reads the files of a live scan, and hands their volumes to a `RunAssembler`.

    The server calls `take` for each finished file, and `tick` in between for the files that wait.
    Times are in seconds, by the clock of `FileEvent.noticed`.

    Parameters
    ----------
    assembler
        Gets each volume of a wanted series, in the order of arrival.
    send
        Gets an alert for each skipped series and each file that stays unreadable.
    selection
        Which series are wanted.
    """

    def __init__(self, assembler: RunAssembler, send: Notify, selection: Selection) -> None:
        self._assembler = assembler
        self._send = send
        self._selection = selection
        self._reader = FileReader()
        self._refused = RefusedFiles(self._reader.namer, send)
        self._preallocation = PreallocationCheck()
        self._old_exams = OldExamFilter(assembler, send, self._end_other_slices)
        self._slices = SliceAssembler(self._old_exams, send)
        by_arrival = selection.by_arrival
        earlier = EarlierFiles(assembler.limits, by_arrival, self._is_volume, assembler.knows)
        self._numbering = Numbering(by_arrival=by_arrival, live=assembler, earlier_files=earlier)
        self._moco_filter = MocoSeriesFilter(send)
        self._used_files = _UsedFiles()
        self._slice_files: WeakKeyDictionary[Slice, _ReadFile] = WeakKeyDictionary()
        self._pairs_read: dict[Path, list[FileStamp]] = {}
        """Each file of a pair is announced, and the pair must be read only once."""
        self._waiting: dict[NamePattern | None, list[_WaitingFile]] = {}
        """Files that may be the first of a run that is numbered by names."""
        self._doubts: dict[str, str] = {}
        """Warnings about the numbering that have not been sent, by series key."""
        self._last_put_off_s = -math.inf
        self._last_written_ns = math.inf
        self._last_image: Array3D | None = None

    @property
    def expecting(self) -> bool:
        """Whether a file is known to be on its way."""
        return self._refused.expecting or bool(self._preallocation.suspects)

    def note(self, series: Series, now: float) -> None:
        """Take note of a run from before a restart."""
        self._moco_filter.note(series, now)
        self._slices.note(series)
        self._old_exams.note(series, now)

    def take(self, file: FileEvent, now: float, *, trusted: bool = False) -> None:
        """Read one file, or the pair that it belongs to.

        A `trusted` file is used even if it looks preallocated.
        """
        if (header := pairs.header_file(file.path)) != file.path:
            file = replace(file, path=header)
        members = pairs.members(file.path)
        for data_path in members[1:]:
            self._refused.forget(data_path)
        stamps = _stamps(members)
        if self._pairs_read.get(file.path) == stamps:
            return
        read = _ReadFile(file, stamps)
        try:
            groups = self._reader.scan(file.path)
            read = replace(read, origin=groups[0].origin)
            self._read(read, self._selection.choose(groups), members, now, trusted)
        except SeriesSkipped as error:
            self._skip(read, error, now)
        except ImageFileError as error:
            self._refused.add_unreadable(file, error, now)
            self._numbering.reserve(file.path)

    def tick(self, now: float = math.inf, writing: bool = False) -> None:
        """Go on with whatever has waited long enough: by default, with everything.

        `writing` says that a file is being written, which may be a run's true first.
        """
        for file in self._preallocation.due(now):
            self.take(file, file.noticed, trusted=True)
        if now < math.inf:
            for file in self._refused.to_retry(now):
                self.take(file, now)
        extra_s = _WAIT_FOR_WRITER_S if writing else 0.0
        for pattern, files in list(self._waiting.items()):
            if now >= min(each.deadline for each in files) + extra_s:
                self._release(pattern, now)
        for arrival in self._moco_filter.release(now):
            self._old_exams.add(arrival)
        self._old_exams.tick(now)
        if self._old_exams.has_left_out(self._last_put_off_s):
            self._refused.drop_put_off()
        self._refused.report(now)
        self._slices.tick(now)
        self._send_doubts()

    def take_used(self) -> list[FileStamp]:
        """Return, once, the files that a restarted server need not read."""
        if self._assembler.holding or self._moco_filter.held or self._old_exams.holding:
            return []
        return self._used_files.take(self._assembler.running)

    def _skip(self, read: _ReadFile, error: SeriesSkipped, now: float) -> None:
        """Report a series that is not wanted, unless it proves to be part of an old exam."""
        self._used_files.add(read.stamps)
        wait_s = self._old_exams.doubt_s(read.origin, read.time, now)
        if wait_s:
            self._last_put_off_s = now
        self._refused.add_skipped(read.event.path, error, now + wait_s if wait_s else -math.inf)

    def _read(
        self,
        read: _ReadFile,
        group: ImageGroup,
        members: tuple[Path, ...],
        now: float,
        trusted: bool,
    ) -> None:
        file, stamps, path = read.event, read.stamps, read.event.path
        contents = self._reader.open(group)
        if isinstance(contents, VolumeFile):
            contents = self._read_to_end(contents)
        stamps_after = _stamps(members)  # There are none if the file has been moved away since.
        if stamps_after and stamps_after != stamps:
            raise ImageFileError("it changed while it was being read")
        self._refused.forget(path)
        if not trusted and not self._preallocation.passes(file, group.info.key, contents, now):
            self._numbering.reserve(path)
            return
        if not group.info.corrected:
            self._release_other_series(group.info.key, path, now)
        if len(stamps) > 1:
            remember(self._pairs_read, path, stamps, _MAX_REMEMBERED_PAIRS)
        if isinstance(contents, Slice):
            self._slice_files[contents] = read
            self._take_slice(read, contents, now)
        else:
            deadline = now + self._numbering.patience_s(path, contents)
            self._take_volumes(_WaitingFile(read, contents, deadline), now)

    def _read_to_end(self, contents: VolumeFile) -> VolumeFile:
        """Make sure that a file does not break off. One volume is kept in memory, but not a run."""
        for image in self._reader.images(contents):
            last = image
        if contents.count > 1:
            return contents
        return replace(contents, images=lambda: iter([last]))

    def _release_other_series(self, info_key: str, path: Path, now: float) -> None:
        """Let the files that are held back go first, so that none comes after the next series."""
        for file in self._preallocation.superseded(info_key):
            self.take(file, now, trusted=True)
        for pattern in list(self._waiting):
            if pattern != name_pattern(path):
                self._release(pattern)

    def _take_slice(self, read: _ReadFile, new: Slice, now: float) -> None:
        for volume in self._slices.add(new, now):
            files = [self._slice_files.get(each, read) for each in self._slices.used]
            self._hand_on(volume, read, frozenset(each.image for each in files))
        while self._slices.used:
            if used := self._slice_files.pop(self._slices.used.pop(), None):
                self._used_files.add(used.stamps)

    def _end_other_slices(self, series: Series) -> None:
        """Report the volumes that lack slices while their run lasts, as another is to begin."""
        self._slices.tick(except_key=geometry.info_key(series))

    def _take_volumes(self, new: _WaitingFile, now: float) -> None:
        pattern = name_pattern(new.file.event.path) if new.contents.is_unnumbered else None
        self._waiting.setdefault(pattern, []).append(new)
        if new.contents.is_unnumbered:
            modified_s = file_time.modified_s if (file_time := new.file.time) else time.time()
            self._numbering.expect(new.file.event.path, modified_s, new.file.event.noticed)
        if new.deadline <= now:
            self._release(pattern, now)

    def _release(self, pattern: NamePattern | None, now: float = math.inf) -> None:
        """Number the files that wait. With a time `now`, the last may wait for one more."""
        files = self._waiting.pop(pattern)
        files.sort(key=lambda each: natural_order(each.file.event.path))
        deadline = self._numbering.backlog_deadline(files[0].file.event.path, files[0].contents)
        if now < deadline:
            self._waiting[pattern] = [replace(each, deadline=deadline) for each in files]
            return
        for each in files:
            may_wait = now < math.inf and not each.awaits_next
            if may_wait and (
                wait_s := self._numbering.doubt_s(each.file.event.path, each.contents)
            ):
                waiting = replace(each, deadline=now + wait_s, awaits_next=True)
                self._waiting.setdefault(pattern, []).append(waiting)
                self._assembler.excuse_silence(waiting.deadline)
            elif self._is_repeat(each.contents):
                self._numbering.forget(each.file.event.path)
            else:
                self._number_and_hand_on(each)

    def _is_volume(self, path: Path, matrix: str | None) -> bool:
        """Tell whether a file from before the start may hold a wanted volume of this matrix."""
        try:
            contents = self._reader.open(self._selection.choose(self._reader.scan(path)))
        except SeriesSkipped:
            return False
        except ImageFileError:
            return True  # It keeps its place, as any unreadable file does.
        if not (isinstance(contents, VolumeFile) and contents.is_unnumbered):
            return False
        return matrix in (None, contents.series.key)

    def _is_repeat(self, contents: VolumeFile) -> bool:
        """Tell whether a file that is numbered by arrival has the same voxels as the last."""
        if not (self._selection.by_arrival and contents.is_unnumbered):
            return False
        earlier = self._last_image
        self._last_image = next(contents.images())
        return earlier is not None and np.array_equal(earlier, self._last_image, equal_nan=True)

    def _number_and_hand_on(self, waiting: _WaitingFile) -> None:
        read, file, contents = waiting.file, waiting.file.event, waiting.contents
        ended_before = self._assembler.ended
        if contents.index is None and read.stamps:
            # A pause may be all that parts two runs, and in a backlog only file times show it.
            written_ns = read.stamps[0].modified_ns
            pause_s = (written_ns - self._last_written_ns) / 1e9
            self._last_written_ns = written_ns
            if (file.backlog or file.delayed) and pause_s >= self._assembler.patience_s:
                self._assembler.end_run(EndReason.SILENCE)
        series, first_index = self._numbering.place(file.path, contents)
        for index, image in enumerate(self._reader.images(contents), first_index):
            volume = Volume(series, index, image, contents.clock_s(index - first_index))
            ends_file = contents.count > 1 and index == first_index + contents.count - 1
            self._hand_on(volume, read, frozenset([read.image]), ends_file)
        if self._assembler.ended > ended_before:
            self._used_files.note_ended(series.key)
        if series.identified:
            self._used_files.add(read.stamps)
        else:
            self._used_files.add_when_ended(read.stamps, series.key)
        for key, text in self._numbering.take_warnings():
            self._doubts[key] = text
        self._send_doubts()

    def _send_doubts(self) -> None:
        """Say what is in doubt about a run's indices once it has begun, so that it is recorded."""
        for key in list(self._doubts):
            if self._assembler.has_begun(key):
                self._send(Alert("warning", "header", self._doubts.pop(key)))

    def _hand_on(
        self, volume: Volume, read: _ReadFile, images: frozenset[int], ends_file: bool = False
    ) -> None:
        file = read.event
        arrival = ArrivedVolume(
            volume,
            file.noticed,
            file.path,
            rewritten=file.rewritten,
            backlog=file.backlog,
            images=images,
            origin=read.origin,
            file_time=read.time,
            ends_file=ends_file,
        )
        if self._selection.corrected or self._moco_filter.admits(arrival):
            self._old_exams.add(arrival)


def _stamps(paths: tuple[Path, ...]) -> list[FileStamp]:
    """Return the present state of those files that exist."""
    return [each for each in map(stamp, paths) if each is not None]

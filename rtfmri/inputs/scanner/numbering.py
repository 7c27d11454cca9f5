"""Runs and volume indices for NIfTI files, whose headers give neither."""

import math
from dataclasses import dataclass, field, replace
from itertools import islice
from pathlib import Path
from typing import Protocol

from rtfmri.core.image import Series
from rtfmri.inputs.scanner.counting import ARRIVAL_SETTING, LOOK_AHEAD_FILES, NamedFile, RunCounter
from rtfmri.inputs.scanner.joining import DOUBTFUL_PAUSE_S, EarlierFiles, may_be_rest
from rtfmri.inputs.scanner.listing import stamp
from rtfmri.inputs.scanner.nifti_names import NamePattern, may_be_numbered, parse_name
from rtfmri.inputs.scanner.ordering import OLD_S, TYPICAL_TR_S, RunLimits, late_after_s
from rtfmri.inputs.scanner.stalls import MAX_BACKLOG_FILES, Sequel, is_paced, judge_sequel
from rtfmri.inputs.scanner.volume_file import VolumeFile, digest

NAMING_ADVICE = (
    "A run's NIfTI files need names that differ by a counter, as in vol_0001.nii, "
    f"or else the setting {ARRIVAL_SETTING}."
)

_FIRST_FILE_WAIT_S = (0.0, 0.5, 1.0)
"""For a run's first file that is numbered 0, 1, or more."""
_NEXT_FILE_WAIT_TRS = 2.5
"""For the file that settles a doubt. It may follow a gap."""
_RUNS_PER_PATTERN = 4
_SHORT_RUN_VOLUMES = 8
"""No more echoes or coils than this are expected of one volume."""
_SHORT_RUNS_IN_A_ROW = 2


class LiveRuns(Protocol):
    """What a live scan's `Numbering` asks of the `RunAssembler`."""

    limits: RunLimits

    def has_ended(self, key: str) -> bool:
        """Tell whether a series has been a run, and is not one now."""

    def was_cut_short(self, key: str) -> bool:
        """Tell whether the operator ended a series' run."""

    def length(self, key: str) -> int | None:
        """Return the number of volumes at which a series' run is complete, if that is known."""


@dataclass
class _NumberedRun:
    """The files so far of one run."""

    counter: RunCounter
    series: Series | None = None
    """None while only the places of files that were not read are known."""
    matrix: str | None = None
    """The series key that its files' reader gave, which stands for their matrix."""
    arrivals: int = 0
    """How many files it has, if they are numbered as they come."""
    start_is_checked: bool = False
    last_arrival: NamedFile | None = None
    keeps_folder: bool = True
    unread_after: dict[Path, NamedFile] = field(default_factory=dict)
    """Files that could not be read, and may be its rest or the start of the next run."""

    def note_arrival(self, file: NamedFile) -> int:
        """Return the index of a file that is numbered as it comes."""
        self.keeps_folder &= file.path.parent == self.counter.first.path.parent
        self.last_arrival = file
        self.arrivals += 1
        return self.arrivals - 1

    def takes(self, file: NamedFile) -> bool:
        """Tell whether a file that is numbered as it comes is like the others, and no old copy."""
        if (last := self.last_arrival) is None:
            return True
        is_elsewhere = file.path.parent != last.path.parent
        if is_elsewhere and self.keeps_folder and self.arrivals > 1:
            return False
        return abs(file.modified_s - last.modified_s) < OLD_S


class Numbering:
    """Gives each file of whole volumes its series and index, by its name if need be.

    Files form a run if they share a folder and a matrix, and their names differ by a counter or a
    time. The run's first file has index 0. Tell it with `expect` of all the files that are at hand,
    and then `place` them in order.

    Parameters
    ----------
    by_arrival
        Whether to ignore names, and number all files as they come.
    live
        The runs of a live scan. Without them, the files are taken to be all there.
    earlier_files
        In a live scan, finds the files of a run that were written before the server began.
    """

    def __init__(
        self,
        *,
        by_arrival: bool = False,
        live: LiveRuns | None = None,
        earlier_files: EarlierFiles | None = None,
    ) -> None:
        self._by_arrival = by_arrival
        self._live = live
        self._limits = live.limits if live else RunLimits()
        self._earlier_files = earlier_files
        self._runs: dict[NamePattern, list[_NumberedRun]] = {}
        self._latest: _NumberedRun | None = None
        self._expected: dict[NamePattern, dict[Path, NamedFile]] = {}
        self._earlier_counters: list[range] = []
        """The values that the counters of earlier runs went through."""
        self._short_runs = 0
        self._warnings: list[tuple[str, str]] = []

    def expect(self, path: Path, modified_s: float = 0.0, noticed_s: float = 0.0) -> None:
        """Take note of a file that will be placed soon, and of when it came."""
        file = NamedFile(path, parse_name(path), modified_s, noticed_s)
        self._expected.setdefault(file.name.pattern, {})[path] = file

    def forget(self, path: Path) -> None:
        """Stop expecting a file."""
        self._take_expected(path)

    def place(self, path: Path, contents: VolumeFile) -> tuple[Series, int]:
        """Return the series of a file, and the index of its first volume."""
        if contents.index is not None:
            return contents.series, contents.index
        if contents.count > 1:
            return replace(contents.series, key=digest(path)), 0
        file, matrix = self._take_expected(path), contents.series.key
        tr_s = self._limits.tr_s or contents.series.tr_s
        run = (
            self._run_after_silence(file, matrix, tr_s)
            or self._run_of(file, matrix)
            or self._begin(file, matrix, tr_s)
        )
        run.counter.tr_s = tr_s
        if self._by_arrival:
            index = run.note_arrival(file)
        else:
            index = run.counter.index(file, self._later(file))
            self._check_start(run)
        if run.series is None or index == 0:  # Names may be used again, with another slab.
            key = digest(run.counter.first.path, matrix)
            run.series = replace(contents.series, key=key, identified=False)
        run.matrix = matrix
        self._latest = run
        while run.counter.warnings:
            self._warnings.append((run.series.key, run.counter.warnings.pop(0)))
        return run.series, index

    def take_warnings(self) -> list[tuple[str, str]]:
        """Return, once, each doubt about a run's indices: its series' key, and a text."""
        warnings, self._warnings = self._warnings, []
        return warnings

    def reserve(self, path: Path) -> None:
        """Keep the place of a file that cannot be read, so that the next is not taken for it."""
        if self._by_arrival or not may_be_numbered(path.name):
            return
        file = self._take_expected(path)
        if not file.modified_s and (status := stamp(path)):
            file = replace(file, modified_s=status.modified_ns / 1e9)
        if before := self._broken_off_before(file, None):
            before.unread_after[path] = file
        else:
            self._keep_place(file)

    def backlog_deadline(self, path: Path, contents: VolumeFile) -> float:
        """Return until when to hold a file and those after it, if they may be a stalled run's."""
        if not contents.is_unnumbered:
            return -math.inf
        file = self._named(path)
        before = self._broken_off_before(file, contents.series.key)
        return self._sequel(before, file).open_until_s if before else -math.inf

    def patience_s(self, path: Path, contents: VolumeFile) -> float:
        """Return how long to wait for a file that may have been overtaken by this one.

        Only the file that would begin a run waits, and not if it is numbered 0.
        """
        if self._by_arrival or not contents.is_unnumbered:
            return 0.0
        file = self._named(path)
        run = self._run_of(file, contents.series.key)
        counters = [number.value for number in file.name.numbers if not number.is_stamp]
        if (run is not None and run.series is not None) or not counters:
            return 0.0
        return _FIRST_FILE_WAIT_S[min(int(counters[-1]), 2)]

    def doubt_s(self, path: Path, contents: VolumeFile) -> float:
        """Return how long to wait for the next file, if only that can settle this one's index."""
        if self._by_arrival or not contents.is_unnumbered:
            return 0.0
        file = self._named(path)
        run = self._run_of(file, contents.series.key)
        if run is None or not run.counter.is_in_doubt(file) or self._later(file):
            return 0.0
        return _NEXT_FILE_WAIT_TRS * (run.counter.tr_s or TYPICAL_TR_S)

    def _keep_place(self, file: NamedFile) -> None:
        run = self._run_of(file, None) or self._begin(file, None, self._limits.tr_s)
        if not run.counter.is_in_doubt(file):
            run.counter.index(file, self._later(file))

    def _named(self, path: Path) -> NamedFile:
        name = parse_name(path)
        return self._expected.get(name.pattern, {}).get(path) or NamedFile(path, name)

    def _take_expected(self, path: Path) -> NamedFile:
        file = self._named(path)
        expected = self._expected.get(file.name.pattern, {})
        expected.pop(path, None)
        if not expected:
            self._expected.pop(file.name.pattern, None)
        return file

    def _later(self, file: NamedFile, most: int = LOOK_AHEAD_FILES) -> list[NamedFile]:
        """Return the next few of the expected files that are named like this one."""
        expected = self._expected.get(file.name.pattern, {}).values()
        others = [each for each in islice(expected, most) if each.path != file.path]
        return sorted(others, key=lambda each: each.name.order)

    def _pattern(self, file: NamedFile, matrix: str | None) -> NamePattern:
        return (str(matrix),) if self._by_arrival else file.name.pattern

    def _run_of(self, file: NamedFile, matrix: str | None) -> _NumberedRun | None:
        """Return the run that a file belongs to, or None if it begins one."""
        runs = self._runs.get(self._pattern(file, matrix), [])
        if self._by_arrival:
            going = (run for run in reversed(runs) if not self._has_ended(run))
            return next((run for run in going if self._live is None or run.takes(file)), None)
        distances = {}
        for age, run in enumerate(reversed(runs)):
            if matrix is not None and run.matrix not in (None, matrix):
                continue
            ahead = run.counter.steps_ahead(file)
            if ahead is None or (ahead > 0 and self._counts_on(run, file, ahead)):
                continue
            # An old exam that is copied in between must not take a live run's files from it.
            goes_on = self._live is not None and ahead > 0 and not self._has_ended(run)
            if age == 0 or (goes_on and run.series is not None and run.counter.count > 1):
                distances[age] = abs(ahead - 1)
        return runs[-1 - min(distances, key=lambda age: distances[age])] if distances else None

    def _has_ended(self, run: _NumberedRun) -> bool:
        return bool(self._live and run.series and self._live.has_ended(run.series.key))

    def _counts_on(self, run: _NumberedRun, file: NamedFile, ahead: float) -> bool:
        """Tell whether a file follows a run's end: some converters count on into the next."""
        if file.name.has_run_label:
            return False
        counter = run.counter
        pause_s = file.seconds_after(counter.last) - (ahead - 1) * counter.pace_s
        if self._live is not None:
            if run.series is not None and self._live.was_cut_short(run.series.key):
                return pause_s >= late_after_s(counter.tr_s or TYPICAL_TR_S)  # The scan may go on.
            return self._has_ended(run)
        if pause_s < self._limits.patience_s(counter.tr_s or TYPICAL_TR_S):
            return False
        # File times mean nothing unless they keep the scanner's pace.
        if not is_paced(counter) or self._begins_burst(file, counter):
            return False
        return not self._sequel(run, file).is_rest

    def _begins_burst(self, file: NamedFile, before: RunCounter) -> bool:
        """Tell whether files come faster than those of a run did, as when a stall is over."""
        later = self._later(file)
        return bool(later) and later[0].seconds_after(file) < before.pace_s / 2

    def _begin(self, file: NamedFile, matrix: str | None, tr_s: float | None) -> _NumberedRun:
        """Return a new run for a file. Its first files may lie in the folder already."""
        runs = self._runs.setdefault(self._pattern(file, matrix), [])
        if self._latest is not None and (counters := self._latest.counter.counters):
            self._earlier_counters = [*self._earlier_counters[-_RUNS_PER_PATTERN:], counters]
        if runs:
            run = _NumberedRun(RunCounter(file))
            self._check_succession(runs[-1].counter, run.counter, self._has_ended(runs[-1]))
        elif self._earlier_files is None:
            run = _NumberedRun(RunCounter(file))
        else:
            start = self._earlier_files.find_start(file, matrix, tr_s)
            run = _NumberedRun(
                start.counter, arrivals=start.files_before, start_is_checked=start.follows_a_run
            )
        runs.append(run)
        del runs[:-_RUNS_PER_PATTERN]
        return run

    # Names that count on after a silence

    def _length(self, run: _NumberedRun) -> int | None:
        return self._live.length(run.series.key) if self._live and run.series else None

    def _broken_off_before(self, file: NamedFile, matrix: str | None) -> _NumberedRun | None:
        """Return the last run, if a file counts on from it and it has ended without being whole."""
        run = self._latest
        if run is None or not self._has_ended(run) or self._by_arrival or file.name.has_run_label:
            return None
        runs = self._runs.get(file.name.pattern)
        if not runs or runs[-1] is not run or matrix not in (None, run.matrix):
            return None
        is_complete = run.counter.count >= (self._length(run) or math.inf)
        return None if is_complete or (run.counter.steps_ahead(file) or 0) <= 0 else run

    def _sequel(self, run: _NumberedRun, file: NamedFile) -> Sequel:
        files = [file, *self._later(file, MAX_BACKLOG_FILES)]
        return judge_sequel(run.counter, files, self._length(run))

    def _run_after_silence(
        self, file: NamedFile, matrix: str, tr_s: float | None
    ) -> _NumberedRun | None:
        """Return the run of a file that counts on from one that broke off: that one, or a new."""
        if (before := self._broken_off_before(file, matrix)) is None:
            return None
        unread, before.unread_after = before.unread_after, {}
        sequel = self._sequel(before, file)
        if sequel.is_rest:
            return before
        for each in sorted(unread.values(), key=lambda each: each.name.order):
            if each.name.order < file.name.order:
                self._keep_place(each)
        run = self._run_of(file, matrix) or self._begin(file, matrix, tr_s)
        pause_s = file.seconds_after(before.counter.last)
        if sequel.is_quick or pause_s < DOUBTFUL_PAUSE_S or self._length(before) is not None:
            run.counter.warn(may_be_rest(pause_s))
        return run

    # What can be said of a run's start

    def _check_start(self, run: _NumberedRun) -> None:
        """Warn if a counter begins where neither a first volume nor an earlier run explains it."""
        if run.start_is_checked or (counters := run.counter.counters) is None:
            return
        run.start_is_checked = True
        first, step = counters.start, counters.step
        follows_on = any(
            first == earlier.start or 0 < first - earlier[-1] <= 2 * step
            for earlier in self._earlier_counters
        )
        if first > step and not follows_on:
            run.counter.warn(
                f"The counter in the file names begins at {first}, and no earlier file is there. "
                "That file is taken as the first volume. If the scan began before it, the design "
                f"is shifted; if not, {ARRIVAL_SETTING} says so."
            )

    def _check_succession(self, last: RunCounter, new: RunCounter, has_ended: bool) -> None:
        """Warn if a run that follows another under the same kind of name may be no new run."""
        if self._by_arrival:
            return
        counts_on = last.steps_ahead(new.first) is not None
        is_short = not counts_on and 1 < last.count <= _SHORT_RUN_VOLUMES and not is_paced(last)
        is_short = is_short and last.count != self._limits.volumes and not has_ended
        self._short_runs = self._short_runs + 1 if is_short else 0
        if self._short_runs == _SHORT_RUNS_IN_A_ROW:
            new.warn(
                f"A number in the file names starts again after every {last.count} files, and a "
                "new run begins each time. If it counts echoes, name them as in vol_0001_e2.nii, "
                "and choose one with series.echo."
            )

"""Runs and volume indices for NIfTI files, whose headers give neither."""

import copy
import re
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path

from rtfmri.core.image import Series
from rtfmri.inputs.scanner.volume_file import VolumeFile, digest

NAMING_ADVICE = (
    "A run's NIfTI files need names that differ by a counter, as in vol_0001.nii, "
    'or else the setting scanner.nifti_order = "arrival".'
)

NamePattern = tuple[str, ...]
"""What the paths of one run have in common: the folder, the name without numbers, and labels."""

_TIME = re.compile(r"(?<!\d)(\d\d[-:.]\d\d[-:.]\d\d|[1-9]\d{4,})(\.\d+)?(?!\d)")
_LABEL = re.compile(r"(?<![a-z])(sub|ses|run|echo)[-_]?\d+", re.IGNORECASE)
_NUMBER = re.compile(r"\d+")
_MAY_BE_NUMBERED = re.compile(r"\.(nii|hdr)", re.IGNORECASE)
_FIRST_FILE_WAIT_S = (0.0, 0.5, 1.0)
"""For a run's first file that is numbered 0, 1, or more."""


@dataclass(frozen=True)
class _ParsedName:
    """A file's name, split into the numbers that could count volumes and all the rest."""

    pattern: NamePattern
    numbers: tuple[int, ...] = ()
    has_run_label: bool = False


def name_pattern(path: Path) -> NamePattern:
    """Return what a file's path has in common with the others of its run."""
    return _parse(path).pattern


def _parse(path: Path) -> _ParsedName:
    """Split a name. In its pattern, "@" stands for a time, "$" for a label and "#" for a number."""
    text = _TIME.sub("@", path.name)
    labels = [match[0] for match in _LABEL.finditer(text)]
    unlabelled = _LABEL.sub("$", text)
    if "@" in text or _NUMBER.search(unlabelled):
        text = unlabelled
    else:  # In run_0001.nii, the only number there is must be the counter.
        labels = []
    return _ParsedName(
        pattern=(str(path.parent), _NUMBER.sub("#", text), *labels),
        numbers=tuple(map(int, _NUMBER.findall(text))),
        has_run_label=any(label.lower().startswith("run") for label in labels),
    )


@dataclass
class _NumberedRun:
    """The files so far of the latest run with one pattern of names."""

    first_path: Path
    first_numbers: tuple[int, ...]
    series: Series | None = None
    """None while only the places of unreadable files have been reserved."""
    matrix: str | None = None
    """The series key that its files' reader gave, which stands for their matrix."""
    changing: set[int] = field(default_factory=set)
    """Which of a name's numbers change within the run, once two names have shown it."""
    counter: int | None = None
    """Which of those counts the volumes: the one that rose least."""
    arrivals: dict[Path, int] = field(default_factory=dict)
    """The indices of files whose numbers are those of the first."""
    count: int = 0

    def index(self, path: Path, numbers: tuple[int, ...]) -> int | None:
        """Return the index of a file, or None if it must belong to another run."""
        steps = {}
        for position, number in enumerate(numbers):
            if number != self.first_numbers[position]:
                steps[position] = number - self.first_numbers[position]
        if not steps:
            if self.counter is None:
                return self.arrivals.setdefault(path, len(self.arrivals))
            return self.arrivals.get(path)
        if min(steps.values()) < 0:
            return None
        if self.counter is None:
            self.changing = set(steps)
            self.counter = min(steps, key=lambda position: steps[position])
        return steps[self.counter] if self.changing == set(steps) else None


class Numbering:
    """Gives each file of whole volumes its series and index, by its name if need be.

    Files form a run if they share a folder and a matrix, and their names differ by a counter. The
    run's first file has index 0. Names with only a time in them are numbered as they come.

    Parameters
    ----------
    by_arrival
        Whether to ignore names, and number all files as they come.
    has_ended
        Tells whether the run with a series key is over. By default none is.
    """

    def __init__(
        self, *, by_arrival: bool = False, has_ended: Callable[[str], bool] = lambda key: False
    ) -> None:
        self._by_arrival = by_arrival
        self._has_ended = has_ended
        self._runs: dict[NamePattern, _NumberedRun] = {}

    def place(self, path: Path, contents: VolumeFile) -> tuple[Series, int]:
        """Return the series of a file, and the index of its first volume."""
        if contents.index is not None:
            return contents.series, contents.index
        if contents.count > 1:
            return replace(contents.series, key=digest(path)), 0
        run, index = self._join_or_begin(path, contents.series.key)
        if run.series is None or index == 0:  # Names may be used again, with another slab.
            key = digest(run.first_path, contents.series.key)
            run.series = replace(contents.series, key=key, identified=False)
        run.matrix = contents.series.key
        run.count = max(run.count, index + 1)
        return run.series, index

    def reserve(self, path: Path) -> None:
        """Keep the place of a file that cannot be read, so that the next is not taken for it."""
        if not self._by_arrival and _MAY_BE_NUMBERED.search(path.name):
            self._join_or_begin(path, None)

    def patience_s(self, path: Path, contents: VolumeFile) -> float:
        """Return how long to wait for a file that may have been overtaken by this one.

        Only the file that would begin a run waits, and not if it is numbered 0.
        """
        if self._by_arrival or not contents.is_unnumbered:
            return 0.0
        name = _parse(path)
        run = self._runs.get(name.pattern)
        if run is not None and run.series is not None:
            run = copy.copy(run)  # Only asking must not settle its counter.
            if self._index_in(run, path, name, contents.series.key) is not None:
                return 0.0
        if not name.numbers:
            return 0.0
        return _FIRST_FILE_WAIT_S[min(name.numbers[-1], 2)]

    def _join_or_begin(self, path: Path, matrix: str | None) -> tuple[_NumberedRun, int]:
        """Return a file's run and its index there. A file that fits no run begins one."""
        name = _ParsedName(pattern=(str(matrix),)) if self._by_arrival else _parse(path)
        run = self._runs.get(name.pattern)
        if run is not None and (index := self._index_in(run, path, name, matrix)) is not None:
            return run, index
        run = self._runs[name.pattern] = _NumberedRun(path, name.numbers, arrivals={path: 0})
        return run, 0

    def _index_in(
        self, run: _NumberedRun, path: Path, name: _ParsedName, matrix: str | None
    ) -> int | None:
        """Return a file's index in a run, or None if it does not belong there."""
        if matrix is not None and run.matrix is not None and matrix != run.matrix:
            return None
        index = run.count if self._by_arrival else run.index(path, name.numbers)
        # Some converters count on from one run into the next.
        ended = run.series is not None and self._has_ended(run.series.key)
        if index is not None and ended and not name.has_run_label and index >= run.count:
            return None
        return index

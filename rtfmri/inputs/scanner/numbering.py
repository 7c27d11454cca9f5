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

_TIME = re.compile(r"(?<!\d)(\d\d[-:.]\d\d[-:.]\d\d|[1-9]\d{4,})(\.\d+)?(?!\d)")
_LABEL = re.compile(r"(?<![a-z])(sub|ses|run|echo)[-_]?\d+", re.IGNORECASE)
_NUMBER = re.compile(r"\d+")
_MAY_BE_NUMBERED = re.compile(r"\.(nii|hdr)", re.IGNORECASE)
_PATIENCE_S = (0.0, 0.5, 1.0)
"""For a first file numbered 0, 1, or more."""


@dataclass(frozen=True)
class _Name:
    """A file's name, split into the numbers that could count volumes and all the rest."""

    pattern: tuple[str, ...]
    numbers: tuple[int, ...]
    names_its_run: bool


def _parse(path: Path) -> _Name:
    text = _TIME.sub("@", path.name)
    labels = [match[0] for match in _LABEL.finditer(text)]
    unlabelled = _LABEL.sub("$", text)
    if "@" in text or _NUMBER.search(unlabelled):
        text = unlabelled
    else:  # In run_0001.nii, the only number there is must be the counter.
        labels = []
    return _Name(
        (str(path.parent), _NUMBER.sub("#", text), *labels),
        tuple(map(int, _NUMBER.findall(text))),
        any(label.lower().startswith("run") for label in labels),
    )


@dataclass
class _Run:
    first_path: Path
    first: tuple[int, ...]
    series: Series | None = None
    matrix: str | None = None
    moving: set[int] = field(default_factory=set)
    """Which of a name's numbers change within the run, once two names have shown it."""
    counter: int | None = None
    arrivals: dict[Path, int] = field(default_factory=dict)
    count: int = 0

    def index(self, path: Path, numbers: tuple[int, ...]) -> int | None:
        """Return the index of a file, or None if it must belong to another run."""
        steps = {n: now - self.first[n] for n, now in enumerate(numbers) if now != self.first[n]}
        if not steps:
            if self.counter is None:
                return self.arrivals.setdefault(path, len(self.arrivals))
            return self.arrivals.get(path)
        if min(steps.values()) < 0:
            return None
        if self.counter is None:
            self.moving, self.counter = set(steps), min(steps, key=steps.__getitem__)
        return steps[self.counter] if self.moving == set(steps) else None


class Numbering:
    """Files form a run if they share a folder and a matrix, and their names differ by a counter.

    The run's first file has index 0. Names with only a time in them are numbered as they come, as
    are all files `by_arrival`. `has_ended` tells whether the run with a series key is over.
    """

    def __init__(
        self, *, by_arrival: bool = False, has_ended: Callable[[str], bool] = lambda key: False
    ) -> None:
        self._by_arrival = by_arrival
        self._has_ended = has_ended
        self._runs: dict[tuple[str, ...], _Run] = {}

    def place(self, path: Path, contents: VolumeFile) -> tuple[Series, int]:
        """Return the series of a file, and the index of its first volume."""
        if contents.index is not None:
            return contents.series, contents.index
        if contents.count > 1:
            return replace(contents.series, key=digest(path)), 0
        run, index = self._find(path, contents.series.key)
        if run.series is None or index == 0:  # Names may be used again, with another slab.
            key = digest(run.first_path, contents.series.key)
            run.series = replace(contents.series, key=key, identified=False)
        run.matrix = contents.series.key
        run.count = max(run.count, index + 1)
        return run.series, index

    def reserve(self, path: Path) -> None:
        """Keep the place of a file that cannot be read, so that the next is not taken for it."""
        if not self._by_arrival and _MAY_BE_NUMBERED.search(path.name):
            self._find(path, None)

    def pattern(self, path: Path) -> tuple[str, ...]:
        """Return what the names of one run have in common."""
        return _parse(path).pattern

    def patience_s(self, path: Path, contents: VolumeFile) -> float:
        """Return how long to wait for a file that may have been overtaken by this one.

        Only the file that would begin a run waits, and not if it is numbered 0.
        """
        if self._by_arrival or contents.index is not None or contents.count > 1:
            return 0.0
        name = _parse(path)
        run = copy.copy(self._runs.get(name.pattern))  # Only asking must not settle its counter.
        begun = run is not None and run.series is not None
        joins = begun and self._index(run, path, name, contents.series.key) is not None
        if joins or not name.numbers:
            return 0.0
        return _PATIENCE_S[min(name.numbers[-1], 2)]

    def _find(self, path: Path, matrix: str | None) -> tuple[_Run, int]:
        name = _Name((str(matrix),), (), False) if self._by_arrival else _parse(path)
        run = self._runs.get(name.pattern)
        if run is not None and (index := self._index(run, path, name, matrix)) is not None:
            return run, index
        run = self._runs[name.pattern] = _Run(path, name.numbers, arrivals={path: 0})
        return run, 0

    def _index(self, run: _Run | None, path: Path, name: _Name, matrix: str | None) -> int | None:
        if run is None or (matrix is not None and run.matrix not in (None, matrix)):
            return None
        index = run.count if self._by_arrival else run.index(path, name.numbers)
        # Some converters count on from one run into the next.
        ended = run.series is not None and self._has_ended(run.series.key)
        if index is not None and ended and not name.names_its_run and index >= run.count:
            return None
        return index

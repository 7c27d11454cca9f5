"""Runs and volume indices for NIfTI files, whose headers give neither."""

import re
from dataclasses import dataclass, field, replace
from pathlib import Path

from rtfmri.scanner.contents import Contents
from rtfmri.volume import Series

# Numbers that BIDS gives to a subject, session, run or echo never count volumes.
_NUMBER = re.compile(r"(?<!sub-)(?<!ses-)(?<!run-)(?<!echo-)(?<!run_)(?<!run)(?<!\d)\d+")
_LARGEST_FIRST_COUNT = 9999
"""A number above this in a run's first name is a date or a time."""


@dataclass
class _Run:
    series: Series
    first: list[int]
    counters: set[int] | None = None
    """Which of a name's numbers count volumes, once two names have shown it."""
    arrivals: dict[str, int] = field(default_factory=dict)

    def index(self, name: str, numbers: list[int]) -> int | None:
        """Return the index of a file, or None if it must belong to another run."""
        steps = {
            place: number - first
            for place, (first, number) in enumerate(zip(self.first, numbers, strict=True))
            if number != first and first <= _LARGEST_FIRST_COUNT
        }
        if not steps:
            if self.counters:
                return 0 if numbers == self.first else None
            return self.arrivals.setdefault(name, len(self.arrivals))
        step, *others = set(steps.values())
        if others or step < 0 or self.counters not in (None, set(steps)):
            return None
        self.counters = set(steps)
        return step


class Numbering:
    """Files form a run if they share a folder and a matrix, and their names differ by a counter.

    The run's first file has index 0. Names without a counter are numbered as they come.
    """

    def __init__(self) -> None:
        self._runs: dict[tuple[Path, str, str], _Run] = {}
        self._made = 0

    def place(self, path: Path, contents: Contents) -> tuple[Series, int]:
        """Return the series of a file, and the index of its first volume."""
        if contents.index is not None:
            return contents.series, contents.index
        if contents.count > 1:
            return replace(contents.series, key=str(path)), 0
        numbers = [int(number) for number in _NUMBER.findall(path.name)]
        pattern = (path.parent, _NUMBER.sub("#", path.name), contents.series.key)
        run = self._runs.get(pattern)
        index = run.index(path.name, numbers) if run else None
        if run is None or index is None:
            self._made += 1
            series = replace(contents.series, key=f"NIfTI run {self._made}")
            self._runs[pattern] = _Run(series, numbers, arrivals={path.name: 0})
            return series, 0
        if index == 0:  # The same names are being written again, perhaps with another slab.
            run.series = replace(contents.series, key=run.series.key)
        return run.series, index

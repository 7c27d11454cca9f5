"""The indices of one run's NIfTI files, from the numbers in their names.

A counter need not rise by one, so a step of two is either one volume or a gap. The files that
follow tell which, and so does the time between files.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from statistics import fmean, median, median_low

from rtfmri.inputs.scanner.nifti_names import ParsedName

ARRIVAL_SETTING = 'scanner.nifti_order = "arrival"'
LOOK_AHEAD_FILES = 64
"""How many of the files that follow one need be known to number it."""
_TOLERANCE = 0.25
"""By what share of a step a time may be off, and still fit."""
_RECENT_FILES = 16
_LONGEST_TIME_STEP_S = 60.0
"""Names whose times are further apart are of different runs."""
_SMALLEST_JITTERED_STEP = 20
"""Unequal steps of this size or more are milliseconds, and not counts with gaps."""
_SUSPICIOUS_GAPS = 3
"""So many equal gaps in a row are unlikely to be losses."""


@dataclass(frozen=True)
class NamedFile:
    """A file that is to be numbered, and when it came, as far as that is known."""

    path: Path
    name: ParsedName
    modified_s: float = 0.0
    noticed_s: float = 0.0

    def seconds_after(self, earlier: "NamedFile") -> float:
        """Return the time between two files. Either clock may have missed it, as in a burst."""
        return max(self.modified_s - earlier.modified_s, self.noticed_s - earlier.noticed_s)


class RunCounter:
    """Tells which files belong to the run that `first` begins, and gives them their indices.

    Wherever a method takes `later`, those are files that are known to follow, in order.

    Attributes
    ----------
    tr_s
        The run's TR, if it is known. The caller sets this.
    warnings
        Doubts about the indices, for the operator. The caller empties this.
    """

    def __init__(self, first: NamedFile) -> None:
        self.first = first
        self.tr_s: float | None = None
        self.warnings: list[str] = []
        self.count = 1
        """The number of volumes so far, missing ones included."""
        self._recent = [first]
        """The last few of the files that raised `count`."""
        self._indices = {first.path: 0}
        self._changing: set[int] = set()
        """Which of a name's numbers change within the run, once two names have shown it."""
        self._position: int | None = None
        """Which of those counts the volumes: the one that rose least."""
        self._step: int | None = None
        """By how much it rises for each volume. None if it is a stamp, or is not known yet."""
        self._has_warned = False

    @property
    def last(self) -> NamedFile:
        """The file with the highest index."""
        return self._recent[-1]

    @property
    def counters(self) -> range | None:
        """The values that the counter has gone through, once it is known to be one."""
        if self._position is None or self._step is None:
            return None
        first, last = (int(f.name.numbers[self._position].value) for f in (self.first, self.last))
        return range(first, last + 1, self._step)

    @property
    def pace_s(self) -> float:
        """The usual time from one file to the next, or 0 before there are two."""
        return median([b.seconds_after(a) for a, b in pairwise(self._recent)] or [0.0])

    def steps_ahead(self, file: NamedFile) -> float | None:
        """Return about how many volumes a file is beyond the last, or None if of another run."""
        if file.path in self._indices:
            return self._indices[file.path] - self._indices[self.last.path]
        if file.name.date < self.first.name.date:
            return None
        steps = self._counter_steps(file)
        if self._step is not None:
            assert self._position is not None
            if self._position not in steps or steps[self._position] < 0:
                return None
            if not self._changing.issuperset(steps):
                return None
            return self._rise(self.last, file) / self._step
        if self._position is None and steps:
            return None if min(steps.values()) < 0 else min(steps.values())
        if not self._changing.issuperset(steps):
            return None
        return self._stamps_ahead(file)

    def is_in_doubt(self, file: NamedFile) -> bool:
        """Tell whether a file's index depends on the file after it."""
        if file.path in self._indices or self._step is not None:
            return False
        if self._position is None and (steps := self._counter_steps(file)):
            return min(steps.values()) > 1
        position = self._stamp_position(file)
        if position is None:
            return False
        step = _rise(self.last, file, position)
        if self._position is None:
            return step != 1 and not (self._is_time(position) and self._is_one_tr(step))
        return self._volumes_in(step, [], position) > 1

    def index(self, file: NamedFile, later: Sequence[NamedFile] = ()) -> int:
        """Return the index of a file that belongs to the run."""
        if file.path not in self._indices:
            if self._position is None:
                self._find_counter(file, later)
            index = self._by_stamp(file, later) if self._step is None else self._by_counter(file)
            self._indices[file.path] = index
            if index >= self.count:
                self.count = index + 1
                self._recent = [*self._recent[-_RECENT_FILES:], file]
                self._check_for_regular_gaps()
        return self._indices[file.path]

    def warn(self, text: str) -> None:
        """Add a warning, unless the run has had one."""
        if not self._has_warned:
            self._has_warned = True
            self.warnings.append(text)

    def _rise(self, earlier: NamedFile, file: NamedFile) -> float:
        assert self._position is not None
        return _rise(earlier, file, self._position)

    # Counters

    def _counter_steps(self, file: NamedFile) -> dict[int, int]:
        """Return how far each number that is no stamp has moved since the first file, if at all."""
        pairs = enumerate(zip(self.first.name.numbers, file.name.numbers, strict=True))
        return {
            position: int(number.value - first.value)
            for position, (first, number) in pairs
            if not first.is_stamp and number.value != first.value
        }

    def _find_counter(self, second: NamedFile, later: Sequence[NamedFile]) -> None:
        """Settle which number counts the volumes, and in what steps."""
        steps = self._counter_steps(second)
        if not steps:
            self._position = self._stamp_position(second)
            return
        self._changing = set(steps)
        self._position = min(steps, key=lambda position: steps[position])
        files = [self.first, second]
        for file in later:
            if set(self._counter_steps(file)) != set(steps) or self._rise(files[-1], file) <= 0:
                break
            files.append(file)
        rises = [int(self._rise(earlier, file)) for earlier, file in pairwise(files)]
        step = math.gcd(*rises)
        if min(rises) >= _SMALLEST_JITTERED_STEP and step < min(rises) * _TOLERANCE:
            return
        self._step = 1 if step == 1 else self._confirmed_step(step, files)

    def _confirmed_step(self, step: int, files: list[NamedFile]) -> int:
        """Return the counter's apparent step, or 1 if the clock shows that volumes were lost."""
        step_s = median(b.seconds_after(a) * step / self._rise(a, b) for a, b in pairwise(files))
        if self._is_one_tr(step_s):
            return step
        if self._is_one_tr(step_s / step) or (len(files) == 2 and step < _SMALLEST_JITTERED_STEP):
            return 1
        self.warn(
            f"The counter in the file names rises by {step}, and the files' times do not show why. "
            "Each step is taken as one volume. If volumes were lost instead, the design is "
            f"shifted; if none were, {ARRIVAL_SETTING} says so."
        )
        return step

    def _by_counter(self, file: NamedFile) -> int:
        assert self._step is not None
        rise = int(self._rise(self.first, file))
        if rise % self._step:
            self._has_warned = False
            self.warn(
                f"The counter in the file names rose by {self._step} at first, and then did not. "
                "The volumes before or after that are out of step with the design. If no files "
                f"are lost, set {ARRIVAL_SETTING}."
            )
            self._step = math.gcd(rise, self._step)
        return rise // self._step

    def _check_for_regular_gaps(self) -> None:
        indices = [self._indices[file.path] for file in self._recent[-_SUSPICIOUS_GAPS - 1 :]]
        steps = [b - a for a, b in pairwise(indices)]
        if len(steps) == _SUSPICIOUS_GAPS and min(steps) > 1:
            self.warn(
                "By the numbers in their names, volumes are missing between all of the last files. "
                f"If none are, the design is out of step: set {ARRIVAL_SETTING}."
            )

    # Times and serial numbers

    def _stamp_position(self, file: NamedFile) -> int | None:
        """Return which number the run goes by, or else the last that differs from the first's."""
        if self._position is not None:
            return self._position
        positions = range(len(file.name.numbers))
        return max((p for p in positions if _rise(self.first, file, p)), default=None)

    def _is_time(self, position: int) -> bool:
        return self.first.name.numbers[position].seconds is not None

    def _is_one_tr(self, seconds: float) -> bool:
        return self.tr_s is not None and abs(seconds / self.tr_s - 1) <= _TOLERANCE

    def _stamps_ahead(self, file: NamedFile) -> float | None:
        position = self._stamp_position(file)
        if position is None or not self._is_time(position):
            return 1.0
        before_first_s = _rise(file, self.first, position)
        after_last_s = _rise(self.last, file, position)
        longest_s = max(_LONGEST_TIME_STEP_S, 5 * (self.tr_s or 0))
        is_time = file.name.numbers[position].seconds is not None
        return None if is_time and max(before_first_s, after_last_s) > longest_s else 1.0

    def _by_stamp(self, file: NamedFile, later: Sequence[NamedFile]) -> int:
        """Return the next index, or a higher one if the stamps show a gap."""
        if (position := self._position) is None:
            return self.count
        step = _rise(self.last, file, position)
        if step < 0:
            return self._overtaken(file)
        later_steps = [_rise(a, b, position) for a, b in pairwise([file, *later[:_RECENT_FILES]])]
        return self.count - 1 + self._volumes_in(step, later_steps, position)

    def _overtaken(self, file: NamedFile) -> int:
        """Return the place that a gap has kept for a late file, or else the next index."""
        for before, after in pairwise(self._recent):
            low, high = self._indices[before.path], self._indices[after.path]
            if high - low > 1 and 0 < self._rise(before, file) < self._rise(before, after):
                share = self._rise(before, file) / self._rise(before, after)
                return min(max(low + round(share * (high - low)), low + 1), high - 1)
        return self.count

    def _volumes_in(self, step: float, later_steps: list[float], position: int) -> int:
        """Return how many volumes a stamp's step stands for: 1, unless it is clearly more."""
        past_steps = [
            _rise(a, b, position) / (self._indices[b.path] - self._indices[a.path])
            for a, b in pairwise(self._recent)
        ]
        steps = [*past_steps, *later_steps]
        if not steps or (usual := median_low(steps)) <= 0:
            return 1
        # In whole seconds, a TR of 1.5 s gives steps of 1 and 2.
        rounding = 1.0 if self.first.name.numbers[position].in_whole_seconds else 0.0
        if rounding and self.tr_s and abs(usual - self.tr_s) < 1:
            usual = self.tr_s
        elif rounding and self.tr_s is None and step - usual <= 1:
            return 1
        else:
            usual = fmean(each for each in steps if abs(each - usual) <= _TOLERANCE * usual)

        def fits(each: float, volumes: int) -> bool:
            error = abs(each - volumes * usual)
            return error <= _TOLERANCE * usual or error < rounding

        volumes = round(step / usual)
        if volumes < 2 or fits(step, 1) or not fits(step, volumes):
            return 1
        is_regular = 2 * sum(fits(each, 1) for each in steps) > len(steps)
        # Names that give the time of writing show a stall too, but then a burst follows.
        is_burst = bool(later_steps) and later_steps[0] < usual and not fits(later_steps[0], 1)
        return volumes if is_regular and not is_burst else 1


def _rise(earlier: NamedFile, file: NamedFile, position: int) -> float:
    """Return by how much one of the numbers in the names rises from one file to another."""
    return file.name.numbers[position].since(earlier.name.numbers[position])

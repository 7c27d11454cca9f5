"""Which condition and which block each volume of a run belongs to."""

import math
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass

from rtfmri.core.errors import UserError, suggest
from rtfmri.inputs.study.events import REST, Event, clean_name, conditions_of

OPENING_S = 20.0
"""In a run with no events, the baseline is so many seconds from the first analysed volume."""
ASSUMED_TR_S = 2.0
"""Stands in for a TR that is not known. That is allowed only in a run with no events."""


def condition_at(events: Iterable[Event], time_s: float) -> str:
    """Return the condition in force. Of events that overlap, the one that began last counts."""
    current = [event for event in events if 0 <= time_s - event.onset_s < event.duration_s]
    return max(current, key=lambda event: event.onset_s).condition if current else REST


def condition_of_volume(events: Iterable[Event], index: int, tr_s: float | None) -> str:
    """Return the condition in force at a volume's middle."""
    return condition_at(events, (index + 0.5) * (tr_s or 0))


def baseline_conditions(given: Sequence[str] | None, events: Iterable[Event]) -> tuple[str, ...]:
    """Return the names of the baseline's conditions, as they are spelled in the events."""
    known = list(dict.fromkeys([REST, *conditions_of(events)]))
    if given is None:
        return tuple(name for name in known if name.casefold() in (REST, "baseline"))
    names = tuple(map(clean_name, given))
    for name in names:
        if name not in known:
            raise UserError(
                f"feedback.baseline names {name!r}, which is no condition. {suggest(name, known)}"
            )
    return names


@dataclass(frozen=True)
class Position:
    """Where a volume stands in the design."""

    condition: str
    baseline: bool
    block: int
    """The index of the first volume of its block."""
    settled: bool
    """Whether the response to the block before has had time to pass."""
    last: bool
    """Whether the block ends with it."""


class Blocks:
    """A block is a stretch of volumes with one condition in force at their middle."""

    def __init__(
        self,
        events: Sequence[Event],
        baseline: Collection[str],
        tr_s: float,
        settle_s: float,
        span: tuple[int, int | None],
    ) -> None:
        """`span` is the index of the first analysed volume, and the run's length if it is known."""
        self._events, self._baseline, self._tr_s = events, baseline, tr_s
        self._settling = settling_volumes(settle_s, tr_s)
        self._opening = span[0] + math.ceil(OPENING_S / tr_s)
        self._length = span[1]
        self._index = self._block = 0

    def position(self, index: int) -> Position:
        """Indices must not fall from one call to the next."""
        for each in range(self._index + 1, index + 1):
            if self._kind(each) != self._kind(each - 1):
                self._block = each
        self._index, kind = index, self._kind(index)
        follows_nothing = self._block == 0 and kind[1]
        settled = follows_nothing or index >= self._block + self._settling
        last = index + 1 == self._length or self._kind(index + 1) != kind
        return Position(*kind, self._block, settled, last)

    def _kind(self, index: int) -> tuple[str, bool]:
        condition = condition_of_volume(self._events, index, self._tr_s)
        return condition, condition in self._baseline if self._events else index < self._opening


def settling_volumes(settle_s: float, tr_s: float) -> int:
    """Return how many volumes have their middle within `settle_s` of the start of the first.

    >>> settling_volumes(6, 1.97), settling_volumes(6, 2), settling_volumes(0, 2)
    (3, 3, 0)
    """
    return math.ceil(settle_s / tr_s - 0.5)

"""Which condition and which block each volume of a run belongs to."""

import math
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass

from rtfmri.core.errors import UserError, suggest
from rtfmri.core.timeline import REST, Event, Timeline, conditions_of
from rtfmri.inputs.study.condition_names import clean_name

OPENING_S = 20.0
"""In a run with no events, the baseline is so many seconds from the first analysed volume."""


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
class BlockPosition:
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
    """Follows a run through its blocks: stretches of volumes with one condition at their middle.

    Parameters
    ----------
    timeline : Timeline
        The run's events.
    baseline : collection of str
        The conditions of the baseline.
    settle_s : float
        How long the response to a block takes to pass, after the next has begun.
    """

    def __init__(self, timeline: Timeline, baseline: Collection[str], settle_s: float) -> None:
        self._timeline = timeline
        self._baseline = baseline
        self._settling_volumes = settling_volumes(settle_s, timeline.assumed_tr_s)
        self._opening_end = timeline.skip + math.ceil(OPENING_S / timeline.assumed_tr_s)
        self._index = 0
        self._block = 0

    def position(self, index: int) -> BlockPosition:
        """Return where a volume stands. Indices must not fall from one call to the next."""
        for each in range(self._index + 1, index + 1):
            if self._kind(each) != self._kind(each - 1):
                self._block = each
        self._index = index
        condition, is_baseline = self._kind(index)
        follows_nothing = self._block == 0 and is_baseline
        settled = follows_nothing or index >= self._block + self._settling_volumes
        ends_run = index + 1 == self._timeline.length
        last = ends_run or self._kind(index + 1) != (condition, is_baseline)
        return BlockPosition(condition, is_baseline, self._block, settled, last)

    def _kind(self, index: int) -> tuple[str, bool]:
        """Return a volume's condition, and whether it is of the baseline."""
        # Blocks need a length even if the TR is unknown, so `condition_of` will not do.
        middle_s = (index + 0.5) * self._timeline.assumed_tr_s
        condition = self._timeline.condition_at(middle_s)
        if not self._timeline.events:
            return condition, index < self._opening_end
        return condition, condition in self._baseline


def settling_volumes(settle_s: float, tr_s: float) -> int:
    """Return how many volumes have their middle within `settle_s` of the start of the first.

    >>> settling_volumes(6, 1.97), settling_volumes(6, 2), settling_volumes(0, 2)
    (3, 3, 0)
    """
    return math.ceil(settle_s / tr_s - 0.5)

"""Block designs in which every class follows every other (Eklund 2012, section 9.7)."""

import math
import random
from collections.abc import Sequence

from rtfmri.core.errors import UserError
from rtfmri.core.limits import LONGEST_CONDITION_NAME, MAX_CONDITIONS, MAX_EVENTS
from rtfmri.core.timeline import REST, Event
from rtfmri.inputs.study.condition_names import check_spelling, clean_name

_LEAST_BLOCKS = 4
"""Of each class by default, which is what cross-validation needs to tell a result from chance."""
_CLOSING_REST_S = 10.0


def make_paradigm(
    conditions: Sequence[str], block_s: float = 20.0, rounds: int | None = None, seed: int = 0
) -> tuple[Event, ...]:
    """Return the events of a calibration run, which begins and ends with rest.

    Args:
        conditions: The tasks. Rest is always added.
        block_s: The length of a block.
        rounds: How often each transition occurs. By default, enough for four blocks of a class.
        seed: Chooses the order.

    >>> [(event.onset_s, event.condition) for event in make_paradigm(["tap"], rounds=2)]
    [(20.0, 'tap'), (60.0, 'tap')]
    """
    names = _checked(conditions)
    shuffler = random.Random(seed)
    rounds = rounds or math.ceil(_LEAST_BLOCKS / len(names))
    if (blocks := rounds * len(names) ** 2) > MAX_EVENTS:
        raise UserError(f"That makes {blocks:,} blocks, and the limit is {MAX_EVENTS:,} events.")
    order: list[str] = []
    for _ in range(rounds):
        order += _circuit([REST, *names], shuffler)
    return tuple(Event(n * block_s, block_s, name) for n, name in enumerate(order) if name != REST)


def length_s(events: Sequence[Event]) -> float:
    """Return how long to scan, so that the last return to rest is seen too."""
    return max(event.onset_s + event.duration_s for event in events) + _CLOSING_REST_S


def _checked(conditions: Sequence[str]) -> list[str]:
    """Return the cleaned names of the conditions other than rest, or refuse them."""
    names = [name for name in map(clean_name, conditions) if name.casefold() != REST]
    if not names:
        raise UserError(f"Name at least one condition besides {REST!r}, which is always included.")
    if len(names) > MAX_CONDITIONS:
        raise UserError(f"There are {len(names):,} conditions, and the limit is {MAX_CONDITIONS}.")
    for name in names:
        if len(name) > LONGEST_CONDITION_NAME:
            raise UserError(f"A condition's name is over {LONGEST_CONDITION_NAME} characters long.")
        if name.casefold() in ("", "n/a"):
            raise UserError(f"A condition cannot be named {name!r}: events files leave that out.")
        if names.count(name) > 1:
            raise UserError(f"The condition {name!r} is named twice.")
    try:
        check_spelling(names)
    except ValueError as error:
        raise UserError(f"Cannot make the paradigm: {error}.") from error
    return names


def _circuit(classes: list[str], shuffler: random.Random) -> list[str]:
    """Walk each edge of the complete directed graph once, from the first class (Hierholzer)."""
    exits = {name: [other for other in classes if other != name] for name in classes}
    for others in exits.values():
        shuffler.shuffle(others)
    path, circuit = [classes[0]], []
    while path:
        if exits[path[-1]]:
            path.append(exits[path[-1]].pop())
        else:
            circuit.append(path.pop())
    circuit.reverse()
    return circuit[:-1]  # The return to the first class begins the next round.

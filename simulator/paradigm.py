"""What the virtual subject can do, and what it does by default."""

from collections.abc import Sequence
from dataclasses import dataclass

from rtfmri.core.timeline import Event


@dataclass(frozen=True)
class Area:
    """A motor area: a Gaussian blob in MNI space, with its sustained response at the centre."""

    centre_mm: tuple[float, float, float]
    percent: float
    sigma_mm: float = 7.0


# Each limb is moved by the opposite hemisphere.
AREAS = {
    "left_hand": Area((38, -22, 56), 3.0),
    "right_hand": Area((-38, -22, 56), 2.8),
    "left_foot": Area((10, -30, 66), 2.2),
    "right_foot": Area((-10, -30, 66), 2.0),
}

_BLOCK_S, _REST_S = 14.0, 10.0
_ORDER = (0, 1, 2, 3, 1, 0, 3, 2)

MOTOR_EVENTS = tuple(
    Event(_REST_S + n * (_BLOCK_S + _REST_S), _BLOCK_S, list(AREAS)[limb])
    for n, limb in enumerate(_ORDER)
)
"""The default task: two blocks for each limb, with rest between."""


def duration_s(events: Sequence[Event]) -> float:
    """Return the length of a run that lets the last response fade."""
    return max(event.onset_s + event.duration_s for event in events) + 8

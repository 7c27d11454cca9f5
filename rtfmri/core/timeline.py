"""What has happened in a run, and when: its events and its volumes."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from rtfmri.core.image import Floats
from rtfmri.core.messages import Message

REST = "rest"
"""The condition of all time with no event."""
ASSUMED_TR_S = 2.0
"""For what needs only a rough TR, in a run whose own is not known."""
_FEW_EVENTS = 64


@dataclass(frozen=True)
class Event:
    """A row of a BIDS events file. Onsets count from the start of the first stored volume."""

    onset_s: float
    duration_s: float
    condition: str
    modulation: float = 1.0


def events_in(fields: Mapping[str, Any]) -> tuple[Event, ...]:
    """Return the events of a ``run_start`` message, or of a recording's settings."""
    return tuple(Event(**each) for each in fields["events"])


def conditions_of(events: Iterable[Event]) -> tuple[str, ...]:
    """Return the conditions' names, sorted, so that the order of rows does not matter."""
    return tuple(sorted({event.condition for event in events}))


def condition_at(events: Iterable[Event], time_s: float) -> str:
    """Return the condition in force. Of events that overlap, the one that began last counts."""
    current = [event for event in events if 0 <= time_s - event.onset_s < event.duration_s]
    if not current:
        return REST
    return max(current, key=lambda event: event.onset_s).condition


@dataclass(frozen=True, eq=False)
class VolumeEntry:
    """What was measured in one volume, for the models that regress it out."""

    index: int
    motion: Floats
    """(6,) three translations in millimetres and three rotations in radians."""
    global_signal: float


class Timeline:
    """The events and volumes of one run. Entries are only ever added.

    The design, the blocks and the confounds all read it afresh for each volume, so what they give
    depends on what had been added by then, and on nothing later.

    Parameters
    ----------
    tr_s : float or None
        The repetition time, if it is known.
    events : iterable of Event
        Those that are known before the run, as from an events file. They settle its `conditions`.
    skip : int
        The index of the first volume that is analysed.
    length : int or None
        The number of volumes, if it is known.

    Examples
    --------
    >>> timeline = Timeline(2.0, [Event(4, 6, "tap")])
    >>> [timeline.condition_of(index) for index in range(6)]
    ['rest', 'rest', 'tap', 'tap', 'tap', 'rest']
    """

    def __init__(
        self,
        tr_s: float | None,
        events: Iterable[Event] = (),
        *,
        skip: int = 0,
        length: int | None = None,
    ) -> None:
        self.tr_s = tr_s
        self.skip = skip
        self.length = length
        self._events: list[Event] = []
        self._times_s = np.empty((2, 0))
        self._volumes: dict[int, VolumeEntry] = {}
        for event in events:
            self.add_event(event)
        self.conditions = conditions_of(self._events)

    @classmethod
    def from_run_start(cls, start: Message) -> Self:
        """Return the timeline as it was when a ``run_start`` message was sent."""
        return cls(start["tr"], events_in(start), skip=start["skip"], length=start["volumes"])

    @property
    def events(self) -> Sequence[Event]:
        """The events so far, in the order in which they became known."""
        return self._events

    @property
    def assumed_tr_s(self) -> float:
        """The TR, or a usual one if it is not known. That will do only in a run with no events."""
        return self.tr_s or ASSUMED_TR_S

    def add_event(self, event: Event) -> None:
        self._events.append(event)

    def add_volume(self, volume: VolumeEntry) -> None:
        self._volumes[volume.index] = volume

    def volume(self, index: int) -> VolumeEntry:
        """Return what was measured in a volume. Raise `KeyError` if it has not been added."""
        return self._volumes[index]

    def condition_of(self, index: int, lag_s: float = 0.0) -> str:
        """Return the condition in force at a volume's middle, or `lag_s` before it."""
        return self.condition_at((index + 0.5) * (self.tr_s or 0) - lag_s)

    def condition_at(self, time_s: float) -> str:
        """Return what the function `condition_at` would, but quickly among thousands of events."""
        events = self._events
        if len(events) > _FEW_EVENTS:
            if self._times_s.shape[1] != len(events):
                self._times_s = np.array([(each.onset_s, each.duration_s) for each in events]).T
            since_s, durations_s = time_s - self._times_s[0], self._times_s[1]
            current = np.flatnonzero((since_s >= 0) & (since_s < durations_s))
            if not len(current):
                return REST
            return events[current[self._times_s[0, current].argmax()]].condition
        return condition_at(events, time_s)

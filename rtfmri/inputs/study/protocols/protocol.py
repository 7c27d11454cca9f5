"""A run's events as a file gives them, which may be in volumes or count from the skipped ones."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any, Self

from rtfmri.core.limits import MAX_VOLUMES
from rtfmri.core.results import Alert
from rtfmri.core.timeline import Event, events_in

_LENIENT_TR_S = 4.0
"""Stands in for a TR that only the scan will tell. No sound block is too short at it."""


@dataclass(frozen=True)
class RunProtocol:
    """The events of a run, which `events_at` turns into seconds from its first stored volume.

    Examples
    --------
    >>> RunProtocol((Event(10, 5, "tap"),), in_volumes=True, first_volume=2).events_at(1.5)
    (Event(onset_s=18.0, duration_s=7.5, condition='tap', modulation=1.0),)
    """

    events: tuple[Event, ...] = ()
    in_volumes: bool = False
    """Whether their times are in volumes, from 0, and not in seconds."""
    after_skip: bool = False
    """Whether they count from the end of the skipped volumes."""
    first_volume: int = 0
    """The index of the volume at whose start their time is 0. `skipping` sets it."""
    baseline: str | None = None
    """The condition that the file's format takes for the baseline."""
    alerts: tuple[Alert, ...] = ()
    """How the file was read, and what is in doubt."""

    @property
    def needs_tr(self) -> bool:
        return self.in_volumes or self.first_volume > 0

    def skipping(self, skip: int) -> Self:
        """Return the protocol of a run in which so many volumes are skipped."""
        return replace(self, first_volume=skip if self.after_skip else 0)

    def events_at(self, tr_s: float | None) -> tuple[Event, ...]:
        """Return the events in seconds. With no TR, they serve only for checks before a scan."""
        if not self.needs_tr:
            return self.events
        tr_s = tr_s or _LENIENT_TR_S
        unit_s = tr_s if self.in_volumes else 1.0
        return tuple(
            replace(
                event,
                onset_s=round(event.onset_s * unit_s + self.first_volume * tr_s, 9),
                duration_s=round(event.duration_s * unit_s, 9),
            )
            for event in self.events
        )

    def to_fields(self) -> dict[str, Any]:
        """Return what a recording must keep, to be replayed with another TR."""
        return {
            "events": [asdict(event) for event in self.events],
            "in_volumes": self.in_volumes,
            "first_volume": self.first_volume,
        }

    @classmethod
    def from_fields(cls, fields: Mapping[str, Any]) -> Self:
        """Undo `to_fields`. Only the events need be there."""
        return cls(
            events_in(fields),
            in_volumes=bool(fields.get("in_volumes")),
            first_volume=int(fields.get("first_volume", 0)),
        )


def doubt(text: str) -> Alert:
    """Return a warning that a file may not mean what it was read as."""
    return Alert("warning", "events_doubtful", text)


def volumes_event(first: float, last: float, condition: str, weight: float = 1.0) -> Event:
    """Return the event of a range of volumes that counts from 1 and includes both ends."""
    if first < 1:
        raise ValueError(f"{condition!r} begins at volume {first:g}, but volumes count from 1")
    if last > MAX_VOLUMES:
        raise ValueError(
            f"{condition!r} ends at volume {last:g}, and no run has more than {MAX_VOLUMES:,}. "
            "Its times may be in milliseconds"
        )
    if last < first:
        raise ValueError(f"{condition!r} ends at volume {last:g}, before it begins at {first:g}")
    return Event(first - 1.0, last - first + 1.0, condition, weight)

"""Where an app's messages come from: the server, or the arrow keys."""

from typing import Any, NamedTuple, Protocol

from rtfmri.core.messages import Message
from rtfmri.inputs.study.events import Event


class Arrival(NamedTuple):
    message: Message
    age_s: float = 0.0
    """How long ago the server sent it or, for a result, first saw its volume."""


class Feed(Protocol):
    """No call ever waits."""

    @property
    def trouble(self) -> str | None:
        """Why no messages can come, in words for the screen."""

    def poll(self, now_s: float) -> list[Arrival]:
        """Return what has come since the last call."""

    def send(self, name: str, data: dict[str, Any]) -> None:
        """Have an event of the app recorded."""


def events_in(start: Message) -> tuple[Event, ...]:
    """Return the events of a ``run_start``, passing over any field that a later server adds."""
    return tuple(Event(e["onset_s"], e["duration_s"], e["condition"]) for e in start["events"])

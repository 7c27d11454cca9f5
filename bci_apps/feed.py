"""What a source of messages must offer to run an app, and how a run's events are read from it."""

from typing import Any, NamedTuple, Protocol

from rtfmri.core.messages import Message
from rtfmri.core.timeline import Event


class Arrival(NamedTuple):
    """A message with its age, by which the runner tells whether it is still fresh."""

    message: Message
    age_s: float = 0.0
    """How long ago the server sent it or, for a result, first saw its volume."""


class Feed(Protocol):
    """The source of an app's messages, and the sink of its events.

    `bci_apps.link.Link` is a server, and `bci_apps.practice.Practice` the arrow keys. The drawing
    loop makes these calls, so none of them ever waits.
    """

    @property
    def trouble(self) -> str | None:
        """Why no messages can come, in words for the screen."""

    def poll(self, now_s: float) -> list[Arrival]:
        """Return what has come since the last call."""

    def send(self, name: str, data: dict[str, Any]) -> None:
        """Have an event of the app recorded."""


def events_in(run_start: Message) -> tuple[Event, ...]:
    """Return the events of a ``run_start``, passing over any field that a later server adds."""
    return tuple(
        Event(event["onset_s"], event["duration_s"], event["condition"])
        for event in run_start["events"]
    )

"""The class that every app extends."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pygame

    from rtfmri.core.messages import Message


@dataclass(frozen=True)
class Result:
    """The classifier's answer for volume `index`: what the person was doing `lag_s` before it."""

    index: int
    label: str
    probabilities: Mapping[str, float]
    lag_s: float
    tr_s: float


@dataclass(frozen=True)
class Feedback:
    """A signal as of volume `index`. The fields are those of the message ``feedback``."""

    index: int
    value: float
    level: float
    condition: str
    held: bool
    reason: str | None


class App:
    """A front end. Override `draw`, and whatever else you need.

    All methods are called from one thread, and should return within a frame. Keyword arguments of
    the constructor become the app's ``--set`` options.
    """

    controls: Mapping[str, str] = MappingProxyType({})
    """The classes that the app needs, by the arrow key that stands for each in practice:
    ``left``, ``right``, ``up`` or ``down``."""

    result: Result | None = None
    """The newest result, or None while there is no fresh one."""

    signals: Sequence[str] | None = None
    """The feedback signals that the app needs. An empty list asks for any."""

    feedback: Mapping[str, Feedback] = MappingProxyType({})
    """The newest feedback by name. It is empty while there is none that is fresh."""

    time_s: float = 0.0
    """Seconds since the run's first volume began, on the clock that onsets count by."""

    def start(self) -> None:
        """Called when a run begins. Reset the app here."""

    def on_message(self, message: "Message") -> None:
        """Called with each message from the server but classifications, also between runs."""

    def update(self, dt_s: float) -> None:
        """Called for each frame of a run, with the time since the last."""

    def draw(self, screen: "pygame.Surface") -> None:
        """Called for each frame, also between runs, with a cleared surface."""
        raise NotImplementedError(f"{type(self).__name__} has no method draw(screen).")

    def shown(self) -> Any:
        """Return what is on the screen, as anything JSON can hold, to record with each result."""
        return None

    def report(self, name: str, /, **data: Any) -> None:
        """Have the server record an event, with `time_s` added. This never waits."""
        # Kept in __dict__, so that an app need not call this class's constructor.
        vars(self).setdefault("_reports", []).append(
            (name, {"time_s": round(self.time_s, 3), **data})
        )


def take_reports(app: App) -> list[tuple[str, dict[str, Any]]]:
    """Return the events that an app has reported since the last call."""
    return vars(app).pop("_reports", [])

"""The class that every app extends, and the results and feedback that it is given."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pygame

    from rtfmri.core.messages import Message


@dataclass(frozen=True)
class Result:
    """The classifier's answer for one volume, as an app finds it in `App.result`.

    Attributes
    ----------
    index : int
        The volume's place in the run, from 0.
    label : str
        The most probable class.
    probabilities : mapping of str to float
        The probability of each of the model's classes. They sum to 1.
    lag_s : float
        The model's BOLD lag: the answer is what the person was doing so many seconds before the
        volume.
    tr_s : float
        The repetition time, which is about the number of seconds until the next result.
    """

    index: int
    label: str
    probabilities: Mapping[str, float]
    lag_s: float
    tr_s: float


@dataclass(frozen=True)
class Feedback:
    """One feedback signal as of one volume, as an app finds it in `App.feedback`.

    The fields are those of the message ``feedback``.

    Attributes
    ----------
    index : int
        The volume's place in the run, from 0.
    value : float
        The signal in its own unit, such as percent signal change.
    level : float
        The value scaled to lie from 0 to 1, for display.
    condition : str
        The volume's condition, by the run's events.
    held : bool
        Whether this volume gave no new value. `value` and `level` then repeat the last ones; before
        the first, `value` is 0.
    reason : str or None
        Why it is held: ``warm_up``, ``between_blocks``, ``motion``, ``unusable`` or ``no_value``.
    """

    index: int
    value: float
    level: float
    condition: str
    held: bool
    reason: str | None


class App:
    """The base of every app: a display for the person in the scanner, driven by their brain.

    Override `draw`, and whatever else you need. Set `controls` or `signals` to say what the app
    needs from the server, and read `result` or `feedback`, which are kept up to date for you. The
    window, the connection, the scanner's trigger and the recording are taken care of.

    All methods are called from one thread, and should return within a frame (1/60 s). Keyword
    arguments of the constructor become the app's ``--set`` options, converted by their annotations.
    The constructor need not call this class's.

    Attributes
    ----------
    controls : mapping of str to str
        Set it to the classes that the app needs, by the arrow key that stands for each in practice:
        ``left``, ``right``, ``up`` or ``down``. A run that lacks one gives no results.
    signals : sequence of str, or None
        Set it to the names of the feedback signals that the app needs. An empty list asks for any,
        and None for none.
    result : Result or None
        The newest classification, or None while there is no fresh one, or the server holds it.
    keep_still : bool
        Whether `result` is None because the head has moved. A banner then says so to the person.
    feedback : mapping of str to Feedback
        The newest feedback by the signal's name. It is empty while there is none that is fresh.
    time_s : float
        Seconds since the run's first volume began, on the clock that onsets count by.

    Examples
    --------
    A bar that grows with the signal ``motor``:

    >>> class Bar(App):
    ...     signals = ["motor"]
    ...
    ...     def shown(self):
    ...         newest = self.feedback.get("motor")
    ...         return newest.level if newest else 0.0
    ...
    ...     def draw(self, screen):
    ...         screen.fill("orange", (0, 0, self.shown() * screen.width, 40))
    >>> app = Bar()
    >>> app.feedback = {"motor": Feedback(12, 1.5, 0.75, "task", held=False, reason=None)}
    >>> app.shown()
    0.75
    """

    controls: Mapping[str, str] = MappingProxyType({})
    signals: Sequence[str] | None = None
    result: Result | None = None
    keep_still: bool = False
    feedback: Mapping[str, Feedback] = MappingProxyType({})
    time_s: float = 0.0

    def start(self) -> None:
        """Reset the app. Called when a run begins, before its first `update`."""

    def on_message(self, message: "Message") -> None:
        """Take a message from the server. Called with all but classifications, also between runs.

        Parameters
        ----------
        message : dict
            As docs/messages.md describes it. Unlike `result` and `feedback`, it may be old.
        """

    def update(self, dt_s: float) -> None:
        """Move the app on. Called for each frame of a run, before `draw`.

        Parameters
        ----------
        dt_s : float
            Seconds since the last frame, but at most 0.25, so that a stall causes no leap.
        """

    def draw(self, screen: "pygame.Surface") -> None:
        """Draw the app. Called for each frame, also before and between runs.

        Parameters
        ----------
        screen : pygame.Surface
            A cleared surface of any size. It is mirrored afterwards, if the user asked for that.
        """
        raise NotImplementedError(f"{type(self).__name__} has no method draw(screen).")

    def shown(self) -> Any:
        """Describe what is on the screen. Called after each result that the app acts on.

        Returns
        -------
        object
            Anything that JSON can hold. It is recorded as the ``scene`` of the event ``shown``.
        """
        return None

    def report(self, name: str, /, **data: Any) -> None:
        """Have the server publish and record an ``app_event``. This never waits.

        Parameters
        ----------
        name : str
            What happened, as in ``self.report("hit", score=3)``.
        **data
            Anything that JSON can hold. `time_s` is added. An event that cannot be sent is logged.
        """
        # Kept in __dict__, so that an app need not call this class's constructor.
        reports = vars(self).setdefault("_reports", [])
        reports.append((name, {"time_s": round(self.time_s, 3), **data}))


def take_reports(app: App) -> list[tuple[str, dict[str, Any]]]:
    """Return the events that an app has reported since the last call."""
    return vars(app).pop("_reports", [])

"""Time in a run: the clock, stopping, keeping the scanner's pace, and when a volume was due."""

import math
import queue
import signal
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

from rtfmri.core.errors import UserError

_T = TypeVar("_T")

DAY_S = 86400

_STOP_POLL_S = 0.05
_TR_TOLERANCE = 1.02
"""Volumes may be this many TRs apart without falling behind."""
_STEADY_SHARE = 0.8
"""Volumes that are at least this many TRs apart are not part of a burst."""
_STEADY_VOLUMES = 3
"""After so many late volumes in a row at a steady pace, the pace counts from them."""


class Clock:
    """The time that the server goes by, and its ways of waiting.

    This one is the computer's. A subclass can simulate time, so that a timeout of a minute is
    tested in a moment.
    """

    def now(self) -> float:
        """Return the time in seconds from an arbitrary start. Any thread may call this."""
        return time.monotonic()

    def sleep(self, seconds: float) -> None:
        time.sleep(seconds)

    def wait_for_item(self, items: queue.Queue[_T], timeout_s: float) -> _T:
        """Return a queue's next item as soon as there is one, or raise `queue.Empty`."""
        return items.get(timeout=timeout_s)


SYSTEM_CLOCK = Clock()


class Stop:
    """A request to stop. It has no lock, unlike an `Event`, so a signal handler may set it."""

    def __init__(self) -> None:
        self._requested = False
        self.hung_up = False
        """Whether the terminal has gone."""

    def set(self) -> None:
        self._requested = True

    def is_set(self) -> bool:
        return self._requested

    def wait(self, seconds: float) -> None:
        """Sleep, but not for long after the request."""
        end = time.monotonic() + seconds
        while not self._requested and (left_s := end - time.monotonic()) > 0:
            time.sleep(min(left_s, _STOP_POLL_S))


@contextmanager
def stop_on_signals(*, outlast_terminal: bool = False) -> Iterator[Stop]:
    """Yield a stop that Ctrl-C or SIGTERM sets. A second signal ends the process at once.

    A terminal that closes sets it too or, with `outlast_terminal`, only sets its `hung_up`.
    """
    stop = Stop()
    numbers = (signal.SIGINT, signal.SIGTERM)

    def handle(number: int, frame: object) -> None:
        for each in numbers:
            signal.signal(each, signal.SIG_DFL)
        stop.set()

    def hang_up(number: int, frame: object) -> None:
        stop.hung_up = True
        if not outlast_terminal:
            stop.set()

    previous = {number: signal.signal(number, handle) for number in numbers}
    # Windows has no such signal, and under nohup it is meant to be ignored.
    if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:
        previous[signal.SIGHUP] = signal.signal(signal.SIGHUP, hang_up)
    try:
        yield stop
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)


def check_speed(speed: float) -> None:
    """Raise `UserError` unless `speed`, a multiple of the scanner's pace, is above 0."""
    if not speed > 0:
        raise UserError(f"--speed must be above 0, not {speed:g}.")


class Pacer:
    """Holds a replay or a simulation to the scanner's pace.

    It waits for absolute deadlines, so that delays never add up.

    Parameters
    ----------
    speed
        How many times faster than the scanner to go.
    sleep
        Waits for a number of seconds.
    now
        Returns the time in seconds.
    """

    def __init__(
        self,
        speed: float,
        sleep: Callable[[float], object] = time.sleep,
        now: Callable[[], float] = time.monotonic,
    ) -> None:
        check_speed(speed)
        self._speed = speed
        self._sleep = sleep
        self._now = now
        self._due_s: float | None = None

    def wait(self, interval_s: float) -> None:
        """Return `interval_s` of scanner time after the last deadline; at once the first time."""
        now_s = self._now()
        if self._due_s is None:
            self._due_s = now_s
        else:
            self._due_s += interval_s / self._speed
        self._sleep(max(self._due_s - now_s, 0))


class TrClock:
    """Estimates when each volume of one run was due, so that stale results can be marked.

    After a stalled export the server gets a burst of old files, and reports each as new. Only
    their place in the scanner's steady pace of one volume per TR gives them away.

    Parameters
    ----------
    tr_s
        The run's repetition time in seconds.
    """

    def __init__(self, tr_s: float) -> None:
        self.tr_s = tr_s
        self._index = -1
        self._due_s = math.inf
        self._seen_s = math.inf
        self._steady_volumes = 0

    def due_s(self, index: int, seen_s: float) -> float:
        """Return when a volume that was first seen at `seen_s` would have come, if on time."""
        if index > self._index:
            step_s = (index - self._index) * self.tr_s
            due_s = min(self._due_s + _TR_TOLERANCE * step_s, seen_s)
            steady = due_s < seen_s and seen_s - self._seen_s >= _STEADY_SHARE * step_s
            self._steady_volumes = self._steady_volumes + 1 if steady else 0
            # Late but no longer in a burst: the scanner paused, or a replay is slowed down.
            self._due_s = seen_s if self._steady_volumes >= _STEADY_VOLUMES else due_s
            self._index = index
            self._seen_s = seen_s
        return self._due_s

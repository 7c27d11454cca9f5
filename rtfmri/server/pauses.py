"""Keeping timeouts honest when the server has been held up, by a signal, sleep, swapping or work.

The scanner goes on meanwhile. So a volume is overdue only if it was not there when the folder was
looked at after the pause.
"""

import math

DISCOVERY_S = 0.2
"""How long the watcher is given to find a finished file, and to see it settle."""
_DISCOVERY_LOOKS = 3
"""How many looks that takes, however slow they are."""
_PAUSE_S = 1.0
"""A longer time from one look at the folder to the next is a pause."""


class PauseGuard:
    """Tells up to what time the export folder is known to have held nothing new.

    Call `note_look` after each look at the folder. The time between two calls covers the whole of
    the server's loop, so it does not matter where a pause falls.

    Attributes
    ----------
    last_pause_s, last_pause_ended_s : float
        The length of the latest pause, and the time of the look that ended it.
    """

    def __init__(self) -> None:
        self.last_pause_s = 0.0
        self.last_pause_ended_s = -math.inf
        self._last_look_s: float | None = None
        self._resumed_s: float | None = None
        """When the pause ended that is being caught up on."""
        self._paused_again = False
        self._empty_looks = 0

    @property
    def catching_up(self) -> bool:
        """Whether files that were written during a pause may still turn up."""
        return self._resumed_s is not None

    def note_look(self, now: float, found_files: bool) -> float:
        """Take note of a look. Return the length of the pause that it ends, or else 0."""
        gap_s = 0.0 if self._last_look_s is None else now - self._last_look_s
        self._last_look_s = now
        self._empty_looks = 0 if found_files else self._empty_looks + 1
        if gap_s <= _PAUSE_S:
            return 0.0
        self.last_pause_s, self.last_pause_ended_s = gap_s, now
        if self._resumed_s is not None:
            self._paused_again = True
            return 0.0
        self._begin_catching_up(now)
        return gap_s

    def take_timeout_time(self) -> float | None:
        """Return the time to check timeouts against, or None if an overdue file may be waiting."""
        now, resumed_s = self._last_look_s, self._resumed_s
        if now is None or not self._empty_looks:
            return None
        if resumed_s is None:
            return now
        if now - resumed_s < DISCOVERY_S or self._empty_looks < _DISCOVERY_LOOKS:
            return None
        if self._paused_again:  # On a share so slow that every look is a pause, runs still end.
            self._begin_catching_up(now)
            return resumed_s
        self._resumed_s = None
        return now

    def _begin_catching_up(self, now: float) -> None:
        self._resumed_s = now
        self._paused_again = False
        self._empty_looks = 0

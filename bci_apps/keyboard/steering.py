"""Turning late, uncertain results into a cursor that stops where it was meant to.

A person stops when they see the marker reach their key, but the blood says so only seconds later,
and until then the marker runs on. So there are two markers. The ring runs ahead. The cursor follows
it by just that delay, and so comes to rest where the ring was when the person stopped.
"""

from collections.abc import Mapping

from bci_apps.keyboard.layout import COLUMNS, HOME, ROWS, STEPS, Cell

Position = tuple[float, float]
"""A column and a row, which may lie between keys."""

_MIN_PROBABILITY = 0.2
"""A lower probability moves nothing."""
_PATIENCE_TRS = 1.5
"""A move ends when its probability has been under a half for so long. One wrong volume is less."""
_SHORTEST_MOVE_S = 2.0
"""Anything shorter is noise, and does not make the next rest a choice."""


class Steering:
    """Moves the ring and the cursor by the classes' probabilities, and says when a key is chosen.

    Parameters
    ----------
    key_s
        Seconds to cross one key.
    dwell_s
        A rest of so many seconds after a move chooses a key, once.
    top_row
        The highest row that can be reached.
    """

    def __init__(self, key_s: float, dwell_s: float, top_row: int) -> None:
        self._key_s = key_s
        self._dwell_s = dwell_s
        self._top_row = top_row
        self._cell = HOME
        self._travel_s = dict.fromkeys(STEPS, 0.0)
        """By direction, the length of the move in progress, weighted by its probability."""
        self._unlikely_s = dict.fromkeys(STEPS, 0.0)
        self._sure_after_s = dict.fromkeys(STEPS, 0.0)
        """By direction, the length that an interrupted move must reach to choose a key."""
        self._delay_s = 0.0
        self._armed = False
        """Whether a move has ended since the last choice."""
        self._rested_s = 0.0

    @property
    def ring(self) -> Position:
        return self._position(self._travel_s, 0)

    @property
    def cursor(self) -> Cell:
        return _nearest(self._position(self._travel_s, self._delay_s))

    @property
    def dwell(self) -> float:
        """How near the key under the cursor is to being chosen, from 0 to 1."""
        return self._rested_s / self._dwell_s

    def step(
        self, probabilities: Mapping[str, float], dt_s: float, delay_s: float, tr_s: float
    ) -> bool:
        """Take each direction's probability for `dt_s`. Tell whether the cursor's key is chosen.

        `delay_s` is the time from what the person does to its result.
        """
        self._delay_s = delay_s
        for direction, probability in probabilities.items():
            if probability >= _MIN_PROBABILITY:
                self._travel_s[direction] += probability * dt_s
            if probability >= 0.5:
                self._unlikely_s[direction] = 0.0
            else:
                self._unlikely_s[direction] += dt_s
            if self._unlikely_s[direction] >= _PATIENCE_TRS * tr_s:
                self._end_move(direction, tr_s)
        if not self._armed and not any(self._is_move(each, tr_s) for each in STEPS):
            return False
        moving = sum(probabilities.values())
        # Rest fills the dwell time, and a likely move drains it.
        rest_rate = 1 - 3 * moving if moving >= 0.5 else 1 - moving
        self._rested_s = max(self._rested_s + rest_rate * dt_s, 0)
        if self._rested_s < self._dwell_s:
            return False
        for direction in STEPS:
            self._end_move(direction, tr_s)
        self._armed = False
        self._rested_s = 0.0
        return True

    def interrupt(self) -> None:
        """Note that results are being lost, as while the head moves. The dwell time starts again.

        If the person has just stopped, the ring's running on is lost, and the cursor falls short.
        So a move in progress chooses no key unless it goes on for the whole delay afterwards.
        """
        self._rested_s = 0.0
        for direction, travel_s in self._travel_s.items():
            if travel_s > 0:
                self._sure_after_s[direction] = travel_s + self._delay_s
                self._armed = False

    def _is_move(self, direction: str, tr_s: float) -> bool:
        travel_s = self._travel_s[direction]
        if travel_s < self._sure_after_s[direction]:
            return False
        is_long = travel_s >= max(_SHORTEST_MOVE_S, 1.1 * tr_s)
        reaches_next_key = travel_s - self._delay_s >= self._key_s / 2
        return is_long or reaches_next_key

    def _end_move(self, direction: str, tr_s: float) -> None:
        if self._is_move(direction, tr_s):
            self._armed = True
        self._cell = _nearest(self._position({direction: self._travel_s[direction]}, self._delay_s))
        self._travel_s[direction] = self._sure_after_s[direction] = 0.0

    def _position(self, travel_s: Mapping[str, float], behind_s: float) -> Position:
        x, y = map(float, self._cell)
        for direction, time_s in travel_s.items():
            distance = max(time_s - behind_s, 0) / self._key_s
            x += STEPS[direction][0] * distance
            y += STEPS[direction][1] * distance
        return min(max(x, 0), COLUMNS - 1), min(max(y, self._top_row), ROWS - 1)


def _nearest(position: Position) -> Cell:
    return round(position[0]), round(position[1])

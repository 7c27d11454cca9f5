"""Practice outside the scanner: the arrow keys stand in for the brain, with its delay."""

import math
import time
from collections import defaultdict, deque
from collections.abc import Callable, Collection, Mapping, Sequence
from itertools import count
from typing import Any

from bci_apps.feed import Arrival
from rtfmri.core.messages import VERSION, Message
from rtfmri.core.timeline import REST

MOTION_KEY = "m"
"""It stands for a head that moves."""
_TR_S = 1.0
_EXPORT_S = 0.5
"""A typical time from the end of a volume to its result."""
_BLUR_SD_S = 1.5
"""Of the Gaussian that stands in for the haemodynamic response."""
_SOFTMAX_GAIN = 8.0
_RUN_START: Message = {
    "type": "run_start",
    "tr": _TR_S,
    "skip": 0,
    "baseline_conditions": [REST],
    "conditions": [],
    "events": [],
    "contrasts": [],
    "rois": [],
    "shape": None,
    "affine": None,
    "voxel_mm": None,
    "slice_times": None,
    "series_number": None,
    "volumes": None,
    "role": None,
}
_SIGNAL: Message = {
    "kind": "plugin",
    "unit": "",
    "rois": [],
    "timing": "continuous",
    "conditions": [],
    "scaling": "fixed",
    "range": [0, 1],
    "window_volumes": 1,
}


class Practice:
    """A `bci_apps.feed.Feed` that makes one endless run's messages from the arrow keys.

    Parameters
    ----------
    controls
        The app's classes, by arrow key.
    pressed
        Returns the names of the keys that are down: the arrows, and `MOTION_KEY`.
    lag_s
        The BOLD lag to simulate.
    signals
        The app's feedback signals. The up arrow raises every one.
    """

    trouble = None

    def __init__(
        self,
        controls: Mapping[str, str],
        pressed: Callable[[], Collection[str]],
        lag_s: float,
        signals: Sequence[str] | None = None,
    ) -> None:
        self._signals: Sequence[str] = []
        if signals is not None:
            self._signals = signals or ["practice"]
        self._controls = controls
        self._pressed = pressed
        self._lag_s = lag_s
        self._began_s: float | None = None
        self._last_s = 0.0
        self._index = 0
        self._seq = count(1)
        self._presses: deque[tuple[float, float, str]] = deque()
        """For each frame in which a key was down: its start and end in the run, and the key."""
        self._responses_shown: Mapping[str, float] = defaultdict(float)

    def poll(self, now_s: float) -> list[Arrival]:
        messages: list[Message] = []
        if self._began_s is None:
            # A server announces a run when the first volume has come.
            self._began_s = now_s - _TR_S - _EXPORT_S
            self._last_s = _TR_S + _EXPORT_S
            signals = [_SIGNAL | {"name": name} for name in self._signals]
            classes = [REST, *self._controls.values()]
            messages.append(_RUN_START | {"classes": classes, "signals": signals})
        time_s = now_s - self._began_s
        self._presses += [(self._last_s, time_s, key) for key in self._pressed()]
        self._last_s = time_s
        while (self._index + 1) * _TR_S + _EXPORT_S <= time_s + 1e-9:
            messages += self._results()
            self._index += 1
        envelope = {"version": VERSION, "run": "practice", "time": time.time()}
        return [Arrival(message | envelope | {"seq": next(self._seq)}) for message in messages]

    def send(self, name: str, data: dict[str, Any]) -> None:
        """Practice is not recorded."""

    def _results(self) -> list[Message]:
        """Return the next volume's messages. Motion shows at once, with no BOLD lag."""
        start_s = self._index * _TR_S
        held = any(key == MOTION_KEY and end_s > start_s for _, end_s, key in self._presses)
        if not held:
            self._responses_shown = self._responses(start_s + _TR_S / 2 - self._lag_s)
        responses = self._responses_shown
        results = [self._classification(responses), *self._feedback(min(responses["up"], 1))]
        return [result | {"held": held, "reason": "motion" if held else None} for result in results]

    def _responses(self, at_s: float) -> dict[str, float]:
        """Blur the key presses in time, as the blood does, and read them off at `at_s`."""
        while self._presses and self._presses[0][1] < at_s - 5 * _BLUR_SD_S:
            self._presses.popleft()
        responses: dict[str, float] = defaultdict(float)
        for start_s, end_s, key in self._presses:
            before = math.erf((start_s - at_s) / _BLUR_SD_S / 2**0.5)
            after = math.erf((end_s - at_s) / _BLUR_SD_S / 2**0.5)
            responses[key] += (after - before) / 2
        return responses

    def _feedback(self, level: float) -> list[Message]:
        fields = {"value": level, "level": level, "condition": REST}
        return [
            {"type": "feedback", "index": self._index, "name": name, **fields}
            for name in self._signals
        ]

    def _classification(self, responses: Mapping[str, float]) -> Message:
        levels = {REST: 0.5} | {name: responses[key] for key, name in self._controls.items()}
        odds = {name: math.exp(_SOFTMAX_GAIN * level) for name, level in levels.items()}
        return {
            "type": "classification",
            "index": self._index,
            "label": max(odds, key=odds.__getitem__),
            "probabilities": {name: value / sum(odds.values()) for name, value in odds.items()},
            "lag_s": self._lag_s,
        }

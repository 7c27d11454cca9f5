"""Running an app: which results it may act on, when it starts, and what gets recorded.

Nothing here reads a clock or opens a window. Times, in seconds, are passed in.
"""

import math
from collections import deque
from dataclasses import fields
from typing import Any

from bci_apps.base import App, Feedback, Result, take_reports
from bci_apps.feed import Arrival, Feed
from rtfmri.core.messages import Message
from rtfmri.core.timing import TrClock
from rtfmri.inputs.study.blocks import ASSUMED_TR_S

_FRESH_TRS, _FRESH_EXTRA_S = 1.5, 1.0
"""A result is fresh for so many TRs and seconds after its volume was due."""
_PAUSE_TRS = 2.5
"""After so long with no trigger pulse and no volume, a pulse begins a new scan."""
_LONGEST_STEP_S = 0.25
_HELD_EVENTS = 1000
_REPEATS = {"calibration_repeats", "localizer_repeats"}
_NO_FEEDBACK = "The server has no feedback for this run"


class AppRunner:
    """With `on_trigger`, a run starts for the app at `trigger`, and not with its first volume."""

    def __init__(self, app: App, feed: Feed, *, on_trigger: bool = False) -> None:
        self.app = app
        self.feed = feed
        self.notice: str | None = None
        """What keeps the app from working, in words for the screen."""
        self.runs_ended = 0
        """A calibration or localizer run that has to be repeated does not count."""
        self._on_trigger = on_trigger
        self._now_s: float | None = None
        self._zero_s: float | None = None
        """When the run began, while the app is in one."""
        self._run: Message | None = None
        self._refusal: str | None = None
        self._tr_s = ASSUMED_TR_S
        self._beat = TrClock(self._tr_s)
        self._estimated_zero_s = 0.0
        self._result_until_s = self._feedback_until_s = 0.0
        self._pulse_s = self._volume_s = -math.inf
        self._repeats = False
        self._held: deque[tuple[str, dict[str, Any]]] = deque(maxlen=_HELD_EVENTS)

    @property
    def running(self) -> bool:
        return self._zero_s is not None

    def trigger(self, now_s: float) -> None:
        """Note a pulse of the scanner's trigger key. Only the first of a train starts a run."""
        first = now_s - self._pulse_s > _PAUSE_TRS * self._tr_s
        self._pulse_s = now_s
        if not self._on_trigger:
            return
        if first and (self._run is None or now_s - self._volume_s > _PAUSE_TRS * self._tr_s + 1):
            # The server learns that a scan was aborted only when the next one's files come.
            self._run = self._refusal = None
            self._start(now_s)
            self.app.report("trigger")
        elif self._run is not None and not self.running:  # The app came up in mid-run.
            self._join(now_s)

    def advance(self, now_s: float) -> None:
        """Take what has come, and move the app on to `now_s`."""
        app = self.app
        step_s = 0.0 if self._now_s is None else min(now_s - self._now_s, _LONGEST_STEP_S)
        self._now_s = now_s
        earlier = self._acted_on()
        for arrival in self.feed.poll(now_s):
            self._take(arrival, now_s)
        cut_off = self.feed.trouble or self._refusal or not self.running
        if cut_off or now_s > self._result_until_s:
            app.result = None
        if cut_off or now_s > self._feedback_until_s:
            app.feedback = {}
        notice = self._notice()
        if self._zero_s is not None:
            app.time_s = now_s - self._zero_s
            app.update(step_s)
            if notice != self.notice:
                app.report("notice", text=notice)
            if (newest := self._acted_on()) is not None and newest is not earlier:
                app.report("shown", index=newest.index, scene=app.shown())
        self.notice = notice
        self._held += take_reports(app)
        # The trigger comes before the server knows of a run, and it records only within one.
        while self._held and (self._run is not None or not self.running):
            self.feed.send(*self._held.popleft())

    def _acted_on(self) -> Result | Feedback | None:
        """Return the result that the app lives on: its classes', or else its first signal's."""
        app = self.app
        if app.controls or app.signals is None:
            return app.result
        announced = [signal["name"] for signal in (self._run or {}).get("signals", ())]
        return next(filter(None, map(app.feedback.get, app.signals or announced)), None)

    def _take(self, arrival: Arrival, now_s: float) -> None:
        message, seen_s = arrival.message, now_s - arrival.age_s
        kind = message["type"]
        if kind == "run_start":
            self._begin(message, seen_s)
        elif kind == "run_end":
            if self._run is None:  # A trigger has already begun the next.
                return
            self._run = self._zero_s = self._refusal = None
            self.runs_ended += not self._repeats
        elif kind == "alert":
            self._repeats |= message["code"] in _REPEATS
            self._refusal = _failure(self.app, message) or self._refusal
        elif kind in ("volume", "classification", "feedback") and self._run is not None:
            self._volume_s = seen_s
            due_s = self._beat.due_s(message["index"], seen_s)
            self._set_clock(due_s - (message["index"] + 1) * self._tr_s)
            fresh_until_s = due_s + _FRESH_TRS * self._tr_s + _FRESH_EXTRA_S
            if kind == "classification":
                self._result_until_s = fresh_until_s
                names = ("index", "label", "probabilities", "lag_s")
                self.app.result = Result(**{n: message[n] for n in names}, tr_s=self._tr_s)
            elif kind == "feedback":
                self._feedback_until_s = fresh_until_s
                newest = Feedback(*(message[field.name] for field in fields(Feedback)))
                self.app.feedback = {**self.app.feedback, message["name"]: newest}
        if kind != "classification":
            self.app.on_message(message)

    def _begin(self, start: Message, seen_s: float) -> None:
        if self._run is not None:  # Its server died.
            self._zero_s = None
        self._run, self._volume_s, self._repeats = start, seen_s, False
        self._tr_s = start["tr"] or ASSUMED_TR_S
        self._beat = TrClock(self._tr_s)
        self._refusal = _lack(self.app, start)
        self.app.result, self.app.feedback = None, {}
        self._estimated_zero_s = seen_s - self._tr_s
        if not self._on_trigger:
            self._start(self._estimated_zero_s)

    def _set_clock(self, zero_s: float) -> None:
        """Without a trigger, the promptest volume so far says best when the run began."""
        self._estimated_zero_s = min(self._estimated_zero_s, zero_s)
        if self.running and not self._on_trigger:
            self._zero_s = self._estimated_zero_s

    def _join(self, now_s: float) -> None:
        """This pulse begins some later volume. The volumes' arrival says which."""
        self._start(now_s - self._tr_s * math.ceil((now_s - self._estimated_zero_s) / self._tr_s))

    def _start(self, zero_s: float) -> None:
        self._zero_s, self.app.time_s = zero_s, 0.0
        self._held.clear()
        self.app.start()

    def _notice(self) -> str | None:
        if trouble := self.feed.trouble or self._refusal:
            return trouble
        if not self.running:
            return "Waiting for the trigger" if self._on_trigger else "Waiting for the scanner"
        if (self.app.controls or self.app.signals is not None) and self._acted_on() is None:
            return "Paused until fresh results come"
        return None


def _failure(app: App, alert: Message) -> str | None:
    """Say what an alert takes away that the app needs."""
    code = alert["code"]
    if app.controls and code in ("model_mismatch", "preprocessing_failed"):
        return "The server cannot classify this run"
    lost = set(app.signals or ()) & set(alert.get("signals", ()))
    if lost or (app.signals is not None and code == "preprocessing_failed"):
        return _NO_FEEDBACK
    return None


def _lack(app: App, start: Message) -> str | None:
    """Say what a run lacks that the app needs."""
    waiting = start.get("role") and f"Waiting for the {start['role']}"
    if app.signals is not None:
        names = [signal["name"] for signal in start.get("signals", ())]
        if not names:
            return waiting or _NO_FEEDBACK
        if absent := [name for name in app.signals if name not in names]:
            return f"The server has no signal {absent[0]!r}, only {', '.join(names)}"
    missing = [name for name in app.controls.values() if name not in start["classes"]]
    if not missing:
        return None
    if not start["classes"]:
        return waiting or "The server has no model"
    return f"The model has no class {missing[0]!r}, only {', '.join(start['classes'])}"

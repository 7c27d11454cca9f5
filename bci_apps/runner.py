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
from rtfmri.core.timeline import ASSUMED_TR_S
from rtfmri.core.timing import TrClock

_FRESH_TRS, _FRESH_EXTRA_S = 1.5, 1.0
"""A result is fresh for so many TRs and seconds after its volume was due."""
_PAUSE_TRS = 2.5
"""After so long with no trigger pulse and no volume, a pulse begins a new scan."""
_LONGEST_STEP_S = 0.25
_MAX_UNSENT_EVENTS = 1000
_REPEAT_ALERTS = {"calibration_repeats", "localizer_repeats"}
_NO_FEEDBACK = "The server has no feedback for this run"
_KEEP_STILL = "Please keep your head still"


class AppRunner:
    """Drives an app from a feed of messages. Call `advance` once for each frame.

    It starts the app with each run and keeps its clock, gives it only results that are fresh and
    not held, and sends what it reports and shows to be recorded.

    Parameters
    ----------
    app
        The app to run.
    feed
        The source of messages: a server, or the arrow keys.
    on_trigger
        Whether a run starts for the app at `trigger`, and not with its first volume.

    Attributes
    ----------
    notice : str or None
        What keeps the app from working, in words for the screen.
    runs_ended : int
        How many runs have ended. A calibration or localizer run that has to be repeated does not
        count.
    """

    def __init__(self, app: App, feed: Feed, *, on_trigger: bool = False) -> None:
        self.app = app
        self.feed = feed
        self.notice: str | None = None
        self.runs_ended = 0
        self._on_trigger = on_trigger
        self._now_s: float | None = None
        self._run_start_s: float | None = None
        """When the run began, while the app is in one."""
        self._run: Message | None = None
        """The ``run_start`` of the server's run in progress."""
        self._unmet_need: str | None = None
        """Why this run cannot serve the app."""
        self._tr_s = ASSUMED_TR_S
        self._tr_clock = TrClock(self._tr_s)
        self._estimated_start_s = 0.0
        self._result_until_s = self._feedback_until_s = 0.0
        self._last_pulse_s = self._last_volume_s = -math.inf
        self._must_repeat = False
        self._unsent: deque[tuple[str, dict[str, Any]]] = deque(maxlen=_MAX_UNSENT_EVENTS)

    @property
    def running(self) -> bool:
        """Whether the app is in a run. With a trigger, it is so before the server is."""
        return self._run_start_s is not None

    @property
    def asks_to_keep_still(self) -> bool:
        """Whether the app waits for classifications that are held because the head has moved."""
        return bool(self.app.controls) and self.app.keep_still

    def trigger(self, now_s: float) -> None:
        """Note a pulse of the scanner's trigger key. Only the first of a train starts a run."""
        pause_s = _PAUSE_TRS * self._tr_s
        is_first_pulse = now_s - self._last_pulse_s > pause_s
        self._last_pulse_s = now_s
        if not self._on_trigger:
            return
        scanner_was_idle = self._run is None or now_s - self._last_volume_s > pause_s + 1
        if is_first_pulse and scanner_was_idle:
            # The server learns that a scan was aborted only when the next one's files come.
            self._run = self._unmet_need = None
            self._start_app(now_s)
            self.app.report("trigger")
        elif self._run is not None and not self.running:  # The app came up in mid-run.
            self._join_run(now_s)

    def advance(self, now_s: float) -> None:
        """Take what has come, and move the app on to `now_s`."""
        app = self.app
        step_s = 0.0 if self._now_s is None else min(now_s - self._now_s, _LONGEST_STEP_S)
        self._now_s = now_s
        earlier = self._acted_on()
        for arrival in self.feed.poll(now_s):
            self._take(arrival, now_s)
        cut_off = bool(self.feed.trouble or self._unmet_need) or not self.running
        if cut_off or now_s > self._result_until_s:
            app.result = None
            app.keep_still = False
        if cut_off or now_s > self._feedback_until_s:
            app.feedback = {}
        notice = self._notice()
        if self._run_start_s is not None:
            app.time_s = now_s - self._run_start_s
            app.update(step_s)
            if notice != self.notice:
                app.report("notice", text=notice)
            newest = self._acted_on()
            if newest is not None and newest is not earlier:
                app.report("shown", index=newest.index, scene=app.shown())
        self.notice = notice
        self._unsent += take_reports(app)
        # The trigger comes before the server knows of a run, and it records only within one.
        while self._unsent and (self._run is not None or not self.running):
            self.feed.send(*self._unsent.popleft())

    def _acted_on(self) -> Result | Feedback | None:
        """Return what drives the app: the classification, or else its first signal at hand."""
        app = self.app
        if app.controls or app.signals is None:
            return app.result
        names = app.signals
        if not names and self._run is not None:
            names = _signal_names(self._run)
        for name in names:
            if name in app.feedback:
                return app.feedback[name]
        return None

    def _take(self, arrival: Arrival, now_s: float) -> None:
        message = arrival.message
        seen_s = now_s - arrival.age_s
        kind = message["type"]
        if kind == "run_start":
            self._take_run_start(message, seen_s)
        elif kind == "run_end":
            if self._run is None:  # A trigger has already begun the next.
                return
            self._run = self._run_start_s = self._unmet_need = None
            if not self._must_repeat:
                self.runs_ended += 1
        elif kind == "alert":
            if message["code"] in _REPEAT_ALERTS:
                self._must_repeat = True
            if message["code"] == "head_found" and self._run is not None:
                self._unmet_need = _need_unmet_by_run(self.app, self._run)
            self._unmet_need = _need_lost_by_alert(self.app, message) or self._unmet_need
        elif kind in ("volume", "classification", "feedback") and self._run is not None:
            self._take_volume_result(message, seen_s)
        if kind != "classification":
            self.app.on_message(message)

    def _take_volume_result(self, message: Message, seen_s: float) -> None:
        """Set the clock by a message about a volume, and give the app its result, if it has one."""
        index = message["index"]
        self._last_volume_s = seen_s
        due_s = self._tr_clock.due_s(index, seen_s)
        self._set_clock(due_s - (index + 1) * self._tr_s)
        fresh_until_s = due_s + _FRESH_TRS * self._tr_s + _FRESH_EXTRA_S
        if message["type"] == "classification":
            self._result_until_s = fresh_until_s
            self._take_classification(message)
        elif message["type"] == "volume":
            if self.app.keep_still and not message["usable"]:  # It gets no classification.
                self._result_until_s = fresh_until_s
        elif message["type"] == "feedback":
            self._feedback_until_s = fresh_until_s
            newest = Feedback(*(message[field.name] for field in fields(Feedback)))
            self.app.feedback = {**self.app.feedback, message["name"]: newest}

    def _take_classification(self, message: Message) -> None:
        """Give the app a result or, if it is held, none: every app must wait without one."""
        app = self.app
        app.keep_still = message.get("reason") == "motion"
        if message.get("held"):
            app.result = None
        else:
            label, probabilities = message["label"], message["probabilities"]
            app.result = Result(
                message["index"], label, probabilities, message["lag_s"], self._tr_s
            )

    def _take_run_start(self, start: Message, seen_s: float) -> None:
        if self._run is not None:  # Its server died.
            self._run_start_s = None
        self._run = start
        self._last_volume_s = seen_s
        self._must_repeat = False
        self._tr_s = start["tr"] or ASSUMED_TR_S
        self._tr_clock = TrClock(self._tr_s)
        self._unmet_need = _need_unmet_by_run(self.app, start)
        self.app.result = None
        self.app.keep_still = False
        self.app.feedback = {}
        self._estimated_start_s = seen_s - self._tr_s
        if not self._on_trigger:
            self._start_app(self._estimated_start_s)

    def _set_clock(self, run_start_s: float) -> None:
        """Without a trigger, the promptest volume so far says best when the run began."""
        self._estimated_start_s = min(self._estimated_start_s, run_start_s)
        if self.running and not self._on_trigger:
            self._run_start_s = self._estimated_start_s

    def _join_run(self, now_s: float) -> None:
        """Start in mid-run, at a pulse that begins some later volume. The arrivals say which."""
        volumes_before = math.ceil((now_s - self._estimated_start_s) / self._tr_s)
        self._start_app(now_s - self._tr_s * volumes_before)

    def _start_app(self, run_start_s: float) -> None:
        self._run_start_s = run_start_s
        self.app.time_s = 0.0
        self._unsent.clear()
        self.app.start()

    def _notice(self) -> str | None:
        if trouble := self.feed.trouble or self._unmet_need:
            return trouble
        if not self.running:
            return "Waiting for the trigger" if self._on_trigger else "Waiting for the scanner"
        if self.asks_to_keep_still:
            return _KEEP_STILL
        needs_results = bool(self.app.controls) or self.app.signals is not None
        if needs_results and self._acted_on() is None:
            return "Paused until fresh results come"
        return None


def _signal_names(start: Message) -> list[str]:
    return [signal["name"] for signal in start.get("signals", ())]


def _need_lost_by_alert(app: App, alert: Message) -> str | None:
    """Say what an alert takes away that the app needs."""
    code = alert["code"]
    if app.controls and code in ("model_mismatch", "preprocessing_failed"):
        return "The server cannot classify this run"
    lost = set(app.signals or ()) & set(alert.get("signals", ()))
    if lost or (app.signals is not None and code == "preprocessing_failed"):
        return _NO_FEEDBACK
    return None


def _need_unmet_by_run(app: App, start: Message) -> str | None:
    """Say what a run lacks that the app needs."""
    waiting = f"Waiting for the {start['role']}" if start.get("role") else None
    if app.signals is not None:
        names = _signal_names(start)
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

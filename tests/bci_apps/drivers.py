"""Driving an app in simulated time, by scripted messages or by the arrow keys."""

from bci_apps.feed import Arrival
from bci_apps.practice import Practice
from bci_apps.runner import AppRunner

CLASSES = ["rest", "left_hand", "right_hand", "left_foot", "right_foot"]


class Script:
    """A feed that a test fills, with the runner that reads it."""

    trouble = None

    def __init__(self, app, **options):
        self.runner = AppRunner(app, self, **options)
        self.now_s = 0.0
        self.sent = []
        self._waiting = []

    def poll(self, now_s):
        waiting, self._waiting = self._waiting, []
        return waiting

    def send(self, name, data):
        self.sent.append((name, data))

    def give(self, kind, age_s=0.0, **fields):
        self._waiting.append(Arrival({"type": kind, **fields}, age_s))
        self.runner.advance(self.now_s)

    def begin(self, **fields):
        usual = {"tr": 1.0, "classes": CLASSES, "events": [], "role": None}
        usual |= {"signals": [{"name": "motor", "timing": "continuous"}]}
        self.give("run_start", **usual | {"baseline_conditions": ["rest"]} | fields)

    def feedback(self, index, level, reason=None, name="motor", age_s=0.0):
        fields = {"value": level, "level": level, "held": bool(reason), "reason": reason}
        self.give("feedback", age_s, index=index, name=name, condition="rest", **fields)

    def result(self, index, label, age_s=0.0, **fields):
        shares = {name: float(name == label) for name in CLASSES}
        fields |= {"index": index, "label": label, "probabilities": shares, "lag_s": 5}
        self.give("classification", age_s, **fields)

    def wait(self, seconds):
        for _ in range(round(10 * seconds)):
            self.now_s += 0.1
            self.runner.advance(self.now_s)


class Keys:
    """A person at the arrow keys, in practice."""

    def __init__(self, app, lag_s=5.0):
        self._held = []
        self.now_s = 0.0
        self.runner = AppRunner(app, Practice(app.controls, lambda: self._held, lag_s, app.signals))

    def hold(self, key, seconds=60.0, until=lambda: False):
        self._held = [key]
        end_s = self.now_s + seconds
        while self.now_s < end_s and not until():
            self.now_s += 0.05
            self.runner.advance(self.now_s)

"""The thermometer: a column that rises with one feedback signal."""

from dataclasses import asdict, dataclass
from typing import Annotated, Any

import pygame
from pydantic import Field

from bci_apps import paint
from bci_apps.base import App, Feedback
from bci_apps.feed import events_in
from rtfmri.core.messages import Message
from rtfmri.core.timeline import REST, Event, condition_at

_MIDDLE, _WIDTH = 640, 84
_TOP, _BOTTOM = 104, 478
_BULB = (640, 548)
_BULB_RADIUS = 62
_BARS = 10
_GLIDE_PER_S = 5.0


@dataclass(frozen=True)
class ThermometerScene:
    """What is on the screen. `level` is None while no feedback is shown."""

    condition: str = REST
    regulating: bool = False
    level: float | None = None
    keep_still: bool = False


class Thermometer(App):
    """Shows the run's condition, and the level of one feedback signal.

    A continuous signal is shown during task blocks, and a block's score after the block.

    Parameters
    ----------
    signal
        The signal's name. By default, the run's first.
    target
        A level to mark, from 0 to 1. The column turns green there.
    in_baseline
        Whether to show continuous feedback in the baseline too.
    show_s
        For how many seconds a block's score is shown.
    """

    _events: tuple[Event, ...]
    _signal: Message
    """The signal's entry in ``run_start``. It is empty between runs, or if the run lacks it."""

    def __init__(
        self,
        signal: str | None = None,
        target: Annotated[float, Field(ge=0, le=1)] | None = None,
        in_baseline: bool = False,
        show_s: Annotated[float, Field(gt=0)] = 4.0,
    ) -> None:
        self.signals = [signal] if signal else []
        self._target = target
        self._in_baseline = in_baseline
        self._show_s = show_s
        self._forget_run()
        self.start()

    def start(self) -> None:
        self.scene = ThermometerScene()
        self._height = 0.0
        self._score: Feedback | None = None
        self._scored_s = 0.0
        self._cued: str | None = None

    def on_message(self, message: Message) -> None:
        if message["type"] == "run_start":
            self._events = events_in(message)
            self._baseline = message.get("baseline_conditions", [REST])
            self._signal = self._find_signal(message)
        elif message["type"] == "run_end":
            self._forget_run()
            self.start()

    def update(self, dt_s: float) -> None:
        condition = condition_at(self._events, self.time_s)
        regulating = self._is_regulating(condition)
        newest = self.feedback.get(self._signal.get("name", ""))
        level = None
        if self._signal.get("timing") == "block_end":
            level = self._block_score(newest)
        elif regulating or self._in_baseline:
            level = _continuous_level(newest)
        keep_still = newest is not None and newest.reason == "motion"
        self.scene = ThermometerScene(condition, regulating, level, keep_still)
        self._height += ((level or 0) - self._height) * min(_GLIDE_PER_S * dt_s, 1)
        if condition != self._cued:
            self._cued = condition
            self.report("cue", condition=condition)

    def shown(self) -> Any:
        return asdict(self.scene)

    def draw(self, screen: pygame.Surface) -> None:
        canvas = paint.Canvas(screen)
        scene = self.scene
        if scene.level is None:
            colour = paint.LINE
        elif scene.keep_still:
            colour = paint.DIM
        elif self._target is not None and scene.level >= self._target:
            colour = paint.GREEN
        else:
            colour = paint.ORANGE
        self._draw_column(canvas, colour)
        if self._target is not None:
            y = _BOTTOM - self._target * (_BOTTOM - _TOP)
            for side in (-1, 1):
                x = _MIDDLE + side * (_WIDTH / 2 + 26)
                tip = [(x, y), (x + side * 26, y - 15), (x + side * 26, y + 15)]
                canvas.polygon(tip, paint.INK if scene.regulating else paint.LINE)
        cue = paint.spoken(scene.condition) if self._events else ""
        ink = paint.INK if scene.regulating else paint.DIM
        canvas.text(cue, (_MIDDLE, 668), 50, ink, bold=True, widest=1000)
        if scene.keep_still:
            canvas.text("Keep still", (770, 302), 34, paint.YELLOW, anchor="midleft", bold=True)

    def _draw_column(self, canvas: paint.Canvas, colour: paint.Colour) -> None:
        glass = paint.INK if self.scene.regulating else paint.LINE
        for margin, shade in ((16, glass), (11, paint.BACKGROUND)):
            left, top = _MIDDLE - _WIDTH / 2 - margin, _TOP - margin
            canvas.box((left, top, _WIDTH + 2 * margin, _BULB[1] - top), shade, margin + 8)
            canvas.disc(_BULB, _BULB_RADIUS + margin, shade)
        left = _MIDDLE - _WIDTH / 2
        step = (_BOTTOM - _TOP) / _BARS
        canvas.box((left, _TOP, _WIDTH, _BULB[1] - _TOP), paint.PANEL, 8)
        surface = _BOTTOM - self._height * (_BOTTOM - _TOP)
        canvas.box((left, surface, _WIDTH, _BULB[1] - surface), colour, 8)
        canvas.disc(_BULB, _BULB_RADIUS, colour)
        for bar in range(1, _BARS):
            y = _BOTTOM - bar * step
            canvas.line((left, y), (left + _WIDTH, y), 2, paint.BACKGROUND)

    def _find_signal(self, run_start: Message) -> Message:
        for signal in run_start.get("signals", ()):
            if not self.signals or signal["name"] in self.signals:
                return signal
        return {}

    def _is_regulating(self, condition: str) -> bool:
        """Tell whether the person is meant to raise the signal during `condition`."""
        signal_conditions = self._signal.get("conditions")
        if signal_conditions and condition not in signal_conditions:
            return False
        if self._events:
            return condition not in self._baseline
        return bool(self._signal)

    def _block_score(self, newest: Feedback | None) -> float | None:
        """Return the level of the last block, for `show_s` after it came."""
        if newest is not None and not newest.held and newest is not self._score:
            self._score = newest
            self._scored_s = self.time_s
        if self._score is not None and self.time_s < self._scored_s + self._show_s:
            return self._score.level
        return None

    def _forget_run(self) -> None:
        self._events = ()
        self._baseline = [REST]
        self._signal = {}


def _continuous_level(newest: Feedback | None) -> float | None:
    if newest is None or newest.reason == "warm_up":
        return None
    return newest.level

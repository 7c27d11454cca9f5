"""The thermometer: a column that rises with one feedback signal."""

from dataclasses import asdict, dataclass
from typing import Annotated, Any

import pygame
from pydantic import Field

from bci_apps import paint
from bci_apps.base import App, Feedback
from bci_apps.feed import events_in
from rtfmri.core.messages import Message
from rtfmri.inputs.study.blocks import condition_at
from rtfmri.inputs.study.events import REST, Event

_MIDDLE, _TOP, _BOTTOM, _WIDTH = 640, 104, 478, 84
_BULB, _BULB_RADIUS = (640, 548), 62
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
    """Shows `signal`, by default the run's first. docs/apps.md explains the other options."""

    _events: tuple[Event, ...]
    _signal: Message

    def __init__(
        self,
        signal: str | None = None,
        target: Annotated[float, Field(ge=0, le=1)] | None = None,
        in_baseline: bool = False,
        show_s: Annotated[float, Field(gt=0)] = 4.0,
    ) -> None:
        self.signals = [signal] if signal else []
        self._target, self._in_baseline, self._show_s = target, in_baseline, show_s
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
            wanted = (
                s for s in message.get("signals", ()) if set(self.signals or ()) <= {s["name"]}
            )
            self._signal = next(wanted, {})
        elif message["type"] == "run_end":
            self._forget_run()
            self.start()

    def update(self, dt_s: float) -> None:
        condition = condition_at(self._events, self.time_s)
        regulating = condition not in self._baseline if self._events else bool(self._signal)
        regulating &= condition in (self._signal.get("conditions") or [condition])
        newest = self.feedback.get(self._signal.get("name", ""))
        level = None
        if self._signal.get("timing") == "block_end":
            if newest is not None and not newest.held and newest is not self._score:
                self._score, self._scored_s = newest, self.time_s
            if self._score is not None and self.time_s < self._scored_s + self._show_s:
                level = self._score.level
        elif (
            newest is not None and newest.reason != "warm_up" and (regulating or self._in_baseline)
        ):
            level = newest.level
        keep_still = newest is not None and newest.reason == "motion"
        self.scene = ThermometerScene(condition, regulating, level, keep_still)
        self._height += ((level or 0) - self._height) * min(_GLIDE_PER_S * dt_s, 1)
        if condition != self._cued:
            self._cued = condition
            self.report("cue", condition=condition)

    def shown(self) -> Any:
        return asdict(self.scene)

    def draw(self, screen: pygame.Surface) -> None:
        stage, scene = paint.Stage(screen), self.scene
        colour = paint.ORANGE
        if self._target is not None and scene.level is not None and scene.level >= self._target:
            colour = paint.GREEN
        if scene.level is None or scene.keep_still:
            colour = paint.LINE if scene.level is None else paint.DIM
        self._draw_column(stage, colour)
        if self._target is not None:
            y = _BOTTOM - self._target * (_BOTTOM - _TOP)
            for side in (-1, 1):
                x = _MIDDLE + side * (_WIDTH / 2 + 26)
                tip = [(x, y), (x + side * 26, y - 15), (x + side * 26, y + 15)]
                stage.polygon(tip, paint.INK if scene.regulating else paint.LINE)
        cue = paint.spoken(scene.condition) if self._events else ""
        ink = paint.INK if scene.regulating else paint.DIM
        stage.text(cue, (_MIDDLE, 668), 50, ink, bold=True, widest=1000)
        if scene.keep_still:
            stage.text("Keep still", (770, 302), 34, paint.YELLOW, anchor="midleft", bold=True)

    def _draw_column(self, stage: paint.Stage, colour: paint.Colour) -> None:
        glass = paint.INK if self.scene.regulating else paint.LINE
        for margin, shade in ((16, glass), (11, paint.BACKGROUND)):
            left, top = _MIDDLE - _WIDTH / 2 - margin, _TOP - margin
            stage.box((left, top, _WIDTH + 2 * margin, _BULB[1] - top), shade, margin + 8)
            stage.disc(_BULB, _BULB_RADIUS + margin, shade)
        left, step = _MIDDLE - _WIDTH / 2, (_BOTTOM - _TOP) / _BARS
        stage.box((left, _TOP, _WIDTH, _BULB[1] - _TOP), paint.PANEL, 8)
        surface = _BOTTOM - self._height * (_BOTTOM - _TOP)
        stage.box((left, surface, _WIDTH, _BULB[1] - surface), colour, 8)
        stage.disc(_BULB, _BULB_RADIUS, colour)
        for bar in range(1, _BARS):
            y = _BOTTOM - bar * step
            stage.line((left, y), (left + _WIDTH, y), 2, paint.BACKGROUND)

    def _forget_run(self) -> None:
        self._events, self._baseline, self._signal = (), [REST], {}

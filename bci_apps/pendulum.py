"""The inverted pendulum, which the person balances with two classes (Eklund 2012, section 9.6)."""

import math
import random
from collections import deque
from dataclasses import asdict, dataclass, replace
from typing import Any

import pygame

from bci_apps import paint
from bci_apps.base import App
from rtfmri.core.timeline import REST

# In rad/s². They are set so that random commands last about as long as in the thesis.
GRAVITY, PUSH = 0.00122, 0.005
_START_TILT = 0.33
"""In radians. Upright, it would stand for ever for a person who does nothing."""
_PIVOT = (640, 515)
_LENGTH = 370
_TRACE_S = 120.0


class Dynamics:
    """The pendulum's physics. `angle` is in radians from upright, positive to the right."""

    def __init__(self, seed: int | None) -> None:
        self._random = random.Random(seed)
        self._restart()

    def step(self, push: float, dt_s: float) -> float | None:
        """Push to the right (1) or left (-1). If it falls, restart and return how long it stood."""
        self._speed += dt_s * (GRAVITY * math.sin(self.angle) + PUSH * push * math.cos(self.angle))
        self.angle += dt_s * self._speed
        self.standing_s += dt_s
        if abs(self.angle) < math.pi / 2:
            return None
        lasted_s = self.standing_s
        self._restart()
        return lasted_s

    def _restart(self) -> None:
        self.angle = self._random.choice((-_START_TILT, _START_TILT))
        self._speed = self.standing_s = 0.0


@dataclass(frozen=True)
class PendulumScene:
    """What is on the screen."""

    angle: float
    push: int
    standing_s: float
    best_s: float
    falls: int


class Pendulum(App):
    """An inverted pendulum to keep upright. It stands still while there is no result to act on.

    Parameters
    ----------
    left, right
        The classes that push it that way.
    seed
        Fixes the sides that it starts on.
    """

    def __init__(
        self, left: str = "left_hand", right: str = "right_hand", seed: int | None = None
    ) -> None:
        self.controls = {"left": left, "right": right}
        self._seed = seed
        self.start()

    def start(self) -> None:
        self._dynamics = Dynamics(self._seed)
        self._levels = paint.Levels()
        self._trace: deque[float] = deque(maxlen=round(2 * _TRACE_S))
        self._since_trace_s = 0.0
        self.scene = PendulumScene(self._dynamics.angle, 0, 0.0, 0.0, 0)

    def update(self, dt_s: float) -> None:
        self._levels.follow(self.result.probabilities if self.result else {}, dt_s)
        if self.result is None:
            self.scene = replace(self.scene, push=0)
            return
        dynamics = self._dynamics
        falls = self.scene.falls
        push = {self.controls["left"]: -1, self.controls["right"]: 1}.get(self.result.label, 0)
        if (lasted_s := dynamics.step(push, dt_s)) is not None:
            falls += 1
            self.report("fell", lasted_s=round(lasted_s, 3))
        best_s = max(self.scene.best_s, lasted_s or dynamics.standing_s)
        self.scene = PendulumScene(dynamics.angle, push, dynamics.standing_s, best_s, falls)
        self._since_trace_s += dt_s
        if self._since_trace_s >= 0.5:
            self._since_trace_s -= 0.5
            self._trace.append(dynamics.angle)

    def shown(self) -> Any:
        return asdict(self.scene)

    def draw(self, screen: pygame.Surface) -> None:
        canvas = paint.Canvas(screen)
        scene = self.scene
        self._draw_pendulum(canvas)
        canvas.text("Balanced for", (60, 66), 20, paint.DIM, anchor="topleft")
        canvas.text(
            _minutes_and_seconds(scene.standing_s), (58, 88), 64, bold=True, anchor="topleft"
        )
        canvas.text("Best", (1220, 66), 20, paint.DIM, anchor="topright")
        canvas.text(
            _minutes_and_seconds(scene.best_s), (1222, 88), 40, bold=True, anchor="topright"
        )
        canvas.text(f"Falls: {scene.falls}", (1220, 140), 20, paint.DIM, anchor="topright")

        left, right = self.controls["left"], self.controls["right"]
        meters = (
            (left, f"← {paint.spoken(left)}", paint.BLUE),
            (REST, "Rest", paint.INK),
            (right, f"{paint.spoken(right)} →", paint.ORANGE),
        )
        for row, (name, title, colour) in enumerate(meters):
            canvas.meter((60, 590 + 46 * row, 300, 12), title, self._levels.get(name, 0), colour)
        canvas.box((420, 566, 800, 130), paint.PANEL)
        canvas.line((430, 631), (1210, 631), 1, paint.LINE)
        canvas.text("Angle, last two minutes", (436, 574), 16, paint.DIM, anchor="topleft")
        step = 780 / (2 * _TRACE_S)
        points = [
            (1210 - step * age, 631 - 38 * angle) for age, angle in enumerate(reversed(self._trace))
        ]
        canvas.curve(points, paint.GREEN)

    def _draw_pendulum(self, canvas: paint.Canvas) -> None:
        angle, push = self.scene.angle, self.scene.push
        for degrees in range(-90, 91, 5):
            if abs(degrees) <= 10:
                colour = paint.GREEN
            elif abs(degrees) >= 75:
                colour = paint.PINK
            else:
                colour = paint.LINE
            tick_length = 22 if degrees % 30 == 0 else 10
            start = paint.around(_PIVOT, _LENGTH + 50, math.radians(degrees))
            end = paint.around(_PIVOT, _LENGTH + 50 + tick_length, math.radians(degrees))
            canvas.line(start, end, 2, colour)
        bob = paint.around(_PIVOT, _LENGTH, angle)
        colour = paint.mix(paint.GREEN, paint.PINK, (abs(angle) - 0.35) / 0.7)
        for radius, share in ((50, 0.08), (42, 0.2)):
            canvas.disc(bob, radius, paint.mix(paint.BACKGROUND, colour, share))
        x, y = _PIVOT
        canvas.polygon([(x - 34, y + 30), (x + 34, y + 30), (x, y - 10)], paint.LINE)
        canvas.box((x - 150, y + 28, 300, 6), paint.LINE, 3)
        canvas.line(_PIVOT, bob, 9, paint.INK)
        canvas.disc(_PIVOT, 12, paint.INK)
        canvas.disc(bob, 33, colour)
        if push:
            outline = ((62, 0), (98, -28), (98, -11), (150, -11), (150, 11), (98, 11), (98, 28))
            arrow = [(bob[0] - push * along, bob[1] + across) for along, across in outline]
            canvas.polygon(arrow, paint.ORANGE if push > 0 else paint.BLUE)


def _minutes_and_seconds(seconds: float) -> str:
    return f"{int(seconds // 60)}:{int(seconds % 60):02d}"

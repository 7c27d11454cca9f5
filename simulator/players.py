"""How the virtual subject plays each app, which it knows only by the scenes that it draws."""

import random
from collections import deque
from collections.abc import Generator
from typing import Any, ClassVar

from bci_apps.cues import Cue
from bci_apps.keyboard.layout import Key, last_word
from bci_apps.keyboard.scene import KeyboardScene
from bci_apps.pendulum import PendulumScene
from rtfmri.core.timeline import REST
from simulator.paradigm import AREAS

REACTION_S = 0.4
_FELT_DELAY_S = 5.5
"""How long, from practice, the person believes that a movement takes to show."""
_TIMING_ERROR = 0.15
"""The standard deviation of an interval that is judged by feel, as a share of its length."""

Actions = Generator[str, None, None]
"""Yields the limb that is moved, or rest, for each look at the screen."""


class Player:
    """A person who watches an app and, a reaction time later, moves a limb or rests.

    A subclass writes its strategy as the generator `_play`. Each call of `look` resumes that, and
    it yields what the person does meanwhile.
    """

    def __init__(self, seed: int = 0) -> None:
        self._random = random.Random(seed)
        self._glimpses: deque[tuple[float, Any, bool]] = deque()
        self._now_s = 0.0
        """The time, less that for which the app was paused."""
        self._paused_s = 0.0
        self._actions = self._play()

    def look(self, scene: Any, now_s: float, keep_still: bool = False) -> str:
        """Show the person the screen. Return the limb that they now move, or rest.

        While a banner asks them to `keep_still`, they rest, and their plans wait as the app does.
        """
        step_s = now_s - self._paused_s - self._now_s
        self._glimpses.append((now_s, scene, keep_still))
        while len(self._glimpses) > 1 and self._glimpses[1][0] <= now_s - REACTION_S:
            self._glimpses.popleft()
        if self._glimpses[0][0] > now_s - REACTION_S:  # Nothing has been taken in yet.
            return REST
        if self._glimpses[0][2]:
            self._paused_s += step_s
            return REST
        self._now_s = now_s - self._paused_s
        return next(self._actions, REST)

    @property
    def _seen(self) -> Any:
        """The screen as it was a reaction time ago."""
        return self._glimpses[0][1]

    def _play(self) -> Actions:
        raise NotImplementedError

    def _hold(self, action: str, seconds: float) -> Actions:
        end_s = self._now_s + seconds
        while self._now_s < end_s:
            yield action


class CueFollower(Player):
    """Does what the cue on the screen says."""

    def _play(self) -> Actions:
        while True:
            cue: Cue = self._seen
            yield cue.condition


class Regulator(Player):
    """Tries a limb in each block, and stays with one that takes the thermometer to its goal."""

    GOAL = 0.5
    _PATIENCE_S = 8.0

    def __init__(self, seed: int = 0) -> None:
        super().__init__(seed)
        self.attempts: list[tuple[str, float]] = []
        """For each block, the limb and the mean level that it saw once the blood had answered."""

    def _play(self) -> Actions:
        limbs = deque(self._random.sample(list(AREAS), len(AREAS)))
        while True:
            while not self._seen.regulating:
                yield REST
            judge_from_s = self._now_s + self._PATIENCE_S
            levels = []
            while self._seen.regulating:
                scene = self._seen
                if self._now_s > judge_from_s and scene.level is not None and not scene.keep_still:
                    levels.append(scene.level)
                yield limbs[0]
            mean_level = sum(levels) / len(levels) if levels else 0.0
            self.attempts.append((limbs[0], mean_level))
            if mean_level < self.GOAL:
                limbs.rotate(-1)


class Balancer(Player):
    """Keeps the pendulum upright.

    It judges angle and speed by eye, and allows for its own pushes that have yet to show.
    """

    _ACTION_OF_PUSH: ClassVar = {-1: "left_hand", 0: REST, 1: "right_hand"}
    _EYE_RAD = 0.01
    _GLANCE_S, _SHORTEST_PUSH_S = 0.5, 4.0
    _FORESIGHT_S = 14.0
    _TOLERATED_RAD = 0.2
    _FELT_PUSH_RAD = 0.02
    """How far it believes that a second of pushing moves the pendulum in the end."""

    def _play(self) -> Actions:
        angles: deque[float] = deque(maxlen=5)
        pushes: deque[int] = deque(maxlen=round(_FELT_DELAY_S / self._GLANCE_S))
        push = 0
        changed_s = -self._SHORTEST_PUSH_S
        falls = 0
        while True:
            scene: PendulumScene = self._seen
            if scene.falls != falls:
                falls = scene.falls
                angles.clear()
            angles.append(self._random.gauss(scene.angle, self._EYE_RAD))
            speed = (angles[-1] - angles[0]) / (self._GLANCE_S * max(len(angles) - 1, 3))
            coming = self._FELT_PUSH_RAD * self._GLANCE_S * sum(pushes)
            lean = angles[-1] + self._FORESIGHT_S * speed + coming
            wanted = 0
            if abs(lean) > self._TOLERATED_RAD:
                wanted = 1 if lean < 0 else -1
            if wanted != push and self._now_s - changed_s >= self._SHORTEST_PUSH_S:
                push = wanted
                changed_s = self._now_s
            pushes.append(push)
            yield from self._hold(self._ACTION_OF_PUSH[push], self._GLANCE_S)


class Typist(Player):
    """Types `text`, takes a word that is offered, and deletes its mistakes.

    With the keyboard's aids it stops when it sees the ring on its key. Without them that would
    overshoot, so it does as a practised person would, and times its moves by feel.
    """

    _LIMBS = (("left_hand", "right_hand"), ("left_foot", "right_foot"))
    _STOP_ERROR_S = 0.25
    _TAP_S, _PATIENCE_S = 4.5, 30.0

    def __init__(self, seed: int, text: str, key_s: float, aids: bool) -> None:
        super().__init__(seed)
        self._text = text
        self._key_s = key_s
        self._aids = aids

    def _play(self) -> Actions:
        yield from self._hold(REST, 8)
        while (scene := self._seen).text.rstrip() != self._text:
            key = self._wanted(scene)
            column = min(key.columns, key=lambda column: abs(column - scene.cursor[0]))
            if (column, key.row) == scene.cursor:
                yield from self._choose_again(column)
            for axis, goal in enumerate((column, key.row)):
                if goal != scene.cursor[axis]:
                    yield from self._move(axis, scene.cursor[axis], goal)
            give_up_s = self._now_s + self._PATIENCE_S / 2
            while self._seen.text == scene.text and self._now_s < give_up_s:
                yield REST
            yield from self._hold(REST, self._random.uniform(0.5, 1.5))  # To find the next key.

    def _wanted(self, scene: KeyboardScene) -> Key:
        """Return the key to choose next: delete, an offered word, or a letter."""
        if not self._text.startswith(scene.text):
            return next(key for key in scene.keys if key.kind == "delete")
        to_come = self._text[len(scene.text) :]
        word = last_word(scene.text) + to_come.partition(" ")[0]
        fitting = (
            key for key in scene.keys if key.text == (word if key.kind == "word" else to_come[0])
        )
        return next(fitting)

    def _limb(self, axis: int, start: int, goal: int) -> str:
        """Return the limb that moves the cursor from `start` towards `goal` along an axis."""
        backward, forward = self._LIMBS[axis]
        return forward if goal > start else backward

    def _move(self, axis: int, start: int, goal: int) -> Actions:
        limb = self._limb(axis, start, goal)
        sign = 1 if goal > start else -1
        if not self._aids:
            needed_s = abs(goal - start) * self._key_s
            error_s = _TIMING_ERROR * min(needed_s, _FELT_DELAY_S)
            yield from self._hold(limb, self._random.gauss(needed_s, error_s))
            return
        # The ring moves steadily, so the person can allow for their own reaction time.
        early = max(self._random.gauss(REACTION_S, self._STOP_ERROR_S), 0) / self._key_s
        give_up_s = self._now_s + self._PATIENCE_S
        while sign * (goal - self._seen.ring[axis]) > early and self._now_s < give_up_s:
            yield limb

    def _choose_again(self, column: int) -> Actions:
        """Choose the key that the cursor is on."""
        aside = column + (1 if column == 0 else -1)
        if self._aids:
            yield from self._hold(self._limb(0, column, aside), self._TAP_S)
        else:
            yield from self._move(0, column, aside)
            yield from self._move(0, aside, column)

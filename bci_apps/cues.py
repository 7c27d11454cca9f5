"""The cue display: tells the person what to do during a calibration run."""

from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, Self

import pygame

from bci_apps import paint
from bci_apps.base import App
from bci_apps.feed import events_in
from rtfmri.core.messages import Message
from rtfmri.core.timeline import REST, Event
from rtfmri.inputs.study.protocols.protocol import RunProtocol
from rtfmri.inputs.study.protocols.reading import read_protocol

_CENTRE = (640, 335)
_SHORTEST_CUE_S = 1.0
_JOINED_S = 0.5
"""A shorter gap between two events of one condition is not shown as rest."""
# For each limb of the figure: the arrow key whose colour it takes, and where it begins and ends.
# The figure is seen from behind, so that its left is on the left.
_LIMBS = {
    "left_hand": ("left", (-30, -48), (-108, 12)),
    "right_hand": ("right", (30, -48), (108, 12)),
    "left_foot": ("up", (-16, 40), (-48, 132)),
    "right_foot": ("down", (16, 40), (48, 132)),
}


@dataclass(frozen=True)
class Cue:
    """What is on the screen: a condition, and how much of its block has passed."""

    condition: str
    passed: float


class Cues(App):
    """Tells the person which task to do now, and how much of its block is left.

    Parameters
    ----------
    events
        An events file to show. By default, the events of the server's run are shown.
    """

    def __init__(self, events: Path | None = None) -> None:
        self._protocol = read_protocol([events]) if events else RunProtocol()
        # Those that need the run's TR wait for its start.
        self._own_events = () if self._protocol.needs_tr else self._protocol.events
        self._events = self._own_events
        self._running = self._announced = False
        self.scene = Cue(REST, 0.0)

    @classmethod
    def of(cls, events: tuple[Event, ...]) -> Self:
        """Return a display of events that are in no file."""
        cues = cls()
        cues._protocol = RunProtocol(events)
        cues._own_events = cues._events = events
        return cues

    def start(self) -> None:
        self._running = True
        self._reported: str | None = None

    def on_message(self, message: Message) -> None:
        if message["type"] == "run_start":
            own = self._protocol.skipping(message.get("skip", 0)).events_at(message.get("tr"))
            self._events = own or events_in(message)
            self._announced = True
            self.scene = Cue(REST, 0.0)
        elif message["type"] == "run_end":
            self._running = self._announced = False
            self.scene = Cue(REST, 0.0)
            self._events = self._own_events

    def update(self, dt_s: float) -> None:
        self.scene = self._current_cue()
        if self.scene.condition != self._reported:
            self._reported = self.scene.condition
            self.report("cue", condition=self.scene.condition)

    def shown(self) -> Any:
        return asdict(self.scene)

    def draw(self, screen: pygame.Surface) -> None:
        canvas = paint.Canvas(screen)
        condition = self.scene.condition
        colour = paint.DIM if condition == REST else paint.INK
        if condition in _LIMBS:
            colour = paint.ARROW_COLOURS[_LIMBS[condition][0]]
        canvas.arc(_CENTRE, 210, 10, (0, self.scene.passed), paint.PANEL)
        canvas.arc(_CENTRE, 210, 10, (self.scene.passed, 1), colour)
        if {event.condition for event in self._events} <= {REST, *_LIMBS}:
            _draw_figure(canvas, condition, colour)
            canvas.text(paint.spoken(condition), (640, 612), 60, colour, bold=True)
        else:
            canvas.text(paint.spoken(condition), _CENTRE, 64, colour, bold=True, widest=370)
        if self._events and self._running:
            passed = min(self.time_s / max(map(_end_s, self._events)), 1)
            canvas.box((340, 680, 600, 6), paint.PANEL, 3)
            canvas.box((340, 680, 600 * passed, 6), paint.DIM, 3)
        elif self._running and self._announced:
            canvas.text("This run has no events to show.", (640, 684), 20, paint.DIM)

    def _current_cue(self) -> Cue:
        now_s = self.time_s
        begun = [event for event in self._events if event.onset_s <= now_s]
        if active := [event for event in begun if now_s < _end_s(event)]:
            event = active[-1]
            return Cue(event.condition, (now_s - event.onset_s) / (_end_s(event) - event.onset_s))
        if len(begun) == len(self._events):
            return Cue(REST, 1.0)
        following = self._events[len(begun)]
        rest_onset_s = max(map(_end_s, begun), default=0.0)
        rest_s = following.onset_s - rest_onset_s
        if begun and begun[-1].condition == following.condition and rest_s < _JOINED_S:
            return Cue(following.condition, 1.0)  # No flash of rest between the trials of a block.
        return Cue(REST, max(now_s - rest_onset_s, 0) / (rest_s or 1))


def _end_s(event: Event) -> float:
    return event.onset_s + (event.duration_s or _SHORTEST_CUE_S)


def _draw_figure(canvas: paint.Canvas, condition: str, colour: paint.Colour) -> None:
    x, y = _CENTRE
    active_last = sorted(_LIMBS, key=lambda name: name == condition)
    for name in active_last:
        _, joint, end = _LIMBS[name]
        root = (x + joint[0], y + joint[1])
        tip = (x + end[0], y + end[1])
        active = name == condition
        if active:
            canvas.disc(tip, 46, paint.mix(paint.BACKGROUND, colour, 0.25))
        canvas.line(root, tip, 26, colour if active else paint.LINE)
        canvas.disc(tip, 24 if active else 17, colour if active else paint.LINE)
    canvas.box((x - 40, y - 68, 80, 126), paint.LINE, 26)
    canvas.disc((x, y - 112), 35, paint.LINE)

"""The demo: the virtual subject follows cues for one run, and then plays an app by thought."""

import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path

import pygame

from bci_apps import paint
from bci_apps.cues import Cues
from bci_apps.session import AppRunner
from bci_apps.window import FRAME_S, NoDisplay, View, Window, draw_frame
from rtfmri.core.messages import DEFAULT_PORT, Message
from rtfmri.core.timing import Pacer, Stop, stop_on_signals
from rtfmri.inputs.study.events import REST
from simulator.children import reserved_port
from simulator.closed_loop import Audience, Rig
from simulator.first_run import TR_S
from simulator.games import Game, Mislabel, opening_of
from simulator.players import CueFollower

_WINDOW_SPEED = 5.0
_LAST_LOOK_S = 3.0
_DOUBTS = ("calibration_at_chance", "motion_predicts_class", "roi_weak")


class Interrupted(Exception):
    """The window was closed, or a signal came."""


class Unseen:
    """See `simulator.closed_loop.Audience`. With no `speed`, the loop runs as fast as it can."""

    def __init__(self, stop: Stop, speed: float | None = None) -> None:
        self._stop = stop
        self._pacer = None if speed is None else Pacer(speed, stop.wait)

    def passed(self, session: AppRunner, action: str, dt_s: float) -> None:
        if self._pacer is not None:
            self._pacer.wait(dt_s)
        if self._stop.is_set():
            raise Interrupted

    def waiting(self, session: AppRunner, reason: str | None) -> None:
        time.sleep(0.002)
        if self._stop.is_set():
            raise Interrupted


class OnScreen:
    """See `simulator.closed_loop.Audience`. It adds a line on what the person is really doing."""

    def __init__(self, stop: Stop, speed: float, window: Window) -> None:
        self._stop = stop
        self._speed = speed
        self._window = window
        self._ahead_s = 0.0
        self._action = REST
        self._session: AppRunner | None = None

    def passed(self, session: AppRunner, action: str, dt_s: float) -> None:
        self._action = action
        self._ahead_s += dt_s / self._speed
        while self._ahead_s > FRAME_S - 1e-9:
            self._ahead_s -= FRAME_S
            self.waiting(session, None)

    def waiting(self, session: AppRunner, reason: str | None) -> None:
        self._session = session
        self._window.triggered()
        if self._stop.is_set() or self._window.closed:
            raise Interrupted
        self._window.show(partial(self._draw, session, reason))

    def linger(self) -> None:
        """Leave the last picture up for a moment."""
        for _ in range(round(_LAST_LOOK_S / FRAME_S)):
            if self._session is not None:
                self.waiting(self._session, None)

    def _draw(self, session: AppRunner, reason: str | None, screen: pygame.Surface) -> None:
        draw_frame(screen, session, reason)
        stage = paint.Stage(screen)
        stage.text(
            f"Virtual subject, {self._speed:g}\u00d7 speed",
            (16, 10),
            15,
            paint.DIM,
            anchor="topleft",
        )
        stage.text(
            f"Doing: {paint.spoken(self._action).lower()}",
            (16, 30),
            15,
            paint.DIM,
            anchor="topleft",
        )


def play_visit(
    game: Game,
    out: Path,
    seed: int,
    audience: Audience,
    say: Callable[[str], object],
    *,
    first_port: int = DEFAULT_PORT,
    mislabel: Mislabel = lambda events: events,
) -> list[Message]:
    """Calibrate or localize, then play. Return the server's alerts and announcements.

    `mislabel` changes the events that the server is told of, as a control.
    """
    opening = opening_of(game, seed, mislabel)
    with_t1 = isinstance(audience, OnScreen)
    with reserved_port(first_port) as port, Rig(out, port, seed, opening, with_t1) as rig:
        say(f"The dashboard will be at http://127.0.0.1:{port + 2}/")
        seconds = opening.volumes * TR_S
        say(f"{opening.doing}: the virtual subject follows cues for {seconds:g} s of scanning.")
        rig.play("cues", Cues.of(opening.events), CueFollower(), audience)
        for message in rig.messages:
            if message["type"] in ("calibration", "localizer") or message.get("code") in _DOUBTS:
                say(message["text"])
        say(f"Playing: the {game.name}. The server publishes on port {port}.")
        rig.play(game.name, game.app, game.player, audience, game.done)
    return rig.messages


def run_demo(game: Game, out: Path, speed: float | None, seed: int, headless: bool) -> bool:
    """Return whether the virtual subject succeeded."""
    say = partial(print, flush=True)
    with stop_on_signals() as stop, ExitStack() as stack:
        audience: Unseen | OnScreen = Unseen(stop, speed)
        if not headless:
            try:
                window = stack.enter_context(Window("rtfmri demo", View()))
                audience = OnScreen(stop, speed or _WINDOW_SPEED, window)
            except NoDisplay:
                say("There is no display, so the demo runs headless.")
        try:
            messages = play_visit(game, out, seed, audience, say)
        except Interrupted:
            say(f"Stopped. Whatever was scanned is recorded in {out}.")
            return True
        say(game.outcome())
        runs = [message["run"] for message in messages if message["type"] == "run_end"]
        product = opening_of(game, seed).product
        say(f"{product} in {out / runs[0]}, and the game in {out / runs[1]}.")
        if isinstance(audience, OnScreen):
            with suppress(Interrupted):
                audience.linger()
    return game.won

"""The demo: the virtual subject follows cues for one run, and then plays an app by thought."""

import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path

import pygame

from bci_apps import paint
from bci_apps.cues import Cues
from bci_apps.runner import AppRunner
from bci_apps.window import FRAME_S, NoDisplay, View, Window, draw_frame
from rtfmri.core.messages import DEFAULT_PORT, Message
from rtfmri.core.timeline import REST
from rtfmri.core.timing import Pacer, Stop, stop_on_signals
from simulator.children import reserved_port
from simulator.closed_loop import ClosedLoop, Spectator
from simulator.first_run import TR_S
from simulator.games import Game, Mislabel, first_run_of
from simulator.players import CueFollower

_WINDOW_SPEED = 5.0
_LAST_LOOK_S = 3.0
_WARNING_CODES = ("calibration_at_chance", "motion_predicts_class", "roi_weak")


class Interrupted(Exception):
    """The window was closed, or a signal came."""


class Unseen:
    """The `Spectator` of a headless demo, which only keeps the pace and heeds a stop.

    With no `speed`, the loop runs as fast as it can.
    """

    def __init__(self, stop: Stop, speed: float | None = None) -> None:
        self._stop = stop
        self._pacer = None if speed is None else Pacer(speed, stop.wait)

    def passed(self, runner: AppRunner, action: str, dt_s: float) -> None:
        if self._pacer is not None:
            self._pacer.wait(dt_s)
        if self._stop.is_set():
            raise Interrupted

    def waiting(self, runner: AppRunner, reason: str | None) -> None:
        time.sleep(0.002)
        if self._stop.is_set():
            raise Interrupted


class OnScreen:
    """The `Spectator` that shows the app in a window, with what the subject is really doing."""

    def __init__(self, stop: Stop, speed: float, window: Window) -> None:
        self._stop = stop
        self._speed = speed
        self._window = window
        self._ahead_s = 0.0
        self._action = REST
        self._runner: AppRunner | None = None

    def passed(self, runner: AppRunner, action: str, dt_s: float) -> None:
        self._action = action
        self._ahead_s += dt_s / self._speed
        while self._ahead_s > FRAME_S - 1e-9:
            self._ahead_s -= FRAME_S
            self.waiting(runner, None)

    def waiting(self, runner: AppRunner, reason: str | None) -> None:
        self._runner = runner
        self._window.triggered()
        if self._stop.is_set() or self._window.closed:
            raise Interrupted
        self._window.show(partial(self._draw, runner, reason))

    def linger(self) -> None:
        """Leave the last picture up for a moment."""
        for _ in range(round(_LAST_LOOK_S / FRAME_S)):
            if self._runner is not None:
                self.waiting(self._runner, None)

    def _draw(self, runner: AppRunner, reason: str | None, screen: pygame.Surface) -> None:
        draw_frame(screen, runner, reason)
        canvas = paint.Canvas(screen)
        canvas.text(
            f"Virtual subject, {self._speed:g}\u00d7 speed",
            (16, 10),
            15,
            paint.DIM,
            anchor="topleft",
        )
        canvas.text(
            f"Doing: {paint.spoken(self._action).lower()}",
            (16, 30),
            15,
            paint.DIM,
            anchor="topleft",
        )


def play_session(
    game: Game,
    out: Path,
    seed: int,
    spectator: Spectator,
    say: Callable[[str], object],
    *,
    first_port: int = DEFAULT_PORT,
    mislabel: Mislabel = lambda events: events,
) -> list[Message]:
    """Scan one session of two runs: a calibration or a localizer, and then the game.

    Parameters
    ----------
    game
        What to play. Afterwards it holds the outcome.
    out
        The folder for the recordings.
    seed
        Seeds the cues and the virtual subject.
    spectator
        Sets the pace, and may show the app.
    say
        Takes each line of progress.
    first_port
        Where to begin looking for free ports.
    mislabel
        Changes the events that the server is told of, as a control.

    Returns
    -------
    list of dict
        The server's alerts and announcements.
    """
    first_run = first_run_of(game, seed, mislabel)
    with_t1 = isinstance(spectator, OnScreen)
    with reserved_port(first_port) as port, ClosedLoop(out, port, seed, first_run, with_t1) as loop:
        say(f"The dashboard will be at http://127.0.0.1:{port + 2}/")
        seconds = first_run.volumes * TR_S
        task = f"the virtual subject follows cues for {seconds:g} s of scanning"
        say(f"{first_run.announcement}: {task}.")
        loop.play("cues", Cues.of(first_run.events), CueFollower(), spectator)
        for message in loop.messages:
            is_outcome = message["type"] in ("calibration", "localizer")
            if is_outcome or message.get("code") in _WARNING_CODES:
                say(message["text"])
        say(f"Playing: the {game.name}. The server publishes on port {port}.")
        loop.play(game.name, game.app, game.player, spectator, game.done)
    return loop.messages


def run_demo(game: Game, out: Path, speed: float | None, seed: int, headless: bool) -> bool:
    """Play a game, in a window if there can be one. Return whether the subject succeeded."""
    say = partial(print, flush=True)
    with stop_on_signals() as stop, ExitStack() as stack:
        spectator: Unseen | OnScreen = Unseen(stop, speed)
        if not headless:
            try:
                window = stack.enter_context(Window("rtfmri demo", View()))
                spectator = OnScreen(stop, speed or _WINDOW_SPEED, window)
            except NoDisplay:
                say("There is no display, so the demo runs headless.")
        try:
            messages = play_session(game, out, seed, spectator, say)
        except Interrupted:
            say(f"Stopped. Whatever was scanned is recorded in {out}.")
            return True
        say(game.outcome())
        runs = [message["run"] for message in messages if message["type"] == "run_end"]
        product = first_run_of(game, seed).product
        say(f"{product} in {out / runs[0]}, and the game in {out / runs[1]}.")
        if isinstance(spectator, OnScreen):
            with suppress(Interrupted):
                spectator.linger()
    return game.won

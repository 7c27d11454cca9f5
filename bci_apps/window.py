"""The window, its keys, and the loop that draws 60 frames a second."""

import os
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pygame

from bci_apps import paint
from bci_apps.link import Camera
from bci_apps.practice import MOTION_KEY
from bci_apps.registry import ARROWS
from bci_apps.runner import AppRunner
from rtfmri.core.errors import UserError

FRAME_S = 1 / 60
_INVISIBLE_DRIVERS = ("dummy", "offscreen")


class NoDisplay(UserError):
    """There is no screen to draw on."""


@dataclass(frozen=True)
class View:
    """How to show an app.

    Attributes
    ----------
    fullscreen, display
        Whether to fill a display, and which one to use, counted from 0.
    flip
        Whether to mirror the picture from left to right, and from top to bottom.
    trigger
        The key that the scanner sends with each volume: a character, or a name such as ``space``.
    """

    fullscreen: bool = False
    display: int = 0
    flip: tuple[bool, bool] = (False, False)
    trigger: str | None = None


class Window:
    """The pygame window that an app is shown in, with its keyboard. Use it in a ``with``.

    Escape or the close button sets `closed`. Entering raises `NoDisplay` if there is no screen, and
    `UserError` if `view` names a display or a key that does not exist.
    """

    def __init__(self, title: str, view: View) -> None:
        self._view = view
        self._title = title
        self.closed = False
        self._next_frame_s = 0.0

    def __enter__(self) -> Self:
        advice = "Run this on a desktop. SDL_VIDEODRIVER=dummy runs it unseen."
        try:
            pygame.display.init()
        except pygame.error as error:
            raise NoDisplay(f"There is no display ({error}). {advice}") from error
        try:
            driver = pygame.display.get_driver()
            if driver in _INVISIBLE_DRIVERS and driver != os.environ.get("SDL_VIDEODRIVER"):
                raise NoDisplay(f"There is no display. {advice}")
            if driver == "x11":  # Without a graphics card, OpenGL would take a whole frame's time.
                os.environ.setdefault("SDL_FRAMEBUFFER_ACCELERATION", "0")
            self._check_trigger()
            self._open()
        except BaseException:
            pygame.display.quit()
            raise
        return self

    def __exit__(self, *exception: object) -> None:
        pygame.display.quit()

    def _open(self) -> None:
        view = self._view
        sizes = pygame.display.get_desktop_sizes()
        if view.display >= len(sizes):
            listed = ", ".join(f"{n} ({width}x{height})" for n, (width, height) in enumerate(sizes))
            raise UserError(f"There is no display {view.display}. The displays are: {listed}.")
        pygame.font.init()
        pygame.display.set_caption(self._title)
        width, height = sizes[view.display]
        if view.fullscreen:
            # The operator's click on another screen must not take the picture from the person.
            os.environ.setdefault("SDL_VIDEO_MINIMIZE_ON_FOCUS_LOSS", "0")
            pygame.display.set_mode((width, height), pygame.FULLSCREEN, display=view.display)
            pygame.mouse.set_visible(False)
        else:
            scale = min(1, 0.9 * width / paint.WIDTH, 0.9 * height / paint.HEIGHT)
            size = (round(scale * paint.WIDTH), round(scale * paint.HEIGHT))
            pygame.display.set_mode(size, pygame.RESIZABLE, display=view.display)

    def triggered(self) -> bool:
        """Handle the window's events. Tell whether the trigger key was among them."""
        found = False
        for event in pygame.event.get():
            if event.type == pygame.QUIT:
                self.closed = True
            elif event.type == pygame.KEYDOWN:
                if event.key == pygame.K_ESCAPE:
                    self.closed = True
                # By the character too, so that '5' is also the keypad's, and '^' works with Shift.
                elif self._view.trigger in (event.unicode, pygame.key.name(event.key)):
                    found = True
        return found

    def show(self, draw: Callable[[pygame.Surface], None]) -> None:
        """Draw a frame, and wait until the next is due."""
        screen = pygame.display.get_surface()
        assert screen is not None
        draw(screen)
        if any(self._view.flip):
            _mirror(screen, *self._view.flip)
        pygame.display.flip()
        # Absolute deadlines, as a clock in whole milliseconds would give 58.8 or 62.5 frames.
        now_s = time.monotonic()
        self._next_frame_s = max(self._next_frame_s + FRAME_S, now_s)
        time.sleep(self._next_frame_s - now_s)

    def _check_trigger(self) -> None:
        """Refuse an unknown key, and spell a known one's name as pygame's events will."""
        key = self._view.trigger
        if key is not None and len(key) != 1:
            try:
                name = pygame.key.name(pygame.key.key_code(key))
            except ValueError:
                raise UserError(
                    f"--trigger needs a character, or a key's name such as 'space', not {key!r}."
                ) from None
            self._view = replace(self._view, trigger=name)


def _mirror(screen: pygame.Surface, horizontal: bool, vertical: bool) -> None:
    """Flip in place. On a large screen, `pygame.transform.flip` takes half a frame's time."""
    if screen.get_bytesize() == 3:  # No array type fits such pixels.
        screen.blit(pygame.transform.flip(screen, horizontal, vertical))
        return
    rows = pygame.surfarray.pixels2d(screen).T
    if vertical:
        rows[:] = rows[::-1]
    if horizontal:
        for band in np.array_split(rows, 32):  # A band fits in the processor's cache.
            band[:] = band[:, ::-1]


def pressed_keys() -> list[str]:
    """Return the names of the keys for practice that are down."""
    pressed = pygame.key.get_pressed()
    return [name for name in (*ARROWS, MOTION_KEY) if pressed[pygame.key.key_code(name)]]


def draw_frame(screen: pygame.Surface, runner: AppRunner, notice: str | None = None) -> None:
    """Draw the app, and over it a banner with `notice`, or else with the runner's own."""
    screen.fill(paint.BACKGROUND)
    runner.app.draw(screen)
    if text := notice or runner.notice:
        canvas = paint.Canvas(screen)
        # A spinner or a warning colour would draw the eyes, and the head with them.
        calm = notice is None and runner.asks_to_keep_still
        colour = paint.YELLOW if runner.running and not calm else paint.BLUE
        canvas.box((290, 8, 700, 50), paint.PANEL, 25)
        canvas.box((290, 8, 700, 50), colour, 25, outline=2)
        if calm:
            for left in (311, 321):
                canvas.box((left, 23, 5, 20), colour, 2)
        else:
            turn = time.monotonic() % 1
            canvas.arc((318, 33), 11, 4, (turn, turn + 0.7), colour)
        canvas.text(text, (655, 33), 24, widest=620)


def run(
    runner: AppRunner, window: Window, done: Callable[[], bool], camera: Camera | None = None
) -> None:
    """Run an app until the window is closed, or it is `done`."""

    def draw(screen: pygame.Surface) -> None:
        draw_frame(screen, runner)
        if camera is not None and camera.is_ready:
            camera.shoot(screen)

    while not window.closed and not done():
        if window.triggered():
            runner.trigger(time.monotonic())
        runner.advance(time.monotonic())
        window.show(draw)

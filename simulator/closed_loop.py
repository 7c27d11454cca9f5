"""The closed loop: app, player, scanner, DICOM files, server, ZeroMQ and the app again.

Simulated time stands still while a result is overdue. An outcome thus depends on the seed, and not
on the speed or on how busy the computer is.
"""

import json
import random
import tempfile
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from itertools import count
from pathlib import Path
from typing import Any, Protocol, Self

import pygame

from bci_apps.cues import Cues
from bci_apps.feed import Arrival
from bci_apps.keyboard.app import Keyboard
from bci_apps.link import THUMBNAIL_SIZE, Link
from bci_apps.pendulum import Pendulum
from bci_apps.runner import AppRunner
from bci_apps.thermometer import Thermometer
from bci_apps.window import draw_frame
from rtfmri.core.errors import UserError
from rtfmri.core.messages import Message
from rtfmri.outputs.recording.writing import write_image
from simulator.children import Child
from simulator.first_run import TR_S, FirstRun
from simulator.players import Player
from simulator.structural import t1_of_another_day

_STEPS_PER_TR = 60
_RESULT_STEP = 30
"""The step of each TR at which the result of the volume before reaches the app."""
_WINDOW_VOLUMES = 60
_SHIFT_MM, _TURN_RAD = 1.0, 0.015
"""How far the head typically moves between runs."""


class Spectator(Protocol):
    """Whoever watches the loop, and sets its pace. Either call may raise, to break off."""

    def passed(self, runner: AppRunner, action: str, dt_s: float) -> None:
        """Simulated time has moved on."""

    def waiting(self, runner: AppRunner, reason: str | None) -> None:
        """Simulated time stands still. Return after a moment."""


class _GatedFeed:
    """A feed that holds the server's messages back until their simulated time."""

    trouble = None

    def __init__(self, link: Link) -> None:
        self._link = link
        self._held: list[Message] = []
        self._released: list[Message] = []

    def release(self, awaited: Callable[[Message], bool]) -> list[Message]:
        """Let through, and return, the messages up to an awaited one, if that has come."""
        self._held += [arrival.message for arrival in self._link.poll(0)]
        for end, message in enumerate(self._held, 1):
            if awaited(message):
                passed, self._held = self._held[:end], self._held[end:]
                self._released += passed
                return passed
        return []

    def poll(self, now_s: float) -> list[Arrival]:
        released, self._released = self._released, []
        return [Arrival(message) for message in released]

    def send(self, name: str, data: dict[str, Any]) -> None:
        self._link.send(name, data)


class ClosedLoop:
    """A real server and a virtual scanner, each in its own process. Use it in a ``with``.

    Parameters
    ----------
    out
        The folder for the recordings.
    port
        The server's first port.
    seed
        Seeds the subject's noise, and where its head lies in each run.
    first_run
        The calibration or localizer that the server is to begin with.
    with_t1
        Whether to give the server a T1 image to align, for its displays.
    """

    def __init__(self, out: Path, port: int, seed: int, first_run: FirstRun, with_t1: bool) -> None:
        self._with_t1 = with_t1
        self._port = port
        self.messages: list[Message] = []
        """The alerts and announcements that the server has sent."""
        self._out = out
        self._first_run = first_run
        self._random = random.Random(seed)

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="rtfmri-demo-")))
            export = folder / "export"
            export.mkdir()
            study = self._write_study(folder)
            server = Child("server", "simulator.tethered", study, self._out, self._port)
            self._server = stack.enter_context(server)
            scanner = Child("scanner", "simulator.scanner_process", export, TR_S)
            self._scanner = stack.enter_context(scanner)
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *exception: object) -> None:
        self._stack.close()

    def play(
        self,
        name: str,
        app: Cues | Pendulum | Keyboard | Thermometer,
        player: Player,
        spectator: Spectator,
        done: Callable[[], bool] | None = None,
    ) -> None:
        """Scan one run while `player` watches `app`, which the server knows by `name`.

        With no `done` this is the first run, whose length is known. Otherwise the run goes on
        until `done` returns true, and the server is then stopped.
        """
        with Link(name, self._port) as link:
            feed = _GatedFeed(link)
            runner = AppRunner(app, feed, on_trigger=True)

            def wait(condition: Callable[[], object], reason: str | None = None) -> None:
                while not condition():
                    self._check()
                    spectator.waiting(runner, reason)

            def released(awaited: Callable[[Message], bool]) -> bool:
                passed = feed.release(awaited)
                self.messages += [m for m in passed if "index" not in m or m["type"] == "alert"]
                return bool(passed)

            wait(
                lambda: self._server.ready and self._scanner.ready and not link.trouble,
                "Starting the scanner and the server",
            )
            shifts_mm = [self._random.gauss(0, _SHIFT_MM) for _ in range(3)]
            turns_rad = [self._random.gauss(0, _TURN_RAD) for _ in range(3)]
            seed = self._random.getrandbits(32)
            self._tell_scanner({"seed": seed, "pose": shifts_mm + turns_rad})
            runner.trigger(0.0)
            if app.controls:
                kind = "classification"
            elif app.signals is not None:
                kind = "feedback"
            else:
                kind = "volume"
            actions: list[str] = []
            for step in count(1):
                now_s = step * TR_S / _STEPS_PER_TR
                index, phase = divmod(step, _STEPS_PER_TR)
                action = player.look(app.scene, now_s, runner.asks_to_keep_still)
                actions.append(action)
                if phase == 0:
                    self._tell_scanner(actions)
                    actions = []
                due = phase == _RESULT_STEP and index > 0
                if due:
                    wait(partial(released, partial(_is_result, kind, index - 1)))
                runner.advance(now_s)
                if link.camera.is_ready:
                    screen = pygame.Surface(THUMBNAIL_SIZE)
                    draw_frame(screen, runner)
                    link.camera.shoot(screen)
                spectator.passed(runner, action, TR_S / _STEPS_PER_TR)
                if due:
                    is_over = done() if done else index == self._first_run.volumes
                    if is_over:
                        break
            link.flush()
            if done:
                self._server.stop()
            reason = "Saving the recording" if done else self._first_run.afterwards
            wait(partial(released, lambda message: message["type"] == "run_end"), reason)

    def _write_study(self, folder: Path) -> Path:
        """Write the study file and the files that it names, and return its path."""
        for name, text in self._first_run.files.items():
            (folder / name).write_text(text, encoding="utf-8")
        settings = "scanner = { watch = 'export', end_after_s = 3600 }\n"
        settings += f"glm.window_volumes = {_WINDOW_VOLUMES}\n"
        if self._with_t1:
            write_image(folder / "T1w.nii.gz", t1_of_another_day())
            settings += "anatomy.t1 = 'T1w.nii.gz'\n"
        study = folder / "study.toml"
        study.write_text(settings + self._first_run.study, encoding="utf-8")
        return study

    def _tell_scanner(self, request: object) -> None:
        self._scanner.tell(json.dumps(request))

    def _check(self) -> None:
        self._server.check()
        self._scanner.check()


def _is_result(kind: str, index: int, message: Message) -> bool:
    """Tell whether a message is the last to wait for about a volume."""
    if message["type"] == "alert" and message["level"] == "error":
        raise UserError(f"The demo cannot go on. {message['text']}")
    unusable = message["type"] == "volume" and not message["usable"] and kind != "feedback"
    return message.get("index") == index and (message["type"] == kind or unusable)

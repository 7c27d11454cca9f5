"""The closed loop: app, mind, body, DICOM files, server, ZeroMQ and the app again.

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

from bci_apps import camera
from bci_apps.cues import Cues
from bci_apps.feed import Arrival
from bci_apps.keyboard.app import Keyboard
from bci_apps.link import Link
from bci_apps.pendulum import Pendulum
from bci_apps.session import AppRunner
from bci_apps.thermometer import Thermometer
from bci_apps.window import draw_frame
from rtfmri.core.errors import UserError
from rtfmri.core.messages import Message
from rtfmri.outputs.recording.writing import write_image
from simulator.children import Child
from simulator.first_run import TR_S, Opening
from simulator.players import Player
from simulator.structural import t1_of_another_day

_STEPS_PER_TR = 60
_RESULT_STEP = 30
"""The step of each TR at which the result of the volume before reaches the app."""
_WINDOW_VOLUMES = 60
_SHIFT_MM, _TURN_RAD = 1.0, 0.015
"""How far the head typically moves between runs."""


class Audience(Protocol):
    """Whoever watches. Either call may raise, to break off."""

    def passed(self, session: AppRunner, action: str, dt_s: float) -> None:
        """Simulated time has moved on."""

    def waiting(self, session: AppRunner, reason: str | None) -> None:
        """Simulated time stands still. Return after a moment."""


class _Gate:
    """A feed that holds the server's messages back until their simulated time."""

    trouble = None

    def __init__(self, link: Link) -> None:
        self._link = link
        self._held: list[Message] = []
        self._released: list[Message] = []

    def release(self, awaited: Callable[[Message], bool]) -> list[Message]:
        """Let through, and return, the messages up to an awaited one, if that has come."""
        self._held += [arrival.message for arrival in self._link.poll(0)]
        end = next((n for n, message in enumerate(self._held, 1) if awaited(message)), 0)
        passed, self._held = self._held[:end], self._held[end:]
        self._released += passed
        return passed

    def poll(self, now_s: float) -> list[Arrival]:
        released, self._released = self._released, []
        return [Arrival(message) for message in released]

    def send(self, name: str, data: dict[str, Any]) -> None:
        self._link.send(name, data)


class Rig:
    """A server whose first run is the `opening`, and a body to scan. Use ``with``."""

    def __init__(self, out: Path, port: int, seed: int, opening: Opening, with_t1: bool) -> None:
        """`with_t1` gives the server a T1 image to align, for its displays."""
        self._with_t1 = with_t1
        self._port = port
        self.messages: list[Message] = []
        """The alerts and announcements that the server has sent."""
        self._out, self._opening = out, opening
        self._random = random.Random(seed)

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="rtfmri-demo-")))
            export, study = folder / "export", folder / "study.toml"
            export.mkdir()
            for name, text in self._opening.files.items():
                (folder / name).write_text(text, encoding="utf-8")
            scanner = "scanner = { watch = 'export', end_after_s = 3600 }\n"
            shown = f"glm.window_volumes = {_WINDOW_VOLUMES}\n"
            if self._with_t1:
                write_image(folder / "T1w.nii.gz", t1_of_another_day())
                shown += "anatomy.t1 = 'T1w.nii.gz'\n"
            study.write_text(scanner + shown + self._opening.study, encoding="utf-8")
            server = Child("server", "simulator.tethered", study, self._out, self._port)
            self._server = stack.enter_context(server)
            self._body = stack.enter_context(
                Child("scanner", "simulator.scanner_process", export, TR_S)
            )
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *exception: object) -> None:
        self._stack.close()

    def play(
        self,
        name: str,
        app: Cues | Pendulum | Keyboard | Thermometer,
        player: Player,
        audience: Audience,
        done: Callable[[], bool] | None = None,
    ) -> None:
        """Scan one run while `player` watches `app`: until it is `done`, or the opening is."""
        with Link(name, self._port) as link:
            gate = _Gate(link)
            session = AppRunner(app, gate, on_trigger=True)

            def wait(condition: Callable[[], object], reason: str | None = None) -> None:
                while not condition():
                    self._check()
                    audience.waiting(session, reason)

            def released(awaited: Callable[[Message], bool]) -> bool:
                passed = gate.release(awaited)
                self.messages += [m for m in passed if "index" not in m or m["type"] == "alert"]
                return bool(passed)

            wait(
                lambda: self._server.ready and self._body.ready and not link.trouble,
                "Starting the scanner and the server",
            )
            pose = [self._random.gauss(0, size) for size in 3 * [_SHIFT_MM] + 3 * [_TURN_RAD]]
            self._order({"seed": self._random.getrandbits(32), "pose": pose})
            session.trigger(0.0)
            kind = "volume" if app.signals is None else "feedback"
            kind = "classification" if app.controls else kind
            actions: list[str] = []
            for step in count(1):
                now_s, (index, phase) = step * TR_S / _STEPS_PER_TR, divmod(step, _STEPS_PER_TR)
                actions.append(action := player.look(app.scene, now_s))
                if phase == 0:
                    self._order(actions)
                    actions = []
                due = phase == _RESULT_STEP and index > 0
                if due:
                    wait(partial(released, partial(_is_result, kind, index - 1)))
                session.advance(now_s)
                if link.camera.is_ready:
                    draw_frame(screen := pygame.Surface(camera.SIZE), session)
                    link.camera.shoot(screen)
                audience.passed(session, action, TR_S / _STEPS_PER_TR)
                if due and (done() if done else index == self._opening.volumes):
                    break
            link.flush()
            if done:
                self._server.stop()
            reason = "Saving the recording" if done else self._opening.afterwards
            wait(partial(released, lambda message: message["type"] == "run_end"), reason)

    def _order(self, order: object) -> None:
        self._body.tell(json.dumps(order))

    def _check(self) -> None:
        self._server.check()
        self._body.check()


def _is_result(kind: str, index: int, message: Message) -> bool:
    """Tell whether a message is the last to wait for about a volume."""
    if message["type"] == "alert" and message["level"] == "error":
        raise UserError(f"The demo cannot go on. {message['text']}")
    unusable = message["type"] == "volume" and not message["usable"] and kind != "feedback"
    return message.get("index") == index and (message["type"] == kind or unusable)

"""The demo: the virtual subject is scanned live, and the server finds its motor areas."""

import json
import math
import socket
import subprocess
import sys
import tempfile
import threading
from pathlib import Path

from rtfmri.cli.status import StatusDisplay, open_display
from rtfmri.errors import UserError
from rtfmri.messages import DEFAULT_PORT, Message
from rtfmri.pacing import Stop
from rtfmri.recording import layout
from rtfmri.server import serve
from rtfmri.shell import stop_on_signals
from rtfmri.study.file import validate
from rtfmri.study.plan import make_plan
from simulator.paradigm import AREAS, MOTOR_EVENTS, duration_s

_FOUND_Z = 5.0
_FOUND_MM = 8.0
"""Where an area's response has fallen to half."""


def run_demo(out: Path, speed: float, seed: int, headless: bool) -> bool:
    """Run a real server against a scanner in another process. Return whether all was found."""
    volumes = math.ceil(duration_s(MOTOR_EVENTS))
    earlier = set(out.glob("*"))
    with (
        tempfile.TemporaryDirectory(prefix="rtfmri-export-") as export,
        stop_on_signals() as stop,
        open_display(plain=headless) as display,
    ):
        settings = {
            "scanner": {"watch": Path(export), "volumes": volumes},
            "output": {"folder": out},
            "network": {"port": free_port(DEFAULT_PORT)},
        }
        plan = make_plan(validate(settings), MOTOR_EVENTS)
        display.say(
            f"A virtual subject moves each hand and foot in turn, for {volumes} s. "
            f"The scanner runs at {speed:g} times its real pace."
        )
        scanner = _Scanner(["--to", export, "--speed", str(speed), "--seed", str(seed)], stop)
        try:
            serve(plan, display, stop, runs=1, on_ready=scanner.start)
        finally:
            scanner.close()
        folders = sorted(set(out.glob("*")) - earlier)
        if not folders:
            return False
        files = layout.RunFiles(folders[0], folders[0].name)
        messages = map(json.loads, files[layout.MESSAGES].read_bytes().splitlines())
        peaks = [message["contrasts"] for message in messages if message["type"] == "activation"]
        found = _compare(peaks[-1] if peaks else {}, display)
        display.say(f"The recording and its maps are in {files.folder}.")
        return found


class _Scanner:
    """``rtfmri simulate`` as a child process. Should it fail, the server is told to stop."""

    def __init__(self, options: list[str], stop: Stop) -> None:
        self._command = [sys.executable, "-m", "rtfmri", "simulate", *options]
        self._stop = stop
        self._process: subprocess.Popen[bytes] | None = None

    def start(self) -> None:
        self._process = process = subprocess.Popen(self._command, stdout=subprocess.DEVNULL)

        def watch() -> None:
            if process.wait() != 0:
                self._stop.set()

        threading.Thread(target=watch, daemon=True).start()

    def close(self) -> None:
        if self._process is not None:
            self._process.kill()
            self._process.wait()


def _compare(peaks: Message, display: StatusDisplay) -> bool:
    display.say("")
    display.say(f"{'Area':<12}{'True centre (mm)':<20}{'Peak z':>7}{'Off by':>10}")
    found = 0
    for name, area in AREAS.items():
        place = "({:g}, {:g}, {:g})".format(*area.centre_mm)
        if (peak := peaks.get(name)) is None:
            display.say(f"{name:<12}{place:<20}{'no map':>7}")
            continue
        off_mm = math.dist(peak["peak_mm"], area.centre_mm)
        found += peak["peak_z"] > _FOUND_Z and off_mm < _FOUND_MM
        display.say(f"{name:<12}{place:<20}{peak['peak_z']:>7.1f}{off_mm:>7.1f} mm")
    display.say(f"Found {found} of {len(AREAS)} motor areas.")
    return found == len(AREAS)


def free_port(first: int) -> int:
    """Return the first port, from `first` on, that is free on loopback along with the next."""
    for port in range(first, min(first + 1000, 65533), 10):
        try:
            with (
                socket.create_server(("127.0.0.1", port)),
                socket.create_server(("127.0.0.1", port + 1)),
            ):
                return port
        except OSError:
            continue
    raise UserError(f"There is no free port from {first} on.")

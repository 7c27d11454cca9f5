"""A reader's terminals. Commands are run as written, but on a port of their own."""

import os
import shlex
import signal
import subprocess
import time
from contextlib import ExitStack

from tests.support import command, free_port

_PATIENCE_S = 200
_TAKE_A_PORT = ("serve", "app", "listen", "ask", "doctor")
UNTIL_STOPPED = ("serve", "app", "listen")


def commands_in(block):
    parts = (part for line in block.splitlines() for part in line.split("&&"))
    return [words for part in parts if (words := shlex.split(part, comments=True))]


class Desk(ExitStack):
    def __init__(self, folder):
        super().__init__()
        self.folder, self.port = folder, free_port()
        self._log = folder / "terminals.log"
        self._open = {}

    @property
    def printed(self):
        return self._log.read_text() if self._log.exists() else ""

    def start(self, words):
        """Begin a command. For a server, wait until it is ready."""
        if words[0] == "rtfmri":
            line = command(*words[1:], *["--port", self.port] * (words[1] in _TAKE_A_PORT))
        else:
            line = words
        ready = self.printed.count("Ready: ")
        with self._log.open("a") as log:
            environment = os.environ | {"SDL_VIDEODRIVER": "dummy", "PYTHONUNBUFFERED": "1"}
            process = subprocess.Popen(
                line, cwd=self.folder, env=environment, stdout=log, stderr=log
            )
        self.enter_context(process)
        self.callback(process.kill)
        self._open[process] = words
        if words[1] == "serve":
            self.wait_until(lambda: self.printed.count("Ready: ") > ready)
        return process

    def run(self, words):
        process = self.start(words)
        self.wait_until(lambda: process.poll() == 0)

    def wait_until(self, condition):
        deadline = time.monotonic() + _PATIENCE_S
        while not condition():
            for process, words in self._open.items():
                assert process.poll() in (None, 0), f"{words} failed:\n{self.printed[-3000:]}"
            assert time.monotonic() < deadline, self.printed[-3000:]
            time.sleep(0.1)

    def kill_server(self):
        (server,) = (process for process, words in self._open.items() if words[1] == "serve")
        server.kill()
        server.wait()
        del self._open[server]

    def stop(self):
        """Press Ctrl-C in each terminal."""
        for process in self._open:
            process.send_signal(signal.SIGINT)
        for process, words in self._open.items():
            assert process.wait(_PATIENCE_S) == 0, f"{words} failed:\n{self.printed[-3000:]}"
        self._open.clear()
        assert "Traceback" not in self.printed

"""Bridges that wait for a script's questions."""

import math
import socket
import threading
import time
from contextlib import suppress
from typing import TypeVar

from rtfmri.core.errors import UserError
from rtfmri.inputs.study.schema.bridges import ListeningSettings
from rtfmri.outputs.bridges.base import Bridge
from rtfmri.outputs.bridges.run import BridgeRun

Settings = TypeVar("Settings", bound=ListeningSettings)

PAUSE_S = 0.001
"""Before an answer that brings no news. Scripts ask without pause, and would use up a core."""


class ListeningBridge(Bridge[Settings]):
    """Each connection gets a thread, so that a silent client holds no other up."""

    def open(self) -> None:
        self._run: BridgeRun | None = None
        self._kept_until = math.inf
        bind, port = self.settings.bind, self.settings.port
        try:
            self._listener = socket.create_server((bind, port))
        except OSError as error:
            reason = (error.strerror or "").partition(" (")[0]
            raise UserError(
                f"it cannot listen on port {port} of {bind} ({reason}). "
                "Stop the other program, or change the bridge's port or bind"
            ) from error
        threading.Thread(target=self._keep_accepting, daemon=True).start()

    @property
    def run(self) -> BridgeRun | None:
        """The run to answer from.

        These protocols do not tell runs apart, so the next run's script must not find an old one.
        """
        return self._run if time.monotonic() < self._kept_until else None

    def begin(self, run: BridgeRun, old: bool) -> None:
        self._run, self._kept_until = run, math.inf

    def end(self, run: BridgeRun) -> None:
        self._kept_until = time.monotonic() + self.settings.keep_s

    def converse(self, connection: socket.socket) -> None:
        """Serve one connection, which is closed afterwards."""
        raise NotImplementedError

    def _keep_accepting(self) -> None:
        while True:
            try:
                connection, _ = self._listener.accept()
                threading.Thread(target=self._serve, args=[connection], daemon=True).start()
            except (OSError, RuntimeError):  # Out of files or threads, until clients leave.
                time.sleep(0.05)

    def _serve(self, connection: socket.socket) -> None:
        with connection, suppress(OSError):
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self.converse(connection)

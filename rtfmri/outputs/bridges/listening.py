"""The base of bridges that are TCP servers: a stimulus script connects and asks."""

import math
import socket
import threading
import time
from contextlib import suppress
from typing import TypeVar

from rtfmri.core.errors import UserError
from rtfmri.inputs.study.schema.bridges import ListeningSettings
from rtfmri.outputs.bridges.base import Bridge
from rtfmri.outputs.bridges.records import BridgeRun

Settings = TypeVar("Settings", bound=ListeningSettings)

POLL_PAUSE_S = 0.001
"""The wait before an answer that has nothing new. Scripts poll, and would use up a core."""


class ListeningBridge(Bridge[Settings]):
    """A bridge that listens on a port. A subclass answers in `serve_connection`, from `run`.

    Each connection gets a thread, so that a silent client holds no other up.
    """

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
        """The run to answer from: the current one, or for ``keep_s`` the one that has ended.

        These protocols do not tell runs apart, so the next run's script must not find an old one.
        """
        return self._run if time.monotonic() < self._kept_until else None

    def begin(self, run: BridgeRun, already_sent: bool) -> None:
        self._run = run
        self._kept_until = math.inf

    def end(self, run: BridgeRun) -> None:
        self._kept_until = time.monotonic() + self.settings.keep_s

    def serve_connection(self, connection: socket.socket) -> None:
        """Answer one client's requests. The connection is closed afterwards."""
        raise NotImplementedError

    def _keep_accepting(self) -> None:
        while True:
            try:
                connection, _ = self._listener.accept()
                threading.Thread(
                    target=self._serve_and_close, args=[connection], daemon=True
                ).start()
            except (OSError, RuntimeError):  # Out of files or threads, until clients leave.
                time.sleep(0.05)

    def _serve_and_close(self, connection: socket.socket) -> None:
        with connection, suppress(OSError):
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self.serve_connection(connection)

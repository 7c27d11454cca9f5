"""Starting and stopping the processes of a demo, and finding ports for its server."""

import socket
import subprocess
import threading
from collections import deque
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Self

from rtfmri.core.entry_points import module_command
from rtfmri.core.errors import UserError

_LONGEST_STOP_S = 20.0


class Child:
    """A process of the demo, which cannot outlive it. Use it in a ``with``.

    Parameters
    ----------
    role
        What to call it in an error, such as "server".
    module
        Run as ``python -m module``. It must print ``Ready``, and end when its input is closed.
    *arguments
        Its command-line arguments.
    """

    def __init__(self, role: str, module: str, *arguments: object) -> None:
        self.ready = False
        self._role = role
        self._stopped = False
        self._last_lines: deque[str] = deque(maxlen=5)
        command = [*module_command(module), *map(str, arguments)]
        self._process = subprocess.Popen(
            command,
            bufsize=0,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
        )
        self._reader = threading.Thread(target=self._read, daemon=True)
        self._reader.start()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        with self._process:
            if self.ready:
                self.stop()
                with suppress(subprocess.TimeoutExpired):
                    self._process.wait(_LONGEST_STOP_S)
            self._process.kill()
            self._reader.join()

    def tell(self, line: str) -> None:
        """Write to its standard input. If it has gone, `check` will say why."""
        assert self._process.stdin is not None
        with suppress(OSError):
            self._process.stdin.write(f"{line}\n".encode())

    def stop(self) -> None:
        """Ask it to finish."""
        assert self._process.stdin is not None
        self._stopped = True
        self._process.stdin.close()

    def check(self) -> None:
        """Raise `UserError` if it has ended unasked, or badly."""
        status = self._process.poll()
        if status is not None and (status != 0 or not self._stopped):
            self._reader.join()
            last = self._last_lines[-1] if self._last_lines else ""
            raise UserError(f"The {self._role} ended with status {status}. {last}")

    def _read(self) -> None:
        assert self._process.stdout is not None
        for line in self._process.stdout:
            if line.startswith(b"Ready"):
                self.ready = True
            self._last_lines.append(line.decode(errors="replace").strip())


@contextmanager
def reserved_port(first: int) -> Iterator[int]:
    """Yield the first port, from `first` on in tens, that is free on loopback with the next two.

    A server takes seconds to start, so the ninth port after it is held, to keep other demos off.
    """
    for port in range(first, min(first + 1000, 65520), 10):
        with ExitStack() as held:
            try:
                held.enter_context(socket.create_server(("127.0.0.1", port + 9)))
                for each in range(port, port + 3):
                    socket.create_server(("127.0.0.1", each)).close()
            except OSError:
                continue
            yield port
            return
    raise UserError(f"There is no free port from {first} on.")

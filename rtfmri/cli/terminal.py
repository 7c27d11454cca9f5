"""Printing that never waits, so that a terminal cannot hold up a scan.

A write waits for as long as the terminal is stopped by Ctrl-S, has text selected on Windows, is at
the far end of a stalled connection, or is a pipe that nobody reads.
"""

import io
import queue
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, redirect_stderr, redirect_stdout, suppress
from typing import Any, TextIO

_MOST_WAITING_BYTES = 2**22
_DROPPED = b"\n[The terminal was stopped for long, and some lines are left out.]\n"
_LAST_WAIT_S = 3.0
"""How long a stopped terminal is given to take the last lines."""


class _Backlog:
    """Output that waits for the terminal, and the thread that writes it in order."""

    def __init__(self) -> None:
        self._pieces: queue.SimpleQueue[tuple[io.RawIOBase, bytes] | None] = queue.SimpleQueue()
        self._added_bytes = 0
        self._written_bytes = 0
        self._is_dropping = False
        self._thread = threading.Thread(target=self._keep_writing, name="terminal", daemon=True)
        self._thread.start()

    def add(self, file: io.RawIOBase, content: bytes) -> None:
        was_dropping = self._is_dropping
        self._is_dropping = self._added_bytes - self._written_bytes > _MOST_WAITING_BYTES
        if self._is_dropping:
            if was_dropping:
                return
            content = _DROPPED
        self._added_bytes += len(content)
        self._pieces.put((file, content))

    def close(self) -> None:
        """Wait until all is written, or the terminal has stopped taking it."""
        self._pieces.put(None)
        written_before = -1
        while self._thread.is_alive() and self._written_bytes > written_before:
            written_before = self._written_bytes
            self._thread.join(_LAST_WAIT_S)

    def _keep_writing(self) -> None:
        for file, content in iter(self._pieces.get, None):
            rest = content
            with suppress(OSError):  # A closed terminal or pipe is no reason to stop a scan.
                while rest and (count := file.write(rest)):
                    rest = rest[count:]
            self._written_bytes += len(content)


class _BackgroundFile(io.RawIOBase):
    """Stands in for standard output or error, and leaves the writing to a `_Backlog`."""

    def __init__(self, file: io.RawIOBase, backlog: _Backlog) -> None:
        self._file = file
        self._backlog = backlog

    def write(self, content: Any) -> int:
        self._backlog.add(self._file, bytes(content))
        return len(content)

    def writable(self) -> bool:
        return True

    def isatty(self) -> bool:
        return self._file.isatty()

    def fileno(self) -> int:
        return self._file.fileno()


@contextmanager
def printing_in_background() -> Iterator[None]:
    """Within this, whatever is printed to standard output or error returns at once."""
    with ExitStack() as stack:
        backlog = _Backlog()
        stack.callback(backlog.close)
        if sys.stdout is sys.__stdout__ and sys.stdout is not None:
            stack.enter_context(redirect_stdout(_in_background(sys.stdout, backlog)))
        if sys.stderr is sys.__stderr__ and sys.stderr is not None:
            stack.enter_context(redirect_stderr(_in_background(sys.stderr, backlog)))
        yield


def _in_background(stream: TextIO, backlog: _Backlog) -> TextIO:
    stream.flush()
    # Beneath the buffer, since Python cannot exit while a thread waits with a buffer's lock.
    unbuffered: Any = getattr(stream.buffer, "raw", stream.buffer)
    file: Any = _BackgroundFile(unbuffered, backlog)
    return io.TextIOWrapper(file, stream.encoding, stream.errors, line_buffering=True)

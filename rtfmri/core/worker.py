"""A child process that can be killed, and the pipes to it. Nothing waits unless it asks to.

A packet is a line of JSON, then the bytes of any arrays that it announces.
"""

import json
import os
import queue
import signal
import subprocess
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import IO, Any, NamedTuple

from rtfmri.core.messages import encode

_MOST_WAITING = 100_000
_ORPHAN_S = 5.0


class Packet(NamedTuple):
    fields: dict[str, Any]
    blobs: Sequence[bytes] = ()


class WorkerGone(Exception):
    """The process has ended."""


class Worker:
    """Runs ``python -m module``, which must make a `Parent`."""

    def __init__(self, module: str) -> None:
        # -P keeps a file in the working folder, such as "signal.py", from hiding a module.
        command = [sys.executable, "-P", "-m", module]
        self._process = subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, start_new_session=True
        )
        self._outbox: queue.SimpleQueue[Packet | None] = queue.SimpleQueue()
        self._inbox: queue.SimpleQueue[Packet | None] = queue.SimpleQueue()
        self._threads = [
            threading.Thread(target=work, name=module, daemon=True)
            for work in (self._keep_writing, self._keep_reading)
        ]
        for thread in self._threads:
            thread.start()

    def send(self, fields: dict[str, Any], blobs: Sequence[bytes] = ()) -> None:
        if self._outbox.qsize() < _MOST_WAITING:
            self._outbox.put(Packet(fields, blobs))

    @property
    def is_idle(self) -> bool:
        """Whether it keeps up with what it is sent."""
        return self._outbox.qsize() <= 1

    def refusal(self, timeout_s: float) -> str | None:
        """Wait for its first reply, and return why it cannot work, if it cannot."""
        try:
            return (self.receive(timeout_s) or {"refusal": "it does not start"})["refusal"]
        except WorkerGone as error:
            return str(error)

    def receive(self, timeout_s: float) -> dict[str, Any] | None:
        """Return the next reply, or None if there is none in time. Raises `WorkerGone`."""
        try:
            packet = self._inbox.get(timeout=timeout_s)
        except queue.Empty:
            return None
        if packet is None:
            self._inbox.put(None)
            self.close(0.2)
            raise WorkerGone(f"its process ended with status {self._process.returncode}")
        return packet.fields

    def close(self, grace_s: float) -> None:
        """Let it finish what it was sent for so long, then kill it."""
        self._outbox.put(None)
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(grace_s)
        if self._process.poll() is None:
            _kill_family(self._process.pid)
            self._process.kill()
        self._process.wait()
        for thread in self._threads:
            thread.join(0.1)  # A process that it has started may be holding a pipe open.

    def _keep_writing(self) -> None:
        assert self._process.stdin is not None
        with suppress(OSError), self._process.stdin as pipe:
            for packet in iter(self._outbox.get, None):
                _write(pipe, packet)

    def _keep_reading(self) -> None:
        assert self._process.stdout is not None
        with suppress(OSError, ValueError), self._process.stdout as pipe:
            for packet in _packets(pipe):
                self._inbox.put(packet)
        self._inbox.put(None)


class Parent:
    """The other end, in the child. It takes the standard streams, so that printing does no harm."""

    def __init__(self) -> None:
        signal.signal(signal.SIGINT, signal.SIG_IGN)  # Windows sends it to us too.
        self._from, self._to = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
        os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
        os.dup2(2, 1)
        sys.stdout = sys.stderr
        self._lock = threading.Lock()
        self._inbox: queue.SimpleQueue[Packet | None] = queue.SimpleQueue()
        threading.Thread(target=self._keep_reading, daemon=True).start()

    def __iter__(self) -> Iterator[Packet]:
        return iter(self._inbox.get, None)

    def send(self, fields: dict[str, Any]) -> None:
        """Any thread may call this."""
        with self._lock, suppress(OSError):
            _write(self._to, Packet(fields))

    def _keep_reading(self) -> None:
        for packet in _packets(self._from):
            self._inbox.put(packet)
        self._inbox.put(None)
        # If the server was killed while we are stuck, nobody else will end us.
        threading.Event().wait(_ORPHAN_S)
        _kill_family(os.getpid())
        os._exit(1)


def _kill_family(pid: int) -> None:
    """Kill a child along with what it has started, where the system allows."""
    if hasattr(os, "killpg"):
        with suppress(OSError):
            os.killpg(pid, signal.SIGKILL)


def _write(pipe: IO[bytes], packet: Packet) -> None:
    head = encode({"fields": packet.fields, "sizes": list(map(len, packet.blobs))})
    pipe.writelines([head + b"\n", *packet.blobs])
    pipe.flush()


def _packets(pipe: IO[bytes]) -> Iterator[Packet]:
    while (line := pipe.readline()).endswith(b"\n"):
        try:
            head = json.loads(line)
            fields, sizes = head["fields"], head["sizes"]
        except (ValueError, KeyError, TypeError):
            continue  # Something printed while the child's Python was starting.
        blobs = [pipe.read(size) for size in sizes]
        if list(map(len, blobs)) == sizes:
            yield Packet(fields, blobs)

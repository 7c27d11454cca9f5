"""Child processes, for work that may hang, crash or be slow and must not hold up the server.

The server holds a `Worker`, and the child makes a `Parent`. They exchange packets over the child's
standard input and output. On the pipe, a packet is a line of JSON and then the bytes of the blobs
whose sizes that line gives. Threads do the Worker's reading and writing, so the server waits only
when it asks to.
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

_MAX_QUEUED_PACKETS = 100_000
_WAIT_STEP_S = 0.05
_LONGEST_PRINTED_BYTES = 2**16
_ORPHAN_GRACE_S = 5.0
"""How long a child may go on after its parent has closed the pipe or died."""


class Packet(NamedTuple):
    """Fields that JSON can hold, and any raw bytes that go with them, such as voxels."""

    fields: dict[str, Any]
    blobs: Sequence[bytes] = ()


class WorkerGone(Exception):
    """The child process has ended. The text gives its exit status."""


class Worker:
    """Starts a child process, exchanges packets with it, and kills it when need be.

    Parameters
    ----------
    module
        The module that the child runs, as in ``python -m module``. It must make a `Parent`.
    discard_output
        Whether to discard what the child prints. By default that goes to our standard error.
    """

    def __init__(self, module: str, *, discard_output: bool = False) -> None:
        # -P keeps a file in the working folder, such as "signal.py", from hiding a module.
        command = [sys.executable, "-P", "-m", module]
        self._process = subprocess.Popen(
            command,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL if discard_output else subprocess.PIPE,
            start_new_session=True,
        )
        self._outbox: queue.SimpleQueue[Packet | None] = queue.SimpleQueue()
        # Not a SimpleQueue: in Python 3.11, a signal can turn its timed wait into an endless one.
        self._inbox: queue.Queue[Packet | None] = queue.Queue()
        self._threads = [
            threading.Thread(target=work, name=module, daemon=True)
            for work in (self._keep_writing, self._keep_reading, self._keep_printing)
        ]
        for thread in self._threads:
            thread.start()

    def send(self, fields: dict[str, Any], blobs: Sequence[bytes] = ()) -> None:
        """Queue a packet without waiting. It is dropped if the child is hopelessly far behind."""
        if self._outbox.qsize() < _MAX_QUEUED_PACKETS:
            self._outbox.put(Packet(fields, blobs))

    @property
    def is_alive(self) -> bool:
        """Whether the process is still running."""
        return self._process.poll() is None

    @property
    def is_idle(self) -> bool:
        """Whether the child keeps up with what it is sent."""
        return self._outbox.qsize() <= 1

    def refusal(self, timeout_s: float) -> str | None:
        """Wait for the child's first reply, and return why it cannot work, or None if it can.

        That reply must have the field ``refusal``.
        """
        try:
            reply = self.receive(timeout_s)
        except WorkerGone as error:
            return str(error)
        return reply["refusal"] if reply else "it does not start"

    def receive(self, timeout_s: float) -> dict[str, Any] | None:
        """Return the fields of the next reply, or None if none comes in time.

        Raises `WorkerGone` once the process has ended and all its replies have been taken.
        """
        packet = self.receive_packet(timeout_s)
        return None if packet is None else packet.fields

    def receive_packet(self, timeout_s: float | None) -> Packet | None:
        """Like `receive`, but return the reply with its blobs. A timeout of None is no limit."""
        try:
            packet = self._next_packet(timeout_s)
        except queue.Empty:
            return None
        if packet is None:
            self._inbox.put(None)  # Later calls must find the end too.
            self.close(0.2)
            raise WorkerGone(f"its process ended with status {self._process.returncode}")
        return packet

    def close(self, grace_s: float) -> None:
        """Give the child `grace_s` seconds to finish what it was sent, then kill it."""
        self._outbox.put(None)
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(grace_s)
        if self.is_alive:
            _kill_process_group(self._process.pid)
            self._process.kill()
        self._process.wait()
        for thread in self._threads:
            if thread is not threading.current_thread():  # A finalizer may run in any thread.
                thread.join(0.1)  # A process that the child started may be holding a pipe open.

    def _next_packet(self, timeout_s: float | None) -> Packet | None:
        """Wait in short steps, so that a pause of our own process is not held against the child."""
        while timeout_s is not None and timeout_s > _WAIT_STEP_S:
            with suppress(queue.Empty):
                return self._inbox.get(timeout=_WAIT_STEP_S)
            timeout_s -= _WAIT_STEP_S
        return self._inbox.get(timeout=timeout_s)

    def _keep_writing(self) -> None:
        assert self._process.stdin is not None
        with suppress(OSError), self._process.stdin as pipe:
            for packet in iter(self._outbox.get, None):
                _write_packet(pipe, packet)

    def _keep_reading(self) -> None:
        assert self._process.stdout is not None
        with suppress(OSError, ValueError), self._process.stdout as pipe:
            for packet in _read_packets(pipe):
                self._inbox.put(packet)
        self._inbox.put(None)

    def _keep_printing(self) -> None:
        """Print for the child, which would otherwise wait whenever the terminal is stopped."""
        if self._process.stderr is None:
            return
        with self._process.stderr as pipe:
            while line := pipe.readline(_LONGEST_PRINTED_BYTES):
                with suppress(OSError, ValueError):
                    print(line.decode(errors="replace").rstrip("\r\n"), file=sys.stderr, flush=True)


class Parent:
    """The child's connection to its `Worker`. Iterating yields packets until the worker closes.

    It takes over the standard streams, so that printing cannot corrupt the packets. It also ignores
    Ctrl-C: the server may have work to finish, and will end the child itself.
    """

    def __init__(self) -> None:
        signal.signal(signal.SIGINT, signal.SIG_IGN)  # Windows sends it to us too.
        self._from_parent = os.fdopen(os.dup(0), "rb")
        self._to_parent = os.fdopen(os.dup(1), "wb")
        os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
        os.dup2(2, 1)
        sys.stdout = sys.stderr
        self._lock = threading.Lock()
        self._inbox: queue.SimpleQueue[Packet | None] = queue.SimpleQueue()
        threading.Thread(target=self._keep_reading, daemon=True).start()

    def __iter__(self) -> Iterator[Packet]:
        return iter(self._inbox.get, None)

    def send(self, fields: dict[str, Any], blobs: Sequence[bytes] = ()) -> None:
        """Send a reply, or drop it if the parent has gone. Any thread may call this."""
        with self._lock, suppress(OSError):
            _write_packet(self._to_parent, Packet(fields, blobs))

    def _keep_reading(self) -> None:
        for packet in _read_packets(self._from_parent):
            self._inbox.put(packet)
        self._inbox.put(None)
        # If the server was killed while we are stuck, nobody else will end us.
        threading.Event().wait(_ORPHAN_GRACE_S)
        _kill_process_group(os.getpid())
        os._exit(1)


def _kill_process_group(pid: int) -> None:
    """Kill a child along with what it has started, where the system allows."""
    if hasattr(os, "killpg"):
        with suppress(OSError):
            os.killpg(pid, signal.SIGKILL)


def _write_packet(pipe: IO[bytes], packet: Packet) -> None:
    head = encode({"fields": packet.fields, "sizes": list(map(len, packet.blobs))})
    pipe.writelines([head + b"\n", *packet.blobs])
    pipe.flush()


def _read_packets(pipe: IO[bytes]) -> Iterator[Packet]:
    """Yield the packets from a pipe until it closes. One that is cut short is dropped."""
    while (line := pipe.readline()).endswith(b"\n"):
        try:
            head = json.loads(line)
            fields = head["fields"]
            sizes = head["sizes"]
        except (ValueError, KeyError, TypeError):
            continue  # Something printed while the child's Python was starting.
        blobs = [pipe.read(size) for size in sizes]
        if list(map(len, blobs)) == sizes:
            yield Packet(fields, blobs)

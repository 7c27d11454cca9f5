"""Publishing messages, and remembering them for clients that missed some."""

import ipaddress
import json
import secrets
import threading
import time
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import islice

import zmq

from rtfmri.core.errors import UserError
from rtfmri.core.limits import MAX_HISTORY_BYTES, MAX_HISTORY_MESSAGES, MAX_REQUEST_BYTES
from rtfmri.core.messages import VERSION, Message, encode
from rtfmri.outputs.net.keys import ServerKeys

_PAGE_MESSAGES = 500
_PAGE_BYTES = 2**20
_LINGER_MS = 500
_LARGEST_FRAME_BYTES = 16 * MAX_REQUEST_BYTES
"""A peer that sends more is disconnected without an answer."""


def is_loopback(address: str, table: str = "network") -> bool:
    """Tell whether only this computer can reach `address`, the setting ``bind`` of `table`."""
    try:
        return ipaddress.IPv4Address(address).is_loopback
    except ValueError:
        raise UserError(
            f"{table}.bind must be an IPv4 address such as 127.0.0.1, not {address!r}."
        ) from None


@dataclass(frozen=True)
class Stream:
    """One sequence of numbered messages. It outlives a server that is killed and recovers.

    Attributes
    ----------
    name
        Random, so that a client can tell a fresh start from a recovery.
    started
        When the sequence began, in seconds since the epoch.
    history
        The latest messages as JSON, up to the last.
    """

    name: str = field(default_factory=lambda: secrets.token_hex(8))
    started: float = field(default_factory=time.time)
    history: Sequence[bytes] = ()


def bind(socket: zmq.Socket, address: str, port: int, keys: ServerKeys | None) -> None:
    """Bind a socket, encrypted if there are `keys`. On failure, close it and raise `UserError`."""
    socket.maxmsgsize = _LARGEST_FRAME_BYTES
    if keys is not None:
        keys.protect(socket)
    try:
        socket.bind(f"tcp://{address}:{port}")
    except zmq.ZMQError as error:
        socket.close(linger=0)
        advice = "Check network.bind and --port."
        if error.errno == zmq.EADDRINUSE:
            advice = "Stop the other server, or choose --port N with N to N + 2 free."
        reason = zmq.strerror(error.errno or 0)
        raise UserError(f"Cannot listen on port {port} of {address}: {reason}. {advice}") from error


class Publisher:
    """Sends messages to all subscribers, and keeps the latest ones and the server's status.

    Any thread may use it. A slow subscriber never holds it up.

    Parameters
    ----------
    context
        The ZeroMQ context in which to make the PUB socket.
    address, port
        Where to listen.
    keys
        The keys to encrypt with, or None.
    stream
        The sequence of messages to begin or, after a recovery, to continue.
    """

    def __init__(
        self, context: zmq.Context, address: str, port: int, keys: ServerKeys | None, stream: Stream
    ) -> None:
        self._socket = context.socket(zmq.PUB)
        self._socket.linger = _LINGER_MS
        bind(self._socket, address, port, keys)
        self._lock = threading.Lock()
        self._history: deque[bytes] = deque()
        self._history_bytes = 0
        self._status: Message = {
            "stream": stream.name,
            "started": stream.started,
            "state": "starting",
            "run": None,
            "run_seq": None,
            "seq": 0,
            "index": None,
        }
        for body in stream.history:
            self._remember(json.loads(body), body)
        self._status["state"] = "starting"

    def close(self) -> None:
        self._socket.close()

    def set_state(self, state: str) -> None:
        with self._lock:
            self._status["state"] = state

    def set_ready(self) -> None:
        """Leave the state ``starting``. After a recovery, a run may be in progress already."""
        with self._lock:
            self._status["state"] = "running" if self._status["run"] else "waiting"

    def status(self) -> Message:
        with self._lock:
            return dict(self._status)

    def publish(self, message: Message) -> None:
        """Send a message whose `seq` follows the last one's."""
        body = encode(message)
        with self._lock:
            self._socket.send_multipart([message["type"].encode(), body])
            self._remember(message, body)

    def _remember(self, message: Message, body: bytes) -> None:
        self._history.append(body)
        self._history_bytes += len(body)
        while self._history_bytes > MAX_HISTORY_BYTES or len(self._history) > MAX_HISTORY_MESSAGES:
            self._history_bytes -= len(self._history.popleft())
        self._status["seq"] = message["seq"]
        if message["type"] == "run_start":
            self._status.update(state="running", run=message["run"], run_seq=message["seq"])
        elif message["type"] == "volume":
            self._status["index"] = message["index"]
        elif message["type"] == "run_end":
            self._status.update(state="waiting", run=None, run_seq=None, index=None)

    def heartbeat(self) -> None:
        """Send the status. A heartbeat takes no number, and is not kept in the history."""
        with self._lock:
            message = {"type": "heartbeat", "version": VERSION, "time": time.time(), **self._status}
            self._socket.send_multipart([b"heartbeat", encode(message)])

    def history(self, since: int) -> tuple[Message, list[bytes]]:
        """Return the status, and a page of the oldest messages whose `seq` is above `since`."""
        with self._lock:
            wanted = min(max(self._status["seq"] - since, 0), len(self._history))
            newest_first = list(islice(reversed(self._history), wanted))
            status = dict(self._status)
        page: list[bytes] = []
        page_bytes = 0
        while newest_first and len(page) < _PAGE_MESSAGES and page_bytes < _PAGE_BYTES:
            page.append(newest_first.pop())
            page_bytes += len(page[-1])
        return status, page

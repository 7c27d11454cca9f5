"""Publishing messages, and remembering them for clients that missed some."""

import ipaddress
import secrets
import threading
import time
from collections import deque
from itertools import islice

import zmq

from rtfmri.errors import UserError
from rtfmri.messages import VERSION, Message, encode

_HISTORY_MESSAGES = 50_000
_LINGER_MS = 500


def is_loopback(address: str) -> bool:
    try:
        return ipaddress.IPv4Address(address).is_loopback
    except ValueError:
        raise UserError(
            f"network.bind must be an IPv4 address such as 127.0.0.1, not {address!r}."
        ) from None


def bind(socket: zmq.Socket, address: str, port: int) -> None:
    """Bind a socket, or close it and say what to do."""
    try:
        socket.bind(f"tcp://{address}:{port}")
    except zmq.ZMQError as error:
        socket.close(linger=0)
        advice = "Check network.bind and --port."
        if error.errno == zmq.EADDRINUSE:
            advice = "Stop the other server, or choose --port N with both N and N + 1 free."
        reason = zmq.strerror(error.errno or 0)
        raise UserError(f"Cannot listen on port {port} of {address}: {reason}. {advice}") from error


class Publisher:
    """A PUB socket that any thread may use. A slow subscriber never holds it up."""

    def __init__(self, context: zmq.Context, address: str, port: int) -> None:
        self._socket = context.socket(zmq.PUB)
        self._socket.linger = _LINGER_MS
        bind(self._socket, address, port)
        self._lock = threading.Lock()
        self._history: deque[bytes] = deque(maxlen=_HISTORY_MESSAGES)
        self._status: Message = {
            "stream": secrets.token_hex(8),
            "started": time.time(),
            "state": "starting",
            "run": None,
            "run_seq": None,
            "seq": 0,
            "index": None,
        }

    def close(self) -> None:
        self._socket.close()

    def set_state(self, state: str) -> None:
        with self._lock:
            self._status["state"] = state

    def status(self) -> Message:
        with self._lock:
            return dict(self._status)

    def publish(self, message: Message) -> None:
        """Send a message whose `seq` follows the last one's."""
        body = encode(message)
        with self._lock:
            self._socket.send_multipart([message["type"].encode(), body])
            self._history.append(body)
            self._status["seq"] = message["seq"]
            if message["type"] == "run_start":
                self._status.update(state="running", run=message["run"], run_seq=message["seq"])
            elif message["type"] == "volume":
                self._status["index"] = message["index"]
            elif message["type"] == "run_end":
                self._status.update(state="waiting", run=None, run_seq=None, index=None)

    def heartbeat(self) -> None:
        with self._lock:
            message = {"type": "heartbeat", "version": VERSION, "time": time.time(), **self._status}
            self._socket.send_multipart([b"heartbeat", encode(message)])

    def history(self, since: int, limit: int) -> tuple[Message, list[bytes]]:
        """Return the status, and the oldest messages still held whose `seq` is above `since`."""
        with self._lock:
            wanted = min(max(self._status["seq"] - since, 0), len(self._history))
            newest_first = list(islice(reversed(self._history), wanted))
            return dict(self._status), newest_first[::-1][:limit]

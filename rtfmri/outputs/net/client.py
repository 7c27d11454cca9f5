"""The Python client: every message once and in order, whatever ZeroMQ drops."""

import base64
import json
import logging
import math
import os
import time
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np
import zmq
from numpy.typing import NDArray
from zmq.utils.monitor import parse_monitor_message

from rtfmri.core.errors import UserError
from rtfmri.core.messages import DEFAULT_PORT, Message, encode
from rtfmri.outputs.net.keys import KeyFileError, client_options

_FIRST_CONTACT_S = 0.5
_ASK_AGAIN_S = 1.0
_POLL_S = 0.05
_ACCEPTED = zmq.EVENT_HANDSHAKE_SUCCEEDED
_REFUSED = (
    zmq.EVENT_HANDSHAKE_FAILED_AUTH
    | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
    | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
)


class RequestError(Exception):
    """The server refused a request. The text says why."""


@dataclass(frozen=True)
class StatMap:
    """A z-map as of volume `index`. `affine` takes voxel indices to RAS+ millimetres."""

    index: int
    data: NDArray[np.float32]
    affine: NDArray[np.float64]


def _log(code: str, text: str) -> None:
    logging.getLogger("rtfmri").warning(text)


class Client:
    """A connection to ``rtfmri serve``, for one thread. The server need not be running yet.

    Messages start with the run in progress, from its beginning, or else with the next message.

    Parameters
    ----------
    port, host
        Where the server publishes.
    key
        This client's file from ``rtfmri keys``, for a server that has keys.
    heartbeats
        Whether to deliver ``heartbeat`` messages too.
    quiet_after_s
        How long the server may be silent before it counts as `quiet`.
    on_notice
        Called from `receive` with a code and a sentence: ``server_quiet``, ``server_back``,
        ``server_restarted``, ``messages_lost`` or ``connection_refused``.
        By default, these are logged as warnings.
    """

    def __init__(
        self,
        port: int = DEFAULT_PORT,
        host: str = "127.0.0.1",
        *,
        key: str | os.PathLike[str] | None = None,
        heartbeats: bool = False,
        quiet_after_s: float = 3.0,
        on_notice: Callable[[str, str], object] = _log,
    ) -> None:
        self._heartbeats = heartbeats
        self._quiet_after_s = quiet_after_s
        self._on_notice = on_notice
        self._where = f"{host}:{port}"
        self._request_endpoint = f"tcp://{host}:{port + 1}"
        secrets = {} if key is None else client_options(Path(key))
        self._context = zmq.Context()
        self._context.linger = 0
        for option, value in secrets.items():
            self._context.setsockopt(option, value)
        self._subscriber = self._context.socket(zmq.SUB)
        self._subscriber.subscribe(b"")
        # A new connection may be to a new server, whose numbers mean something else.
        self._connections = self._subscriber.get_monitor_socket(_ACCEPTED | _REFUSED)
        self._refusals = 0
        self._fetcher = self._context.socket(zmq.DEALER)
        try:
            self._subscriber.connect(f"tcp://{self._where}")
            self._fetcher.connect(self._request_endpoint)
        except zmq.ZMQError as error:
            self.close()
            raise ValueError(f"{self._where!r} is not a host and a port.") from error
        self._poller = zmq.Poller()
        for socket in (self._connections, self._subscriber, self._fetcher):
            self._poller.register(socket, zmq.POLLIN)

        self._ready: deque[Message] = deque()
        self._live: deque[Message] = deque()
        """Published messages that are not yet known to come next."""
        self._stream: str | None = None
        self._last_seq = 0
        self._last_time = math.inf
        self._fetch_id = 0
        self._asked: float | None = None
        """When history was last asked for, until the answer comes."""
        self._heard = time.monotonic()
        self._told_quiet = False
        try:
            status = self.status(_FIRST_CONTACT_S)
        except TimeoutError:
            return  # Then all that the server will send is news.
        self._stream = status["stream"]
        self._last_seq = status["seq"] if status["run_seq"] is None else status["run_seq"] - 1
        if self._connections.poll(round(1000 * _FIRST_CONTACT_S)):
            self._reconnected()  # This connection is to the server that just answered.

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __iter__(self) -> Iterator[Message]:
        """Yield messages for ever, across runs and restarts of the server."""
        while True:
            if (message := self.receive()) is not None:
                yield message

    def close(self) -> None:
        self._context.destroy(linger=0)

    @property
    def quiet(self) -> bool:
        """Whether the server has been silent for too long, as of the last call to `receive`."""
        return self._told_quiet

    def receive(self, timeout_s: float | None = None) -> Message | None:
        """Return the next message, or None after `timeout_s`. With 0, it never waits."""
        deadline = math.inf if timeout_s is None else time.monotonic() + timeout_s
        self._pump(0)
        while not self._ready and (left_s := deadline - time.monotonic()) > 0:
            self._pump(min(left_s, _POLL_S))
        return self._ready.popleft() if self._ready else None

    def status(self, timeout_s: float = 2.0) -> Message:
        """Return the server's state, run, newest volume index and last `seq`."""
        return self._request({"type": "status"}, timeout_s)[0]

    def z_map(self, contrast: str, *, window: bool = False, timeout_s: float = 2.0) -> StatMap:
        """Return the newest map of a contrast: over the run so far, or over the sliding window."""
        request = {"type": "map", "contrast": contrast, "window": window}
        reply, (voxels,) = self._request(request, timeout_s)
        data = np.frombuffer(voxels, "<f4").reshape(reply["shape"], order="F").astype(np.float32)
        return StatMap(reply["index"], data, np.array(reply["affine"]))

    def send_event(self, app: str, name: str, data: Any = None, timeout_s: float = 2.0) -> None:
        """Have the server publish and record an ``app_event``. `data` is anything JSON can hold."""
        self._request({"type": "event", "app": app, "name": name, "data": data}, timeout_s)

    def announce(self, app: str, picture: bytes | None = None, timeout_s: float = 2.0) -> bool:
        """List an app on the dashboard for 3 s, with a JPEG of its screen of up to 45 kB.

        Return whether anybody is looking, so that a picture is worth making.
        """
        encoded = base64.b64encode(picture).decode() if picture else None
        reply, _ = self._request({"type": "presence", "app": app, "picture": encoded}, timeout_s)
        return reply["watched"]

    def _request(self, request: Message, timeout_s: float) -> tuple[Message, list[bytes]]:
        # A socket for each request: one that timed out can then never be delivered later.
        with self._context.socket(zmq.REQ) as socket:
            socket.connect(self._request_endpoint)
            socket.send(encode(request))
            if not socket.poll(round(1000 * timeout_s)):
                raise TimeoutError(f"The server at {self._where} did not answer.")
            body, *attachments = socket.recv_multipart()
        reply = json.loads(body)
        if not reply["ok"]:
            raise RequestError(reply["error"])
        return reply, attachments

    def _pump(self, wait_s: float) -> None:
        """Take in what has arrived, and move on to `_ready` whatever is known to come next."""
        if self._poller.poll(math.ceil(1000 * wait_s)):
            arrived = [json.loads(frames[-1]) for frames in _drain(self._subscriber)]
            # Looked at second, as a connection is announced before any message that it brings.
            reconnected = self._reconnected()
            self._live += arrived
            if reconnected:
                self._fetch()
            replies = _drain(self._fetcher)
            for frames in replies:
                self._use_history(json.loads(frames[-1]))
            if arrived or replies:
                self._heard = time.monotonic()
        now = time.monotonic()
        if self._asked is not None and now - self._asked > _ASK_AGAIN_S and not self._told_quiet:
            self._fetch()
        self._use_live()
        if (now - self._heard > self._quiet_after_s) != self._told_quiet:
            self._told_quiet = not self._told_quiet
            if self._told_quiet:
                # One that did not say goodbye may recover, and can then fill the gaps.
                if any(message.get("state") == "stopping" for message in self._live):
                    self._flush_live(before=math.inf)
                self._on_notice("server_quiet", f"Nothing is coming from {self._where}.")
                if self._refusals and self._stream is None:
                    self._on_notice("connection_refused", self._refusal())
            else:
                self._on_notice("server_back", f"The server at {self._where} is there now.")

    def _reconnected(self) -> bool:
        events = [parse_monitor_message(frames)["event"] for frames in _drain(self._connections)]
        self._refusals = 0 if _ACCEPTED in events else self._refusals + len(events)
        return _ACCEPTED in events

    def _fetch(self) -> None:
        self._fetch_id += 1
        self._asked = time.monotonic()
        request = {"type": "history", "since": self._last_seq, "id": self._fetch_id}
        if self._fetcher.poll(0, zmq.POLLOUT):
            self._fetcher.send(encode(request))

    def _refusal(self) -> str:
        return (
            f"The server at {self._where} refuses this client. Give a key from its 'rtfmri keys' "
            "folder if it has one, and none if it has not."
        )

    def _use_history(self, reply: Message) -> None:
        if reply.get("id") != self._fetch_id or not reply["ok"]:
            return
        self._asked = None
        restarted = self._stream not in (None, reply["stream"])
        if self._stream != reply["stream"]:
            restarted |= self._flush_live(before=reply["started"])
        self._stream = reply["stream"]
        if restarted:
            self._restart()
        else:
            for message in reply["messages"]:
                self._deliver(message)
        if restarted or self._last_seq < reply["seq"]:
            self._fetch()

    def _use_live(self) -> None:
        while self._live and self._asked is None:
            message = self._live[0]
            heartbeat = message["type"] == "heartbeat"
            if message["seq"] > self._last_seq + (0 if heartbeat else 1):
                self._fetch()
            elif not heartbeat:
                self._deliver(self._live.popleft())
            else:
                self._live.popleft()
                if self._heartbeats:
                    self._ready.append(message)

    def _flush_live(self, before: float) -> bool:
        """Deliver what a server sent before it left, gaps and all. Tell whether there was any."""
        waiting = len(self._live)
        while self._live and self._live[0]["time"] < before:
            if (message := self._live.popleft())["type"] == "heartbeat":
                continue
            if message["seq"] <= self._last_seq and message["time"] > self._last_time:
                self._restart()  # A newer message with an older number.
            self._deliver(message)
        return len(self._live) < waiting

    def _restart(self) -> None:
        self._last_seq = 0
        self._on_notice("server_restarted", f"The server at {self._where} was restarted.")

    def _deliver(self, message: Message) -> None:
        lost = message["seq"] - self._last_seq - 1
        if lost < 0:
            return
        self._last_seq, self._last_time = message["seq"], message["time"]
        self._ready.append(message)
        if lost:
            self._on_notice("messages_lost", f"{lost} messages could not be fetched again.")


def connect(port: int, host: str, **options: Any) -> Client:
    """Return a client for a command that was given ``--host`` and ``--port``."""
    try:
        return Client(port, host, **options)
    except KeyFileError:
        raise
    except ValueError as error:
        raise UserError(f"--host: {error}") from error


def _drain(socket: zmq.Socket) -> list[list[bytes]]:
    messages = []
    while socket.poll(0):
        messages.append(socket.recv_multipart())
    return messages

"""The Python client: every message once and in order, whatever ZeroMQ drops.

The server numbers its messages (``seq``) and keeps the latest. The client holds published messages
back until they are known to come next. On a gap in the numbers, or a new connection, it first
fetches the server's history from the request port.
"""

import base64
import json
import logging
import math
import os
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import suppress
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
_DEAD_LINK_S = 3.0
"""A connection that has been silent for so long is made anew."""
_POLL_S = 0.05
_ACCEPTED = zmq.EVENT_HANDSHAKE_SUCCEEDED
_REFUSED = (
    zmq.EVENT_HANDSHAKE_FAILED_AUTH
    | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
    | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
)


class RequestError(Exception):
    """The server received a request from a `Client`, and refused it.

    ``str(error)`` is the server's reason: for example, that a contrast has no map yet. A server
    that does not answer at all gives a `TimeoutError` instead.
    """


@dataclass(frozen=True)
class StatMap:
    """A contrast's map of z-scores from the live GLM, as `Client.z_map` returns it.

    Attributes
    ----------
    index : int
        The newest volume that went into the map, counted from 0.
    data : ndarray of float32, shape (nx, ny, nz)
        The z-scores, unthresholded, on the grid of the run's reference volume.
    affine : ndarray of float64, shape (4, 4)
        Takes voxel indices to RAS+ millimetres, so ``nibabel.Nifti1Image(data, affine)`` is the
        map as an image.

    Examples
    --------
    Where the peak is, in millimetres:

    >>> z_map = StatMap(40, np.zeros((4, 4, 4), np.float32), np.diag([3.0, 3.0, 3.0, 1.0]))
    >>> z_map.data[1, 2, 3] = 5.2
    >>> peak = np.unravel_index(z_map.data.argmax(), z_map.data.shape)
    >>> (z_map.affine @ [*peak, 1])[:3]
    array([3., 6., 9.])
    """

    index: int
    data: NDArray[np.float32]
    affine: NDArray[np.float64]


def _log_notice(code: str, text: str) -> None:
    logging.getLogger("rtfmri").warning(text)


class Client:
    """A connection to ``rtfmri serve``: receives its messages, and sends it requests.

    Each message is delivered once and in order, as a dictionary (see docs/messages.md). What a
    plain subscriber would miss is fetched again, also across a restart or a power cut. Messages
    start with the run in progress, from its beginning, or else with the next message. Fetched
    messages are old, so look at their ``index`` or ``time`` before acting on them.

    The server need not be running yet. Use a client from one thread, and in a ``with`` block or
    with `close`.

    Parameters
    ----------
    port : int
        The port on which the server publishes. Requests go to the next one.
    host : str
        The server's name or address.
    key : path-like, optional
        This client's file from ``rtfmri keys``, for a server that has keys.
    heartbeats : bool
        Whether to deliver ``heartbeat`` messages too.
    quiet_after_s : float
        For how many seconds the server may be silent before it counts as `quiet`.
    on_notice : callable
        Called from `receive` as ``on_notice(code, text)``, with a sentence for a person and one of
        the codes ``server_quiet``, ``server_back``, ``server_restarted``, ``messages_lost`` and
        ``connection_refused``. By default, the text is logged as a warning.

    Raises
    ------
    ValueError
        If `host` and `port` make no address, or the key file cannot be used.

    Examples
    --------
    Print the feedback of one run, and then fetch a map:

    >>> with Client() as client:  # doctest: +SKIP
    ...     for message in client:
    ...         if message["type"] == "feedback":
    ...             print(message["index"], message["level"])
    ...         elif message["type"] == "run_end":
    ...             break
    ...     z_map = client.z_map("hands")
    """

    def __init__(
        self,
        port: int = DEFAULT_PORT,
        host: str = "127.0.0.1",
        *,
        key: str | os.PathLike[str] | None = None,
        heartbeats: bool = False,
        quiet_after_s: float = 3.0,
        on_notice: Callable[[str, str], object] = _log_notice,
    ) -> None:
        self._heartbeats = heartbeats
        self._quiet_after_s = quiet_after_s
        self._on_notice = on_notice
        self._address = f"{host}:{port}"
        self._message_endpoint = f"tcp://{host}:{port}"
        self._request_endpoint = f"tcp://{host}:{port + 1}"
        key_options = {} if key is None else client_options(Path(key))
        self._context = zmq.Context()
        self._context.linger = 0
        for option, value in key_options.items():
            self._context.setsockopt(option, value)
        self._subscriber = self._context.socket(zmq.SUB)
        self._subscriber.subscribe(b"")
        # A new connection may be to a new server, whose numbers mean something else.
        self._connections = self._subscriber.get_monitor_socket(_ACCEPTED | _REFUSED)
        self._refusals = 0
        self._history_socket = self._context.socket(zmq.DEALER)
        try:
            self._subscriber.connect(self._message_endpoint)
            self._history_socket.connect(self._request_endpoint)
        except zmq.ZMQError as error:
            self.close()
            raise ValueError(f"{self._address!r} is not a host and a port.") from error
        self._poller = zmq.Poller()
        for socket in (self._connections, self._subscriber, self._history_socket):
            self._poller.register(socket, zmq.POLLIN)

        self._ready: deque[Message] = deque()
        """Messages in order, for `receive` to return."""
        self._pending: deque[Message] = deque()
        """Published messages that are not yet known to come next."""
        self._stream: str | None = None
        self._last_seq = 0
        self._left_at_seq: dict[str | None, int] = {}
        """By stream, how far each earlier one got. It may be recovered after a mistaken restart."""
        self._last_time = math.inf
        self._fetch_id = 0
        self._asked_at_s: float | None = None
        """When history was last asked for, until the answer comes."""
        self._heard_at_s = time.monotonic()
        self._is_quiet = False
        self._link_tried_at_s = self._heard_at_s
        """When a message last came, or the connection for messages was last made anew."""
        self._history_awaited_s = math.inf
        """Since when the connection for history has owed an answer."""
        try:
            status = self.status(_FIRST_CONTACT_S)
        except TimeoutError:
            return  # Then all that the server will send is new.
        self._stream = status["stream"]
        if status["run_seq"] is None:
            self._last_seq = status["seq"]
        else:
            self._last_seq = status["run_seq"] - 1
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
        """Disconnect, without waiting. Leaving a ``with`` block does this."""
        self._context.destroy(linger=0)

    @property
    def quiet(self) -> bool:
        """Whether the server has been silent for `quiet_after_s`, as of the last `receive`."""
        return self._is_quiet

    def receive(self, timeout_s: float | None = None) -> Message | None:
        """Return the next message.

        Parameters
        ----------
        timeout_s : float, optional
            The most seconds to wait; by default, no limit. With 0 the call never waits, which suits
            a drawing loop.

        Returns
        -------
        dict or None
            The message, whose ``type`` says which other fields it has. None if none came in time.

        Examples
        --------
        Take all that has come since the last frame:

        >>> while (message := client.receive(0)) is not None:  # doctest: +SKIP
        ...     print(message["type"])
        """
        deadline = math.inf if timeout_s is None else time.monotonic() + timeout_s
        self._pump(0)
        while not self._ready and (left_s := deadline - time.monotonic()) > 0:
            self._pump(min(left_s, _POLL_S))
        return self._ready.popleft() if self._ready else None

    def status(self, timeout_s: float = 2.0) -> Message:
        """Ask the server what it is doing.

        Parameters
        ----------
        timeout_s : float
            The most seconds to wait for the answer.

        Returns
        -------
        dict
            Among its fields are ``state`` (``starting``, ``waiting``, ``running`` or ``stopping``),
            ``run`` and ``index`` (the run's name and its newest volume, or None between runs), and
            ``seq`` (the number of the last message).

        Raises
        ------
        TimeoutError
            If the server does not answer in time.
        """
        return self._request({"type": "status"}, timeout_s)[0]

    def z_map(self, contrast: str, *, window: bool = False, timeout_s: float = 2.0) -> StatMap:
        """Fetch the newest z-map of a contrast. It stays available after the run has ended.

        Parameters
        ----------
        contrast : str
            One of the ``contrasts`` in the message ``run_start``.
        window : bool
            Whether to take the map over the sliding window, and not over the run so far.
        timeout_s : float
            The most seconds to wait for the answer.

        Returns
        -------
        StatMap
            The z-scores, their affine, and the volume that they are as of.

        Raises
        ------
        RequestError
            If the study has no such map, or it cannot be estimated yet.
        TimeoutError
            If the server does not answer in time.
        """
        request = {"type": "map", "contrast": contrast, "window": window}
        reply, (voxels,) = self._request(request, timeout_s)
        data = np.frombuffer(voxels, "<f4").reshape(reply["shape"], order="F").astype(np.float32)
        return StatMap(reply["index"], data, np.array(reply["affine"]))

    def send_event(self, app: str, name: str, data: Any = None, timeout_s: float = 2.0) -> None:
        """Have the server publish an ``app_event``, and record it with the run in progress.

        Parameters
        ----------
        app : str
            A name for the program that sends it.
        name : str
            What happened, such as ``"button"``.
        data : optional
            Anything that JSON can hold, with NumPy's numbers and arrays allowed. The whole request
            may take 64 KiB.
        timeout_s : float
            The most seconds to wait for the server to accept it.

        Raises
        ------
        TypeError, ValueError
            If JSON cannot hold `data`. NaN and infinity give a `ValueError`.
        RequestError
            If the event is too large, or events come faster than they can be recorded.
        TimeoutError
            If the server does not answer in time.

        Examples
        --------
        >>> client.send_event("my_task", "button", {"reaction_s": 0.41})  # doctest: +SKIP
        """
        self._request({"type": "event", "app": app, "name": name, "data": data}, timeout_s)

    def announce(self, app: str, picture: bytes | None = None, timeout_s: float = 2.0) -> bool:
        """List an app on the operator's dashboard for 3 s, with a picture of its screen.

        Call it about twice a second, and not from a drawing loop, since it waits for the server.

        Parameters
        ----------
        app : str
            The name to list.
        picture : bytes, optional
            The content of a JPEG file of up to 45 kB.
        timeout_s : float
            The most seconds to wait for the answer.

        Returns
        -------
        bool
            Whether anybody is looking, so that the next picture is worth making.

        Raises
        ------
        RequestError
            If the picture is too large.
        TimeoutError
            If the server does not answer in time.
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
                raise TimeoutError(f"The server at {self._address} did not answer.")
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
            self._pending += arrived
            if reconnected:
                self._fetch()
            replies = _drain(self._history_socket)
            if replies:
                self._history_awaited_s = math.inf
            for frames in replies:
                self._use_history(json.loads(frames[-1]))
            if arrived or replies:
                self._heard_at_s = time.monotonic()
            if arrived or reconnected:
                self._link_tried_at_s = time.monotonic()
        now = time.monotonic()
        self._renew_dead_links(now)
        if (
            self._asked_at_s is not None
            and now - self._asked_at_s > _ASK_AGAIN_S
            and not self._is_quiet
        ):
            self._fetch()
        self._use_pending()
        is_quiet = now - self._heard_at_s > self._quiet_after_s
        if is_quiet != self._is_quiet:
            self._set_quiet(is_quiet)

    def _renew_dead_links(self, now_s: float) -> None:
        """Connect again where nothing comes. After a power cut, nobody closes the connection.

        ZeroMQ's own heartbeats would notice too, but they abort the process of a subscriber that
        lets its queue fill up (in libzmq 4.3).
        """
        no_messages = now_s - self._link_tried_at_s > _DEAD_LINK_S
        if no_messages:
            self._link_tried_at_s = now_s
            _connect_anew(self._subscriber, self._message_endpoint)
        if no_messages or now_s - self._history_awaited_s > _DEAD_LINK_S:
            self._history_awaited_s = math.inf
            _connect_anew(self._history_socket, self._request_endpoint)

    def _set_quiet(self, is_quiet: bool) -> None:
        self._is_quiet = is_quiet
        if not is_quiet:
            self._on_notice("server_back", f"The server at {self._address} is there now.")
            return
        # A server that did not announce its stop may recover, and can then fill the gaps.
        if any(message.get("state") == "stopping" for message in self._pending):
            self._flush_pending(before=math.inf)
        self._on_notice("server_quiet", f"Nothing is coming from {self._address}.")
        if self._refusals and self._stream is None:
            self._on_notice("connection_refused", self._refusal_text())

    def _reconnected(self) -> bool:
        """Tell whether a connection was made since the last call, and count those refused."""
        events = [parse_monitor_message(frames)["event"] for frames in _drain(self._connections)]
        self._refusals = 0 if _ACCEPTED in events else self._refusals + len(events)
        return _ACCEPTED in events

    def _fetch(self) -> None:
        """Ask for the messages after the last one delivered. Only the newest request counts."""
        self._fetch_id += 1
        self._asked_at_s = time.monotonic()
        self._history_awaited_s = min(self._history_awaited_s, self._asked_at_s)
        request = {"type": "history", "since": self._last_seq, "id": self._fetch_id}
        if self._history_socket.poll(0, zmq.POLLOUT):
            self._history_socket.send(encode(request))

    def _refusal_text(self) -> str:
        return (
            f"The server at {self._address} refuses this client. Give a key from its 'rtfmri keys' "
            "folder if it has one, and none if it has not."
        )

    def _use_history(self, reply: Message) -> None:
        """Deliver a page of history, or change to another server's stream."""
        if reply.get("id") != self._fetch_id or not reply["ok"]:
            return
        self._asked_at_s = None
        restarted = self._stream not in (None, reply["stream"])
        if self._stream != reply["stream"]:
            restarted |= self._flush_pending(before=reply["started"])
        if restarted:
            self._restart()
        self._stream = reply["stream"]
        if restarted and self._stream in self._left_at_seq:
            self._last_seq = self._left_at_seq.pop(self._stream)
            self._pending.clear()  # Some may be the other server's. Its own are fetched.
        elif not restarted:
            for message in reply["messages"]:
                self._deliver(message)
        if restarted or self._last_seq < reply["seq"]:
            self._fetch()

    def _use_pending(self) -> None:
        """Deliver published messages up to the first gap, and ask for what is missing there."""
        while self._pending and self._asked_at_s is None:
            message = self._pending[0]
            is_heartbeat = message["type"] == "heartbeat"
            # A heartbeat has no number of its own, but repeats that of the last message.
            expected_seq = self._last_seq if is_heartbeat else self._last_seq + 1
            if message["seq"] > expected_seq:
                self._fetch()
                continue
            self._pending.popleft()
            if not is_heartbeat:
                self._deliver(message)
            elif self._heartbeats:
                self._ready.append(message)

    def _flush_pending(self, before: float) -> bool:
        """Deliver what a server sent before it left, gaps and all. Tell whether there was any."""
        waiting = len(self._pending)
        while self._pending and self._pending[0]["time"] < before:
            message = self._pending.popleft()
            if message["type"] == "heartbeat":
                continue
            if message["seq"] <= self._last_seq and message["time"] > self._last_time:
                self._restart()  # A newer message with an older number.
            self._deliver(message)
        return len(self._pending) < waiting

    def _restart(self) -> None:
        self._left_at_seq.setdefault(self._stream, self._last_seq)
        self._last_seq = 0
        self._on_notice("server_restarted", f"The server at {self._address} was restarted.")

    def _deliver(self, message: Message) -> None:
        lost = message["seq"] - self._last_seq - 1
        if lost < 0:  # It was delivered already.
            return
        self._last_seq = message["seq"]
        self._last_time = message["time"]
        self._ready.append(message)
        if lost:
            self._on_notice("messages_lost", f"{lost} messages could not be fetched again.")


def connect(port: int, host: str, **options: Any) -> Client:
    """Return a client for a command's ``--host`` and ``--port``. A mistake raises `UserError`."""
    try:
        return Client(port, host, **options)
    except KeyFileError:
        raise
    except ValueError as error:
        raise UserError(f"--host: {error}") from error


def _connect_anew(socket: zmq.Socket, endpoint: str) -> None:
    with suppress(zmq.ZMQError):  # ZeroMQ gives up a connection that was refused for its key.
        socket.disconnect(endpoint)
    socket.connect(endpoint)


def _drain(socket: zmq.Socket) -> list[list[bytes]]:
    messages = []
    while socket.poll(0):
        messages.append(socket.recv_multipart())
    return messages

"""The server's side of the network: the publisher, its heartbeat, and the request port."""

import json
import queue
import threading
import time
from collections import deque
from collections.abc import Callable
from pathlib import Path
from types import TracebackType
from typing import Self, TypeVar

import zmq

from rtfmri.core.errors import UserError, describe, suggest
from rtfmri.core.image import SpatialImage
from rtfmri.core.limits import MAX_REQUEST_BYTES
from rtfmri.core.messages import VERSION, Message, encode
from rtfmri.core.results import AppEvent
from rtfmri.outputs.net.keys import ServerKeys
from rtfmri.outputs.net.publisher import Publisher, Stream, bind, is_loopback

MapSource = Callable[[str, bool], tuple[int, SpatialImage] | None]
"""From a contrast, and whether the sliding window is meant, to a volume index and its z-map."""
_T = TypeVar("_T")

_HEARTBEAT_S = 0.5
_MAX_QUEUED_EVENTS = 1000
_MAX_QUEUED_PRESENCES = 20
_SHUTDOWN_GRACE_S = 0.3
_DEEPEST_NESTING = 32
_KIND_NAMES: dict[type, str] = {str: "text", int: "a whole number", bool: "true or false"}


class Service:
    """The server's two ports: publishes on one, and answers clients' requests on the next.

    Use it in a ``with``. A thread of its own then answers requests and sends heartbeats.

    Parameters
    ----------
    address, port
        Where to publish. Requests are taken on ``port + 1``.
    keys
        A folder from ``rtfmri keys``. With it both ports are encrypted, and admit only its clients.
    allow_unencrypted
        Whether to listen without keys on an address that other computers can reach.
    stream
        The sequence of messages to continue after a recovery. By default, a new one begins.

    Attributes
    ----------
    publisher : Publisher
        Sends the messages.
    maps : MapSource
        Set it to answer ``map`` requests. It is called from the service's thread.
    wants_pictures : bool
        Set it to tell apps that a dashboard is open.

    Raises
    ------
    UserError
        If a port cannot be had, the keys cannot be used, or the address needs keys.
    """

    def __init__(
        self,
        address: str,
        port: int,
        *,
        keys: Path | None = None,
        allow_unencrypted: bool = False,
        stream: Stream | None = None,
    ) -> None:
        if not is_loopback(address) and not (keys or allow_unencrypted):
            raise UserError(
                f"On {address}, anyone on that network could read the results and send events. "
                "Run 'rtfmri keys' and set network.keys; or, if that risk is acceptable, set "
                "network.allow_unencrypted = true."
            )
        self._keys = ServerKeys(keys) if keys else None
        self._context = zmq.Context()
        try:
            if self._keys:
                self._keys.start(self._context)
            self.publisher = Publisher(self._context, address, port, self._keys, stream or Stream())
            self._router = self._context.socket(zmq.ROUTER)
            self._router.linger = 0
            bind(self._router, address, port + 1, self._keys)
        except UserError:
            self._stop_authenticator()
            self._context.destroy(linger=0)
            raise
        self.maps: MapSource = lambda contrast, window: None
        self._events: queue.Queue[AppEvent] = queue.Queue(_MAX_QUEUED_EVENTS)
        self._presences: deque[tuple[str, str | None]] = deque(maxlen=_MAX_QUEUED_PRESENCES)
        self.wants_pictures = False
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._serve, name="requests", daemon=True)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        if error is None:
            # A client that missed the last messages learns so from this, and has time to ask.
            self.publisher.set_state("stopping")
            self.publisher.heartbeat()
            time.sleep(_SHUTDOWN_GRACE_S)
        self._stop.set()
        self._thread.join()
        self.close()

    def close(self) -> None:
        """Give up the ports. A ``with`` does this by itself."""
        self._router.close()
        self.publisher.close()
        self._stop_authenticator()
        self._context.term()

    def _stop_authenticator(self) -> None:
        if self._keys:
            self._keys.stop()

    def take_events(self) -> list[AppEvent]:
        """Return the events that apps have sent since the last call."""
        return [self._events.get() for _ in range(self._events.qsize())]

    def take_presences(self) -> list[tuple[str, str | None]]:
        """Return the apps that have announced themselves since the last call, with pictures."""
        return [self._presences.popleft() for _ in range(len(self._presences))]

    def _serve(self) -> None:
        next_heartbeat = 0.0
        while not self._stop.is_set():
            if time.monotonic() >= next_heartbeat:
                self.publisher.heartbeat()
                next_heartbeat = time.monotonic() + _HEARTBEAT_S
            if self._router.poll(50):
                # The frames before the body route the reply, from REQ and DEALER sockets alike.
                *route, body = self._router.recv_multipart()
                self._router.send_multipart([*route, *self._answer(body)])

    def _answer(self, body: bytes) -> list[bytes]:
        """Return the frames of the reply to a request. Any failure becomes a refusal."""
        reply: Message = {"ok": True, "version": VERSION}
        try:
            request = _parse(body)
            if "id" in request:
                reply["id"] = request["id"]
            handlers = {
                "status": self._status,
                "history": self._history,
                "map": self._map,
                "event": self._event,
                "presence": self._presence,
            }
            kind = _field(request, "type", str)
            if kind not in handlers:
                raise UserError(f"There is no request {kind!r}. {suggest(kind, handlers)}")
            return handlers[kind](request, reply)
        except Exception as error:
            return [encode(reply | {"ok": False, "error": describe(error)})]

    def _status(self, request: Message, reply: Message) -> list[bytes]:
        return [encode(reply | self.publisher.status())]

    def _history(self, request: Message, reply: Message) -> list[bytes]:
        status, bodies = self.publisher.history(_field(request, "since", int))
        # The stored JSON is spliced in. Parsing it again would hold the GIL against the pipeline.
        return [encode(reply | status)[:-1] + b',"messages":[' + b",".join(bodies) + b"]}"]

    def _map(self, request: Message, reply: Message) -> list[bytes]:
        contrast = _field(request, "contrast", str)
        window = _field(request, "window", bool) if "window" in request else False
        found = self.maps(contrast, window)
        if found is None:
            raise UserError(
                f"There is no such map of {contrast!r}: it is not in the study, "
                "or cannot be estimated yet."
            )
        index, image = found
        reply |= {"index": index, "shape": image.grid.shape, "affine": image.grid.affine.tolist()}
        return [encode(reply), image.data.astype("<f4").tobytes(order="F")]

    def _event(self, request: Message, reply: Message) -> list[bytes]:
        event = AppEvent(
            _field(request, "app", str), _field(request, "name", str), request.get("data")
        )
        try:
            self._events.put_nowait(event)
        except queue.Full:
            raise UserError("Events are coming faster than they can be recorded.") from None
        return [encode(reply)]

    def _presence(self, request: Message, reply: Message) -> list[bytes]:
        picture = _field(request, "picture", str) if request.get("picture") else None
        self._presences.append((_field(request, "app", str), picture))
        return [encode(reply | {"watched": self.wants_pictures})]


def _parse(body: bytes) -> Message:
    if len(body) > MAX_REQUEST_BYTES:
        raise UserError(f"A request may hold at most {MAX_REQUEST_BYTES} bytes.")
    try:
        request = json.loads(body)
        encode(request)  # Python reads NaN and 1e999, which could not be sent on.
    except (ValueError, RecursionError):
        request = None
    if not isinstance(request, dict) or _depth(request) > _DEEPEST_NESTING:
        raise UserError('A request must be a plain JSON object, such as {"type": "status"}.')
    return request


def _depth(value: object) -> int:
    """Count the levels of nesting, without recursion.

    >>> _depth({"data": [1, 2]})
    2
    """
    level = [value]
    depth = 0
    while True:
        children: list[object] = []
        for item in level:
            if isinstance(item, dict):
                children.extend(item.values())
            elif isinstance(item, list):
                children.extend(item)
        if not children:
            return depth
        level = children
        depth += 1


def _field(request: Message, name: str, kind: type[_T]) -> _T:
    value = request.get(name)
    if not isinstance(value, kind):
        raise UserError(f"The request needs {name!r}, as {_KIND_NAMES[kind]}.")
    return value

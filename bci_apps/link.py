"""An app's connection to the server: messages in, and events and pictures of its screen out."""

import io
import logging
import math
import queue
import threading
import time
from collections import deque
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

import pygame

from bci_apps.feed import Arrival
from rtfmri.core.messages import Message
from rtfmri.outputs.net.client import Client, RequestError, connect

THUMBNAIL_SIZE = (480, 270)
_LARGEST_THUMBNAIL_BYTES = 45_000
"""In base 64, this just fits a request."""
_QUIET_AFTER_S = 2.0
_POLL_S = 0.05
_CLOCK_SAMPLES = 120
"""A minute of heartbeats."""
_CLOSING_GRACE_S = 1.0
_ANNOUNCE_INTERVAL_S = 0.5
_MAX_QUEUED_EVENTS = 10_000


class Camera:
    """Takes thumbnails of an app's screen, for the operator's dashboard.

    The drawing loop calls `shoot` when asked to, and the link's thread does the slow encoding.
    """

    def __init__(self) -> None:
        self.is_ready = False
        """Whether somebody is looking, and the next frame should be shot."""
        self._thumbnail: pygame.Surface | None = None

    def shoot(self, screen: pygame.Surface) -> None:
        size = screen.get_rect().fit(pygame.Rect((0, 0), THUMBNAIL_SIZE)).size
        self._thumbnail = pygame.transform.scale(screen, size)
        self.is_ready = False

    def take_jpeg(self) -> bytes | None:
        """Return the last thumbnail as a JPEG file, once. It is shrunk until it fits a request."""
        thumbnail, self._thumbnail = self._thumbnail, None
        while thumbnail is not None and min(thumbnail.size) > 0:
            content = io.BytesIO()
            pygame.image.save(thumbnail, content, "thumbnail.jpg")
            if content.tell() <= _LARGEST_THUMBNAIL_BYTES:
                return content.getvalue()
            thumbnail = pygame.transform.scale_by(thumbnail, 0.7)
        return None


class Link:
    """A `bci_apps.feed.Feed` that is connected to a server, which need not be running yet.

    Use it in a ``with``. All waiting happens on two threads of its own, one that receives and one
    that sends, so drawing never waits for the network. Events wait through a lost connection.

    Parameters
    ----------
    app
        The name under which the app's events are recorded, and the dashboard lists it.
    port, host, key
        As for `rtfmri.Client`.
    """

    def __init__(
        self, app: str, port: int, host: str = "127.0.0.1", key: Path | None = None
    ) -> None:
        self._app = app
        self.camera = Camera()
        self._announced_at_s = 0.0
        self._address = f"{host}:{port}"
        self._inbox: deque[tuple[Message, float]] = deque()
        """Messages, each with the time that its age counts from, by `time.monotonic`."""
        self._outbox: queue.Queue[tuple[str, dict[str, Any]]] = queue.Queue(_MAX_QUEUED_EVENTS)
        self._closing_by_s = math.inf
        self._has_heartbeat = False
        self._quiet = False
        receiver = connect(
            port,
            host,
            key=key,
            heartbeats=True,
            quiet_after_s=_QUIET_AFTER_S,
            on_notice=_log_refusal,
        )
        sender = connect(port, host, key=key)
        self._threads = [
            threading.Thread(target=self._receive, args=[receiver], daemon=True),
            threading.Thread(target=self._send, args=[sender], daemon=True),
        ]

    def __enter__(self) -> Self:
        for thread in self._threads:
            thread.start()
        return self

    def __exit__(self, *exception: object) -> None:
        self._closing_by_s = time.monotonic() + _CLOSING_GRACE_S
        for thread in self._threads:
            thread.join()

    @property
    def trouble(self) -> str | None:
        if not self._has_heartbeat:
            return f"Looking for the server at {self._address}"
        receiver = self._threads[0]
        if self._quiet or not receiver.is_alive():
            return "Connection lost"
        return None

    def poll(self, now_s: float) -> list[Arrival]:
        waiting = [self._inbox.popleft() for _ in range(len(self._inbox))]
        return [Arrival(message, time.monotonic() - since_s) for message, since_s in waiting]

    def send(self, name: str, data: dict[str, Any]) -> None:
        try:
            self._outbox.put_nowait((name, data))
        except queue.Full:
            _log_lost_event(name, "too many are waiting for the server")

    def flush(self, timeout_s: float = 2.0) -> None:
        """Wait until the server has taken every event. Unlike the other calls, this does wait."""
        with self._outbox.all_tasks_done:
            self._outbox.all_tasks_done.wait_for(
                lambda: not self._outbox.unfinished_tasks, timeout_s
            )

    def _receive(self, client: Client) -> None:
        """Date each message by this computer's clock, which need not agree with the server's.

        The quickest recent heartbeat gives the offset. Until there is one, messages have to wait:
        those fetched from the server's history would all seem new.
        """
        offsets_s: deque[float] = deque(maxlen=_CLOCK_SAMPLES)
        undated: list[Message] = []
        latency_s = 0.0
        with client:
            while self._closing_by_s == math.inf:
                message = client.receive(_POLL_S)
                self._quiet = client.quiet
                if message is not None and message["type"] == "heartbeat":
                    offsets_s.append(time.monotonic() - message["time"])
                    self._has_heartbeat = True
                elif message is not None:
                    undated.append(message)
                while offsets_s and undated:
                    message = undated.pop(0)
                    if message["type"] == "volume":
                        latency_s = message["latency_ms"] / 1000
                    waited_s = latency_s if "index" in message else 0.0
                    self._inbox.append((message, message["time"] + min(offsets_s) - waited_s))

    def _send(self, client: Client) -> None:
        with client:
            while self._closing_by_s == math.inf or not self._outbox.empty():
                self._announce(client)
                try:
                    name, data = self._outbox.get(timeout=_POLL_S)
                except queue.Empty:
                    continue
                if not self._deliver(client, name, data):
                    _log_lost_event(
                        name, f"the server is not there ({self._outbox.qsize()} more are lost)"
                    )
                    return
                self._outbox.task_done()

    def _announce(self, client: Client) -> None:
        """Show the dashboard that this app is there and, if somebody is looking, its screen."""
        if self.trouble is None and time.monotonic() > self._announced_at_s + _ANNOUNCE_INTERVAL_S:
            with suppress(TimeoutError, RequestError):
                picture = self.camera.take_jpeg()
                self.camera.is_ready = client.announce(self._app, picture, _ANNOUNCE_INTERVAL_S)
            self._announced_at_s = time.monotonic()

    def _deliver(self, client: Client, name: str, data: dict[str, Any]) -> bool:
        """Send an event, trying until the server answers. Return False if the link closed first."""
        while time.monotonic() < self._closing_by_s:
            try:
                if not self._quiet:
                    client.send_event(self._app, name, data, _QUIET_AFTER_S)
                    return True
                time.sleep(_POLL_S)
            except TimeoutError:
                continue
            except (RequestError, TypeError, ValueError) as error:
                _log_lost_event(name, str(error))
                return True
        return False


def _log_refusal(code: str, text: str) -> None:
    """Log a wrong or missing key. The screen shows the other states of the connection."""
    if code == "connection_refused":
        logging.getLogger("rtfmri").warning(text)


def _log_lost_event(name: str, reason: str) -> None:
    logging.getLogger("rtfmri").warning("The event %r was not recorded: %s", name, reason)

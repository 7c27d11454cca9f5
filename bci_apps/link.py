"""The connection to the server. All waiting happens on two threads of its own."""

import logging
import math
import queue
import threading
import time
from collections import deque
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

from bci_apps.camera import Camera
from bci_apps.feed import Arrival
from rtfmri.core.messages import Message
from rtfmri.outputs.net.client import Client, RequestError, connect

_QUIET_AFTER_S = 2.0
_POLL_S = 0.05
_CLOCK_SAMPLES = 120
"""A minute of heartbeats."""
_FAREWELL_S = 1.0
_PRESENCE_S = 0.5
_WAITING_EVENTS = 10_000


class Link:
    """See `bci_apps.feed.Feed`. Use it in a ``with``."""

    def __init__(
        self, app: str, port: int, host: str = "127.0.0.1", key: Path | None = None
    ) -> None:
        self._app = app
        self.camera = Camera()
        self._announced = 0.0
        self._where = f"{host}:{port}"
        self._inbox: deque[tuple[Message, float]] = deque()
        self._outbox: queue.Queue[tuple[str, dict[str, Any]]] = queue.Queue(_WAITING_EVENTS)
        self._closing_by = math.inf
        self._heard = False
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
        self._closing_by = time.monotonic() + _FAREWELL_S
        for thread in self._threads:
            thread.join()

    @property
    def trouble(self) -> str | None:
        if not self._heard:
            return f"Looking for the server at {self._where}"
        return "Connection lost" if self._quiet or not self._threads[0].is_alive() else None

    def poll(self, now_s: float) -> list[Arrival]:
        waiting = [self._inbox.popleft() for _ in range(len(self._inbox))]
        return [Arrival(message, time.monotonic() - born) for message, born in waiting]

    def send(self, name: str, data: dict[str, Any]) -> None:
        try:
            self._outbox.put_nowait((name, data))
        except queue.Full:
            _lost(name, "too many are waiting for the server")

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
        offsets: deque[float] = deque(maxlen=_CLOCK_SAMPLES)
        undated: list[Message] = []
        latency_s = 0.0
        with client:
            while self._closing_by == math.inf:
                message = client.receive(_POLL_S)
                self._quiet = client.quiet
                if message is not None and message["type"] == "heartbeat":
                    offsets.append(time.monotonic() - message["time"])
                    self._heard = True
                elif message is not None:
                    undated.append(message)
                while offsets and undated:
                    message = undated.pop(0)
                    if message["type"] == "volume":
                        latency_s = message["latency_ms"] / 1000
                    waited_s = latency_s if "index" in message else 0.0
                    self._inbox.append((message, message["time"] + min(offsets) - waited_s))

    def _send(self, client: Client) -> None:
        with client:
            while self._closing_by == math.inf or not self._outbox.empty():
                self._announce(client)
                try:
                    name, data = self._outbox.get(timeout=_POLL_S)
                except queue.Empty:
                    continue
                if not self._deliver(client, name, data):
                    _lost(name, f"the server is not there ({self._outbox.qsize()} more are lost)")
                    return
                self._outbox.task_done()

    def _announce(self, client: Client) -> None:
        """Show the dashboard that this app is there and, if somebody is looking, its screen."""
        if self.trouble is None and time.monotonic() > self._announced + _PRESENCE_S:
            with suppress(TimeoutError, RequestError):
                picture = self.camera.develop()
                self.camera.is_ready = client.announce(self._app, picture, _PRESENCE_S)
            self._announced = time.monotonic()

    def _deliver(self, client: Client, name: str, data: dict[str, Any]) -> bool:
        """Keep trying, until the link is closed."""
        while time.monotonic() < self._closing_by:
            try:
                if not self._quiet:
                    client.send_event(self._app, name, data, _QUIET_AFTER_S)
                    return True
                time.sleep(_POLL_S)
            except TimeoutError:
                continue
            except (RequestError, TypeError, ValueError) as error:
                _lost(name, str(error))
                return True
        return False


def _log_refusal(code: str, text: str) -> None:
    """The screen shows the other states of the connection."""
    if code == "connection_refused":
        logging.getLogger("rtfmri").warning(text)


def _lost(name: str, reason: str) -> None:
    logging.getLogger("rtfmri").warning("The event %r was not recorded: %s", name, reason)

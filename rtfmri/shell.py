"""What the server and a replay need from their surroundings."""

import signal
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Protocol

from rtfmri.messages import Message, Send, alert
from rtfmri.net.publisher import is_loopback
from rtfmri.net.service import Service
from rtfmri.pacing import Stop
from rtfmri.study.schema import Network


class Display(Protocol):
    """Shows the operator what is going on."""

    def say(self, text: str) -> None: ...

    def show(self, message: Message) -> None:
        """Note a message. This is on the feedback path, and must be quick."""

    def refresh(self) -> None:
        """Draw. This is called when nothing is urgent."""


def open_service(network: Network) -> Service:
    return Service(network.bind, network.port, allow_unencrypted=network.allow_unencrypted)


def warn_if_exposed(network: Network, send: Send) -> None:
    if not is_loopback(network.bind):
        text = f"Listening on {network.bind} without encryption: anyone there can connect."
        send(alert("warning", "unencrypted", text))


@contextmanager
def stop_on_signals() -> Iterator[Stop]:
    """Yield a stop that Ctrl-C or SIGTERM sets. A second signal ends the process at once."""
    stop = Stop()
    numbers = (signal.SIGINT, signal.SIGTERM)

    def handle(number: int, frame: object) -> None:
        for each in numbers:
            signal.signal(each, signal.SIG_DFL)
        stop.set()

    previous = [signal.signal(number, handle) for number in numbers]
    try:
        yield stop
    finally:
        for number, handler in zip(numbers, previous, strict=True):
            signal.signal(number, handler)

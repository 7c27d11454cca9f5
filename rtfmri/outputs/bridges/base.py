"""What a bridge is."""

import socket
import struct
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Generic, Literal, TypeVar

from rtfmri.core.errors import UserError, cause
from rtfmri.core.messages import Message
from rtfmri.outputs.bridges.run import BridgeRun, VolumeRecord

Settings = TypeVar("Settings")

_LARGEST_FLOAT32 = 3.4e38


@dataclass(frozen=True)
class Outline:
    """What is known of a study before its first run. It holds also for runs with no feedback."""

    rois: list[str]
    signals: list[Message]
    """As in ``run_start``."""
    volumes: int | None
    settle_s: float

    @property
    def names(self) -> list[str]:
        return [signal["name"] for signal in self.signals]


class Bridge(Generic[Settings]):
    """Any method may raise `UserError`. `old` marks what went out before a restart."""

    def __init__(self, settings: Any, outline: Outline) -> None:
        self.settings: Settings = settings
        self.outline = outline
        self.signal: str = getattr(settings, "signal", None) or next(iter(outline.names), "")
        """For a protocol that has room for only one."""
        self.open()

    def awaited_signals(self) -> list[str]:
        """Return the signals without which a volume is not passed on."""
        return self.outline.names

    def open(self) -> None:
        """Get ready, before any run."""

    def begin(self, run: BridgeRun, old: bool) -> None:
        """Start a run."""

    def add(self, run: BridgeRun, record: VolumeRecord, old: bool) -> None:
        """Pass on a volume. Every index comes, once and in order."""

    def end(self, run: BridgeRun) -> None:
        """Finish a run."""

    def close(self) -> None:
        """Finish. In mid-run, the server was killed and may come back."""


def address_of(host: str, port: int) -> tuple[str, int]:
    """Look a computer's name up, so that a wrong one is found before the scan."""
    try:
        return socket.gethostbyname(host), port
    except (OSError, UnicodeError) as error:
        raise UserError(f"the host {host!r} is not known ({cause(error)})") from error


def float32s(byte_order: Literal["<", ">"], values: Iterable[float]) -> bytes:
    """Pack numbers. One beyond the range of float32 becomes the largest that there is."""
    kept = [min(max(value, -_LARGEST_FLOAT32), _LARGEST_FLOAT32) for value in values]
    return struct.pack(f"{byte_order}{len(kept)}f", *kept)

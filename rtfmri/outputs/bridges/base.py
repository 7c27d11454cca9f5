"""The class that every bridge derives from, and what their protocols share."""

import socket
import struct
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Generic, Literal, TypeVar

from rtfmri.core.errors import UserError, cause
from rtfmri.core.messages import Message
from rtfmri.outputs.bridges.records import BridgeRun, VolumeRecord

Settings = TypeVar("Settings")

_LARGEST_FLOAT32 = 3.4e38


@dataclass(frozen=True)
class StudyOutline:
    """What is known of a study before its first run. It holds also for runs with no feedback."""

    rois: list[str]
    """Their names."""
    signals: list[Message]
    """As in ``run_start``."""
    volumes: int | None
    """The length of a run, if the study gives it."""
    settle_s: float
    """How much of a block's beginning its mean leaves out."""

    @property
    def signal_names(self) -> list[str]:
        return [signal["name"] for signal in self.signals]


class Bridge(Generic[Settings]):
    """Passes the server's results on in another project's protocol.

    The calls come in this order: `open` once; for each run `begin`, `add` for each volume, and
    `end`; and at last `close`. A subclass overrides those that it needs. The constructor calls
    `open`, so set any state up there.

    If `open` cannot work it must raise `UserError`, which keeps the server from starting. An error
    from `begin`, `add` or `end` stops nothing. The first in each run becomes an alert, whose text
    is "The NAME bridge " and then that of a `UserError`.

    After a crash of the server or of the bridge, it is given the unfinished run again from its
    start, with `already_sent` set. It must then rebuild its state. If its protocol pushes each
    value only once, as over UDP or LSL, it must not push these again.

    Parameters
    ----------
    settings : Section
        The bridge's table in the study file.
    outline : StudyOutline
        The study's ROIs and signals.

    Attributes
    ----------
    signal : str
        For a protocol with room for only one signal: that of the setting ``signal``, or else the
        study's first. It is empty if the study has none.
    """

    def __init__(self, settings: Any, outline: StudyOutline) -> None:
        self.settings: Settings = settings
        self.outline = outline
        first_signal = outline.signal_names[0] if outline.signals else ""
        self.signal: str = getattr(settings, "signal", None) or first_signal
        self.open()

    def awaited_signals(self) -> list[str]:
        """Return the signals without which a volume is not passed on."""
        return self.outline.signal_names

    def open(self) -> None:
        """Get ready, before any run."""

    def begin(self, run: BridgeRun, already_sent: bool) -> None:
        """Start a run."""

    def add(self, run: BridgeRun, record: VolumeRecord, already_sent: bool) -> None:
        """Pass on a volume. Every index comes, once and in order."""

    def end(self, run: BridgeRun) -> None:
        """Finish a run."""

    def close(self) -> None:
        """Release what `open` took. In mid-run, this means that the server died and may return."""


def resolve_address(host: str, port: int) -> tuple[str, int]:
    """Look a computer's name up, so that a wrong one is found before the scan."""
    try:
        return socket.gethostbyname(host), port
    except (OSError, UnicodeError) as error:
        raise UserError(f"the host {host!r} is not known ({cause(error)})") from error


def pack_float32(byte_order: Literal["<", ">"], values: Iterable[float]) -> bytes:
    """Pack numbers as float32, clipping any that lie beyond its range."""
    clipped = [min(max(value, -_LARGEST_FLOAT32), _LARGEST_FLOAT32) for value in values]
    return struct.pack(f"{byte_order}{len(clipped)}f", *clipped)

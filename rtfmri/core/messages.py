"""Messages are dictionaries that JSON can hold. docs/messages.md lists their fields."""

import json
from collections.abc import Callable
from typing import Any, Literal

VERSION = 1
DEFAULT_PORT = 5570
TRUE = "_true"
"""Under this key a sham message carries the true one, which is recorded and never published."""

ENDINGS = {
    "complete": "is complete",
    "next_series": "ended as the next began",
    "silence": "ended in silence",
    "stopped": "was stopped",
    "operator": "was ended by the operator",
    "input_failed": "broke off",
}
"""By the reason in ``run_end``, words that follow a run's name."""

Message = dict[str, Any]
Send = Callable[[Message], None]
Level = Literal["info", "warning", "error"]


def alert(level: Level, code: str, text: str, index: int | None = None) -> Message:
    """Return an ``alert`` message, without the fields that are added when it is sent."""
    message: Message = {"type": "alert", "level": level, "code": code, "text": text}
    if index is not None:
        message["index"] = index
    return message


def encode(message: Message) -> bytes:
    """Return strict JSON in ASCII, which any language can read."""
    return json.dumps(message, allow_nan=False, separators=(",", ":"), default=_plain).encode()


def _plain(value: Any) -> Any:
    """NumPy's numbers and arrays become Python's."""
    if not hasattr(value, "tolist"):
        raise TypeError(f"JSON cannot hold a {type(value).__name__}.")
    return value.tolist()


def identity(message: Message) -> object:
    """Return what a message shares with its counterpart, when a volume is analysed again."""
    return message["type"], message.get("index"), message.get("code"), message.get("name")

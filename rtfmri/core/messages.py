"""Messages as they are on the wire and on disk: dictionaries that JSON can hold.

The server makes them from the classes in `rtfmri.core.results`. docs/messages.md lists the fields.
"""

import json
from collections.abc import Callable
from typing import Any

VERSION = 1
DEFAULT_PORT = 5570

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
Listener = Callable[[Message], None]


def encode(message: Message) -> bytes:
    """Return strict JSON in ASCII, which any language can read."""
    return json.dumps(message, allow_nan=False, separators=(",", ":"), default=_plain).encode()


def _plain(value: Any) -> Any:
    """Turn NumPy's numbers and arrays into Python's."""
    if not hasattr(value, "tolist"):
        raise TypeError(f"JSON cannot hold a {type(value).__name__}.")
    return value.tolist()

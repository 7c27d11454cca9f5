"""pygame front ends. The names exported here are all that a lab's own app needs."""

import os

from bci_apps.base import App, Result

__all__ = ["App", "Result"]

os.environ.setdefault("PYGAME_HIDE_SUPPORT_PROMPT", "1")

"""Another name for `bci_apps.runner`."""

from bci_apps.runner import AppRunner

__all__ = ["AppRunner"]

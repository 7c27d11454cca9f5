"""Another name for `bci_apps.link.THUMBNAIL_SIZE`."""

from bci_apps.link import THUMBNAIL_SIZE as SIZE

__all__ = ["SIZE"]

"""Noticing when a file in the export folder is finished.

A close or a rename says so at once. Events are only hints, though: network shares give none, and
only Linux reports a close. So the folder is also swept, and a file found that way is taken when it
has stopped changing. Whether it is whole is for its reader to say.
"""

import math
import os
import queue
import sys
import time
from dataclasses import dataclass
from pathlib import Path

from watchdog import events
from watchdog.observers import Observer
from watchdog.observers.api import BaseObserver

from rtfmri.errors import cause
from rtfmri.messages import Send, alert
from rtfmri.scanner.files import natural_order
from rtfmri.scanner.listing import Listing, Signature, signature

_SWEEP_S = 0.015
_SETTLE_S = 0.015
_WRITER_PATIENCE_S = 5.0
"""How long to wait for a close after the last write to a file."""
_REPORTS_CLOSE = sys.platform == "linux"
_OLD_S = 60.0


@dataclass(frozen=True)
class Finished:
    """A file, and when (by `time.monotonic`) it was first seen in its finished state."""

    path: Path
    noticed: float


class _Forwarder(events.FileSystemEventHandler):
    def __init__(self) -> None:
        # Not a SimpleQueue: in Python 3.11, a signal can turn its timed wait into an endless one.
        self.queue: queue.Queue[tuple[events.FileSystemEvent, float]] = queue.Queue()

    def on_any_event(self, event: events.FileSystemEvent) -> None:
        if not event.is_directory:
            self.queue.put((event, time.monotonic()))


class FolderWatcher:
    """Watches a folder and those below it. Files that are there at the start are left alone."""

    def __init__(self, folder: Path, send: Send, *, poll: bool, exclude: Path | None) -> None:
        self._shown = folder
        self._folder = folder.resolve()
        self._send = send
        self._poll = poll
        self._listing = Listing(self._folder, exclude and exclude.resolve())
        self._forwarder = _Forwarder()
        self._observer: BaseObserver | None = None
        self._unsettled: dict[Path, tuple[Signature | None, float]] = {}
        self._last_write: dict[Path, float] = {}
        self._last_closed: Path | None = None
        self._next_sweep = 0.0
        self._started_ns = time.time_ns()
        self._identity = self._identify()
        if self._identity is None:
            self._report_missing()
            return
        for path in self._listing.sweep(time.monotonic()):
            self._listing.taken[path] = signature(path) or (0, 0)
        self._observe()

    def close(self) -> None:
        if self._observer is not None:
            self._observer.stop()
            self._observer.join()
            self._observer = None

    def wait(self) -> list[Finished]:
        """Return the files finished since the last call. If none, wait a few milliseconds."""
        finished = self._take_events()
        now = time.monotonic()
        if not finished and now >= self._next_sweep:
            self._sweep(now)
            # In a huge or slow tree, sweeping takes no more than a fifth of the time.
            self._next_sweep = now + max(_SWEEP_S, 5 * (time.monotonic() - now))
            finished = self._take_events(wait=False)
        return finished + self._take_settled()

    def _take_events(self, wait: bool = True) -> list[Finished]:
        finished: dict[Path, Finished] = {}
        timeout = _SETTLE_S / 3 if self._unsettled else _SWEEP_S
        while True:
            try:
                event, noticed = self._forwarder.queue.get(wait, timeout)
            except queue.Empty:
                return [item for item in finished.values() if self._take_closed(item.path)]
            wait = False
            path = Path(os.fsdecode(event.dest_path or event.src_path))
            if not self._listing.covers(path):
                continue
            if isinstance(event, events.FileClosedEvent | events.FileMovedEvent):
                finished[path] = Finished(path, noticed)
            else:
                finished.pop(path, None)
                self._unsettled.setdefault(path, (None, noticed))
                if isinstance(event, events.FileModifiedEvent) and _REPORTS_CLOSE:
                    self._last_write[path] = noticed

    def _take_closed(self, path: Path) -> bool:
        self._unsettled.pop(path, None)
        self._last_write.pop(path, None)
        current = signature(path)
        # Two quick closes can leave the same size and time on different content.
        closed_again = path == self._last_closed
        if current is None or (current == self._listing.taken.get(path) and not closed_again):
            return False
        self._listing.taken[path] = current
        self._last_closed = path
        return True

    def _take_settled(self) -> list[Finished]:
        now = time.monotonic()
        settled = []
        for path, (earlier, since) in list(self._unsettled.items()):
            current = signature(path)
            being_written = now - self._last_write.get(path, -math.inf) < _WRITER_PATIENCE_S
            if current is not None and current != earlier:
                self._unsettled[path] = (current, now)
            elif current is None or (now - since >= _SETTLE_S and not being_written):
                del self._unsettled[path]
                self._last_write.pop(path, None)
                if current is not None and current != self._listing.taken.get(path):
                    self._listing.taken[path] = current
                    settled.append(Finished(path, since))
        return sorted(settled, key=lambda item: natural_order(item.path))

    def _sweep(self, now: float) -> None:
        identity = self._identify()
        returned = identity is not None and identity != self._identity
        if identity != self._identity:
            self._identity = identity
            self.close()
            if identity is None:
                self._report_missing()
            else:
                self._send(alert("info", "folder_found", f"Watching {self._shown} now."))
                self._observe()
        if identity is None:
            return
        for path in self._listing.sweep(now):
            current = signature(path)
            if returned and current and current[1] < self._started_ns - _OLD_S * 1e9:
                self._listing.taken[path] = current  # A share mounted late, with old scans on it.
            else:
                self._unsettled.setdefault(path, (current, now))

    def _identify(self) -> tuple[int, int] | None:
        try:
            status = self._folder.stat()
        except OSError:
            return None
        readable = self._folder.is_dir() and os.access(self._folder, os.R_OK)
        return (status.st_dev, status.st_ino) if readable else None

    def _report_missing(self) -> None:
        text = f"The export folder {self._shown} is missing or cannot be read. Waiting for it."
        self._send(alert("error", "folder_missing", text))

    def _observe(self) -> None:
        if self._poll:
            return
        wanted: list[type[events.FileSystemEvent]] = [
            events.FileCreatedEvent,
            events.FileModifiedEvent,
            events.FileClosedEvent,
            events.FileMovedEvent,
            events.DirCreatedEvent,
        ]
        observer = Observer()
        try:
            observer.schedule(self._forwarder, self._folder, recursive=True, event_filter=wanted)
            observer.start()
        except OSError as error:
            text = f"File events are not available ({cause(error)}), so the folder is polled."
            self._send(alert("info", "polling", text))
        else:
            self._observer = observer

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
from collections.abc import Callable
from pathlib import Path

from watchdog import events
from watchdog.observers import Observer
from watchdog.observers.api import BaseObserver

from rtfmri.core.errors import cause
from rtfmri.core.messages import Send, alert
from rtfmri.core.timing import SYSTEM_CLOCK, Clock
from rtfmri.inputs.scanner.listing import FileEvent, FileStamp, Listing, stamp
from rtfmri.inputs.scanner.reader import natural_order

_SWEEP_S = 0.01
_SWEEP_SHARE, _SPARE_SWEEP_SHARE = 0.25, 0.02
"""The share of the time that sweeps of a huge or slow tree may take: less while events work."""
_PROOF_EVENTS = 3
_SETTLE_S = 0.012
_WRITER_PATIENCE_S = 5.0
"""How long to wait for a close after the last write to a file."""
_REPORTS_CLOSE = sys.platform == "linux"
_OLD_S = 60.0


def _written_order(file: FileEvent) -> tuple[int, list[tuple[str, int]]]:
    current = stamp(file.path)
    return current.modified_ns if current else 0, natural_order(file.path)


class _Forwarder(events.FileSystemEventHandler):
    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        # Not a SimpleQueue: in Python 3.11, a signal can turn its timed wait into an endless one.
        self.queue: queue.Queue[tuple[events.FileSystemEvent, float]] = queue.Queue()

    def on_any_event(self, event: events.FileSystemEvent) -> None:
        if not event.is_directory:
            self.queue.put((event, self._clock.now()))


class FolderWatcher:
    """Watches a folder and those below it.

    Files that are there at the start are left alone. After a restart, `is_used` tells those from
    the ones that the server missed.
    """

    def __init__(
        self,
        folder: Path,
        send: Send,
        *,
        poll: bool,
        exclude: Path | None,
        is_used: Callable[[FileStamp], bool] | None = None,
        clock: Clock = SYSTEM_CLOCK,
    ) -> None:
        self._clock = clock
        self._shown = folder
        self._folder = folder.resolve()
        self._send = send
        self._poll = poll
        self._is_used = is_used
        self._listing = Listing(self._folder, exclude and exclude.resolve())
        self._forwarder = _Forwarder(clock)
        self._observer: BaseObserver | None = None
        self._unsettled: dict[str, tuple[FileStamp | None, float]] = {}
        self._last_write: dict[str, float] = {}
        self._last_closed: str | None = None
        self._backlog: set[str] = set()
        self._old: list[FileStamp] | None = None
        self._announced = 0
        """How many files in a row were announced by an event."""
        self._next_sweep = self._sweep_cost_s = 0.0
        self._started_ns = time.time_ns()
        self._identity = self._identify()
        if self._identity is None:
            self._report_missing()
            return
        self._look_anew(self._clock.now(), old_before_ns=-math.inf if is_used else math.inf)

    @property
    def expecting(self) -> bool:
        """Whether a file is being written."""
        return bool(self._unsettled)

    def close(self) -> None:
        if self._observer is not None:
            self._observer.stop()
            self._observer.join()
            self._observer = None

    def take_old(self) -> list[FileStamp] | None:
        """Return, once, the files that were left alone: None unless there is news of them."""
        if self._old is None and not self._listing.moved:
            return None
        old = [*(self._old or ()), *self._listing.moved]
        self._old, self._listing.moved = None, []
        return old

    def wait(self) -> list[FileEvent]:
        """Return the files finished since the last call. If none, wait a few milliseconds."""
        if self._backlog:  # These are older than anything that an event can announce.
            self._clock.sleep(_SETTLE_S)
            missed = sorted(self._take_settled(), key=_written_order)
            self._backlog.clear()
            return missed
        finished = self._take_events()
        now = self._clock.now()
        settling = any(now - since < _SETTLE_S * 2 for _, since in self._unsettled.values())
        if not finished and now >= self._next_sweep + (_SWEEP_S * 5 if settling else 0):
            self._sweep(now)
            share = _SPARE_SWEEP_SHARE if self._announced >= _PROOF_EVENTS else _SWEEP_SHARE
            self._sweep_cost_s += (self._clock.now() - now - self._sweep_cost_s) / 10
            self._next_sweep = now + max(_SWEEP_S, min(self._sweep_cost_s / share, 1.0))
            finished = self._take_events(wait=False)
        settled = self._take_settled()
        # Files written just as their folder was made give no close, and must not be overtaken.
        if finished and self._unsettled.keys() - self._last_write.keys():
            self._clock.sleep(_SETTLE_S)
            settled += self._take_settled()
        return sorted(settled + finished, key=_written_order) if settled else finished

    def _take_events(self, wait: bool = True) -> list[FileEvent]:
        finished: dict[str, float] = {}
        timeout = _SETTLE_S / 3 if self._unsettled else _SWEEP_S
        while True:
            try:
                if wait:
                    event, noticed = self._clock.wait_for_item(self._forwarder.queue, timeout)
                else:
                    event, noticed = self._forwarder.queue.get_nowait()
            except queue.Empty:
                return [file for item in finished.items() if (file := self._take_closed(*item))]
            wait = False
            path = os.fsdecode(event.dest_path or event.src_path)
            if not self._listing.covers(path):
                continue
            if isinstance(event, events.FileClosedEvent | events.FileMovedEvent):
                finished[path] = noticed
                self._last_write.pop(path, None)
            else:
                finished.pop(path, None)
                self._unsettled.setdefault(path, (None, noticed))
                if isinstance(event, events.FileModifiedEvent) and _REPORTS_CLOSE:
                    self._last_write[path] = noticed

    def _take_closed(self, path: str, noticed: float) -> FileEvent | None:
        self._unsettled.pop(path, None)
        current = stamp(path)
        # Two quick closes can leave the same size and time on different content.
        if current is None or (self._listing.is_taken(current) and path != self._last_closed):
            return None
        self._last_closed = path
        self._announced += 1
        return FileEvent(Path(path), noticed, closed=True, rewritten=self._listing.take(current))

    def _take_settled(self) -> list[FileEvent]:
        now = self._clock.now()
        settled = []
        for path, (earlier, since) in list(self._unsettled.items()):
            current = stamp(path)
            being_written = now - self._last_write.get(path, -math.inf) < _WRITER_PATIENCE_S
            if current is not None and current != earlier:
                self._unsettled[path] = (current, now)
            elif current is None or (now - since >= _SETTLE_S and not being_written):
                del self._unsettled[path]
                self._last_write.pop(path, None)
                if current is not None and not self._listing.is_taken(current):
                    self._announced = 0
                    settled.append((current, since))
        return [
            FileEvent(
                Path(file.path),
                since,
                rewritten=self._listing.take(file),
                backlog=file.path in self._backlog,
            )
            for file, since in settled
        ]

    def _sweep(self, now: float) -> None:
        identity = self._identify()
        if identity != self._identity:
            self._identity = identity
            self.close()
            if identity is None:
                self._report_missing()
            else:
                self._send(alert("info", "folder_found", f"Watching {self._shown} now."))
                # A share may be mounted late, with old scans on it.
                self._look_anew(now, old_before_ns=self._started_ns - _OLD_S * 1e9)
        elif identity is not None:
            for file in self._listing.sweep(now):
                self._unsettled.setdefault(file.path, (file, now))

    def _look_anew(self, now: float, old_before_ns: float) -> None:
        self._listing.reset()
        self._old = self._old or []
        self._announced = 0
        for file in self._listing.sweep(now):
            if file.modified_ns < old_before_ns or (self._is_used and self._is_used(file)):
                self._listing.take(file)
                self._old.append(file)
            else:
                self._unsettled[file.path] = (file, now)
                self._backlog.add(file.path)
        self._observe()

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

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
from rtfmri.core.results import Alert, Notify
from rtfmri.core.timing import SYSTEM_CLOCK, Clock
from rtfmri.inputs.scanner.listing import FileEvent, FileStamp, Listing, stamp
from rtfmri.inputs.scanner.reader import natural_order

_SWEEP_S = 0.01
"""The shortest time from one sweep of the folder to the next."""
_SWEEP_SHARE = 0.25
"""The share of the time that sweeps of a huge or slow tree may take."""
_SWEEP_SHARE_WITH_EVENTS = 0.02
_PROOF_EVENTS = 3
"""After so many files in a row were announced by events, events are taken to work."""
_SETTLE_S = 0.012
"""How long a file with no close must stay unchanged to count as finished."""
_WRITER_PATIENCE_S = 5.0
"""How long to wait for a close after the last write to a file."""
_REPORTS_CLOSE = sys.platform == "linux"
_OLD_S = 60.0
"""In a folder that appears late, files from so long before the start are left alone."""


def _written_order(file: FileEvent) -> tuple[int, list[tuple[str, int]]]:
    current = stamp(file.path)
    modified_ns = current.modified_ns if current else 0
    return modified_ns, natural_order(file.path)


class _Forwarder(events.FileSystemEventHandler):
    """Passes file events, with their times, from watchdog's thread to the server's."""

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        # Not a SimpleQueue: in Python 3.11, a signal can turn its timed wait into an endless one.
        self.queue: queue.Queue[tuple[events.FileSystemEvent, float]] = queue.Queue()

    def on_any_event(self, event: events.FileSystemEvent) -> None:
        if not event.is_directory:
            self.queue.put((event, self._clock.now()))


class FolderWatcher:
    """Reports the files that the scanner finishes in a folder, or in those below it.

    Files that are there at the start are left alone. Call `wait` in a loop, and `close` at the end.

    Parameters
    ----------
    folder
        The scanner's export folder. If it is missing, or goes away, it is waited for.
    send
        Takes alerts about the folder.
    poll
        Whether to do without file events, and only sweep.
    exclude
        A folder inside it to ignore, such as the one for recordings.
    is_used
        After a restart, tells the files to leave alone from those that the server missed.
    clock
        The time that files are stamped with, and that all waits go by.
    """

    def __init__(
        self,
        folder: Path,
        send: Notify,
        *,
        poll: bool,
        exclude: Path | None,
        is_used: Callable[[FileStamp], bool] | None = None,
        clock: Clock = SYSTEM_CLOCK,
    ) -> None:
        self._clock = clock
        self._folder_as_given = folder
        self._folder = folder.resolve()
        self._send = send
        self._poll = poll
        self._is_used = is_used
        self._listing = Listing(self._folder, exclude.resolve() if exclude else None)
        self._forwarder = _Forwarder(clock)
        self._observer: BaseObserver | None = None
        self._unsettled: dict[str, tuple[FileStamp | None, float]] = {}
        """Files that may still change: the state last seen, if any, and since when."""
        self._last_write: dict[str, float] = {}
        """When each file was last written to, for as long as its close is awaited."""
        self._last_closed: str | None = None
        self._backlog: set[str] = set()
        """Files that were written while the server, or the folder, was away."""
        self._old: list[FileStamp] | None = None
        self._announced = 0
        """How many files in a row were announced by an event."""
        self._next_sweep_s = 0.0
        self._sweep_cost_s = 0.0
        self._started_ns = time.time_ns()
        self._identity = self._identify()
        if self._identity is None:
            self._report_missing()
            return
        # After a restart no file is old by its age. Otherwise all are.
        old_before_ns = -math.inf if is_used else math.inf
        self._list_all(self._clock.now(), old_before_ns)

    @property
    def expecting(self) -> bool:
        """Whether a file is being written."""
        return bool(self._unsettled)

    def close(self) -> None:
        """Stop listening for file events."""
        if self._observer is not None:
            self._observer.stop()
            self._observer.join()
            self._observer = None

    def take_old(self) -> list[FileStamp] | None:
        """Return, once, the files that were left alone, and used ones that have been moved.

        An empty list says that the folder was listed and held none. None says that nothing has
        been learnt since the last call.
        """
        if self._old is None and not self._listing.moved:
            return None
        old = [*(self._old or ()), *self._listing.moved]
        self._old = None
        self._listing.moved = []
        return old

    def look_again(self) -> None:
        """Have the next `wait` sweep the folder, and not rely on events that may be late."""
        self._next_sweep_s = -math.inf

    def wait(self) -> list[FileEvent]:
        """Return the files finished since the last call. If none, wait a few milliseconds."""
        if self._backlog:  # These are older than anything that an event can announce.
            self._clock.sleep(_SETTLE_S)
            missed = sorted(self._take_settled(), key=_written_order)
            self._backlog.clear()
            return missed
        finished = self._take_events()
        now = self._clock.now()
        if not finished and self._is_sweep_due(now):
            self._sweep(now)
            self._schedule_sweep(now)
            finished = self._take_events(wait=False)
        settled = self._take_settled()
        # Files written just as their folder was made give no close, and must not be overtaken.
        if finished and self._unsettled.keys() - self._last_write.keys():
            self._clock.sleep(_SETTLE_S)
            settled += self._take_settled()
        if not settled:
            return finished
        return sorted(settled + finished, key=_written_order)

    def _is_sweep_due(self, now: float) -> bool:
        """A sweep is put off for a moment while a file settles, so as not to delay that file."""
        settling = any(now - since < _SETTLE_S * 2 for _, since in self._unsettled.values())
        delay_s = _SWEEP_S * 5 if settling else 0
        return now >= self._next_sweep_s + delay_s

    def _schedule_sweep(self, began_s: float) -> None:
        """Set the time of the next sweep from a running mean of what sweeps cost."""
        share = _SWEEP_SHARE_WITH_EVENTS if self._announced >= _PROOF_EVENTS else _SWEEP_SHARE
        # One sweep that a pause fell into must not slow the sweeps of the next minute.
        took_s = min(self._clock.now() - began_s, 10 * self._sweep_cost_s + _SWEEP_S)
        self._sweep_cost_s += (took_s - self._sweep_cost_s) / 10
        self._next_sweep_s = began_s + max(_SWEEP_S, min(self._sweep_cost_s / share, 1.0))

    def _take_events(self, wait: bool = True) -> list[FileEvent]:
        """Empty the queue of events, and return the files that were closed or renamed."""
        finished: dict[str, float] = {}
        timeout_s = _SETTLE_S / 3 if self._unsettled else _SWEEP_S
        while True:
            try:
                if wait:
                    event, noticed = self._clock.wait_for_item(self._forwarder.queue, timeout_s)
                else:
                    event, noticed = self._forwarder.queue.get_nowait()
            except queue.Empty:
                break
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
        closed = [self._take_closed(path, noticed) for path, noticed in finished.items()]
        return [file for file in closed if file is not None]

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
        """Return the files that have stopped changing, though no close was reported."""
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
        """Look for new files, and notice if the folder has gone or been replaced."""
        identity = self._identify()
        if identity != self._identity:
            self._identity = identity
            self.close()
            if identity is None:
                self._report_missing()
            else:
                self._send(Alert("info", "folder_found", f"Watching {self._folder_as_given} now."))
                # A share may be mounted late, with old scans on it.
                self._list_all(now, old_before_ns=self._started_ns - _OLD_S * 1e9)
        elif identity is not None:
            found = self._listing.sweep(now)
            found_s = self._clock.now()  # They may have come during a pause in the sweep.
            for file in found:
                self._unsettled.setdefault(file.path, (file, found_s))

    def _list_all(self, now: float, old_before_ns: float) -> None:
        """Sort all files of a folder that has just been found into old ones and a backlog."""
        self._listing.reset()
        if self._old is None:
            self._old = []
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
        """Return the folder's device and inode, which a remount changes, if it can be read."""
        try:
            status = self._folder.stat()
        except OSError:
            return None
        readable = self._folder.is_dir() and os.access(self._folder, os.R_OK)
        return (status.st_dev, status.st_ino) if readable else None

    def _report_missing(self) -> None:
        folder = self._folder_as_given
        text = f"The export folder {folder} is missing or cannot be read. Waiting for it."
        self._send(Alert("error", "folder_missing", text))

    def _observe(self) -> None:
        """Start listening for file events, if they are wanted and available."""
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
            self._send(Alert("info", "polling", text))
        else:
            self._observer = observer

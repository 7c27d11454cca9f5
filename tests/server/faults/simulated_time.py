"""A real server that runs in simulated time.

The files, their events, the watcher, the pipeline and the recorder are all real. Only the clock is
not. The server and the test take turns: while the test acts, the server is paused and time stands
still, and while the test waits, each wait of the server's passes in an instant. Work takes no
simulated time, so a busy computer cannot make a volume late.
"""

import json
import os
import threading
import time
from collections import deque
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from itertools import count
from pathlib import Path
from unittest import mock

from watchdog.events import FileSystemEventHandler
from watchdog.observers import Observer

from rtfmri import Client
from rtfmri.cli.status import StatusDisplay
from rtfmri.core.messages import encode
from rtfmri.core.timing import Clock, Stop
from rtfmri.inputs.study.file import merge, validate
from rtfmri.inputs.study.study import load_study
from rtfmri.server.serve import serve
from tests.support import PATIENCE_S, free_port

_OVERSLEEP_S = 1e-4
"""A real wait always lasts a little longer than was asked. Rounding must not make this shorter."""


class SimulatedClock(Clock):
    """A clock that moves only when the server's thread waits, and only as far as a test allows."""

    def __init__(self):
        self._now_s = 1000.0
        self._pause_at_s = self._now_s
        self._should_pause = lambda: False
        self._released = False
        self._servers_turn = threading.Semaphore(0)
        self._tests_turn = threading.Semaphore(0)

    def now(self):
        return self._now_s

    def sleep(self, seconds):
        self._wait(seconds, is_woken=lambda: False)

    def wait_for_item(self, items, timeout_s):
        self._wait(timeout_s, is_woken=lambda: not items.empty())
        return items.get_nowait()

    def run(self, seconds, should_pause):
        """Let the server run for so long, or until `should_pause` holds at one of its waits."""
        self._pause_at_s = self._now_s + seconds
        self._should_pause = should_pause
        self._servers_turn.release()
        self.wait_for_pause()

    def jump(self, seconds):
        """Move on at once, without the turns that the server would have taken meanwhile."""
        self._now_s += seconds

    def wait_for_pause(self):
        if not self._released:
            self._tests_turn.acquire()

    def release(self):
        """Stop taking turns, because the server is to finish or has finished."""
        self._released = True
        self._servers_turn.release()
        self._tests_turn.release()

    def _wait(self, seconds, is_woken):
        end_s = self._now_s + seconds + _OVERSLEEP_S
        while not self._released:
            if self._now_s >= self._pause_at_s or self._should_pause():
                self._tests_turn.release()
                self._servers_turn.acquire()
            elif self._now_s >= end_s or is_woken():
                return
            else:
                self._now_s = min(end_s, self._pause_at_s)
        self._now_s = max(self._now_s, end_s)


class FileEventBarrier(FileSystemEventHandler):
    """Waits until the operating system's file events have reached the watcher.

    They come through other threads, in real time, but in order. So once the event of a marker file
    has come, all earlier ones have. The marker is hidden, and the watcher ignores it.
    """

    def __init__(self, folder):
        self._folder = folder.resolve()
        self._observer = self._inode = self._marker = None
        self._numbers = count()
        self._seen = threading.Event()

    def make_observer(self):
        """Return a real observer for the watcher, which reports to this barrier too."""
        observer = Observer()
        schedule = observer.schedule

        def schedule_both(handler, path, **options):
            observer.add_handler_for_watch(self, schedule(handler, path, **options))

        observer.schedule = schedule_both
        self._observer, self._inode = observer, self._folder.stat().st_ino
        return observer

    def on_created(self, event):
        if Path(event.src_path) == self._marker:
            self._seen.set()

    def wait(self):
        if self._observer is None or not self._observer.is_alive():
            return
        if not self._folder.exists() or self._folder.stat().st_ino != self._inode:
            return  # The observed folder has gone, which the watcher must find out by looking.
        self._seen.clear()
        self._marker = self._folder / f".marker-{next(self._numbers)}"
        self._marker.touch()
        assert self._seen.wait(PATIENCE_S), "File events do not come."
        self._marker.unlink()


class CollectingDisplay(StatusDisplay):
    """Prints as usual, and keeps each message as a client would decode it."""

    def __init__(self):
        super().__init__(None)
        self.unread = deque()

    def show(self, message):
        super().show(message)
        self.unread.append(json.loads(encode(message)))


class SimulatedServer:
    """A test's view of a server. Time passes only in `wait`, `receive` and `until`."""

    def __init__(self, folder, port):
        self.clock = SimulatedClock()
        self.display = CollectingDisplay()
        self.file_events = FileEventBarrier(folder / "export")
        self._folder = folder
        self._port = port

    def wait(self, seconds):
        self._run(seconds, should_pause=lambda: False)

    def receive(self, timeout_s):
        """Return the next message, or None if there is none within `timeout_s`."""
        unread = self.display.unread
        if not unread:
            self._run(timeout_s, should_pause=lambda: bool(unread))
        return unread.popleft() if unread else None

    def until(self, kind, **fields):
        """Return the messages up to and including the first of a type that has these fields."""
        messages = []
        deadline_s = self.clock.now() + PATIENCE_S
        while message := self.receive(deadline_s - self.clock.now()):
            messages.append(message)
            if message["type"] == kind and fields.items() <= message.items():
                return messages
        raise AssertionError(f"No {kind} {fields} came, after {messages[-5:]}")

    def status(self):
        with Client(self._port) as client:
            return client.status(PATIENCE_S)

    def z_map(self, contrast):
        with Client(self._port) as client:
            return client.z_map(contrast, timeout_s=PATIENCE_S)

    def _run(self, seconds, should_pause):
        self.file_events.wait()
        self.clock.run(seconds, should_pause)
        _wait_for_later_file_time(self._folder)


def _wait_for_later_file_time(folder):
    """File times are real, and move in steps of milliseconds. Later writes must get later ones."""
    os.utime(folder)
    earlier_ns = folder.stat().st_mtime_ns
    while folder.stat().st_mtime_ns == earlier_ns:
        time.sleep(0.0005)
        os.utime(folder)


@contextmanager
def simulated_server(folder, settings=None, events=(), runs=None):
    """Yield a `SimulatedServer` that is ready, and watches ``folder / "export"``."""
    port, stop = free_port(), Stop()
    places = {
        "scanner": {"watch": folder / "export"},
        "output": {"folder": folder / "out"},
        "network": {"port": port},
        "dashboard": {"enabled": False},
    }
    study = load_study(validate(merge(places, settings or {})), events)
    server = SimulatedServer(folder, port)
    clock = server.clock
    with (
        mock.patch("rtfmri.inputs.scanner.watcher.Observer", server.file_events.make_observer),
        mock.patch("rtfmri.outputs.net.service._SHUTDOWN_GRACE_S", 0),  # Nobody subscribes.
        ThreadPoolExecutor(1) as thread,
    ):
        serving = thread.submit(serve, study, server.display, stop, runs=runs, clock=clock)
        serving.add_done_callback(lambda _: clock.release())
        try:
            clock.wait_for_pause()
            _wait_for_later_file_time(folder)
            yield server
            server.file_events.wait()
        finally:
            stop.set()
            clock.release()
            serving.result()

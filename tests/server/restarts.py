"""Servers in simulated time that share a port and an output folder, and can be killed."""

import shutil
import time
from contextlib import contextmanager

from rtfmri.inputs.study.file import merge
from tests.server.faults.simulated_time import simulated_server
from tests.support import free_port, of_type, write_files


class Site:
    """Starts one server after another in a folder, with the same settings unless told otherwise."""

    def __init__(self, folder, settings=None, events=()):
        self.folder, self.export, self.out = folder, folder / "export", folder / "out"
        self.export.mkdir(exist_ok=True)
        self._settings = merge({"network": {"port": free_port()}}, settings or {})
        self._events = events

    @contextmanager
    def server(self, changes=None):
        """Yield a server that stops cleanly at the end. What it only recalls is not shown."""
        settings, started_s = merge(self._settings, changes or {}), time.time()
        with simulated_server(self.folder, settings, self._events) as server:
            server.display.unread.extend([m for m in unread(server) if m["time"] >= started_s])
            yield server

    @contextmanager
    def killed_server(self, changes=None):
        """Yield a server, and at the end leave the output folder as a kill would have left it."""
        at_the_kill = self.folder / "at-the-kill"
        with self.server(changes) as server:
            yield server
            server.wait(0.05)
            shutil.copytree(self.out, at_the_kill)
        shutil.rmtree(self.out)
        at_the_kill.rename(self.out)

    def scan(self, server, files, interval_s=0.3):
        """Write files at a steady pace, and return the messages meanwhile."""
        for file in files:
            write_files(self.export, [file])
            server.wait(interval_s)
        return unread(server)

    @property
    def runs(self):
        return sorted(path.name for path in self.out.glob("run-*"))


def unread(server):
    """Return the messages that have not been taken yet."""
    messages = list(server.display.unread)
    server.display.unread.clear()
    return messages


def alerts(messages, code):
    return [message for message in of_type(messages, "alert") if message["code"] == code]

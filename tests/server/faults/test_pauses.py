"""A server that is held up while the scanner goes on: by SIGSTOP, sleep or swapping."""

import signal
import time

import pytest

from rtfmri.inputs.scanner import watcher
from rtfmri.inputs.scanner.listing import Listing
from rtfmri.server.pauses import PauseGuard
from rtfmri.server.publishers import Publishers
from tests.server.faults.simulated_time import simulated_server
from tests.support import codes, indices, mosaics, of_type, server_process, until, write_files

PLACES = {
    "before a look": (watcher.FolderWatcher, "wait", True),
    "after a look": (watcher.FolderWatcher, "wait", False),
    "before a sweep": (Listing, "sweep", True),
    "after a sweep": (Listing, "sweep", False),
    "among requests": (Publishers, "attend", False),
}


@pytest.mark.parametrize("place", PLACES)
def test_wherever_a_pause_falls_the_run_goes_on(tmp_path, export, volumes, monkeypatch, place):
    owner, name, is_before = PLACES[place]
    original, files, due = getattr(owner, name), mosaics(volumes[:6]), []

    def pause():
        while due:
            write_files(export, due.pop())
            server.clock.jump(30)

    def paused(*arguments):
        if is_before:
            pause()
        result = original(*arguments)
        if not is_before:
            pause()
        return result

    monkeypatch.setattr(owner, name, paused)
    settings = {"scanner": {"poll": True, "volumes": 6, "end_after_s": 15}}
    with simulated_server(tmp_path, settings) as server:
        write_files(export, files[:2])
        messages = server.until("volume", index=1)
        server.wait(0.1)
        due.append(files[2:5])
        server.wait(32)
        write_files(export, files[5:])
        written_s = server.clock.now()
        messages += server.until("run_end")
        assert server.clock.now() - written_s < 0.1
    assert (indices(messages), codes(messages)) == (list(range(6)), [])


def test_a_run_that_stopped_during_a_pause_still_ends(tmp_path, export, volumes):
    with simulated_server(tmp_path) as server:
        write_files(export, mosaics(volumes[:2]))
        server.until("volume", index=1)
        server.clock.jump(30)
        resumed_s = server.clock.now()
        server.until("run_end", reason="silence")
        assert server.clock.now() - resumed_s < 6


def test_timeouts_fall_due_even_if_every_look_is_slow():
    guard, checked = PauseGuard(), []
    for now in range(0, 40, 2):
        guard.note_look(now, found_files=False)
        if (checked_s := guard.take_timeout_time()) is not None:
            assert now == 0 or checked_s <= now - 6
            checked.append(checked_s)
    assert checked[-1] > 25


PLUGIN = """
import os, signal, time

class Stopper:
    def step(self, volume):
        if volume.index == 1:
            os.kill(os.getppid(), signal.SIGSTOP)
            time.sleep(0.2)
            open({marker!r}, "w").close()
            time.sleep(4.0)
        return {{"index": volume.index}}
"""


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(signal, "SIGSTOP"), reason="Windows cannot stop a process")
def test_a_real_stop_costs_neither_the_run_nor_a_plugin(tmp_path, export, volumes):
    marker, study = tmp_path / "stopped", tmp_path / "study.toml"
    (tmp_path / "stopper.py").write_text(PLUGIN.format(marker=str(marker)))
    study.write_text(
        "[scanner]\nend_after_s = 3\nvolumes = 12\n"
        "[plugins.stopper]\nfile = 'stopper.py'\ntimeout_s = 3\n"
    )
    files = mosaics(volumes[:12])
    options = ("--study", study, "--watch", export, "--out", tmp_path / "out")
    with server_process(*options) as (process, client):
        write_files(export, files[:2])
        while not marker.exists():
            assert process.poll() is None
            time.sleep(0.05)
        write_files(export, files[2:])
        time.sleep(3.5)
        process.send_signal(signal.SIGCONT)
        messages = until(client, "run_end")
    assert (indices(messages), codes(messages)) == (list(range(12)), [])
    assert len(of_type(messages, "analysis")) == 12

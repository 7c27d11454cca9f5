"""The server's terminal is stopped, or goes away, in the middle of a scan."""

import os
import signal
import subprocess
import sys
from contextlib import contextmanager, suppress

import pytest

from rtfmri import Client
from tests.outputs.bridges.wire import eventually
from tests.support import (
    PATIENCE_S,
    codes,
    command,
    free_port,
    mosaics,
    of_type,
    only,
    until,
    write_files,
)

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(sys.platform == "win32", reason="there are no pseudo-terminals"),
]
CTRL_S, CTRL_Q = b"\x13", b"\x11"
LOG_IN = "import os, sys; os.login_tty(0); os.execv(sys.argv[1], sys.argv[1:])"
TALKATIVE = """
class Talkative:
    def step(self, volume):
        print("I have volume", volume.index)
        return volume.index
"""


@pytest.fixture(autouse=True)
def hang_ups_count():
    """Keep the servers from inheriting a `nohup` that the tests may be run under."""
    previous = signal.signal(signal.SIGHUP, lambda *_: None)
    yield
    signal.signal(signal.SIGHUP, previous)


@pytest.fixture
def study(tmp_path, export):
    (tmp_path / "events.tsv").write_text("onset\tduration\ttrial_type\n8\t12\ttask\n")
    (tmp_path / "talkative.py").write_text(TALKATIVE)
    path = tmp_path / "study.toml"
    path.write_text(
        'scanner = {watch = "export", volumes = 20}\noutput.folder = "out"\n'
        'dashboard.enabled = false\nglm.events = "events.tsv"\n'
        'plugins.talk = {file = "talkative.py", timeout_s = 5}\n'
    )
    return path


@contextmanager
def on_terminal(study, port):
    """Yield a server whose controlling terminal is ours, the keyboard's end of it, and a client."""
    keyboard, terminal = os.openpty()
    serve = command("serve", "--study", study, "--port", port)
    with subprocess.Popen([sys.executable, "-c", LOG_IN, *serve], stdin=terminal) as process:
        os.close(terminal)
        try:
            read_until(keyboard, b"Ready")
            with Client(port) as client:
                yield process, keyboard, client
        finally:
            process.kill()
            with suppress(OSError):
                os.close(keyboard)


def read_until(keyboard, words):
    shown = b""
    while words not in shown:
        shown += os.read(keyboard, 4096)
    return shown


def test_ctrl_s_stops_only_the_display(study, export, hands):
    with on_terminal(study, free_port()) as (process, keyboard, client):
        os.write(keyboard, CTRL_S)
        write_files(export, mosaics(hands[:20]))
        messages = until(client, "run_end")
        assert [m["index"] for m in of_type(messages, "analysis")] == list(range(20))
        os.write(keyboard, CTRL_Q)
        assert b"I have volume 0" in read_until(keyboard, b"20 analysed")
        os.write(keyboard, CTRL_S)
        process.terminate()
        assert process.wait(PATIENCE_S) == 0


def test_after_a_hang_up_the_run_is_finished_and_the_visit_can_go_on(study, export, hands):
    port, files = free_port(), mosaics(hands[:20])
    with on_terminal(study, port) as (process, keyboard, client):
        write_files(export, files[:5])
        messages = until(client, "volume", index=4)
        os.close(keyboard)
        messages += until(client, "alert", code="terminal_lost")
        process.send_signal(signal.SIGHUP)  # The shell passes it on, too.
        write_files(export, files[5:])
        messages += until(client, "run_end")
        assert process.wait(PATIENCE_S) == 0
    assert (messages[-1]["reason"], messages[-1]["analysed"]) == ("complete", 20)
    assert codes(messages).count("terminal_lost") == 1
    assert only(study.parent / "out", "*statmap.nii.gz").exists()
    with on_terminal(study, port) as (_, _, client):
        assert client.status()["seq"] > messages[-1]["seq"]


def test_a_hang_up_ends_a_replay_with_its_maps(study, tmp_path, hands):
    write_files(tmp_path / "scan", mosaics(hands[:20]))
    replay = command("replay", tmp_path / "scan", "--study", study, "--port", free_port())
    with subprocess.Popen([*replay, "--speed", "2"], stderr=subprocess.DEVNULL) as process:
        eventually(lambda: list(tmp_path.glob("out/*/*_messages.jsonl")))
        process.send_signal(signal.SIGHUP)
        assert process.wait(PATIENCE_S) == 0
    assert only(tmp_path / "out", "*_report.html").exists()

"""Bridges given made-up messages, in their own processes unless a test uses `same_process`."""

import json
import os
import signal
import socket
import struct
import sys

import numpy as np
import pytest

from rtfmri.core.errors import UserError
from rtfmri.core.messages import encode
from rtfmri.core.results import ResultsReady
from rtfmri.inputs.study.file import validate
from rtfmri.outputs.bridges import afni, files, host, opennft
from rtfmri.outputs.bridges.child import Relay, open_bridge
from rtfmri.outputs.bridges.host import Bridges
from rtfmri.processing.preprocess.transforms import rigid_matrix
from tests.outputs.bridges import wire
from tests.support import free_port, sphere

START = {
    "type": "run_start",
    "shape": [3, 3, 3],
    "affine": rigid_matrix([-1, -1, -1, 0, 0, 0]).tolist(),
    "tr": 1.0,
    "skip": 0,
    "volumes": None,
    "rois": ["a"],
    "signals": [{"name": "a"}],
    "baseline_conditions": ["rest"],
    "events": [],
    "classes": [],
}
END = {"type": "run_end"}
STILL = [0.0] * 6


class SameProcessWorker:
    """Stands in for the process of a bridge that only sends, which is slow to start."""

    is_alive = True

    def __init__(self, module):
        self._bridge = None
        self._replies = []

    def send(self, fields):
        packet = json.loads(encode(fields))
        if self._bridge is None:
            self._bridge = open_bridge(packet)
            self._relay = Relay(self._bridge, self._replies.append)
        else:
            self._relay.take(packet)

    def refusal(self, timeout_s):
        return None

    def receive(self, timeout_s):
        return self._replies.pop(0) if self._replies else None

    def close(self, grace_s):
        self._bridge.close()


@pytest.fixture
def same_process(monkeypatch):
    monkeypatch.setattr(host, "Worker", SameProcessWorker)


def bridges(**tables):
    return Bridges(validate({"rois": {"a": sphere()}, "bridges": tables}))


def volume(index, motion=STILL):
    head = {"matrix": rigid_matrix(motion).tolist(), "motion": motion, "fd": 0, "usable": True}
    return [
        {"type": "volume", "index": index, "stale": False, "time": 0, **head},
        {"type": "feedback", "name": "a", "value": index, "level": index / 4, "held": False},
        {"type": "roi", "means": {"a": 500.0 + index}},
        ResultsReady(index, frozenset()),
    ]


def in_run(*messages):
    return [each | {"run": "run-001"} for each in messages if not isinstance(each, ResultsReady)]


def publish(opened, *messages):
    for message in messages:
        if isinstance(message, ResultsReady):
            opened.on_ready(message)
        else:
            opened.publish(*in_run(message))


def alerts(opened):
    return wire.eventually(lambda: list(opened.take_alerts()))


@pytest.mark.parametrize(
    ("send", "hello", "extras"),
    [("motion", "abcdefab", []), ("levels", "abcdefac01000000", [0.25])],
)
@pytest.mark.usefixtures("same_process")
def test_afni_byte_for_byte_and_for_each_run(send, hello, extras):
    """The head goes 1 mm right, 2 forward and 3 up. Then it turns about each of those axes."""
    turns = [np.radians([0, 0, 0, *degrees]).tolist() for degrees in np.diag([1, 2, 3])]
    moves = [[1, 2, 3, 0, 0, 0], *turns]
    expected = [[-3, 1, 2, 0, 0, 0], [0, 0, 0, 0, 1, 0], [0, 0, 0, 0, 0, 2], [0, 0, 0, -3, 0, 0]]
    with wire.listener() as server:
        with bridges(afni={"port": server.getsockname()[1], "send": send}) as opened:
            for move in moves:
                publish(opened, START, *volume(1, move), END)
        for motion in expected:
            stream = wire.whole_stream(server)
            assert (stream.hex()[: len(hello)], stream.hex()[-8:]) == (hello, "deaddead")
            frames = np.frombuffer(stream[len(hello) // 2 : -4], "<f4")
            np.testing.assert_allclose(frames, [*motion, *extras] * 2, atol=1e-6)


def test_no_afni_frame_looks_like_the_goodbye():
    (unlucky,) = struct.unpack("<f", bytes.fromhex("deadde3f"))
    frame = afni.frame([unlucky, unlucky])
    assert frame[:3] != bytes.fromhex("deadde") == frame[4:7]
    assert struct.unpack("<2f", frame) == pytest.approx([unlucky] * 2, rel=1e-6)


@pytest.mark.usefixtures("same_process")
def test_an_afni_receiver_that_comes_late_gets_the_whole_run():
    with bridges(afni={"port": (port := free_port())}) as opened:
        publish(opened, START, *volume(0))
        assert "cannot reach the receiver" in alerts(opened)[0].text
        with wire.listener(port=port) as server:
            publish(opened, *volume(1), END)
            means = np.frombuffer(wire.whole_stream(server)[8:-4], "<f4")[6::7]
    assert means.tolist() == [500, 501]


def test_no_opennft_time_looks_like_the_end():
    times_s = 1.8e9 + 128.0 * np.arange(256)
    assert any(struct.pack("<f", time_s).startswith(b"#") for time_s in times_s)
    for time_s in times_s:
        stamp = opennft.time_bytes(time_s, b"#")
        assert not stamp.startswith(b"#")
        assert abs(struct.unpack("<f", stamp)[0] - time_s) <= 128


@pytest.mark.usefixtures("same_process")
def test_pyopennft_gets_big_endian_values_alone():
    with wire.listener(socket.SOCK_DGRAM) as udp:
        table = {"port": udp.getsockname()[1], "dialect": "pyopennft", "range": [-100, 100]}
        with bridges(opennft=table) as opened:
            publish(opened, START, *volume(0), END, START, *volume(0), *volume(1), END)
        assert [udp.recv(99) for _ in range(3)] == [struct.pack(">f", x) for x in (-100, -100, -50)]


def test_a_udp_port_with_no_listener_is_named():
    with bridges(opennft={"port": free_port()}) as opened:
        publish(opened, START, *volume(0))
        assert "nobody listening" in alerts(opened)[0].text


def test_after_a_restart_scripts_find_the_run_and_are_sent_nothing_twice():
    with wire.listener(socket.SOCK_DGRAM) as udp:
        stream = {"port": udp.getsockname()[1], "send_condition": False}
        with bridges(opennft=stream, pyneal={"port": (port := free_port())}) as opened:
            opened.recall(in_run(START, *volume(0), volume(1)[0]))
            publish(opened, *volume(1)[1:])
            assert len(udp.recv(99)) == 4
            assert udp.recv(99) == struct.pack("<f", 25)
            wire.eventually(lambda: wire.ask_pyneal(port, b"0001")["foundResults"])
            assert wire.ask_pyneal(port, b"0000")["average"] == 500


@pytest.mark.usefixtures("same_process")
def test_a_volume_is_passed_on_only_when_the_server_says_that_its_signals_are_out():
    quality, feedback, roi, ready = volume(1)
    with wire.listener(socket.SOCK_DGRAM) as udp:
        table = {"port": udp.getsockname()[1], "dialect": "pyopennft"}
        with bridges(opennft=table) as opened:
            publish(opened, START, *volume(0), quality, roi, ResultsReady(1, frozenset("a")))
            publish(opened, feedback, ResultsReady(1, frozenset(["another"])), ready)
            assert [udp.recv(99) for _ in range(2)] == [struct.pack(">f", x) for x in (0, 25)]
            publish(opened, *volume(2))
            assert udp.recv(99) == struct.pack(">f", 50)


def test_the_next_runs_script_does_not_find_the_last_run():
    with bridges(pyneal={"port": (port := free_port()), "keep_s": 0}) as opened:
        quality, _lost_signal, *rest = volume(0)
        publish(opened, START, quality, *rest)
        wire.eventually(lambda: wire.ask_pyneal(port, b"0000")["foundResults"])
        publish(opened, END)
        wire.eventually(lambda: not wire.ask_pyneal(port, b"0000")["foundResults"])


def test_files_are_whole_whenever_they_can_be_seen_and_old_ones_are_kept(tmp_path):
    (tmp_path / "run-001").mkdir()
    (tmp_path / "run-001/vol-0500.json").write_text("old")
    latest, index = tmp_path / "latest.json", 0
    with bridges(files={"folder": tmp_path}) as opened:
        publish(opened, START, *(message for n in range(200) for message in volume(n)))
        wire.eventually(latest.exists)
        while index < 199:
            index = json.loads(latest.read_text())["index"]
    assert (tmp_path / "run-001/earlier-1/vol-0500.json").read_text() == "old"


@pytest.mark.usefixtures("same_process")
def test_a_text_file_holds_the_level_alone(tmp_path):
    with bridges(files={"folder": tmp_path, "format": "txt"}) as opened:
        publish(opened, START, *volume(1))
    assert (tmp_path / "run-001/vol-0001.txt").read_text() == "0.250000\n"


@pytest.mark.skipif(sys.platform == "win32", reason="a process cannot be frozen by a signal")
def test_publishing_never_waits_for_a_frozen_bridge_and_its_death_is_told():
    with bridges(tbv={"port": free_port()}) as opened:
        pid = opened._processes[0].worker._process.pid
        os.kill(pid, signal.SIGSTOP)
        publish(opened, START, *volume(0) * 5000)  # Far more than a pipe holds.
        os.kill(pid, signal.SIGKILL)
        assert [alert.code for alert in alerts(opened)] == ["bridge_failed"]


@pytest.mark.usefixtures("same_process")
def test_after_a_restart_the_latest_file_never_goes_back_in_time(tmp_path, monkeypatch):
    latest, write = [], files.write_atomically

    def note(path, content):
        write(path, content)
        if path.name == "latest.json":
            latest.append(json.loads(content)["index"])

    monkeypatch.setattr(files, "write_atomically", note)
    with bridges(files={"folder": tmp_path}) as opened:
        opened.recall(in_run(START, *volume(0), *volume(1), *volume(2), volume(3)[0]))
        publish(opened, *volume(3)[1:])
    assert latest == [2, 3]


@pytest.mark.usefixtures("same_process")
def test_a_classification_that_is_not_new_is_marked(tmp_path):
    def classified(index, held):
        quality, *rest = volume(index)
        result = {"type": "classification", "probabilities": {"x": 1.0}, "held": held}
        return [quality, result, *rest]

    spoiled, *rest = volume(2)
    with bridges(files={"folder": tmp_path}) as opened:
        publish(opened, START, *classified(0, False), *classified(1, True))
        publish(opened, spoiled | {"usable": False}, *rest, *classified(4, False))
    contents = [json.loads(path.read_text()) for path in sorted(tmp_path.glob("*/vol-*"))]
    assert [each["classification_held"] for each in contents] == [False, True, True, True, False]
    assert all(each["probabilities"] == {"x": 1.0} for each in contents)


def test_a_bridge_that_cannot_work_is_refused_before_the_scan(tmp_path):
    (tmp_path / "file").touch()
    with wire.listener() as taken:
        port = taken.getsockname()[1]
        for tables, words in (
            ({"tbv": {"port": port}}, f"tbv bridge .* port {port} .*in use"),
            ({"pyneal": {"bind": "stimulus"}}, "bridges.pyneal.bind must be an IPv4 address"),
            ({"files": {"folder": tmp_path / "file/x"}}, "files bridge .* cannot write"),
        ):
            with pytest.raises(UserError, match=words), bridges(**tables):
                pass

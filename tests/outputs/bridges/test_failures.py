"""What scripts get from a real server when a bridge dies, or an analysis fails."""

import json
import socket
import struct

import psutil
import pytest

from rtfmri.core.model import model_bytes
from rtfmri.processing.decoding.analysis import ClassifierAnalysis
from rtfmri.processing.feedback.stage import FeedbackStage
from rtfmri.processing.glm.analysis import GlmAnalysis
from tests.outputs.bridges import wire
from tests.outputs.bridges.test_live import EVENTS
from tests.support import (
    codes,
    free_port,
    mosaics,
    of_type,
    recorded_messages,
    server_thread,
    sphere,
    until,
    write_files,
)

pytestmark = pytest.mark.slow
VOLUMES = 14


def kill_bridges():
    children = psutil.Process().children()
    bridges = [child for child in children if "bridges.child" in " ".join(child.cmdline())]
    for bridge in bridges:
        bridge.kill()
    return len(bridges)


def test_dead_bridges_are_started_again_and_scripts_miss_nothing(tmp_path, export, hands):
    files, port = mosaics(hands[:VOLUMES]), free_port()
    with wire.listener(socket.SOCK_DGRAM) as udp:
        stream = {"port": udp.getsockname()[1], "dialect": "pyopennft"}
        settings = {"rois": {"a": sphere()}, "scanner": {"volumes": VOLUMES}}
        settings["bridges"] = {"opennft": stream, "pyneal": {"port": port}}
        with server_thread(tmp_path, settings, EVENTS) as client:
            write_files(export, files[:8])
            values = [udp.recv(99) for _ in range(8)]
            assert kill_bridges() == 2
            messages = until(client, "alert", code="bridge_failed")
            write_files(export, files[8:])
            messages += until(client, "run_end")
            values += [udp.recv(99) for _ in range(8, VOLUMES)]
            while codes(messages).count("bridge_restarted") < 2:
                messages += until(client, "alert")
            wire.eventually(lambda: wire.ask_pyneal(port, b"13")["foundResults"])
            answers = [wire.ask_pyneal(port, b"%d" % index)["a"] for index in range(VOLUMES)]
    feedback = of_type(messages, "feedback")
    assert values == [struct.pack(">f", 100 * message["level"]) for message in feedback]
    assert answers == [message["value"] for message in feedback]
    assert any(answers)


def test_a_bridge_that_cannot_come_back_is_tried_again_in_the_next_run(tmp_path, export, hands):
    folder = tmp_path / "files"
    settings = {"bridges": {"files": {"folder": folder}}, "scanner": {"volumes": 2}}
    with server_thread(tmp_path, settings) as client:
        folder.rmdir()
        folder.touch()
        kill_bridges()
        until(client, "alert", code="bridge_failed")
        assert "cannot write" in until(client, "alert", code="bridge_failed")[-1]["text"]
        folder.unlink()
        write_files(export, mosaics(hands[:2]))
        wire.eventually((folder / "run-001/vol-0001.json").exists)


@pytest.mark.parametrize("failing", [GlmAnalysis, ClassifierAnalysis, FeedbackStage])
def test_after_a_failed_analysis_no_old_result_passes_for_new(
    tmp_path, export, hands, outcome, monkeypatch, failing
):
    step = failing.step

    def fail_at_volume_9(self, volume, *others):
        if volume.index == 9:
            raise ValueError("A made-up fault.")
        return step(self, volume, *others)

    monkeypatch.setattr(failing, "step", fail_at_volume_9)
    (tmp_path / "model.npz").write_bytes(model_bytes(outcome.model))
    settings = {"rois": {"a": sphere()}, "classifier": {"model": tmp_path / "model.npz"}}
    settings["bridges"] = {"files": {"folder": tmp_path / "files"}}
    with server_thread(tmp_path, settings, EVENTS):
        write_files(export, mosaics(hands[:VOLUMES]))
        last = tmp_path / f"files/run-001/vol-{VOLUMES - 1:04d}.json"
        wire.eventually(last.exists)
    content = json.loads(last.read_text())
    recorded = [m for m in recorded_messages(tmp_path / "out") if m.get("index") == VOLUMES - 1]
    if failing is ClassifierAnalysis:
        assert (content["probabilities"], content["classification_held"]) == ({}, True)
    else:
        assert content["probabilities"] == of_type(recorded, "classification")[0]["probabilities"]
    if failing is FeedbackStage:
        assert (content["held"], content["means"]) == ({"a": True}, {})
    else:
        assert content["means"] == of_type(recorded, "roi")[0]["means"]

"""The apps against real servers."""

import subprocess
import time
from contextlib import ExitStack
from itertools import count

import pytest

from bci_apps.link import Link
from bci_apps.pendulum import Pendulum
from bci_apps.runner import AppRunner
from rtfmri.core.model import model_bytes
from rtfmri.outputs.net.service import Service
from tests.bci_apps.drivers import CLASSES
from tests.support import (
    HAND_EVENTS,
    PATIENCE_S,
    command,
    free_port,
    in_process,
    mosaics,
    of_type,
    recorded_messages,
    rtfmri,
    server_thread,
    until,
    write_files,
)


@pytest.fixture(autouse=True)
def quick_service(monkeypatch):
    """Shorten the wait for a heartbeat, which an app needs before it takes any message."""
    monkeypatch.setattr("rtfmri.outputs.net.service._HEARTBEAT_S", 0.05)


@pytest.mark.slow
def test_the_apps_record_what_they_showed(outcome, hands, export, tmp_path):
    model = tmp_path / "model.npz"
    model.write_bytes(model_bytes(outcome.model))
    settings = {"scanner": {"end_after_s": 200}, "classifier": {"model": model}}
    with ExitStack() as stack:
        with server_thread(tmp_path, settings, HAND_EVENTS) as client:
            apps = []
            for name in ("cues", "pendulum", "keyboard"):
                app = subprocess.Popen(command("app", name, "--port", client.port, "--runs", 1))
                stack.callback(app.wait)
                stack.callback(app.kill)
                apps.append(app)
            heard, files = set(), iter(mosaics(hands))
            while not {("cues", "cue"), ("pendulum", "shown"), ("keyboard", "notice")} <= heard:
                write_files(export, [next(files)])
                while message := client.receive(0.4):
                    heard.add((message.get("app"), message.get("name")))
            in_process("ask", "Wie geht's? <b>", "--port", client.port)
            until(client, "app_event", app="keyboard", name="question")
        assert [app.wait(PATIENCE_S) for app in apps] == [0, 0, 0]

    recorded = of_type(recorded_messages(tmp_path / "out"), "app_event")
    data = {(event["app"], event["name"]): event["data"] for event in recorded}
    assert data["keyboard", "question"]["text"] == "Wie geht's? <b>"
    assert "angle" in data["pendulum", "shown"]["scene"]
    assert any("no class 'left_foot'" in str(event["data"]) for event in recorded)


def test_asking_no_server_is_explained():
    assert "did not answer" in rtfmri("ask", "Hello?", "--port", free_port(), status=1).stderr


def advance(runner, condition):
    deadline = time.monotonic() + PATIENCE_S
    while not condition():
        assert time.monotonic() < deadline, runner.notice
        runner.advance(time.monotonic())
        time.sleep(0.01)


def publisher(service):
    numbers = count(1)

    def publish(kind, age_s=0.0, **fields):
        envelope = {"run": "run-001", "seq": next(numbers), "time": time.time() - age_s}
        service.publisher.publish({"type": kind, **envelope, **fields})

    return publish


RESULT = {"label": "rest", "probabilities": {"rest": 1.0}, "lag_s": 5}
START = {"tr": 4.0, "classes": CLASSES}


@pytest.mark.parametrize("ahead_s", [-3600, 3600])
def test_old_results_are_stale_and_new_ones_fresh_whatever_the_servers_clock(monkeypatch, ahead_s):
    true_time = time.time
    monkeypatch.setattr(time, "time", lambda: true_time() + ahead_s)  # Only the server reads it.
    port, app = free_port(), Pendulum()
    with Service("127.0.0.1", port) as service:
        publish = publisher(service)
        publish("run_start", 100, **START)
        publish("classification", 100, index=0, **RESULT)
        with Link("test", port) as link:
            runner = AppRunner(app, link)
            advance(runner, lambda: runner.running)
            assert app.result is None
            publish("classification", index=25, **RESULT)
            advance(runner, lambda: app.result)
            assert app.result.index == 25


def test_an_app_outlives_its_server(monkeypatch):
    monkeypatch.setattr("bci_apps.link._QUIET_AFTER_S", 0.8)
    monkeypatch.setattr("rtfmri.outputs.net.client._FIRST_CONTACT_S", 0.01)
    port, app, events = free_port(), Pendulum(), []
    with Link("test", port) as link:
        runner = AppRunner(app, link)
        runner.advance(time.monotonic())
        assert runner.notice == f"Looking for the server at 127.0.0.1:{port}"
        for _ in range(2):
            with Service("127.0.0.1", port) as service:
                advance(runner, lambda: not link.trouble)
                publish = publisher(service)
                publish("run_start", **START)
                publish("classification", index=0, **RESULT)
                advance(runner, lambda: app.result)
                link.flush(PATIENCE_S)
                events += [event.data.get("text") for event in service.take_events()]
            advance(runner, lambda: runner.notice == "Connection lost")
            assert app.result is None
    assert "Connection lost" in events

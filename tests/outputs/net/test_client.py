"""The client and the request port, over real sockets."""

import json
import subprocess
import sys
import time
from contextlib import ExitStack
from dataclasses import replace

import numpy as np
import pytest
import zmq

from rtfmri import Client, RequestError
from rtfmri.core.errors import UserError
from rtfmri.core.image import Grid, SpatialImage, as_image
from rtfmri.outputs.net import publisher
from rtfmri.outputs.net.service import Service
from tests.support import PATIENCE_S, as_messages, free_port, until


@pytest.fixture
def port():
    return free_port()


def publish(service, count, kind="volume", run="run-001", size=0):
    for _ in range(count):
        seq = service.publisher.status()["seq"] + 1
        service.publisher.publish(
            {
                "type": kind,
                "run": run,
                "seq": seq,
                "index": seq,
                "time": time.time(),
                "pad": "x" * size,
            }
        )


def seqs(client, last, **fields):
    return [message["seq"] for message in until(client, "volume", seq=last, **fields)]


def test_an_empty_picture_counts_as_none(port):
    with Service("127.0.0.1", port) as service, Client(port) as client:
        client.announce("mine", b"", PATIENCE_S)
        assert service.take_presences() == [("mine", None)]


def test_a_late_client_starts_at_the_beginning_of_the_run_in_progress(port):
    with Service("127.0.0.1", port) as service:
        for kind in ("run_start", "volume", "run_end"):
            publish(service, 1, kind)
        with Client(port) as between_runs:
            publish(service, 1, "run_start")
            publish(service, 3)
            with Client(port) as late:
                publish(service, 1)
                assert seqs(late, 8) == seqs(between_runs, 8) == [4, 5, 6, 7, 8]


def test_a_client_that_stalls_gets_every_message_once_though_zeromq_drops_some(port):
    with Service("127.0.0.1", port) as service, Client(port) as client, zmq.Context() as context:
        with context.socket(zmq.SUB) as plain:
            plain.subscribe(b"")
            plain.connect(f"tcp://127.0.0.1:{port}")
            assert plain.recv_multipart()[0] == b"heartbeat"
            publish(service, 8000, size=4000)
            topics = []
            while True:
                topic, body = plain.recv_multipart()
                topics.append(topic)
                if topic == b"heartbeat" and json.loads(body)["seq"] == 8000:
                    break
        assert topics.count(b"volume") < 8000
        assert seqs(client, 8000) == list(range(1, 8001))
        assert client.receive(0.2) is None


@pytest.mark.usefixtures("no_server_yet")
@pytest.mark.parametrize("before_contact", [1, 3, 9])
def test_a_client_survives_a_restart_whatever_the_new_numbers(port, before_contact):
    notices = []
    with Client(port, on_notice=lambda code, text: notices.append(code)) as client:
        with Service("127.0.0.1", port) as service:
            publish(service, 3, run="old")
            assert seqs(client, 3) == [1, 2, 3]
        with Service("127.0.0.1", port) as service:
            publish(service, before_contact, run="new")
            assert seqs(client, before_contact, run="new") == list(range(1, before_contact + 1))
            publish(service, 1, run="new")
            assert seqs(client, before_contact + 1) == [before_contact + 1]
    assert "server_restarted" in notices


@pytest.mark.parametrize("second_has_left", [False, True])
def test_a_client_that_sleeps_through_a_restart_gets_both_servers_messages(port, second_has_left):
    with ExitStack() as stack:
        with Service("127.0.0.1", port) as service:
            client = stack.enter_context(Client(port, quiet_after_s=1, on_notice=lambda *_: None))
            assert client._subscriber.poll(1000 * PATIENCE_S)
            publish(service, 3, run="old")
        with ExitStack() as second:
            service = (second if second_has_left else stack).enter_context(
                Service("127.0.0.1", port)
            )
            assert client._connections.poll(1000 * PATIENCE_S)
            client._subscriber.poll(0)  # Lets ZeroMQ renew the subscription.
            with Client(port, heartbeats=True) as other:
                until(other, "heartbeat")
            publish(service, 2, run="new")
        assert seqs(client, 2, run="new") == [1, 2, 3, 1, 2]


@pytest.mark.usefixtures("no_server_yet")
def test_what_arrived_before_the_server_left_is_delivered_later(port):
    with Client(port, quiet_after_s=0.7, on_notice=lambda *_: None) as client:
        with Service("127.0.0.1", port) as service:
            assert client._subscriber.poll(1000 * PATIENCE_S)  # Connected, with nothing read yet.
            publish(service, 4)
        assert seqs(client, 4) == [1, 2, 3, 4]


@pytest.mark.usefixtures("no_server_yet")
def test_the_client_tells_when_the_server_goes_quiet_and_comes_back(port):
    notices = []
    options = {"quiet_after_s": 1.0, "on_notice": lambda code, text: notices.append(code)}
    with Client(port, heartbeats=True, **options) as client:
        while not client.quiet:
            assert client.receive(0.1) is None
        with pytest.raises(TimeoutError):
            client.status(0.1)
        with Service("127.0.0.1", port):
            (heartbeat,) = until(client, "heartbeat")
            assert not client.quiet
    assert notices == ["server_quiet", "server_back"]
    assert {"version", "run", "seq", "time", "state"} <= heartbeat.keys()


def test_messages_that_the_server_has_forgotten_are_reported_lost(port, monkeypatch):
    monkeypatch.setattr(publisher, "MAX_HISTORY_MESSAGES", 5)
    notices = []
    with Service("127.0.0.1", port) as service:
        publish(service, 1, "run_start")
        publish(service, 11)
        with Client(port, on_notice=lambda *notice: notices.append(notice)) as client:
            assert seqs(client, 12) == [8, 9, 10, 11, 12]
    assert notices == [("messages_lost", "7 messages could not be fetched again.")]


def test_maps_and_events(port):
    image = SpatialImage(
        as_image(np.arange(24).reshape(2, 3, 4)), Grid((2, 3, 4), np.diag([2, 3, 4, 1]))
    )
    with Service("127.0.0.1", port) as service, Client(port) as client:
        service.maps = lambda contrast, window: (7, image) if window else None
        found = client.z_map("task", window=True)
        assert (found.index, found.data.tolist()) == (7, image.data.tolist())
        assert found.affine.tolist() == image.grid.affine.tolist()
        with pytest.raises(RequestError, match="no such map of 'task'"):
            client.z_map("task")
        client.send_event("cue", "shown", {"é": np.float32([1])})
        assert as_messages(service.take_events()) == [
            {"type": "app_event", "app": "cue", "name": "shown", "data": {"é": [1]}}
        ]


def test_malformed_requests_get_an_answer_and_disturb_nothing(port):
    requests = {
        b"\xff\x00": "JSON object",
        b"[]": "JSON object",
        b"[" * 9000: "JSON object",
        b'{"type": "event", "app": "a", "name": "b", "data": NaN}': "JSON object",
        b'{"type": "histroy"}': "Did you mean 'history'",
        b'{"type": "history", "since": "3"}': "whole number",
        b" " * 70000: "at most",
    }
    with Service("127.0.0.1", port), zmq.Context() as context, context.socket(zmq.REQ) as socket:
        socket.connect(f"tcp://127.0.0.1:{port + 1}")
        for body, words in requests.items():
            socket.send(body)
            assert words in json.loads(socket.recv())["error"]
        socket.send_json({"type": "status"})
        assert socket.recv_json()["ok"]


def test_a_taken_port_is_named_and_other_networks_need_consent(port):
    with Service("127.0.0.1", port), pytest.raises(UserError, match=f"port {port + 1} .*--port"):
        Service("127.0.0.1", port + 1)
    with pytest.raises(UserError, match="allow_unencrypted"):
        Service("0.0.0.0", port)


def test_importing_the_client_loads_nothing_heavy():
    code = "import sys; from rtfmri import Client; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert "zmq" in loaded
    assert not loaded & {"numba", "nilearn", "scipy", "pygame", "nibabel"}


def test_the_history_and_its_pages_are_limited_in_bytes(port):
    def history(since):
        with zmq.Context() as context, context.socket(zmq.REQ) as asker:
            asker.connect(f"tcp://127.0.0.1:{port + 1}")
            asker.send_json({"type": "history", "since": since})
            return asker.recv()

    with Service("127.0.0.1", port) as service:
        publish(service, 1200, size=2**16)
        page = history(since=0)
    oldest = json.loads(page)["messages"][0]["seq"]
    assert 1200 - oldest + 1 == pytest.approx(2**26 / 2**16, abs=3)
    assert len(page) < 2**21


def test_a_server_that_recovers_after_a_mistaken_one_repeats_nothing(port):
    stream = publisher.Stream()
    with ExitStack() as stack:
        with Service("127.0.0.1", port, stream=stream) as first:
            client = stack.enter_context(Client(port))
            publish(first, 5)
            assert seqs(client, 5) == [1, 2, 3, 4, 5]
            _, history = first.publisher.history(since=0)
        with Service("127.0.0.1", port) as mistaken:
            publish(mistaken, 2)
            assert seqs(client, 2) == [1, 2]
        with Service("127.0.0.1", port, stream=replace(stream, history=history)) as recovered:
            publish(recovered, 2)
            assert seqs(client, 7) == [6, 7]

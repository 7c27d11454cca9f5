"""One run of a real server with every bridge on. Two volumes are skipped, and one is lost."""

import json
import socket
import struct
from contextlib import ExitStack
from types import SimpleNamespace

import numpy as np
import pytest
from afniRTI import ReceiverInterface

from rtfmri.core.model import model_bytes
from rtfmri.core.timeline import Event
from tests.outputs.bridges import wire
from tests.support import (
    PATIENCE_S,
    free_port,
    mosaics,
    of_type,
    server_thread,
    sphere,
    until,
    write_files,
)

SKIP, LOST, VOLUMES = 2, 9, 16
EVENTS = (Event(12, 8, "left_hand"), Event(26, 20, "down"))
CONDITIONS = ["rest"] * 6 + ["left_hand"] * 4 + ["rest"] * 3 + ["down"] * 3
SOURCES = [SKIP if n < SKIP else n - (n == LOST) for n in range(VOLUMES)]
"""The volume whose results each index gets."""
ROIS = {"a": sphere(), "b": sphere((-38, -22, 56)), "c": sphere((0, -60, 30))}
LSL_ON_LOOPBACK = """
[ports]
IPv6 = disable
[multicast]
ResolveScope = machine
ListenAddress = 127.0.0.1
[lab]
KnownPeers = {127.0.0.1}
[log]
level = -2
"""


@pytest.fixture(scope="module")
def live(hands, outcome, tmp_path_factory):
    folder = tmp_path_factory.mktemp("bridges")
    (folder / "export").mkdir()
    (folder / "model.npz").write_bytes(model_bytes(outcome.model))
    (folder / "lsl.cfg").write_text(LSL_ON_LOOPBACK)
    with ExitStack() as stack:
        stack.enter_context(pytest.MonkeyPatch.context()).setenv(
            "LSLAPICFG", str(folder / "lsl.cfg")
        )
        import pylsl

        afni, udp = (stack.enter_context(wire.listener(kind)) for kind in (1, socket.SOCK_DGRAM))
        port = free_port()
        bridges = {
            "tbv": {"port": port, "keep_s": 3600},
            "pyneal": {"port": port + 1, "keep_s": 3600},
            "afni": {"port": afni.getsockname()[1]},
            "opennft": {"port": udp.getsockname()[1], "signal": "b", "labels": {"down": "DOWN"}},
            "lsl": {"name": f"test{port}"},
            "files": {"folder": folder / "files"},
        }
        settings = {"rois": ROIS, "bridges": bridges, "classifier": {"model": folder / "model.npz"}}
        settings["scanner"] = {"skip": SKIP, "volumes": VOLUMES}
        client = stack.enter_context(server_thread(folder, settings, EVENTS))
        tbv, follower, *idle = (stack.enter_context(wire.connect(port + n)) for n in (0, 0, 0, 1))
        idle[0].sendall(b"\0\0\0")  # These two stall for good, and must hold nobody up.
        assert len(wire.ask_tbv(follower, "i", "Execute Socket")) == 3
        queries = ("tGetCurrentTimePoint", "tGetNrOfROIs", "tGetExpectedNrOfTimePoints")
        before = [wire.ask_tbv(tbv, "i", query) for query in queries]
        before.append(wire.ask_pyneal(port + 1, b"0000"))
        inlets = []
        for name in (f"test{port}", f"test{port}-markers"):
            inlets.append(pylsl.StreamInlet(pylsl.resolve_byprop("name", name, 1, PATIENCE_S)[0]))
            inlets[-1].open_stream(PATIENCE_S)
            stack.callback(inlets[-1].close_stream)
        files = mosaics(hands[:VOLUMES])
        write_files(folder / "export", files[:LOST] + files[LOST + 1 :])
        messages = until(client, "run_end")
        wire.eventually(lambda: wire.ask_tbv(tbv, "i", "tGetCurrentTimePoint") == [VOLUMES])
        wire.eventually(lambda: wire.ask_pyneal(port + 1, b"0015")["foundResults"])

        def time_series(kind, name=None):
            found = {m["index"]: m for m in of_type(messages, kind) if m.get("name") == name}
            return [found[source] for source in SOURCES]

        means = np.array([list(message["means"].values()) for message in time_series("roi")])
        yield SimpleNamespace(**locals(), pyneal=port + 1)


def test_before_the_run_there_is_a_study_but_no_volume(live):
    assert live.before == [[0], [3], [VOLUMES], {"foundResults": False}]


def test_tbv_handshake_byte_for_byte_and_in_pieces(live):
    request = bytes.fromhex("0000000000000013 0000000f") + b"Request Socket\0"
    reply = bytes.fromhex("000000000000001f 0000000f") + b"Request Socket\0"
    reply += bytes.fromhex("00000001 00000007 00000000")
    with wire.connect(live.port) as connection:
        for piece in (request[:5], request[5:] + request):
            connection.sendall(piece)
        assert wire.read(connection, 2 * len(reply)) == 2 * reply


def test_tbv_queries(live):
    def ask(kind, *request):
        return wire.ask_tbv(live.tbv, kind, *request)

    last = live.time_series("feedback", "a")[-1]
    assert ask("i", "tGetCurrentProtocolCondition") == [2]
    assert ask("i", "tGetDimsOfFunctionalData") == [40, 40, 20]
    assert ask("f", "tGetMeanOfROI", 1) == pytest.approx([live.means[-1, 1]])
    assert ask("f", "tGetMeanOfROIAtTimePoint", 2, 7) == pytest.approx([live.means[7, 2]])
    assert ask("f", "tGetExistingMeansOfROI", 0, 12) == pytest.approx(live.means[:12, 0])
    denoised = [message["denoised"]["b"] for message in live.time_series("roi")]
    assert ask("f", "tGetExistingDetrendedMeansOfROI", 1, VOLUMES) == pytest.approx(denoised)
    assert ask("i", "tGetNFFbLevel") == [round(10 * last["level"])]
    (value,), (baseline,) = ask("f", "tGetNFValue"), ask("f", "tGetNFBaseline")
    assert 100 * (value / baseline - 1) == pytest.approx(last["value"], abs=1e-4)
    assert (ask("f", "tGetNFMaxPSC"), ask("i", "tGetNumberOfClasses")) == ([2], [3])
    probabilities = live.time_series("classification")[-1]["probabilities"]
    assert ask("f", "tGetCurrentClassifierOutput") == pytest.approx(list(probabilities.values()))
    ab, ac, bc = np.corrcoef(live.means[-6:].T)[np.triu_indices(3, 1)]
    assert ask("f", "tGetPearsonCorrelation", 6) == pytest.approx([ab, ac, bc])
    partial = (ab - ac * bc) / np.sqrt((1 - ac**2) * (1 - bc**2))
    assert ask("f", "tGetPartialCorrelation", 6)[0] == pytest.approx(partial, abs=1e-5)
    earlier = np.corrcoef(live.means[3:8].T)[0, 1]
    assert ask("f", "tGetPearsonCorrelationAtTimePoint", 5, 7)[0] == pytest.approx(earlier)
    assert ask("f", "tGetPearsonCorrelation", 99) == [0, 0, 0]


@pytest.mark.parametrize(
    "wrong",
    [
        ("tGetBetaMaps",),
        ("tGetMeanOfROI",),
        ("tGetMeanOfROI", 3),
        ("tGetMeanOfROI", -1),
        ("tGetMeanOfROIAtTimePoint", 0, VOLUMES),
        ("tGetPearsonCorrelation", 0),
    ],
)
def test_tbv_refuses_the_rest_and_goes_on(live, wrong):
    live.tbv.sendall(wire.tbv_request(*wrong))
    text = wire.tbv_reply(live.tbv)[4:]
    assert (text[:14], text[19:-1]) == (b"Wrong request!", wrong[0].encode())
    with wire.connect(live.port) as stranger:
        stranger.sendall(b"GET / HT")
        assert stranger.recv(1) == b""
    assert wire.ask_tbv(live.tbv, "i", "tGetCurrentTimePoint") == [VOLUMES]


def test_tbv_announces_each_step(live):
    events = [(f"{when}StepCalled", n + 1) for n in range(VOLUMES) for when in ("Pre", "Post")]
    for event in (*events, ("PostRunCalled", VOLUMES)):
        assert wire.tbv_reply(live.follower) == wire.tbv_request(*event)[8:]


def test_pyneal(live):
    for index, message in enumerate(live.time_series("feedback", "b")):
        reply = wire.ask_pyneal(live.pyneal, b"%04d" % index)
        assert (reply["foundResults"], reply["analysed"]) == (True, SOURCES[index] == index)
        assert (reply["average"], reply["b"]) == (round(live.means[index, 0], 2), message["value"])
    assert wire.ask_pyneal(live.pyneal, b" 7\r\n")["index"] == 7
    for request in (b"0016", b"-1", b"seven", b"\xff", b"9" * 900):
        assert wire.ask_pyneal(live.pyneal, request) == {"foundResults": False}
    wire.connect(live.pyneal).close()
    assert wire.ask_pyneal(live.pyneal, b"3")["foundResults"]


def test_afnis_own_receiver_counts_every_volume(live):
    receiver, frames = ReceiverInterface(), []
    receiver.RTI.server_sock = live.afni  # Its own would listen beyond loopback.
    receiver.compute_TR_data = lambda motion, means: frames.append([*motion, *means]) or [1]
    assert receiver.process_one_run() == 1
    assert receiver.RTI.data_sock.recv(9, socket.MSG_WAITALL) == bytes.fromhex("deaddead")
    receiver.close_data_ports()
    np.testing.assert_allclose(np.array(frames)[:, 6:], live.means, rtol=1e-6)


def test_opennft(live):
    assert live.udp.recv(99) == b"#"
    labels = {"rest": b"BAS", "left_hand": b"NFBREG", "down": b"DOWN "}
    for index, message in list(enumerate(live.time_series("feedback", "b")))[SKIP:]:
        first, label, second, value = (live.udp.recv(99) for _ in range(4))
        assert struct.unpack("<2f", first + second) == pytest.approx([message["time"]] * 2, abs=400)
        assert label == labels[CONDITIONS[index]]
        assert value == struct.pack("<f", 100 * message["level"])
    assert live.udp.recv(99) == b"#"


def test_lsl(live):
    numbers, markers = live.inlets
    labels = numbers.info(PATIENCE_S).get_channel_labels()
    for index in sorted(set(SOURCES)):
        sample = dict(zip(labels, numbers.pull_sample(PATIENCE_S)[0], strict=True))
        message = live.time_series("feedback", "c")[index]
        assert (sample["index"], sample["b mean"]) == (index, live.means[index, 1])
        assert (sample["c value"], sample["c level"]) == (message["value"], message["level"])
    said = [markers.pull_sample(PATIENCE_S)[0] for _ in range(2)]
    assert said == [["run_start run-001"], ["run_end run-001"]]


def test_files(live):
    latest = live.folder / "files/latest.json"
    wire.eventually(lambda: json.loads(latest.read_text())["index"] == VOLUMES - 1)
    paths = sorted((live.folder / "files/run-001").iterdir())
    assert [path.name for path in paths] == [f"vol-{index:04d}.json" for index in range(VOLUMES)]
    contents = [json.loads(path.read_text()) for path in paths]
    assert [content["condition"] for content in contents] == CONDITIONS
    for kind, name, ours, theirs in (
        ("feedback", "a", lambda content: content["levels"]["a"], "level"),
        ("classification", None, lambda content: content["probabilities"], "probabilities"),
    ):
        assert list(map(ours, contents)) == [m[theirs] for m in live.time_series(kind, name)]

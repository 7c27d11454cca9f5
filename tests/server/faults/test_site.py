"""A full disk, a taken port, bad subscribers, and events as people save them."""

import shutil
import socket
from types import SimpleNamespace

import nibabel as nib
import numpy as np
import pytest
import zmq

from rtfmri.core.errors import UserError
from tests.server.faults.simulated_time import simulated_server
from tests.support import (
    codes,
    free_port,
    in_process,
    indices,
    mosaics,
    numbers,
    of_type,
    only,
    recorded_messages,
    rtfmri,
    save_4d,
    server_process,
    server_thread,
    until,
    write_files,
)

ROWS = [("6.5", "12", "left"), ("24", "12.5", "right"), ("42", "12", "left")]


def test_a_small_disk_is_foreseen(tmp_path, export, volumes, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda path: SimpleNamespace(free=60e6))
    with simulated_server(tmp_path, {"scanner": {"volumes": 200}}) as server:
        assert server.until("alert", code="disk_low")[-1]["run"] is None
        write_files(export, mosaics(volumes[:1]))
        *_, warning, _ = server.until("volume")
    assert "60 MB free, and a run of 200 such volumes needs 76 MB" in warning["text"]


def test_feedback_goes_on_when_the_disk_fills(tmp_path, export, volumes):
    resource = pytest.importorskip("resource")
    options = ("--watch", export, "--out", tmp_path / "out", "--volumes", 8)
    with server_process(*options) as (process, client):
        room = int(3.5 * volumes[0].data.nbytes)
        resource.prlimit(process.pid, resource.RLIMIT_FSIZE, (room, room))
        write_files(export, mosaics(volumes[:8]))
        messages = until(client, "run_end")
    assert (indices(messages), codes(messages)) == (list(range(8)), ["recording_failed"])
    assert "Cannot save volumes" in of_type(messages, "alert")[0]["text"]
    assert nib.load(only(tmp_path, "*_bold.nii")).get_fdata().shape[3] == 3


def test_a_taken_port_is_named_with_its_option(tmp_path, export):
    with socket.create_server(("127.0.0.1", port := free_port())):
        done = rtfmri("serve", "--watch", export, "--out", tmp_path / "o", "--port", port, status=1)
    assert f"port {port} " in done.stderr
    assert "--port" in done.stderr


def test_bad_subscribers_and_requests_go_unnoticed_by_the_rest(tmp_path, export, volumes):
    port, files = free_port(), mosaics(volumes[:10])
    settings = {"scanner": {"volumes": 10}, "network": {"port": port}}
    with server_thread(tmp_path, settings) as client, zmq.Context() as context:
        context.linger = 0
        slow, dying, asker = (context.socket(kind) for kind in (zmq.SUB, zmq.SUB, zmq.DEALER))
        slow.rcvhwm = 1
        for subscriber in (slow, dying):
            subscriber.subscribe(b"")
            subscriber.connect(f"tcp://127.0.0.1:{port}")
        asker.connect(f"tcp://127.0.0.1:{port + 1}")
        write_files(export, files[:5])
        messages = until(client, "volume", index=4)
        dying.close()
        for request in (b"", b"\xff", b"[" * 9000, b'{"type": "history"}', b" " * 70_000):
            asker.send(request)
            assert asker.recv_json()["ok"] is False
        asker.send(bytes(2**21))
        with type(client)(port) as late:
            write_files(export, files[5:])
            messages += until(client, "run_end")
            assert until(late, "run_end") == messages == recorded_messages(tmp_path)
        slow.close()
        asker.close()
    assert indices(messages) == list(range(10))


def table(separator, rows=ROWS, heading=("onset", "duration", "trial_type")):
    return "".join(separator.join(row) + "\r\n" for row in [heading, *rows])


def test_events_from_a_spreadsheet_give_the_same_results(tmp_path, volumes):
    commas = [tuple(cell.replace(".", ",") for cell in row) for row in ROWS]
    forms = [
        table("\t").encode(),
        table(",").encode("utf-8-sig"),
        table("\t").encode("utf-16"),
        table(";", commas, ("Onset", "DURATION", "Trial_Type")).encode(),
        ("My study;;\r\n;;\r\n" + table(";", [*ROWS, ("", "", ""), ("50", "2", "n/a")])).encode(),
    ]
    run, results = save_4d(tmp_path / "run.nii", volumes[:20]), []
    for number, content in enumerate(forms):
        (events := tmp_path / "events.csv").write_bytes(content)
        in_process("replay", run, "--events", events, "--out", tmp_path / f"{number}")
        results.append(numbers(recorded_messages(tmp_path / f"{number}")))
    assert of_type(results[0], "activation")[-1]["contrasts"]["left"]["peak_z"] > 3
    assert all(result == results[0] for result in results)
    events.write_text(table("\t", [("n/a", "12", "left")]))
    with pytest.raises(UserError, match="onset"):
        in_process("replay", run, "--events", events, "--out", tmp_path)


def test_odd_condition_names_work_and_stay_text(tmp_path, volumes):
    run = save_4d(tmp_path / "run.nii", volumes[:24])
    maps = []
    for one, other in [("left", "right"), ("main gauche-é", "../a/b"), ("<b>go</b>", "=1+1")]:
        rows = [(*row[:2], one if row[2] == "left" else other) for row in ROWS]
        (tmp_path / "events.tsv").write_text(table("\t", rows), "utf-8")
        out, contrast = tmp_path / f"{len(maps)}", f"{other}={one} - {other}"
        in_process(
            "replay", run, "--events", tmp_path / "events.tsv", "--contrast", contrast, "--out", out
        )
        assert recorded_messages(out)[0]["contrasts"] == [other]
        (path,) = out.glob("run-001/*statmap*")
        maps.append(nib.load(path).get_fdata())
    np.testing.assert_allclose(maps[1:], [maps[0]] * 2, atol=1e-3)

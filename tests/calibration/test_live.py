"""Calibration runs in a real server."""

import pytest

from rtfmri.core.model import model_bytes, read_model
from rtfmri.core.timeline import Event
from rtfmri.inputs.study.events import events_text
from tests.support import (
    HAND_EVENTS,
    accuracy,
    codes,
    in_process,
    mosaics,
    numbers,
    of_type,
    only,
    recorded_messages,
    server_thread,
    small_run,
    until,
    write_files,
)

FREE = (Event(10, 16, "right_hand"), Event(36, 16, "left_hand"))


def test_an_aborted_run_then_calibration_then_use(hands, tmp_path):
    (tmp_path / "events.tsv").write_text(events_text(HAND_EVENTS))
    calibration = {"runs": [1], "events": tmp_path / "events.tsv", "volumes": 125}
    settings = {"calibration": calibration, "scanner": {"volumes": 35}}
    export, out = tmp_path / "export", tmp_path / "out"
    export.mkdir()
    with server_thread(tmp_path, settings) as client:
        write_files(export, mosaics(hands[:60], 1))
        aborted = until(client, "volume", index=59)
        write_files(export, mosaics(hands, 2))
        aborted += until(client, "run_end")
        trained = until(client, "volume", index=124)
        # The next run begins while the model is still being trained.
        write_files(export, mosaics(small_run(8, FREE, 35, pose=[1, 2, 0, 0.02, 0, 0]), 3))
        trained += until(client, "run_end")
        used = until(client, "run_end")

    assert {"calibration_failed", "calibration_repeats"} <= set(codes(aborted))
    assert [run[0]["role"] for run in (aborted, trained, used)] == [
        "calibration",
        "calibration",
        None,
    ]
    assert [Event(**fields) for fields in trained[0]["events"]] == list(HAND_EVENTS)
    assert of_type(trained, "calibration")[0]["above_chance"]
    assert (trained[-1]["reason"], used[-1]["reason"]) == ("complete", "complete")
    assert len(of_type(used, "classification")) == 35
    assert accuracy(used, FREE) > 0.85
    assert only(out, "*_calibration.html").parent.name == "run-002"

    model = only(out, "*_model.npz")
    assert not in_process("calibrate", out / "run-002", "--out", tmp_path / "again.npz")
    assert model_bytes(read_model(tmp_path / "again.npz")) == model.read_bytes()
    assert not in_process("replay", out / "run-003", "--out", tmp_path / "replayed")
    assert numbers(recorded_messages(tmp_path / "replayed")) == numbers(used)


@pytest.mark.slow
def test_two_calibration_runs_are_pooled(tmp_path):
    settings = {"calibration": {"runs": [1, 2], "volumes": 35}}
    (tmp_path / "export").mkdir()
    texts = []
    with server_thread(tmp_path, settings, FREE) as client:
        for number in (1, 2):
            write_files(tmp_path / "export", mosaics(small_run(number, FREE, 35), number))
            texts += [m["text"] for m in of_type(until(client, "run_end"), "calibration")]
    assert "holding out parts of blocks" in texts[0]
    assert "holding out runs" in texts[1]

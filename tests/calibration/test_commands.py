import re

import numpy as np
import pytest

from rtfmri.core.errors import UserError
from rtfmri.core.model import model_bytes, read_model
from rtfmri.core.timeline import Event
from rtfmri.inputs.study.events import events_text
from tests.support import (
    HAND_EVENTS,
    accuracy,
    in_process,
    mosaics,
    numbers,
    only,
    recorded_messages,
    save_4d,
    small_run,
    write_files,
)


@pytest.fixture(scope="module")
def inputs(tmp_path_factory, hands):
    folder = tmp_path_factory.mktemp("calibrate")
    save_4d(folder / "bold.nii", hands)
    (folder / "events.tsv").write_text(events_text(HAND_EVENTS))
    return folder


@pytest.mark.slow
def test_files_folders_and_recordings_give_the_same_model(inputs, hands, outcome, tmp_path, capsys):
    events, model = inputs / "events.tsv", tmp_path / "new" / "model.npz"
    in_process("calibrate", inputs / "bold.nii", "--events", events, "--out", model)
    assert "Cross-validated accuracy" in capsys.readouterr().out
    assert model.read_bytes() == model_bytes(outcome.model)
    assert "Confusions" in (tmp_path / "new/model_report.html").read_text(encoding="utf-8")

    in_process("replay", inputs / "bold.nii", "--events", events, "--out", tmp_path / "out")
    in_process("calibrate", tmp_path / "out/run-001", "--out", model)
    assert model.read_bytes() == (tmp_path / "new/model-old1.npz").read_bytes()

    write_files(tmp_path / "export", mosaics(hands))
    in_process("calibrate", tmp_path / "export", "--events", events, "--out", model)
    weights = read_model(model).network.weights
    assert np.corrcoef(weights.ravel(), outcome.model.network.weights.ravel())[0, 1] > 0.95


def test_several_runs_are_held_out_whole_and_options_reach_the_model(inputs, tmp_path, capsys):
    other = [Event(10, 20, "right_hand"), Event(50, 20, "left_hand")]
    save_4d(tmp_path / "other.nii", small_run(7, other, 45, pose=[3, 2, -2, 0.03, 0, 0.02]))
    (tmp_path / "other.tsv").write_text(events_text(other))
    runs = [inputs / "bold.nii", tmp_path / "other.nii"]
    events = ["--events", inputs / "events.tsv", "--events", tmp_path / "other.tsv"]
    options = ["--lag", 4, "--smooth", 6, "--classifier", "svm", "--skip", 1]
    in_process("calibrate", *runs, *events, *options, "--out", tmp_path / "model")
    assert int(re.search(r"is (\d+)%, holding out runs", capsys.readouterr().out)[1]) > 80
    params = read_model(tmp_path / "model").params
    assert (params.lag_s, params.smooth_fwhm_mm, params.kind) == (4, 6, "svm")


def test_a_recording_replays_with_its_model_after_the_file_has_gone(inputs, outcome, tmp_path):
    model = tmp_path / "Jane Doe.npz"
    model.write_bytes(model_bytes(outcome.model))
    in_process(
        "replay", inputs / "bold.nii", "--model", model, "--volumes", 50, "--out", tmp_path / "a"
    )
    model.unlink()
    in_process("replay", tmp_path / "a", "--out", tmp_path / "b")
    first, second = (recorded_messages(tmp_path / name) for name in "ab")
    assert accuracy(first, HAND_EVENTS) > 0.9
    assert numbers(second) == numbers(first)
    assert "Jane" not in only(tmp_path / "a", "*_settings.json").read_text()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("bold.nii", "has no events. Give --events"),
        ("bold.nii --events events.tsv --events events.tsv", "2 times, for 1 run"),
        (
            "bold.nii --events events.tsv --tr 1",
            "beyond the run's end: it lasts 125 s.*--volumes 125",
        ),
        ("bold.nii --events events.tsv --volumes 20", "The class '.*_hand' is missing"),
        ("bold.nii --events events.tsv --classifier forest", "'softmax', 'hidden' or 'svm'"),
        ("bold.nii --events events.tsv --lag -1", "--lag"),
        ("bold.nii --events events.tsv --out bold.nii", "is not a readable model"),
        ("bold.nii --events events.tsv --out .", "is a folder"),
    ],
)
def test_mistakes_are_named_and_nothing_is_written(inputs, monkeypatch, arguments, cause):
    monkeypatch.chdir(inputs)
    with pytest.raises(UserError, match=cause):
        in_process("calibrate", "--out", "model.npz", *arguments.split())
    assert sorted(path.name for path in inputs.iterdir()) == ["bold.nii", "events.tsv"]


def test_a_damaged_model_stops_the_server_before_the_scan(outcome, tmp_path):
    (tmp_path / "model.npz").write_bytes(model_bytes(outcome.model)[:5000])
    options = ["--watch", tmp_path, "--out", tmp_path / "out", "--model", tmp_path / "model.npz"]
    with pytest.raises(UserError, match="is damaged: it is cut short"):
        in_process("serve", *options)

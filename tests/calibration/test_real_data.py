"""Training and decoding on real runs."""

import random
from dataclasses import replace

import pytest

from benchmarks import decoding
from calibration import verdict
from calibration.training import train
from rtfmri.core.errors import UserError
from rtfmri.core.model import model_bytes
from rtfmri.inputs.scanner.stored import find_runs
from rtfmri.inputs.study.events import read_events
from simulator.head_motion import move_head, restless
from tests.support import codes, collect, in_process, of_type, recorded_messages


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "least"),
    [
        ("objects, run 1 to 2", 0.91),
        ("objects, run 2 to 1", 0.87),
        ("haxby, runs 1-6 to 7-12", 0.7),
        ("localizer, first half to second", 0.8),
    ],
)
def test_default_settings_decode_unseen_volumes(data, tmp_path, name, least):
    case = next(case for case in decoding.cases(data / "runs") if case.name == name)
    assert decoding.measure(replace(case, test=case.test[:2]), tmp_path)[0] >= least


@pytest.fixture(scope="module")
def objects(data, backend):
    folder = data / "runs/objects"
    (run,) = find_runs(folder / "run-1_bold.nii.gz", print)
    return collect(backend, list(run.volumes()), read_events(folder / "run-1_events.tsv"))


@pytest.mark.slow
@pytest.mark.parametrize("number", [1, 2])
def test_the_good_objects_models_get_no_warning(data, tmp_path, capsys, number):
    """Head motion alone tells rest from task in these runs, a little better than chance."""
    bold, events = (
        data / f"runs/objects/run-{number}_{ending}" for ending in ("bold.nii.gz", "events.tsv")
    )
    in_process("calibrate", bold, "--events", events, "--out", tmp_path / "model.npz")
    printed = "".join(capsys.readouterr())
    assert "predicts the class" not in printed
    assert printed.count("chance") == 1
    assert 'class="warning"' not in (tmp_path / "model_report.html").read_text()


@pytest.mark.slow
def test_a_model_of_nothing_but_head_motion_is_warned_of(data, backend):
    volumes, _ = decoding.objects_run(data / "runs", 2)
    moved = list(move_head(volumes[:180], decoding.task_locked(1)))
    result = decoding.calibrated(backend, moved, decoding.MADE_UP_EVENTS)
    assert result.overall.balanced_accuracy > 0.6
    assert [alert.code for alert in verdict.warnings(result)] == ["motion_predicts_class"]


@pytest.mark.slow
def test_what_is_not_held_of_a_restless_run_is_right(objects, data, backend):
    model = train(objects[0], [objects[1]]).model
    volumes, events = decoding.objects_run(data / "runs", 2)
    moved = list(move_head(volumes[:125], restless(3, 5, 2.0, from_s=40, until_s=140)))

    fd_mm, _, right, sure = decoding.decoded(backend, model, moved, events, hold=False).T
    assert right[fd_mm > 1].mean() < 0.6 < 0.85 < sure[fd_mm > 1].mean()
    fd_mm, held, right, _ = decoding.decoded(backend, model, moved, events, hold=True).T
    assert held[fd_mm > 1].all()
    assert not held[-40:].any()
    assert right[held == 0].mean() > 0.88


@pytest.mark.slow
def test_shuffled_conditions_give_chance(objects):
    feature_space, examples = objects
    names = [event.condition for event in examples.events]
    random.Random(0).shuffle(names)
    events = tuple(
        replace(e, condition=name) for e, name in zip(examples.events, names, strict=True)
    )
    result = train(feature_space, [replace(examples, events=events)])
    assert result.among_conditions.balanced_accuracy < 0.5
    assert "no better than chance" in verdict.warnings(result)[0].text


@pytest.mark.slow
def test_another_head_is_refused(objects, data, neurofeedback_dicom, tmp_path, capsys):
    """These two heads register to each other well enough to pass for motion correction."""
    model = tmp_path / "model.npz"
    model.write_bytes(model_bytes(train(objects[0], [objects[1]]).model))
    options = ["--volumes", 4, "--out", tmp_path / "out"]
    assert in_process("replay", neurofeedback_dicom, "--model", model, *options) == 1
    assert "made for another head" in capsys.readouterr().err
    messages = recorded_messages(tmp_path / "out")
    assert "model_mismatch" in codes(messages)
    assert (len(of_type(messages, "volume")), of_type(messages, "classification")) == (4, [])

    runs = [data / "runs/objects/run-1_bold.nii.gz", data / "runs/localizer/bold.nii.gz"]
    options = ["--events", data / "runs/objects/run-1_events.tsv", "--volumes", 4, "--out", model]
    with pytest.raises(UserError, match="Run 2 cannot be used"):
        in_process("calibrate", *runs, *options)

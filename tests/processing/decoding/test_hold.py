"""Classifications are held under large head motion, and what is not held can be trusted."""

import json
from dataclasses import replace

import numpy as np
import pytest

from rtfmri.core.model import model_bytes
from rtfmri.inputs.study.file import merge
from rtfmri.inputs.study.schema.general import ClassifierSettings
from rtfmri.processing.decoding.motion_gate import MotionGate
from simulator.head_motion import NOD, move_head, restless, shift
from tests.support import (
    codes,
    feedback,
    in_process,
    numbers,
    of_type,
    only,
    record_runs,
    recorded_messages,
    run_pipeline,
    save_4d,
)

SIGNAL = {"signals": {"p": {"kind": "probability", "label": "left_hand", "window_volumes": 2}}}
HELD = [12, 13, 14, 15]


@pytest.fixture(scope="module")
def study(outcome, tmp_path_factory):
    model = tmp_path_factory.mktemp("model") / "model.npz"
    model.write_bytes(model_bytes(outcome.model))
    return SIGNAL | {"classifier": {"model": model}}


@pytest.fixture(scope="module")
def nodded(hands):
    """The head is 4 mm away in volumes 12 and 13."""
    return list(move_head(hands[:24], shift(23.7, 4 * NOD, until_s=27.7)))


def held(messages):
    return [m["index"] for m in of_type(messages, "classification") if m["held"]]


def probabilities(messages):
    return {m["index"]: m["probabilities"] for m in of_type(messages, "classification")}


def judged(heights_mm, tr_s=2.0, **settings):
    """Return the verdicts on a head at these heights: . is still, M moving and S settling."""
    gate, verdicts = MotionGate(ClassifierSettings(**settings), tr_s), ""
    for index, height_mm in enumerate(heights_mm):
        pose = np.array([0, 0, height_mm, 0, 0, 0])
        name = "-" if height_mm is None else gate.judge(index, pose).name
        verdicts += "." if name == "STILL" else name[0]
    return verdicts


def test_a_held_result_repeats_the_last_and_holds_its_signal(cpu, nodded, study, tmp_path):
    (messages,) = record_runs(cpu, tmp_path, [nodded], study)
    results = of_type(messages, "classification")
    reasons = ["motion" if index in HELD else None for index in range(24)]
    assert held(messages) == HELD
    assert [result["reason"] for result in results] == reasons
    for index in HELD:
        assert results[index]["probabilities"] == results[11]["probabilities"]
        assert results[index]["label"] == results[11]["label"]
    assert feedback(messages, "p", "reason") == reasons
    values, left = feedback(messages, "p"), [r["probabilities"]["left_hand"] for r in results]
    assert values[11:17] == [values[11]] * 5 + [pytest.approx((left[11] + left[16]) / 2)]
    assert "classifier_held" not in codes(messages)


def test_what_a_held_volume_shows_has_no_effect_on_later_results(cpu, nodded, outcome):
    brighter = [replace(v, data=v.data * (1.05 if v.index in HELD else 1)) for v in nodded]
    one, other = (run_pipeline(cpu, run, model=outcome.model)[1] for run in (nodded, brighter))
    assert held(other) == HELD
    for index, shares in probabilities(one).items():
        assert probabilities(other)[index] == pytest.approx(shares, abs=1e-3)


@pytest.mark.slow
def test_a_restless_head_is_held_and_the_operator_told_once(cpu, hands, outcome):
    run = list(move_head(hands[:40], restless(0, 4, 2.0, from_s=10)))
    _, messages = run_pipeline(cpu, run, model=outcome.model)
    assert set(held(messages)) >= {index for index in probabilities(messages) if index > 6}
    (alert,) = [m for m in of_type(messages, "alert") if m["code"] == "classifier_held"]
    assert "classifier.hold_fd_mm" in alert["text"]


def test_sham_is_held_as_this_person_moves_and_shows_only_the_donor(
    cpu, hands, volumes, nodded, study, tmp_path
):
    donor = list(move_head(volumes[:24], shift(9.7, 3 * NOD)))
    theirs, true = record_runs(cpu, tmp_path, [donor, nodded], study)
    yoked = merge(study, {"feedback": {"sham": [tmp_path / "run-001"]}})
    (sham,) = record_runs(cpu, tmp_path / "sham", [nodded], yoked)
    assert (held(theirs), held(sham)) == ([5, 6], HELD)
    assert [list(message) for message in sham] == [list(message) for message in true]
    assert feedback(sham, "p", "reason") == feedback(true, "p", "reason")
    shown, given = probabilities(sham), probabilities(theirs)
    for index in range(7, 24):
        source = 11 if index in HELD else index
        assert shown[index] == given[source]
        assert feedback(sham, "p")[index] == feedback(theirs, "p")[source]
    assert shown[5] != shown[4]  # A value that stood still would show the donor's movement.


@pytest.mark.slow
def test_a_recording_replays_with_its_own_setting(nodded, study, tmp_path):
    def replay(source, name, *options):
        in_process("replay", source, "--out", tmp_path / name, *options)
        return recorded_messages(tmp_path / name)

    bold, model = save_4d(tmp_path / "bold.nii", nodded), ("--model", study["classifier"]["model"])
    (tmp_path / "lenient.toml").write_text("classifier.hold_fd_mm = 8")
    lenient = replay(bold, "lenient", *model, "--study", tmp_path / "lenient.toml")
    assert held(lenient) == []
    assert numbers(replay(tmp_path / "lenient", "lenient again")) == numbers(lenient)

    usual = replay(bold, "usual", *model)
    assert held(usual) == HELD
    assert numbers(replay(tmp_path / "usual", "usual again")) == numbers(usual)

    path = only(tmp_path / "usual", "*_settings.json")
    stored = json.loads(path.read_text())
    stored["study"]["classifier"] = {}  # As the first release wrote it.
    path.write_text(json.dumps(stored))
    assert numbers(replay(tmp_path / "usual", "old")) == numbers(lenient)


@pytest.mark.parametrize(
    ("heights_mm", "options", "expected"),
    [
        ([0, 0.9, 0, 0, 0], {}, "....."),
        ([0, 0, 2, 2, 2, 2], {}, "..MM.."),
        ([0, 0, 2, 2, 2, 2], {"tr_s": 1.97}, "..MM.."),
        ([0, 0, 2, 2, 2, 2], {"hold": False}, "......"),
        ([0, 0, 0.6, 0.6, 0.6], {"hold_fd_mm": 0.5}, "..MM."),
        ([0, 0, 30, 0, 0, 0], {}, "..MMM."),
        ([0, None, None, 2, 2, 2], {}, ".--MM."),
        ([0, 0, *[6] * 12], {}, "..MMSSSSSSSS.."),
        ([0, 0.9] * 6 + [0.9] * 5, {}, "........MMMMMM..."),
        ([0, 0.4, 0.8, 1.2, *[1.6] * 8], {"tr_s": 0.5}, "...MMMMMMM.."),
        ([0.1 * index for index in range(80)], {}, "." * 80),
    ],
)
def test_the_rule(heights_mm, options, expected):
    assert judged(heights_mm, **options) == expected

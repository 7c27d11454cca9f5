import json
import shutil
from dataclasses import replace

import numpy as np
import pytest

from rtfmri.core.errors import UserError
from rtfmri.core.model import model_bytes
from rtfmri.core.timeline import Event
from rtfmri.inputs.study.file import merge, validate
from rtfmri.inputs.study.study import load_study
from tests.support import (
    codes,
    feedback,
    in_process,
    numbers,
    of_type,
    only,
    record_runs,
    recorded_messages,
    sphere,
)

EVENTS = (Event(10, 14, "left_hand"), Event(34, 10, "left_hand"))
STUDY = {
    "rois": {"a": sphere(), "b": sphere((-38, -22, 56))},
    "signals": {
        "psc": {"rois": ["a"], "scaling": "adaptive"},
        "blocks": {"rois": ["a"], "timing": "block_end"},
        "r": {"kind": "correlation", "rois": ["a", "b"], "window_volumes": 5},
    },
}


def yoked(*donors, **settings):
    return merge(STUDY, {"feedback": {"sham": list(donors)}}, settings)


@pytest.fixture(scope="module")
def donor(cpu, volumes, tmp_path_factory):
    """A recording of 24 volumes."""
    out = tmp_path_factory.mktemp("donor")
    record_runs(cpu, out, [volumes[:24]], STUDY, EVENTS)
    return out / "run-001"


def test_the_donors_results_are_shown_and_the_true_ones_recorded(
    cpu, volumes, hands, outcome, tmp_path
):
    (tmp_path / "model.npz").write_bytes(model_bytes(outcome.model))
    study = merge(STUDY, {"classifier": {"model": tmp_path / "model.npz"}})
    study = merge(study, {"signals": {"p": {"kind": "probability", "label": "left_hand"}}})
    theirs, true = record_runs(cpu, tmp_path, [volumes[:24], hands[:24]], study, EVENTS)
    study = merge(study, {"feedback": {"sham": [tmp_path / "run-001"]}})
    (sham,) = record_runs(cpu, tmp_path / "sham", [hands[:24]], study, EVENTS)

    kinds = ("feedback", "roi", "classification")
    for kind in kinds:
        assert numbers(of_type(sham, kind)) == numbers(of_type(theirs, kind))
        assert numbers(of_type(sham, kind)) != numbers(of_type(true, kind))
    assert [list(message) for message in sham] == [list(message) for message in true]
    assert sham[0] | {"time": 0, "run": 0, "seq": 0} == true[0] | {"time": 0, "run": 0, "seq": 0}
    assert "sham" not in json.dumps(sham)
    assert recorded_messages(tmp_path / "sham") == sham
    lines = only(tmp_path / "sham", "*_desc-unblinded_results.jsonl").read_text().splitlines()
    assert numbers(map(json.loads, lines)) == numbers(m for m in true if m["type"] in kinds)

    shutil.rmtree(tmp_path / "run-001")
    in_process("replay", tmp_path / "sham", "--out", tmp_path / "again")
    assert numbers(recorded_messages(tmp_path / "again")) == numbers(sham)


def test_holds_follow_this_person_and_values_stay_at_their_index(cpu, volumes, hands, tmp_path):
    def spoiled(run, index):
        return [replace(v, data=v.data * (v.index != index)) for v in run[:24]]

    (theirs,) = record_runs(cpu, tmp_path, [spoiled(volumes, 8)], STUDY, EVENTS)
    study = yoked(tmp_path / "run-001", scanner={"skip": 3})
    (sham,) = record_runs(cpu, tmp_path, [spoiled(hands, 15)], study, EVENTS)
    expected = feedback(theirs, "psc")
    expected[8], expected[15] = (expected[7] + expected[9]) / 2, expected[14]
    assert feedback(sham, "psc") == pytest.approx(expected[3:])
    assert feedback(sham, "psc", "held") == [index == 15 for index in range(3, 24)]
    assert feedback(sham, "blocks") == feedback(theirs, "blocks")[3:]


def test_recordings_take_turns_and_one_that_runs_out_never_shows_the_truth(
    cpu, hands, donor, tmp_path
):
    (other,) = record_runs(cpu, tmp_path, [hands[:24]], STUDY, EVENTS)
    study = yoked(donor, tmp_path / "run-001")
    long, second = record_runs(cpu, tmp_path / "sham", [hands[:28], hands[:5]], study, EVENTS)
    theirs = feedback(recorded_messages(donor), "psc")
    assert feedback(long, "psc") == theirs + theirs[-2:-6:-1]
    assert codes(long).count("sham_too_short") == 1
    assert feedback(second, "psc") == feedback(other, "psc")[:5]


def test_a_donor_with_another_tr_is_followed_in_time(cpu, hands, donor, tmp_path):
    study = yoked(donor, scanner={"tr_s": 1.0})
    (sham,) = record_runs(cpu, tmp_path, [hands[:48]], study, EVENTS)
    theirs = feedback(recorded_messages(donor), "psc")
    expected = np.interp(np.arange(47) + 0.5, 2 * np.arange(24) + 1, theirs)
    assert feedback(sham, "psc")[:47] == pytest.approx(expected)
    assert "sham_too_short" not in codes(sham)


def test_a_plugins_results_are_the_donors_whole(cpu, volumes, hands, tmp_path):
    (tmp_path / "mine.py").write_text(
        "class Mine:\n"
        "    def step(self, volume):\n"
        "        self.total = volume.realigned.sum()\n"
        "        return {'value': self.total, str(self.total): 1}\n"
        "    def end(self):\n"
        "        return self.total\n"
    )
    study = {"plugins": {"mine": {"file": tmp_path / "mine.py"}}}
    study["signals"] = {"s": {"kind": "plugin", "plugin": "mine"}}
    (theirs,) = record_runs(cpu, tmp_path, [volumes[:3]], study)
    study["feedback"] = {"sham": [tmp_path / "run-001"]}
    (sham,) = record_runs(cpu, tmp_path, [hands[:3]], study)
    assert len(of_type(sham, "analysis")) == 4
    assert numbers(of_type(sham, "analysis")) == numbers(of_type(theirs, "analysis"))


def test_a_donor_that_was_mostly_held_is_refused(cpu, volumes, tmp_path):
    spoiled = [replace(volume, data=volume.data * (volume.index < 3)) for volume in volumes[:8]]
    study = {"rois": {"a": sphere()}}
    record_runs(cpu, tmp_path, [spoiled], study)
    with pytest.raises(UserError, match="only 3 of its 8 volumes"):
        load_study(validate(study | {"feedback": {"sham": [tmp_path]}}))


@pytest.mark.parametrize(
    ("settings", "events", "words"),
    [
        ({"scanner": {"volumes": 25}}, EVENTS, "too short: it has 24 volumes of 25"),
        ({}, (*EVENTS, Event(60, 10, "left_hand")), "too short: it ends after 24 volumes"),
        ({}, EVENTS[:1], "other events"),
        ({"signals": {"new": {"rois": ["b"]}}}, EVENTS, "no signal 'new'"),
        ({"signals": {"blocks": {"rois": ["a"]}}}, EVENTS, "'blocks' has timing = 'block_end'"),
        ({"signals": {"psc": {"rois": ["a"], "range": [0, -2]}}}, EVENTS, "'psc' has range"),
        ({"rois": {"c": sphere()}, "denoise": {"masks": ["c"]}}, EVENTS, "no ROI 'c'"),
    ],
)
def test_a_recording_that_cannot_stand_in_is_refused(donor, settings, events, words):
    with pytest.raises(UserError, match=words):
        load_study(validate(yoked(donor, **settings)), events)


@pytest.mark.parametrize("content", ["", "[1]\n", '{"type": "run_start"}\n', "onset\tduration\n"])
def test_what_is_no_recording_is_refused(tmp_path, content):
    with pytest.raises(UserError, match="holds no recorded run"):
        load_study(validate(yoked(tmp_path)), EVENTS)
    (tmp_path / "x_messages.jsonl").write_text(content)
    with pytest.raises(UserError, match="not a whole recording"):
        load_study(validate(yoked(tmp_path)), EVENTS)

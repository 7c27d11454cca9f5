"""A recording that is cut off never passes for a whole one."""

import gzip
import os
import shutil

import nibabel as nib
import pytest

from rtfmri.cli.doctor.study import check_feedback
from rtfmri.core.errors import UserError
from rtfmri.inputs.study.events import events_text
from rtfmri.inputs.study.file import read_settings, validate
from rtfmri.inputs.study.study import load_study
from rtfmri.outputs.recording.reading import Recording
from tests.support import (
    HAND_EVENTS,
    SHORT_EVENTS,
    codes,
    in_process,
    indices,
    numbers,
    only,
    record_runs,
    recorded_messages,
    save_4d,
    slow_case,
    sphere,
)

SETTINGS = {"rois": {"motor": sphere()}}
COUNT = 12


@pytest.fixture(scope="module")
def whole(cpu, volumes, tmp_path_factory):
    out = tmp_path_factory.mktemp("whole")
    record_runs(cpu, out, [volumes[:COUNT]], SETTINGS, SHORT_EVENTS[:1])
    return out / "run-001"


def cut(folder, pattern, share):
    path = only(folder, pattern)
    os.truncate(path, int(path.stat().st_size * share))


def drop_run_end(folder):
    path = only(folder, "*_messages.jsonl")
    path.write_bytes(b"".join(path.read_bytes().splitlines(keepends=True)[:-1]))


def zip_image(folder):
    path = only(folder, "*_bold.nii")
    path.with_suffix(".nii.gz").write_bytes(gzip.compress(path.read_bytes(), 1))
    path.unlink()


def damage_messages(folder):
    path = only(folder, "*_messages.jsonl")
    path.write_bytes(path.read_bytes().replace(b'"index":3', b"\0\0\0"))


FAULTS = {
    "no run_end": (drop_run_end, "before its run_end", COUNT),
    "image": (lambda run: cut(run, "*_bold.nii", 0.55), "after 6 of 12 volumes", 6),
    "messages": (lambda run: cut(run, "*_messages.jsonl", 0.5), "before its run_end", COUNT),
    "no messages": (lambda run: cut(run, "*_messages.jsonl", 0), "before its run_end", COUNT),
    "damaged messages": (damage_messages, "is damaged", COUNT),
    "zipped": (lambda run: (zip_image(run), cut(run, "*_bold.nii.gz", 0.55)), "after 6 of", 6),
}


@pytest.mark.parametrize("fault", ["no run_end", *map(slow_case, list(FAULTS)[1:])])
def test_a_replay_says_so_once_and_does_not_end_as_complete(whole, tmp_path, fault):
    damage, words, count = FAULTS[fault]
    damage(run := shutil.copytree(whole, tmp_path / "run-001"))
    with pytest.MonkeyPatch.context() as patch:
        shown = []
        patch.setattr("rtfmri.cli.status.StatusDisplay.show", lambda self, m: shown.append(m))
        in_process("replay", run, "--out", tmp_path / "out")
    assert codes(shown).count("recording_incomplete") == 1
    assert words in shown[0]["text"]
    replayed = recorded_messages(tmp_path / "out")
    assert (indices(replayed), replayed[-1]["reason"]) == (list(range(count)), "input_failed")
    assert numbers(replayed) == [m for m in numbers(recorded_messages(whole)) if m["index"] < count]
    assert Recording.open(tmp_path / "out").gaps.is_cut_off


def test_a_whole_recording_has_no_gaps_even_gzipped_or_without_its_image(whole, tmp_path):
    run = shutil.copytree(whole, tmp_path / "run-001")

    def save_as_integers(run):
        image = nib.load(only(whole, "*_bold.nii"))
        image.set_data_dtype("int16")
        image.to_filename(only(run, "*_bold.nii"))

    def remove_image(run):
        only(run, "*_bold.nii.gz").unlink()

    for change in (lambda run: None, save_as_integers, zip_image, remove_image):
        change(run)
        assert Recording.open(run).gaps.alert is None


def test_a_recording_without_a_whole_volume_is_refused(whole, tmp_path):
    cut(run := shutil.copytree(whole, tmp_path / "run-001"), "*_bold.nii", 0.05)
    with pytest.raises(UserError, match="cut off before its first volume"):
        in_process("replay", run, "--out", tmp_path / "out")


@pytest.mark.parametrize("fault", ["image", slow_case("messages")])
def test_report_says_so(whole, tmp_path, capsys, fault):
    damage, words, _ = FAULTS[fault]
    damage(run := shutil.copytree(whole, tmp_path / "run-001"))
    in_process("report", run)
    assert capsys.readouterr().out.count(words) == 1
    page = only(run, "*_report.html").read_text()
    assert "cut off" in page
    assert "is complete" not in page


@pytest.mark.slow
@pytest.mark.parametrize("is_cut_off", [False, True])
def test_a_sham_donor_that_is_cut_off_is_named(whole, volumes, tmp_path, capsys, is_cut_off):
    donor = shutil.copytree(whole, tmp_path / "donor")
    if is_cut_off:
        drop_run_end(donor)
    (tmp_path / "events.tsv").write_text(events_text(SHORT_EVENTS[:1]))
    (study := tmp_path / "study.toml").write_text(
        "glm.events = 'events.tsv'\nfeedback.sham = ['donor']\n"
        "rois.motor = { centre_mm = [38, -22, 56], radius_mm = 12 }"
    )
    run = save_4d(tmp_path / "run.nii", volumes[:COUNT])
    in_process("replay", run, "--study", study, "--out", tmp_path / "out")
    in_process("replay", tmp_path / "out", "--out", tmp_path / "again")
    printed = capsys.readouterr()
    assert (printed.out + printed.err).count("feedback.sham is not whole") == is_cut_off
    findings = check_feedback(load_study(validate(read_settings(study))))
    assert sum("is not whole" in str(finding) for finding in findings) == is_cut_off


@pytest.mark.slow
@pytest.mark.parametrize("command", ["analyze", "calibrate"])
def test_commands_on_whole_runs_say_so(cpu, hands, tmp_path, capsys, command):
    record_runs(cpu, tmp_path / "out", [hands], {}, HAND_EVENTS)
    cut(tmp_path / "out", "*_bold.nii", 0.995)
    options = ["--out", tmp_path / "model.npz"]
    if command == "analyze":
        options = ["--out", tmp_path / "analysis", "--permutations", 100]
    in_process(command, tmp_path / "out", *options)
    printed = capsys.readouterr()
    assert " ".join((printed.out + printed.err).split()).count("after 124 of 125 volumes") == 1

"""Events and protocols through the commands: what is used, and what is said."""

import json

import nibabel as nib
import numpy as np
import pytest

from rtfmri.core.timeline import Event, events_in
from rtfmri.inputs.study.events import events_text
from tests.support import (
    HAND_EVENTS,
    codes,
    free_port,
    in_process,
    numbers,
    of_type,
    only,
    recorded_messages,
    save_4d,
    slow_case,
)

PRT = "NrOfConditions: 2\nRest\n1\n1 2\nColor: 0 0 0\nleft\n2\n3 5\n8 9\nColor: 9 9 9\n"


@pytest.fixture(scope="module")
def bold(tmp_path_factory, volumes):
    """Twelve volumes, at a TR of 2 s."""
    return save_4d(tmp_path_factory.mktemp("run") / "bold.nii", volumes[:12])


def replay(source, out, *options):
    in_process("replay", source, "--out", out, *options)
    return recorded_messages(out)


def events_of(messages):
    return events_in(of_type(messages, "run_start")[0])


def written(path, text):
    path.write_text(text)
    return path


def doctor(capsys, *options):
    in_process("doctor", *options, "--port", free_port(), "--device", "cpu")
    return [line for line in capsys.readouterr().out.splitlines() if line.startswith("WARN")]


@pytest.mark.parametrize("options", [(), slow_case(("--volumes", 12)), ("--volumes", 100)])
def test_events_beyond_a_stored_run_are_said_once(tmp_path, bold, capsys, options):
    events = written(tmp_path / "e.tsv", events_text([Event(4, 6, "a"), Event(30, 6, "a")]))
    messages = replay(bold, tmp_path / "out", "--events", events, *options)
    assert codes(messages) == ["events_beyond_run"]
    if 100 not in options:
        lines = doctor(capsys, bold.parent, "--events", events, *options)
        assert sum("1 of 2 events lie beyond" in line for line in lines) == 1


def test_a_protocol_in_volumes_takes_the_tr_of_the_run_or_of_its_replay(tmp_path, bold):
    options = ("--skip", 1, "--events")
    live = replay(bold, tmp_path / "a", *options, written(tmp_path / "nf.prt", PRT))
    events = (Event(6, 6, "left"), Event(16, 4, "left"))
    assert events_of(live) == events
    table = written(tmp_path / "e.tsv", events_text(events))
    assert numbers(live) == numbers(replay(bold, tmp_path / "b", *options, table))
    (recording,) = (tmp_path / "a").iterdir()
    assert events_in(json.loads(only(recording, "*_settings.json").read_text())) == events
    assert numbers(live) == numbers(replay(recording, tmp_path / "c"))
    corrected = replay(recording, tmp_path / "d", "--tr", 3)
    assert events_of(corrected) == (Event(9, 9, "left"), Event(24, 6, "left"))


def test_events_may_be_repeated_for_fsl(tmp_path, bold):
    left, right = written(tmp_path / "l.txt", "2 4 1"), written(tmp_path / "r.txt", "10 4 1")
    messages = replay(bold, tmp_path / "out", "--events", left, "--events", right)
    assert events_of(messages) == (Event(2, 4, "l"), Event(10, 4, "r"))


@pytest.mark.slow
def test_doubts_reach_every_command_once(tmp_path, hands, capsys):
    bold = save_4d(tmp_path / "bold.nii", hands)
    events = written(tmp_path / "e.tsv", events_text(HAND_EVENTS) + "5\t5\tNA\n")
    for command, *options in [
        ("replay", "--out", tmp_path / "replay"),
        ("analyze", "--out", tmp_path / "analysis", "--permutations", 20),
        ("calibrate", "--out", tmp_path / "model.npz"),
        ("doctor", "--port", free_port()),
    ]:
        in_process(command, bold, "--events", events, *options)
        assert "".join(capsys.readouterr()).count("trial_type NA are left out") == 1, command


@pytest.mark.slow
def test_stored_runs_with_events_in_volumes(tmp_path, hands, capsys):
    bold = save_4d(tmp_path / "bold.nii", hands)
    halved = [Event(each.onset_s / 2, each.duration_s / 2, each.condition) for each in HAND_EVENTS]
    table = written(tmp_path / "e.tsv", events_text(halved))
    for command, *options in [
        ("replay", "--out", tmp_path / "replay"),
        ("analyze", "--out", tmp_path / "wrong", "--permutations", 20),
        ("doctor", "--port", free_port()),
    ]:
        in_process(command, bold, "--events", table, *options)
        assert "".join(capsys.readouterr()).count("events may be in volumes") == 1, command

    ranges = {"BAS": [[1, 10]]}
    for event in halved:
        last = int(event.onset_s + event.duration_s)
        ranges.setdefault(event.condition, []).append([int(event.onset_s) + 1, last])
    listed = [{"ConditionName": name, "OnOffsets": each} for name, each in ranges.items()]
    protocol = written(tmp_path / "nf.json", json.dumps({"ConditionIndex": listed}))
    options = ("--events", protocol, "--permutations", 20, "--contrast", "left_hand - BAS")
    in_process("analyze", bold, "--out", tmp_path / "right", *options)
    summary = json.loads(only(tmp_path / "right", "*_analysis.json").read_text())
    assert events_in(summary) == (Event(0, 20, "BAS"), *HAND_EVENTS)
    in_process("calibrate", bold, "--events", protocol, "--out", tmp_path / "model.npz")
    assert "calibration_at_chance" not in "".join(capsys.readouterr())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "column", "conditions"),
    [
        ("two-trial-types", None, ["failed stop", "go", "junk", "successful stop"]),
        ("no-trial-type", None, ["task"]),
        ("no-trial-type", "stim_type", ["FAMOUS", "SCRAMBLED", "UNFAMILIAR"]),
    ],
)
def test_public_bids_events(tmp_path, data, case, column, conditions):
    study = written(tmp_path / "study.toml", f"glm.events_column = '{column}'" if column else "")
    options = ("--events", data / f"field-cases/events-{case}/events.tsv", "--study", study)
    messages = replay(data / "runs/haxby/run-01_1slice_bold.nii.gz", tmp_path / "out", *options)
    assert of_type(messages, "run_start")[0]["conditions"] == conditions
    assert codes(messages).count("events_doubtful") == (conditions == ["task"])


@pytest.mark.slow
def test_a_real_run_with_too_short_a_tr(tmp_path, data):
    folder = data / "runs/localizer"
    options = ("--tr", 1, "--events", folder / "blocks_events.tsv")
    assert codes(replay(folder / "bold.nii.gz", tmp_path, *options)).count("events_beyond_run") == 1


@pytest.mark.slow
def test_the_real_neurofeedback_run_with_its_protocol(tmp_path, data, neurofeedback_dicom):
    """It was scanned with OpenNFT: blocks of ten volumes, after five that were skipped."""
    ranges = {
        name: [[first, first + 9] for first in range(start, 150, 20)]
        for name, start in (("Bas", 1), ("regulation", 11))
    }
    listed = [{"ConditionName": name, "OnOffsets": each} for name, each in ranges.items()]
    protocol = written(tmp_path / "nf.json", json.dumps({"BaselineName": "Bas", "Cond": listed}))
    folder = data / "runs/neurofeedback"
    options = ("--skip", 5, "--roi", f"left={folder / 'lROI_1.nii.gz'}", "--events")
    ours = replay(neurofeedback_dicom, tmp_path / "ours", *options, protocol)
    bids = replay(neurofeedback_dicom, tmp_path / "bids", *options, folder / "events.tsv")
    assert (events_of(ours), numbers(ours)) == (events_of(bids), numbers(bids))
    assert [code for code in codes(ours) if code != "events_read"] == codes(bids)
    assert np.max(nib.load(only(tmp_path / "ours", "*stat-z_statmap.nii.gz")).get_fdata()) > 7

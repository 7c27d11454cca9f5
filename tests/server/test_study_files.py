"""A study's files that change while the server runs, and events that outlast a live run."""

import json
import os

import numpy as np
import pytest

from rtfmri import Client
from rtfmri.core.timeline import Event, events_in
from rtfmri.inputs.study.events import events_text
from tests.server.faults.simulated_time import simulated_server
from tests.support import (
    codes,
    free_port,
    in_process,
    mosaics,
    numbers,
    of_type,
    only,
    recorded_messages,
    save_image,
    serving,
    until,
    write_files,
)

OLD = (Event(2, 4, "left"),)
NEW = (Event(0, 2, "right"), Event(4, 4, "left"))
OF_FILES = ("events_changed", "events_unusable", "events_doubtful", "file_changed")


@pytest.fixture
def events(tmp_path):
    path = tmp_path / "Surname.tsv"
    path.write_text(events_text(OLD))
    return path


def about_files(messages):
    return [code for code in codes(messages) if code in OF_FILES]


def events_of(messages):
    return events_in(of_type(messages, "run_start")[-1])


def scan(server, export, volumes, number):
    write_files(export, mosaics(volumes, number))
    return server.until("run_end")


@pytest.mark.parametrize("pause_s", [0, 3])
def test_the_next_run_uses_and_records_edited_events(tmp_path, export, volumes, events, pause_s):
    settings = {"glm": {"events": events}, "scanner": {"volumes": 5}}
    with simulated_server(tmp_path, settings) as server:
        first, *others = mosaics(volumes[:5], 1)
        write_files(export, [first])
        messages = server.until("volume")
        events.write_text(events_text(OLD) + "6\t1\tin the run\n")
        write_files(export, others)
        messages += server.until("run_end")
        assert (events_of(messages), about_files(messages)) == (OLD, [])

        events.write_text(events_text(NEW))
        server.wait(pause_s)
        messages = scan(server, export, volumes[:5], 2)
        assert (events_of(messages), about_files(messages)) == (NEW, ["events_changed"])
        assert list(of_type(messages, "activation")[-1]["contrasts"]) == ["left", "right"]
        if pause_s:
            assert messages[0]["code"] == "events_changed"
    recording = only(tmp_path / "out", "*002")
    assert events_in(json.loads(only(recording, "*_settings.json").read_text())) == NEW
    in_process("replay", recording, "--out", tmp_path / "again")
    assert numbers(recorded_messages(tmp_path / "again")) == numbers(messages)


def test_events_that_no_longer_pass_leave_the_old_ones(tmp_path, export, volumes, events):
    glm = {"events": events, "contrasts": {"c": "left"}}
    with simulated_server(tmp_path, {"glm": glm, "scanner": {"volumes": 3}}) as server:
        for content, words in [(None, "No such file"), (events_text(NEW[:1]), "no condition")]:
            events.unlink() if content is None else events.write_text(content)
            alert = server.until("alert", code="events_unusable")[-1]
            assert (alert["level"], words in alert["text"]) == ("error", True)
            assert "Surname" not in alert["text"]
            assert server.receive(5) is None
        messages = scan(server, export, volumes[:3], 1)
        assert (events_of(messages), about_files(messages)) == (OLD, ["events_unusable"])
        events.write_text(events_text(NEW))
        messages = scan(server, export, volumes[:3], 2)
        assert (events_of(messages), about_files(messages)) == (NEW, ["events_changed"])


def test_another_file_that_changes_is_said_once(tmp_path, export, volumes, events):
    image, affine = volumes[0].data, volumes[0].series.grid.affine
    reference = save_image(tmp_path / "Surname.nii", image, affine)
    mask = save_image(tmp_path / "mask.nii", image > np.mean(image), affine)
    settings = {"glm": {"events": events}, "preprocess": {"reference": reference, "mask": mask}}
    with simulated_server(tmp_path, settings) as server:
        for file in (events, mask):  # Saving a file again as it was changes nothing.
            file.write_bytes(file.read_bytes())
        assert server.receive(5) is None
        save_image(reference, volumes[1].data, affine)
        (alert,) = server.until("alert", code="file_changed")
        assert alert["text"].startswith("The file of preprocess.reference has changed")
        os.utime(reference)
        assert server.receive(5) is None
        save_image(mask, image > np.mean(image) / 2, affine)
        write_files(export, mosaics(volumes[:1]))
        assert about_files(server.until("volume")) == ["file_changed"]


def test_a_doubt_is_said_before_the_scan(tmp_path, export, events):
    events.write_text(events_text(OLD) + "8\t2\tNA\n")
    with simulated_server(tmp_path, {"glm": {"events": events}}) as server:
        assert about_files(server.until("alert", code="events_doubtful")) == ["events_doubtful"]


@pytest.mark.parametrize(("length", "said"), [(None, 1), (100, 0)])
def test_events_beyond_a_live_run_unless_it_was_cut_short(tmp_path, export, volumes, length, said):
    settings = {"scanner": {"volumes": length, "end_after_s": 10.0}}
    with simulated_server(tmp_path, settings, (*OLD, Event(40, 4, "left"))) as server:
        assert codes(scan(server, export, volumes[:4], 1)).count("events_beyond_run") == said


@pytest.mark.slow
@pytest.mark.parametrize("edited_in_the_run", [False, True])
def test_a_server_that_is_killed_after_an_edit_recovers(
    tmp_path, export, volumes, events, edited_in_the_run
):
    study = tmp_path / "study.toml"
    study.write_text(f"glm.events = '{events.name}'\ndashboard.enabled = false\n")
    options = ("--study", study, "--watch", export, "--out", tmp_path / "out", "--volumes", 12)
    files, port = mosaics(volumes[:12]), free_port()
    with serving(port, *options), Client(port) as client:
        with study.open("a") as file:
            file.write("# A note.\n")
        assert "The study file" in until(client, "alert", code="file_changed")[-1]["text"]
        events.write_text(events_text(NEW))
        until(client, "alert", code="events_changed")
        write_files(export, files[:6])
        until(client, "activation", index=5)
    if edited_in_the_run:
        events.write_text(events_text(OLD))
    with serving(port, *options), Client(port) as client:
        write_files(export, files[6:])
        until(client, "run_end")
    recording = only(tmp_path / "out", "*001")
    messages = recorded_messages(recording)
    assert (events_of(messages), "recovered" in codes(messages)) == (NEW, True)
    assert events_in(json.loads(only(recording, "*_settings.json").read_text())) == NEW
    in_process("replay", recording, "--out", tmp_path / "again")
    assert numbers(recorded_messages(tmp_path / "again")) == numbers(messages)

"""A real server, folder and client in one process."""

import gzip
import os
import shutil
import time

import nibabel as nib
import numpy as np
import pytest

from rtfmri.core.model import model_bytes
from rtfmri.processing.pipeline import Pipeline
from simulator.export import encoded
from tests.support import (
    SHORT_EVENTS,
    assert_recorded,
    codes,
    in_process,
    indices,
    mosaics,
    numbers,
    of_type,
    recorded_messages,
    run_pipeline,
    save_4d,
    server_thread,
    until,
    write_files,
)

both_ways = pytest.mark.parametrize("poll", [False, True], ids=["events", "poll"])


@both_ways
def test_run_after_run_in_both_formats_and_new_subfolders(tmp_path, export, backend, volumes, poll):
    write_files(export, mosaics(volumes[:3], number=9))
    settings = {"scanner": {"poll": poll, "volumes": 20}}
    with server_thread(tmp_path, settings, SHORT_EVENTS) as client:
        write_files(export / "2030" / "visit", mosaics(volumes[:20]))
        first = until(client, "run_end")
        for delivery in encoded(volumes[0].series, volumes[:20], "nifti", 2):
            write_files(export, delivery.files.items())
        second = until(client, "run_end")
        live_map = client.z_map("left_hand")

    assert indices(first) == list(range(20))
    motions = ([m["motion"] for m in of_type(run, "volume")] for run in (first, second))
    np.testing.assert_allclose(*motions, atol=1e-5)  # DICOM holds its geometry as decimal text.
    assert [message["seq"] for message in first + second] == list(range(1, 2 * len(first) + 1))
    for messages, name in ((first, "run-001"), (second, "run-002")):
        assert recorded_messages(tmp_path / "out" / name) == messages
        assert_recorded(tmp_path / "out" / name, volumes[:20])
    pipeline, _ = run_pipeline(backend, volumes[:20], settings, SHORT_EVENTS)
    np.testing.assert_allclose(
        live_map.data, pipeline.maps["left_hand", False].image().data, atol=0.01
    )


@both_ways
def test_a_file_is_read_only_when_whole(tmp_path, export, volumes, poll):
    files = mosaics(volumes[:4])
    with server_thread(tmp_path, {"scanner": {"poll": poll, "volumes": 4}}) as client:
        name, content = files[0]
        for start, stop in ((0, 100), (100, 1500), (1500, -10)):
            with (export / name).open("ab") as file:
                file.write(content[start:stop])
            assert client.receive(0.1) is None
        with (export / name).open("ab") as file:
            file.write(content[-10:])
        messages = until(client, "volume")

        with (export / files[1][0]).open("wb", buffering=0) as file:
            file.truncate(len(files[1][1]))
            assert client.receive(0.1) is None
            file.write(files[1][1])
        (export / "copying.tmp").write_bytes(files[2][1])
        (export / "copying.tmp").rename(export / files[2][0])
        (tmp_path / "outside").write_bytes(files[3][1])
        (tmp_path / "outside").rename(export / files[3][0])
        messages += until(client, "run_end")
    assert (indices(messages), codes(messages)) == ([0, 1, 2, 3], [])
    assert_recorded(tmp_path, volumes[:4])


@both_ways
@pytest.mark.slow
def test_unreadable_files_are_named_and_the_run_goes_on(tmp_path, export, volumes, poll):
    files = mosaics(volumes[:5])
    files[2] = (files[2][0], files[2][1][:5000])
    with server_thread(tmp_path, {"scanner": {"poll": poll, "volumes": 5}}) as client:
        write_files(export, [*files, ("junk.dcm", os.urandom(900))])
        messages = until(client, "run_end")
        while codes(messages).count("unreadable_file") < 2:
            messages += until(client, "alert")
    assert indices(messages) == [0, 1, 3, 4]
    assert of_type(messages, "run_end")[0]["missing"] == 1
    text = " ".join(alert["text"] for alert in of_type(messages, "alert"))
    assert "'junk.dcm': it is not DICOM" in text
    assert f"'{files[2][0]}': it holds only" in text


def test_a_missing_folder_is_named_and_awaited(tmp_path, volumes):
    export, files = tmp_path / "export", mosaics(volumes[:4])
    with server_thread(tmp_path, {"scanner": {"volumes": 4}}) as client:
        assert str(export) in until(client, "alert", code="folder_missing")[-1]["text"]
        write_files(export, files[:2])
        messages = until(client, "volume", index=1)
        shutil.rmtree(export)
        messages += until(client, "alert", code="folder_missing")
        write_files(export, files[2:])
        messages += until(client, "run_end")
    assert indices(messages) == [0, 1, 2, 3]


@both_ways
def test_nifti_files_overwritten_in_place_make_a_second_run(tmp_path, export, volumes, poll):
    with server_thread(tmp_path, {"scanner": {"poll": poll, "volumes": 3}}) as client:
        for run in (volumes[:3], volumes[3:6]):
            for number, volume in enumerate(run, 1):
                content = nib.Nifti1Image(volume.data, volume.series.grid.affine).to_bytes()
                (export / f"v{number}.nii.gz").write_bytes(gzip.compress(content))
                until(client, "volume", index=number - 1)
            until(client, "run_end")
    assert_recorded(tmp_path / "out/run-002", volumes[3:6])


def test_a_4d_file_is_a_whole_run_and_recordings_are_not_read_back(tmp_path, export, volumes):
    with server_thread(tmp_path, {"output": {"folder": export / "out"}}) as client:
        save_4d(export / "whole.nii", volumes[:4])
        assert indices(until(client, "run_end", reason="complete")) == [0, 1, 2, 3]
        assert client.receive(0.3) is None


def test_silence_ends_a_run_and_app_events_are_recorded(tmp_path, export, volumes):
    with server_thread(tmp_path, {"scanner": {"end_after_s": 1.5}}, runs=1) as client:
        assert client.status()["state"] == "waiting"
        write_files(export, mosaics(volumes[:2]))
        until(client, "volume")
        client.send_event("cue", "shown", "left")
        until(client, "run_end", reason="silence")
    assert of_type(recorded_messages(tmp_path), "app_event")[0]["data"] == "left"


@both_ways
@pytest.mark.slow
def test_time_spent_busy_is_not_silence(tmp_path, export, volumes, poll, monkeypatch):
    step, files = Pipeline.step, mosaics(volumes[:4])

    def slow_step(pipeline, volume, *listeners):
        if volume.index == 1 and volume.series.key != "self-test":
            write_files(export, files[2:])
            time.sleep(2)
        return step(pipeline, volume, *listeners)

    monkeypatch.setattr(Pipeline, "step", slow_step)
    settings = {"scanner": {"end_after_s": 1.5, "volumes": 4, "poll": poll}}
    with server_thread(tmp_path, settings) as client:
        write_files(export, files[:2])
        assert indices(until(client, "run_end")) == [0, 1, 2, 3]


def test_what_a_model_alone_decides_is_done_before_the_scan(
    tmp_path, export, hands, outcome, monkeypatch
):
    (tmp_path / "model.npz").write_bytes(model_bytes(outcome.model))
    settings = {"scanner": {"volumes": 3}, "classifier": {"model": tmp_path / "model.npz"}}
    with server_thread(tmp_path, settings) as client, monkeypatch.context() as patch:
        patch.delattr("rtfmri.processing.preprocess.motion.select_points")
        patch.delattr("rtfmri.processing.preprocess.mask.brain_mask")
        patch.delattr("rtfmri.processing.preprocess.head_search.brain_mask")
        patch.delattr("rtfmri.outputs.recording.settings.model_bytes")
        write_files(export, mosaics(hands[:3]))
        live = until(client, "run_end")
    assert (codes(live), len(of_type(live, "classification"))) == ([], 3)
    in_process("replay", tmp_path / "out", "--out", tmp_path / "again")
    assert numbers(recorded_messages(tmp_path / "again")) == numbers(live)


def test_by_arrival_one_file_can_carry_run_after_run(tmp_path, export, volumes):
    with server_thread(tmp_path, {"scanner": {"nifti_order": "arrival", "volumes": 3}}) as client:
        for volume in volumes[:6]:
            save_4d(tmp_path / "next.nii", [volume]).replace(export / "latest.nii")
            until(client, "volume", index=volume.index % 3)
        until(client, "run_end")
    assert_recorded(tmp_path / "out/run-002", volumes[3:6])

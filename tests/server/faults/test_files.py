"""Files that come in pieces, late, twice or never, through a real watcher.

Tests with `server_thread` run in real time, and hear the server through its sockets.
"""

import os
import shutil
import time
from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest

from rtfmri.core.image import as_image
from simulator.export import Delivery, write
from simulator.formats import WRITERS
from tests.server.faults.simulated_time import simulated_server
from tests.support import (
    SHORT_EVENTS,
    assert_recorded,
    codes,
    exported,
    indices,
    mosaics,
    numbers,
    of_type,
    only,
    run_pipeline,
    server_thread,
    until,
    write_files,
)

both_ways = pytest.mark.parametrize("poll", [False, True], ids=["events", "poll"])
every_format = pytest.mark.parametrize("file_format", WRITERS)


def flattened(files_by_volume):
    return [file for files in files_by_volume for file in files]


@both_ways
@every_format
def test_in_pieces_prefilled_or_renamed_a_file_is_read_once_and_whole(
    tmp_path, export, volumes, file_format, poll
):
    manners = ["whole", "whole", "pieces", "prefilled", "renamed"]
    with simulated_server(tmp_path, {"scanner": {"poll": poll, "volumes": 5}}) as server:
        for files, manner in zip(exported(volumes[:5], file_format), manners, strict=True):
            write(Delivery(dict(files), 0, manner=manner, pause_s=0.3), export, server.wait)
        messages = server.until("run_end")
    assert (indices(messages), codes(messages)) == ([0, 1, 2, 3, 4], [])
    assert_recorded(tmp_path, volumes[:5])


@both_ways
def test_files_are_read_once_and_whole_while_the_server_runs_beside_their_writer(
    tmp_path, export, volumes, poll
):
    manners = ["whole", "whole", "pieces", "prefilled", "renamed"]
    with server_thread(tmp_path, {"scanner": {"poll": poll, "volumes": 5}}) as client:
        for files, manner in zip(exported(volumes[:5], "ge"), manners, strict=True):
            write(Delivery(dict(files), 0, manner=manner, pause_s=0.1), export, time.sleep)
        messages = until(client, "run_end")
    assert (indices(messages), codes(messages)) == ([0, 1, 2, 3, 4], [])
    assert_recorded(tmp_path, volumes[:5])


def test_a_run_of_masked_images_is_not_taken_for_unfilled_files(tmp_path, export, volumes):
    masked = [replace(v, data=as_image(v.data * (np.arange(20) < 15))) for v in volumes[:4]]
    with simulated_server(tmp_path, {"scanner": {"poll": True, "volumes": 4}}) as server:
        write_files(export, flattened(exported(masked, "nifti")))
        messages = server.until("run_end")
    assert (indices(messages), codes(messages)) == ([0, 1, 2, 3], [])


@pytest.mark.parametrize(
    ("file_format", "poll"), [("mosaic", True), ("ge", False), ("parrec", True)]
)
def test_a_file_that_changes_after_use_corrects_the_recording(
    tmp_path, export, volumes, file_format, poll
):
    wrong = volumes[1].data.copy(order="F")
    wrong[:, :, 7] += 1
    *run, right = exported(
        [volumes[0], replace(volumes[1], data=wrong), *volumes[2:4], volumes[1]], file_format
    )
    with simulated_server(tmp_path, {"scanner": {"poll": poll, "volumes": 4}}) as server:
        write_files(export, flattened(run[:3]))
        server.until("volume", index=2)
        write_files(export, right[7:8] or right[-1:])
        server.until("alert", code="volume_changed", index=1)
        write_files(export, run[3])
        assert indices(server.until("run_end")) == [3]
    assert_recorded(tmp_path, volumes[:4])


@pytest.mark.parametrize(
    ("file_format", "manner", "poll", "stall_s"),
    [
        ("mosaic", "pieces", False, 4),
        ("enhanced", "prefilled", True, 2),
        ("nifti", "pieces", True, 2),
    ],
)
def test_a_run_starts_when_its_stalled_first_file_completes(
    tmp_path, export, volumes, file_format, manner, poll, stall_s
):
    first, *rest = exported(volumes[:3], file_format)

    def stall(seconds):
        server.wait(0.1)
        write_files(export, flattened(rest))
        server.wait(seconds)
        assert server.status()["run"] is None

    with simulated_server(tmp_path, {"scanner": {"poll": poll, "volumes": 3}}) as server:
        write(Delivery(dict(first), 0, manner=manner, pause_s=stall_s), export, stall)
        assert indices(server.until("run_end")) == [0, 1, 2]
    assert_recorded(tmp_path, volumes[:3])


def test_files_are_found_with_no_events_and_no_setting(tmp_path, export, volumes, monkeypatch):
    monkeypatch.setattr(
        "rtfmri.inputs.scanner.watcher._Forwarder.on_any_event", lambda *event: None
    )
    with server_thread(tmp_path, {"scanner": {"volumes": 3}}) as client:
        write_files(export / "2030-01-01", flattened(exported(volumes[:3], "ge")))
        assert indices(until(client, "run_end")) == [0, 1, 2]


@both_ways
def test_after_a_remount_the_run_goes_on_and_nothing_is_replayed(tmp_path, export, volumes, poll):
    second = mosaics(volumes[:4], number=2)
    with simulated_server(tmp_path, {"scanner": {"poll": poll, "volumes": 4}}) as server:
        write_files(export / "visit", mosaics(volumes[:4]) + second[:2])
        server.until("volume", index=1, run="run-002")
        export.rename(tmp_path / "away")
        assert str(export) in server.until("alert", code="folder_missing")[-1]["text"]
        export.mkdir()  # The bare mount point.
        server.until("alert", code="folder_found")
        write_files(tmp_path / "away/visit", second[2:])
        export.rmdir()
        (tmp_path / "away").rename(export)
        assert indices(server.until("run_end")) == [2, 3]
        assert server.receive(0.3) is None


@both_ways
@pytest.mark.parametrize("mounted_late", [False, True])
def test_thousands_of_old_files_are_not_replayed(tmp_path, volumes, poll, mounted_late):
    export = tmp_path / "export"
    share = tmp_path / "share" if mounted_late else export
    write_files(share, old := mosaics(volumes[:3], number=9))
    for number in range(3000):
        (share / f"s{number % 300}").mkdir(exist_ok=True)
        os.link(share / old[number % 3][0], share / f"s{number % 300}/{number}.dcm")
    for name, _ in old:
        os.utime(share / name, (0, time.time() - 3600))
    with simulated_server(tmp_path, {"scanner": {"poll": poll, "volumes": 3}}) as server:
        if mounted_late:
            shutil.move(share, export)
        write_files(export / "s17", mosaics(volumes[:3]))
        messages = server.until("run_end")
        assert server.receive(0.3) is None
    assert [message["series_number"] for message in of_type(messages, "run_start")] == [1]


def test_the_server_waits_for_a_first_volume_long_past_every_time_limit(tmp_path, export, volumes):
    with simulated_server(
        tmp_path, {"scanner": {"volumes": 2, "end_after_s": 5}}, runs=1
    ) as server:
        server.clock.jump(1800)
        assert server.receive(0.3) is None
        assert server.status()["state"] == "waiting"
        write_files(export, mosaics(volumes[:2]))
        assert indices(server.until("run_end", reason="complete")) == [0, 1]


def test_silence_then_a_burst_is_one_run_whose_old_results_are_stale(tmp_path, export, volumes):
    files = mosaics(volumes[:12])
    with simulated_server(
        tmp_path, {"scanner": {"volumes": 12, "tr_s": 0.5}}, SHORT_EVENTS
    ) as server:
        write_files(export, files[:2])
        messages = server.until("alert", code="no_volumes")
        write_files(export, files[2:-1])
        messages += server.until("activation", index=10)
        write_files(export, files[-1:])
        messages += server.until("run_end", reason="complete")
    assert indices(messages) == list(range(12))
    for kind in ("volume", "activation"):
        stale = [message["stale"] for message in of_type(messages, kind)]
        assert (stale[2], stale[-1]) == (True, False)


@every_format
def test_out_of_order_twice_or_never(tmp_path, export, backend, volumes, file_format):
    files = exported(volumes[:24], file_format)
    if file_format == "nifti":  # Sidecars come first, and once.
        write_files(export, [each.pop(0) for each in files])
    if file_format == "ge":
        files[9], files[3] = files[9][:-1], files[3][::-1] * 2
    order = [1, 0, 2, 0, 1, 2, 5, 4, 3, 3, *range(6, 24)]
    lost = () if file_format == "ge" else (9,)
    with simulated_server(tmp_path, {"scanner": {"volumes": 24}}, SHORT_EVENTS) as server:
        for index in order:
            if index not in lost:
                write_files(export, files[index])
                server.wait(0.002)  # Or a file that is written twice would be read only once.
        messages = server.until("run_end")
        z_map = server.z_map("left_hand")
        while file_format == "ge" and "volume_incomplete" not in codes(messages):
            messages += server.until("alert")
    kept = volumes[:9] + volumes[10:24]
    assert indices(messages) == [volume.index for volume in kept]
    assert set(codes(messages)) - {"volume_incomplete", "events_beyond_run"} == {"volumes_missing"}
    assert not nib.load(only(tmp_path, "*_bold.nii")).dataobj[..., 9].any()
    pipeline, expected = run_pipeline(backend, kept, {"scanner": {"volumes": 24}}, SHORT_EVENTS)
    if file_format == "nifti":
        assert numbers(messages) == numbers(expected)
    peak = pipeline.maps["left_hand", False].values.max()
    assert z_map.data.max() == pytest.approx(peak, rel=0.2)


@both_ways
def test_tidying_or_resending_old_series_does_not_disturb_a_run(tmp_path, export, volumes, poll):
    write_files(export / "last week", mosaics(volumes[:4], number=3))
    earlier, files = mosaics(volumes[:4]), mosaics(volumes[:4], number=2)
    with simulated_server(tmp_path, {"scanner": {"poll": poll, "volumes": 4}}) as server:
        write_files(export, earlier + files[:1])
        server.until("volume", run="run-002")
        (export / "last week").rename(export / "done")
        write_files(export / "again", earlier)
        assert server.receive(0.5) is None
        write_files(export, files[1:])
        assert indices(server.until("run_end")) == [1, 2, 3]
        write_files(export, files)
        assert [message["code"] for message in server.until("alert")] == ["series_repeated"]
        assert server.receive(0.3) is None


def test_two_prefilled_files_that_stall_alike_are_both_awaited(tmp_path, export, volumes):
    files = mosaics(volumes[:3])
    with simulated_server(tmp_path, {"scanner": {"poll": True, "volumes": 3}}) as server:
        write_files(export, files[:1])
        write(Delivery(dict(files[1:]), 0, manner="prefilled", pause_s=0.5), export, server.wait)
        messages = server.until("run_end")
    assert (indices(messages), codes(messages)) == ([0, 1, 2], [])

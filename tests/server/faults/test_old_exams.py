"""An old exam that is copied into the export folder, and the scans that look like one."""

import os
import time
from dataclasses import replace

import pytest

from rtfmri.inputs.scanner.intake import Intake
from rtfmri.inputs.scanner.rehearsal import rehearsal_in
from simulator.formats import WRITERS
from simulator.formats.base import Variant
from tests.server.faults.simulated_time import simulated_server
from tests.support import (
    assert_recorded,
    codes,
    edited,
    exported,
    indices,
    of_type,
    save_4d,
    slow_case,
    write_files,
)

TR_S = 0.5
YEAR_S = 365 * 86400


@pytest.fixture(scope="module")
def quick(volumes):
    """A run of few slices at a short TR, so that a test has few files and little to wait for."""
    old = volumes[0].series
    grid = old.grid.part((0, 0, 8), (40, 40, 6))
    series = replace(old, grid=grid, tr_s=TR_S, slice_times_s=None)
    return [replace(v, series=series, data=v.data[..., 8:14].copy(order="F")) for v in volumes]


def other_run(quick, count):
    return [replace(volume, data=volume.data + 7) for volume in quick[:count]]


def dated(files):
    dates = dict.fromkeys(("StudyDate", "SeriesDate", "AcquisitionDate"), "20190304")
    return [(name, edited(c, **dates) if c[128:132] == b"DICM" else c) for name, c in files]


def old_exam(quick, file_format, count=5):
    """Return the files of a field map and two runs."""
    series = [exported(other_run(quick, 1), "mosaic", 2, Variant("fieldmap"))]
    series += [exported(other_run(quick, count), file_format, number) for number in (3, 4)]
    return dated([file for each in series for files in each for file in files])


def copy(folder, files, keeps_times):
    write_files(folder, files)
    if keeps_times:
        for name, _ in files:
            os.utime(folder / name, (0, time.time() - YEAR_S))


def scan(server, export, files_by_volume, keeps_times=False, interval_s=TR_S):
    for files in files_by_volume:
        copy(export, files, keeps_times)
        server.wait(interval_s)


def everything(server):
    server.wait(0.1)
    return list(server.display.unread)


def warnings(messages):
    return [each["code"] for each in of_type(messages, "alert") if each["level"] != "info"]


@pytest.mark.parametrize(
    ("live_format", "old_format", "keeps_times", "poll"),
    [
        ("mosaic", "mosaic", False, True),
        slow_case("nifti", "nifti", False, True),
        slow_case("ge", "parrec", True, False),
        *(
            slow_case(live, old, keeps_times, keeps_times)
            for live, old in [
                *zip(WRITERS, WRITERS, strict=True),
                ("mosaic", "ge"),
                ("nifti", "mosaic"),
            ]
            for keeps_times in (False, True)
        ),
    ],
)
def test_a_copy_during_a_run_is_left_out(
    tmp_path, export, quick, live_format, old_format, keeps_times, poll
):
    live = exported(quick[:8], live_format, 7)
    with simulated_server(tmp_path, {"scanner": {"volumes": 8, "poll": poll}}) as server:
        scan(server, export, live[:3])
        copy(export / "old", old_exam(quick, old_format), keeps_times)
        server.wait(0.05)
        scan(server, export, live[3:])
        server.wait(3)
        messages = everything(server)
    assert (indices(messages), warnings(messages)) == (list(range(8)), ["old_exam"])
    if keeps_times or live_format in (
        "mosaic",
        "enhanced",
        "ge",
    ):  # The field map is seen to be old.
        assert codes(messages) == ["old_exam"]
    assert_recorded(tmp_path / "out", quick[:8])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("live_name", "old_name", "order", "keeps_times"),
    [
        ("s7_v{}.nii", "s3_v{}.nii", "name", False),
        ("v{}.nii", "v{}.nii", "name", True),
        ("v{}.nii", "v{}.nii", "name", False),
        ("v{}.nii", "old/v{}.nii", "arrival", False),
    ],
)
def test_old_nifti_files_among_those_of_the_run_or_over_them(
    tmp_path, export, quick, live_name, old_name, order, keeps_times
):
    def named(run, name):
        files = exported(run, "nifti")
        return [[(name.format(n), image[1])] for n, (_, image) in enumerate(files)]

    live = named(quick[:8], live_name)
    scanner = {"volumes": 8, "tr_s": TR_S, "nifti_order": order}
    with simulated_server(tmp_path, {"scanner": scanner}) as server:
        scan(server, export, live[:3])
        copy(export, [file for (file,) in named(other_run(quick, 6), old_name)], keeps_times)
        server.wait(0.1)
        scan(server, export, live[3:])
        messages = everything(server)
    assert (indices(messages), codes(messages)) == (list(range(8)), ["old_exam"])
    assert_recorded(tmp_path / "out", quick[:8])


def test_feedback_does_not_wait_until_a_large_copy_is_read(tmp_path, export, quick, monkeypatch):
    live, take = exported(quick[:6], "mosaic", 7), Intake.take
    due = live[2:]

    def take_slowly(self, file, now):
        if file.path.parent.name == "old":
            server.clock.jump(TR_S / 4)
            if due and file.path.stem.endswith(("4", "8")):
                write_files(export, due.pop(0))
                server.file_events.wait()
                counts.append(len(indices(server.display.unread)))
        take(self, file, now)

    counts = []
    monkeypatch.setattr(Intake, "take", take_slowly)
    with simulated_server(tmp_path, {"scanner": {"volumes": 6}}) as server:
        scan(server, export, live[:2])
        copy(export / "old", old_exam(quick, "mosaic", count=9), keeps_times=True)
        server.wait(5)
        messages = everything(server)
    assert counts == [2, 3, 4, 5]
    assert (indices(messages), codes(messages)) == (list(range(6)), ["old_exam"])


def test_a_whole_run_in_one_file_does_not_interrupt_another(tmp_path, export, quick):
    live = exported(quick[:5], "mosaic")
    with simulated_server(tmp_path, {"scanner": {"volumes": 5}}) as server:
        scan(server, export, live[:2])
        save_4d(export / "old.nii", other_run(quick, 6))
        scan(server, export, live[2:])
        messages = everything(server)
    assert (indices(messages), codes(messages)) == (list(range(5)), ["old_exam"])


@pytest.mark.parametrize("file_format", ["mosaic", slow_case("nifti"), slow_case("parrec")])
def test_a_copy_with_its_times_does_not_take_the_next_runs_place(
    tmp_path, export, quick, file_format
):
    with simulated_server(tmp_path, {"scanner": {"volumes": 4}}, runs=1) as server:
        copy(export / "old", old_exam(quick, file_format), keeps_times=True)
        server.wait(2)
        scan(server, export, exported(quick[:4], file_format, 7))
        messages = server.until("run_end")
    assert (indices(messages), codes(messages)) == ([0, 1, 2, 3], ["old_exam"])
    assert_recorded(tmp_path / "out", quick[:4])


@pytest.mark.slow
def test_a_copy_between_runs_is_known_by_its_headers(tmp_path, export, quick):
    with simulated_server(tmp_path, {"scanner": {"volumes": 3}}) as server:
        scan(server, export, exported(quick[:3], "mosaic", 7))
        copy(export / "old", old_exam(quick, "mosaic"), keeps_times=False)
        server.wait(2)
        scan(server, export, exported(quick[:3], "mosaic", 8))
        messages = everything(server)
    assert [message["series_number"] for message in of_type(messages, "run_start")] == [7, 8]
    assert codes(messages) == ["old_exam"]


@pytest.mark.slow
def test_a_copy_that_could_be_a_rehearsal_is_said_to_be_old_and_gives_way(tmp_path, export, quick):
    old = [dated(files) for files in exported(other_run(quick, 30), "mosaic", 3)]
    live = exported(quick[:5], "mosaic", 7)
    with simulated_server(tmp_path) as server:
        scan(server, export, old[:22], interval_s=0)
        scan(server, export, live[:2])
        scan(server, export, old[22:], interval_s=0)
        scan(server, export, live[2:])
        messages = everything(server)
    assert [message["series_number"] for message in of_type(messages, "run_start")] == [3, 7]
    assert "counts as a run" in of_type(messages, "alert")[0]["text"]
    assert_recorded(tmp_path / "out/run-002", quick[:5])


@pytest.mark.parametrize(
    ("file_format", "keeps_times", "speed"),
    [("mosaic", True, 1), ("mosaic", False, 40), slow_case("nifti", True, 1)],
)
def test_rehearsals_and_wrong_clocks_are_runs(
    tmp_path, export, quick, file_format, keeps_times, speed
):
    with simulated_server(tmp_path, {"scanner": {"volumes": 4}}) as server:
        scan(server, export, exported(quick[:4], file_format, 1))
        files = [dated(each) for each in exported(quick[:4], file_format, 2)]
        with rehearsal_in(export, speed) as mark:
            mark()
            scan(server, export, files, keeps_times, TR_S / speed)
        server.wait(1)
        messages = everything(server)
    assert (indices(messages), codes(messages)) == ([0, 1, 2, 3] * 2, [])
    assert all(message["latency_ms"] < 1000 * TR_S for message in of_type(messages, "volume"))


@pytest.mark.slow
def test_a_scan_with_a_wrong_clock_that_begins_in_a_burst_is_taken_after_all(
    tmp_path, export, quick
):
    files = exported(quick[:8], "mosaic")
    with simulated_server(tmp_path, {"scanner": {"volumes": 8}}) as server:
        scan(server, export, [files[0] + files[1] + files[2]], keeps_times=True, interval_s=0.6)
        scan(server, export, files[3:], keeps_times=True)
        assert indices(everything(server)) == list(range(8))


@pytest.mark.slow
@pytest.mark.parametrize("same_exam", [False, True])
def test_a_run_that_follows_a_stopped_one_at_once_is_not_late(tmp_path, export, quick, same_exam):
    def files(number):
        fields = {
            "StudyInstanceUID": f"1.{1 if same_exam else number}",
            "SeriesTime": f"12000{number}",
        }
        run = exported(quick[:3], "mosaic", number)
        return [[(name, edited(content, **fields))] for ((name, content),) in run]

    with simulated_server(tmp_path) as server:
        scan(server, export, files(1) + files(2))
        messages = everything(server)
    assert (indices(messages), codes(messages)) == ([0, 1, 2] * 2, [])
    latency_ms = max(message["latency_ms"] for message in of_type(messages, "volume"))
    assert latency_ms < (50 if same_exam else 600 * TR_S)


def interleaved(server, *feeds):
    """Write several feeds at once. Each is (folder, files by volume, start, interval), in TRs."""
    due = [
        (start + number * interval, place, folder, files)
        for place, (folder, volumes, start, interval) in enumerate(feeds)
        for number, files in enumerate(volumes)
    ]
    now = 0
    for time_trs, _, folder, files in sorted(due, key=lambda each: each[:2]):
        server.wait((time_trs - now) * TR_S + 0.001)
        write_files(folder, files)
        now = time_trs


def runs_of(messages):
    starts = of_type(messages, "run_start")
    return {
        start["series_number"]: indices([m for m in messages if m["run"] == start["run"]])
        for start in starts
    }


def old_run(quick, count, file_format="mosaic"):
    return [dated(files) for files in exported(other_run(quick, count), file_format, 3)]


@pytest.mark.parametrize(
    ("file_format", "interval", "length"),
    [
        ("mosaic", 0.1, 12),
        slow_case("mosaic", 0.2, None),
        slow_case("mosaic", 0.7, None),
        slow_case("nifti", 0.1, 12),
        slow_case("nifti", 0.2, None),
    ],
)
def test_a_scan_that_begins_during_a_slow_copy_is_whole(
    tmp_path, export, quick, file_format, interval, length
):
    old, live = old_run(quick, 20, file_format), exported(quick[:12], file_format, 7)
    with simulated_server(tmp_path, {"scanner": {"volumes": length}}) as server:
        interleaved(server, (export / "old", old, 0, interval), (export, live, 4.5 * interval, 1))
        server.wait(20)
        messages = everything(server)
    assert runs_of(messages).keys() == {3, 7}
    assert_recorded(tmp_path / "out/run-002", quick[:12])
    assert not any("Left out series 7" in m["text"] for m in of_type(messages, "alert"))
    if length is None:
        assert "old_exam" in codes(messages)


@pytest.mark.slow
def test_a_copy_that_stalls_the_export_does_not_split_the_run(tmp_path, export, quick):
    live = exported(quick[:12], "mosaic", 7)
    with simulated_server(tmp_path, {"scanner": {"volumes": 12}}) as server:
        interleaved(
            server,
            (export, live[:4], 0, 1),
            (export / "old", old_run(quick, 20), 3.5, 0.3),
            (export, live[4:], 12, 0.1),
        )
        server.wait(5)
        messages = everything(server)
    assert runs_of(messages) == {7: list(range(12))}
    assert codes(messages).count("old_exam") == 1


@pytest.mark.slow
def test_after_a_scan_a_copy_at_a_networks_speed_is_no_run(tmp_path, export, quick):
    with simulated_server(tmp_path, {"scanner": {"volumes": 4}}) as server:
        scan(server, export, exported(quick[:4], "mosaic", 7))
        scan(server, export / "old", old_run(quick, 12), interval_s=TR_S / 4)
        server.wait(5)
        scan(server, export, exported(quick[:4], "mosaic", 8))
        messages = everything(server)
    assert (list(runs_of(messages)), codes(messages)) == ([7, 8], ["old_exam"])

"""Runs of NIfTI files under the names that converters give them, live and replayed."""

import os
import time
from itertools import product
from unittest import mock

import nibabel as nib
import numpy as np
import pytest

from rtfmri.inputs.scanner import joining
from rtfmri.inputs.scanner.counting import NamedFile
from rtfmri.inputs.scanner.nifti_names import parse_name
from rtfmri.inputs.scanner.ordering import RunLimits
from simulator.formats import WRITERS
from tests.server.faults.simulated_time import simulated_server
from tests.support import (
    codes,
    exported,
    free_port,
    in_process,
    indices,
    numbers,
    of_type,
    only,
    recorded_messages,
    slow_case,
    write_files,
)

TR_S = 0.5


def nifti(volume, gain=1):
    image = nib.Nifti1Image(volume.data * np.float32(gain), volume.series.grid.affine)
    image.header.set_xyzt_units("mm", "sec")
    image.header["pixdim"][4] = TR_S
    return image.to_bytes()


def write_at(folder, name, content, modified_s):
    write_files(folder, [(name, content)])
    os.utime(folder / name, (modified_s, modified_s))


def scan(server, export, volumes, names, began_s=None):
    """Write a file each TR. A name of None stands for a volume that is lost."""
    began_s = began_s or time.time()
    for volume, name in zip(volumes, names, strict=False):
        if name is not None:
            write_at(export, name, nifti(volume), began_s + TR_S * volume.index)
        server.wait(TR_S)


def replayed(tmp_path, *options):
    in_process("replay", tmp_path / "export", "--out", tmp_path / "again", *options)
    return recorded_messages(tmp_path / "again")


def texts(messages):
    return " ".join(message["text"] for message in of_type(messages, "alert"))


@pytest.mark.parametrize(
    ("pattern", "counters", "alerts"),
    [
        ("vol_{:04}.nii", [1, 3, 5, 7, 9], []),
        slow_case("vol_{}.nii", [10, None, 30, 40, 50], ["volumes_missing"]),
        slow_case("vol_{}.nii", [0, None, 2, None, 4], ["volumes_missing"] * 2),
        slow_case("s7_{0}ms_{0}.nii", [0, 500, 1000, None, 2000], ["volumes_missing"]),
        slow_case("vol_{}.nii", [1772636394137 + n for n in (0, 510, 990, 1505, 2001)], []),
        slow_case(
            "t{}.nii", ["120059.0", "120059.5", "120100.0", None, "120101.0"], ["volumes_missing"]
        ),
    ],
)
def test_a_counter_may_have_any_step_and_a_gap_stays_one(
    tmp_path, export, volumes, pattern, counters, alerts
):
    names = [None if counter is None else pattern.format(counter) for counter in counters]
    with simulated_server(tmp_path, {"scanner": {"volumes": 5, "end_after_s": 4}}) as server:
        scan(server, export, volumes, names)
        live = server.until("run_end")
    expected = [index for index, name in enumerate(names) if name]
    assert (indices(live), codes(live)) == (expected, alerts)
    again = replayed(tmp_path)
    assert (numbers(again), codes(again)) == (numbers(live), alerts)


@pytest.mark.slow
def test_a_step_that_no_clock_confirms_is_said_once(tmp_path, export, volumes, capsys):
    write_files(export, [(f"vol_{2 * v.index + 1}.nii", nifti(v)) for v in volumes[:5]])
    messages = replayed(tmp_path)
    assert (indices(messages), codes(messages)) == ([0, 1, 2, 3, 4], ["header"])
    assert "scanner.nifti_order" in texts(messages)
    capsys.readouterr()
    in_process("doctor", export, "--port", free_port())
    assert "rises by 2" in " ".join(capsys.readouterr().out.split())


@pytest.mark.parametrize(
    ("first", "second", "series"),
    [
        ("vol_{:04}_e1", "vol_{:04}_e2", {}),
        slow_case("vol_{:04}_e1", "vol_{:04}_e2", {"echo": 2}),
        slow_case("bold_echo-1_{}", "bold_echo-2_{}", {}),
        slow_case("bold_echo-0_{}", "bold_echo-1_{}", {}),
        slow_case("vol_{:04}_e0", "vol_{:04}_e1", {"echo": 2}),
        slow_case("vol{}e1", "vol{}e2", {}),
        slow_case("f-0007-{0:05}-{0:06}-01", "f-0007-{0:05}-{0:06}-02", {"echo": 2}),
        slow_case("vol_{}", "vol_{}_ph", {}),
        slow_case("vol_{}_e1", "vol_{}_e1_real", {"part": "real"}),
        slow_case("part-mag_vol-{}", "part-phase_vol-{}", {"part": "phase"}),
    ],
)
def test_names_tell_echoes_and_parts_apart(tmp_path, export, volumes, first, second, series):
    with simulated_server(tmp_path, {"scanner": {"volumes": 3}, "series": series}) as server:
        for volume in volumes[:3]:
            for name, gain in ((first, 1), (second, 0.5)):
                write_files(export, [(f"{name.format(volume.index + 1)}.nii", nifti(volume, gain))])
            server.wait(TR_S)
        live = server.until("run_end")
    assert (indices(live), codes(live)) == ([0, 1, 2], ["series_skipped"])
    recorded = nib.load(only(tmp_path / "out", "*_bold.nii")).dataobj[..., 2]
    np.testing.assert_array_equal(recorded, volumes[2].data * (0.5 if series else 1))
    study = tmp_path / "study.toml"
    study.write_text("[series]\n" + "".join(f"{k} = {v!r}" for k, v in series.items()))
    assert numbers(replayed(tmp_path, "--study", study)) == numbers(live)


@pytest.mark.parametrize(
    "pattern",
    [
        "feedback_real_{:04}.nii",
        slow_case("sub_PH_{:04}.nii"),
        slow_case("s1e2_{:04}.nii"),
        slow_case("bold_echo-0_{}.nii"),
        slow_case("f-0007-{0:05}-{0:06}-00.nii"),
    ],
)
def test_a_name_may_only_seem_to_mark_another_part_or_echo(tmp_path, export, volumes, pattern):
    with simulated_server(tmp_path, {"scanner": {"volumes": 2}}) as server:
        scan(server, export, volumes, [pattern.format(1), pattern.format(2)])
        server.wait(1)
        messages = list(server.display.unread)
    assert (indices(messages), codes(messages)) == ([0, 1], [])


@pytest.mark.slow
def test_an_unmarked_echo_number_is_pointed_out(tmp_path, export, volumes, capsys):
    for volume in volumes[:4]:
        write_files(export, [(f"v{volume.index}_{n}.nii", nifti(volume, n)) for n in (1, 2)])
    in_process("replay", export, "--out", tmp_path / "out")
    assert "".join(capsys.readouterr()).count("series.echo") == 1


def write_earlier(export, volumes, names, last_s):
    """Leave files that were written a TR apart, the last of them at a time."""
    for number, name in enumerate(names):
        modified_s = last_s - TR_S * (len(names) - 1 - number)
        write_at(export, name, nifti(volumes[number]), modified_s)


@pytest.mark.parametrize(
    ("pattern", "step", "ago_s", "scanner", "first", "alerts"),
    [
        ("vol_{}.nii", 1, 0, {}, 4, ["volumes_missing"]),
        slow_case("vol_{}.nii", 2, 0, {}, 4, ["volumes_missing"]),
        slow_case("vol_{}.nii", 1, 0, {"nifti_order": "arrival"}, 4, ["volumes_missing"]),
        slow_case("t12000{}.nii", 1, 0, {}, 4, ["volumes_missing"]),
        slow_case("run-2_vol-{}.nii", 1, 900, {}, 4, ["volumes_missing"]),
        slow_case("vol_{}.nii", 1, 900, {}, 0, []),
        slow_case("vol_{}.nii", 1, 0, {"volumes": 4}, 0, []),
        slow_case("vol_{}.nii", 1, 40, {}, 0, ["header"]),
    ],
)
def test_a_run_whose_files_began_before_the_server(
    tmp_path, export, volumes, pattern, step, ago_s, scanner, first, alerts
):
    names = [pattern.format(1 + step * number) for number in range(7)]
    now_s = time.time()
    write_earlier(export, volumes, names[:4], now_s - ago_s)
    with simulated_server(tmp_path, {"scanner": scanner}) as server:
        scan(server, export, volumes, names[4:], now_s + TR_S)
        messages = server.until("volume", index=first + 2)
    assert (indices(messages), codes(messages)) == ([first, first + 1, first + 2], alerts)


@pytest.mark.parametrize("pattern", ["run-{}_vol-{:04}.nii", "s{}_v{:04}.nii"])
def test_the_files_of_earlier_runs_do_not_hold_up_a_runs_start(tmp_path, monkeypatch, pattern):
    for run, volume in product(range(1, 21), range(1, 21)):
        write_at(tmp_path, pattern.format(run, volume), b"", 1000 * run + volume)
    parse = mock.Mock(wraps=joining.parse_name)
    monkeypatch.setattr(joining, "parse_name", parse)
    path = tmp_path / pattern.format(21, 1)
    earlier = joining.EarlierFiles(RunLimits(), False, lambda *_: True, lambda _: False)
    start = earlier.find_start(NamedFile(path, parse_name(path), 21_000), None, TR_S)
    assert (start.files_before, start.counter.warnings) == (0, [])
    assert parse.call_count < 5


@pytest.mark.slow
@pytest.mark.parametrize("file_format", WRITERS)
def test_every_format_is_joined_at_the_right_index(tmp_path, export, volumes, file_format):
    files = exported(volumes[:6], file_format)
    for each in files[:4]:
        write_files(export, each)
    with simulated_server(tmp_path, {"scanner": {"volumes": 6}}) as server:
        write_files(export, files[4] + files[5])
        messages = server.until("volume", index=5)
    assert (indices(messages), codes(messages)) == ([4, 5], ["volumes_missing"])


@pytest.mark.slow
def test_a_counter_that_begins_high_is_said_once_and_may_run_on(tmp_path, export, volumes):
    with simulated_server(tmp_path, {"scanner": {"volumes": 3}}) as server:
        scan(server, export, volumes, [f"vol_{counter}.nii" for counter in range(57, 63)])
        first, second = server.until("run_end"), server.until("run_end")
    assert (indices(first), codes(first)) == ([0, 1, 2], ["header"])
    assert "begins at 57" in texts(first)
    assert (indices(second), codes(second)) == ([0, 1, 2], [])
    assert codes(replayed(tmp_path)) == ["header"]


def test_a_replay_parts_the_runs_of_one_counter_by_their_times(tmp_path, export, volumes):
    write_earlier(export, volumes, ["v1.nii", "v2.nii", "v3.nii"], time.time() - 200)
    write_earlier(export, volumes, ["v4.nii", "v5.nii"], time.time())
    in_process("replay", export, "--out", tmp_path / "out")
    runs = [recorded_messages(tmp_path / "out" / name) for name in ("run-001", "run-002")]
    assert [(indices(run), codes(run)) for run in runs] == [([0, 1, 2], []), ([0, 1], [])]

"""Series whose volume counter stands still, and slice times that say nothing."""

import re
from dataclasses import replace

import numpy as np
import pytest

from rtfmri.inputs.scanner.formats.geometry import slice_times_from_clocks
from tests.inputs.scanner.edits import (
    each_edited,
    named,
    recorded,
    replayed,
    sample_files,
    served,
    texts,
)
from tests.support import assert_recorded, codes, edited, exported, indices, slow_case


def assert_whole(tmp_path, files, expected, tr_s):
    """Live and in a replay, every volume is in its place, and no alert says otherwise."""
    for messages in (replayed(tmp_path, files), served(tmp_path, files, tr_s)):
        assert indices(messages) == list(range(len(files)))
        assert set(codes(messages)) <= {"series_skipped", "head_motion"}
    for out in ("replayed", "out"):
        np.testing.assert_array_equal(recorded(tmp_path / out)[0].get_fdata(), expected)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "per_volume", "tr_s", "fields"),
    [
        ("siemens_ve11_realtime", 1, 1, {"AcquisitionNumber": 1}),
        ("siemens_ve11_realtime", 1, 1, {"AcquisitionNumber": 7}),
        ("siemens_ve11_realtime", 1, 1, {"InstanceNumber": 1}),
        ("siemens_vd13_multiecho", 2, 2, {"AcquisitionNumber": 1}),
        ("siemens_vd13_multiecho", 2, 2, {"AcquisitionNumber": None}),
        ("siemens_vb13_ax", 1, 2.2, {"AcquisitionNumber": 1, "InstanceNumber": 1}),
    ],
)
def test_mosaics(data, tmp_path, case, per_volume, tr_s, fields):
    contents = sample_files(data, case)
    replayed(tmp_path / "sound", named(contents, per_volume))
    files = named([edited(each, **fields) for each in contents], per_volume)
    assert_whole(tmp_path, files, recorded(tmp_path / "sound")[0].get_fdata(), tr_s)


@pytest.mark.slow
@pytest.mark.parametrize("instances_count", [True, False])
def test_enhanced_files(tmp_path, volumes, instances_count):
    def change(header, index):
        header.AcquisitionNumber, header.InstanceNumber = 1, 1 + index * instances_count
        for frame in header.PerFrameFunctionalGroupsSequence:
            frame.FrameContentSequence[0].TemporalPositionIndex = 1

    files = each_edited(exported(volumes[:4], "enhanced"), change)
    assert codes(replayed(tmp_path, files)) == codes(served(tmp_path, files, 2)) == []
    assert_recorded(tmp_path / "replayed", volumes[:4])
    assert_recorded(tmp_path / "out", volumes[:4])


@pytest.mark.slow
def test_philips_dumps(tmp_path, volumes):
    def still(name, content):
        is_par = name.endswith(".par")
        return name, re.sub(
            rb"(Acquisition nr +: +)\d+", rb"\g<1>1", content
        ) if is_par else content

    sound = exported(volumes[:4], "parrec")
    replayed(tmp_path / "sound", sound)
    files = [[still(*file) for file in files] for files in sound]
    assert files != sound
    assert_whole(tmp_path, files, recorded(tmp_path / "sound")[0].get_fdata(), 2)


@pytest.mark.slow
def test_philips_slices(data, tmp_path):
    contents = sample_files(data, "philips_classic_r5")  # Numbered through time first.
    contents = [*contents[::3], *contents[1::3], *contents[2::3]]
    replayed(tmp_path / "sound", named(contents, 9))
    files = named([edited(each, TemporalPositionIdentifier=1) for each in contents], 9)
    assert_whole(tmp_path, files, recorded(tmp_path / "sound")[0].get_fdata(), 2)


@pytest.mark.slow
def test_siemens_slices(tmp_path, volumes):
    def change(header, _):
        header.Manufacturer = "SIEMENS"

    files = each_edited(exported(volumes[:3], "ge"), change)  # Its AcquisitionNumber is always 1.
    assert codes(served(tmp_path, files, 2)) == []
    assert_recorded(tmp_path / "out", volumes[:3])


def with_slice_times(volumes, times_s):
    series = replace(volumes[0].series, slice_times_s=tuple(times_s))
    return [replace(volume, series=series) for volume in volumes[:2]]


@pytest.mark.parametrize("file_format", ["mosaic", slow_case("enhanced"), slow_case("ge"), "nifti"])
@pytest.mark.parametrize("time_s", [0, slow_case(0.7)])
def test_slice_times_that_are_all_equal_are_not_used(tmp_path, volumes, file_format, time_s):
    replayed(tmp_path, exported(with_slice_times(volumes, [time_s] * 20), file_format))
    assert "SliceTiming" not in recorded(tmp_path / "replayed")[1]


@pytest.mark.slow
@pytest.mark.parametrize("file_format", ["mosaic", "enhanced", "ge", "nifti"])
@pytest.mark.parametrize("times_s", [[0.1, 0.2, 0.3] + [0] * 17, np.arange(20) * 0.33])
def test_impossible_slice_times_are_not_used(tmp_path, volumes, file_format, times_s):
    messages = replayed(tmp_path, exported(with_slice_times(volumes, times_s), file_format))
    assert "SliceTiming" not in recorded(tmp_path / "replayed")[1]
    (text,) = texts(messages, "header")
    assert "slice times" in text


def test_a_clock_in_whole_seconds_gives_no_slice_times():
    assert slice_times_from_clocks([500, 500, 500, 501, 501, 502]) is None

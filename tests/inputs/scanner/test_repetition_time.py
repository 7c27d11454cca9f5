"""Headers that misstate the TR, and the checks of the TR against clocks and the pace of arrival."""

import os
import random
from dataclasses import replace

import numpy as np
import pytest

from rtfmri.inputs.scanner.rehearsal import is_rehearsal, rehearsal_in
from rtfmri.inputs.scanner.repetition_time import TrCheck
from rtfmri.inputs.scanner.stored import find_runs
from tests.inputs.scanner.edits import each_edited, named, replayed, sample_files, served, texts
from tests.support import (
    codes,
    edited,
    exported,
    free_port,
    in_process,
    numbers,
    of_type,
    save_4d,
    server_thread,
    slow_case,
    until,
    write_files,
)


def tr_alerts(messages):
    return texts(messages, "header", "tr_mismatch")


def assert_corrected(tmp_path, files, stated_s, true_s):
    """Live and in a replay alike, the true TR is used and one alert gives both figures."""
    live, replay = served(tmp_path, files, true_s), replayed(tmp_path, files)
    for messages in (live, replay):
        assert of_type(messages, "run_start")[0]["tr"] == true_s
        (text,) = tr_alerts(messages)
        assert f"of {stated_s:g} s" in text
        assert f"{true_s:g} s apart" in text
        assert "--tr" in text
    assert numbers(live) == numbers(replay)
    assert not any(volume["stale"] for volume in of_type(live, "volume"))
    assert "no_volumes" not in codes(live)


def stating(files_by_volume, tr_ms, dimensions="2D"):
    """Return DICOM files with another RepetitionTime, and their clocks as they were."""

    def change(header, _):
        header.MRAcquisitionType = dimensions
        if "SharedFunctionalGroupsSequence" in header:
            shared = header.SharedFunctionalGroupsSequence[0]
            header = shared.MRTimingAndRelatedParametersSequence[0]
        header.RepetitionTime = tr_ms

    return each_edited(files_by_volume, change)


def without_slice_times(volumes):
    series = replace(volumes[0].series, slice_times_s=None)
    return [replace(volume, series=series) for volume in volumes]


@pytest.mark.slow
def test_ge_with_variable_delays(data, tmp_path):
    paths = sorted((data / "field-cases/tr-ge-variable-delay/in").iterdir())
    assert_corrected(tmp_path, named([path.read_bytes() for path in paths], 10), 1, 2)


@pytest.mark.slow
@pytest.mark.parametrize("tr_ms", [1000, 500, 1500, 4000])
def test_philips_slices(data, tmp_path, tr_ms):
    contents = sample_files(data, "philips_classic_r5")  # Numbered through time first.
    files = named([*contents[::3], *contents[1::3], *contents[2::3]], 9)
    assert_corrected(tmp_path, stating(files, tr_ms), tr_ms / 1000, 2)


def test_philips_enhanced(data, tmp_path):
    def change(header):
        shared = header.SharedFunctionalGroupsSequence[0]
        shared.MRTimingAndRelatedParametersSequence[0].RepetitionTime = 1000

    (content,) = sample_files(data, "philips_enh_r3")
    write_files(tmp_path, [("run", edited(content, change))])
    assert find_runs(tmp_path, print)[0].series.tr_s == 2


@pytest.mark.slow
@pytest.mark.parametrize(("tr_ms", "delay_ms"), [(2000, 300), (1000, None)])
def test_philips_trigger_time_counts_only_from_zero(data, tmp_path, tr_ms, delay_ms):
    def change(header):
        header.RepetitionTime = tr_ms
        if delay_ms:
            header.TriggerTime = delay_ms
        else:
            del header[0x200510A0]

    contents = [edited(each, change) for each in sample_files(data, "philips_classic_r5")]
    write_files(tmp_path, named(contents, 27)[0])
    assert find_runs(tmp_path, print)[0].series.tr_s == 2


@pytest.mark.slow
@pytest.mark.parametrize("other_clocks", [True, False])
def test_philips_acquisition_time_is_not_believed(data, tmp_path, other_clocks):
    def change(header):
        header.AcquisitionTime = f"1200{7 * header.TemporalPositionIdentifier:02}.35"
        if not other_clocks:
            del header.TriggerTime, header[0x200510A0]

    contents = [edited(each, change) for each in sample_files(data, "philips_classic_r5")]
    messages = replayed(tmp_path, named(contents, 9))
    assert (messages[0]["tr"], tr_alerts(messages)) == (2, [])


@pytest.mark.parametrize(
    ("file_format", "tr_ms", "dimensions"),
    [("mosaic", 55, "3D"), slow_case("mosaic", 65, "2D"), slow_case("enhanced", 220, "3D")],
)
def test_the_time_of_one_shot_or_slice(tmp_path, volumes, file_format, tr_ms, dimensions):
    files = exported(without_slice_times(volumes[:4]), file_format)
    assert_corrected(tmp_path, stating(files, tr_ms, dimensions), tr_ms / 1000, 2)


def test_the_tr_is_measured_across_midnight_and_a_missing_volume(tmp_path, volumes):
    def change(header, index):
        header.AcquisitionTime = ("235958.50", "000000.50", "000002.50", "000004.50")[index]

    files = each_edited(stating(exported(volumes[:4], "mosaic"), 55, "3D"), change)
    assert replayed(tmp_path, [files[0], *files[2:]])[0]["tr"] == 2


def test_a_tr_that_is_set_rightly_raises_nothing(tmp_path, volumes):
    files = stating(exported(volumes[:4], "mosaic"), 55, "3D")
    assert tr_alerts(replayed(tmp_path, files, "--tr", 1.99)) == []


def test_a_shot_without_a_clock_is_still_doubted(tmp_path, volumes):
    files = stating(exported(without_slice_times(volumes[:3]), "mosaic"), 55, "3D")
    files = each_edited(files, lambda header, _: setattr(header, "AcquisitionTime", "120000"))
    (text,) = tr_alerts(replayed(tmp_path, files))
    assert "may be that of one shot" in text


@pytest.mark.slow
@pytest.mark.parametrize("file_format", ["mosaic", "enhanced", "ge"])
def test_clocks_that_belie_the_header_raise_one_alert(tmp_path, volumes, capsys, file_format):
    files = stating(exported(volumes[:6], file_format), 3000)
    live, replay = served(tmp_path, files, 2), replayed(tmp_path, files)
    (text,) = tr_alerts(live)
    assert tr_alerts(replay) == [text]
    for words in ("TR of 3 s", "2 s apart", "--tr", "scanner.tr_s"):
        assert words in text
    capsys.readouterr()
    in_process("doctor", tmp_path / "in", "--port", free_port())
    assert text in " ".join(capsys.readouterr().out.split())


def test_a_tr_that_is_set_wrongly_raises_one_alert(tmp_path, volumes):
    (text,) = tr_alerts(replayed(tmp_path, exported(volumes[:5], "mosaic"), "--tr", 3))
    assert "TR of 2 s; 3 s is used, as set by --tr" in text


@pytest.mark.slow
@pytest.mark.parametrize("pace_s", [1, 3])
def test_files_without_a_clock_are_checked_by_their_pace(tmp_path, volumes, pace_s):
    (text,) = tr_alerts(served(tmp_path, exported(volumes[:11], "nifti"), pace_s))
    assert "TR of 2 s" in text
    assert f"arrive {pace_s} s apart" in text


@pytest.mark.slow
def test_a_clock_that_bears_the_tr_out_makes_the_pace_of_no_account(tmp_path, volumes):
    assert codes(served(tmp_path, exported(volumes[:11], "mosaic"), 1)) == []


@pytest.mark.slow
@pytest.mark.parametrize("folder", [".", "today/trial"])
def test_a_faster_rehearsal_raises_nothing(tmp_path, export, volumes, folder):
    to = export / folder
    save_4d(tmp_path / "run.nii", volumes[:11])
    with server_thread(tmp_path, {"scanner": {"volumes": 11}}) as client:
        in_process("simulate", tmp_path / "run.nii", "--to", to, "--speed", 4)
        assert "tr_mismatch" not in codes(until(client, "run_end"))
    assert not list(export.rglob(".*"))


def test_the_mark_of_a_killed_rehearsal_expires(tmp_path):
    with rehearsal_in(tmp_path / "trial", 2) as mark:
        mark()
        assert is_rehearsal(tmp_path / "trial/exam/series")
        assert not is_rehearsal(tmp_path / "scan")
        os.utime(next(tmp_path.glob("trial/.*")), (0, 0))
        assert not is_rehearsal(tmp_path / "trial")


def by_clocks(tr_s, clocks_s):
    check = TrCheck(tr_s, tr_s)
    alerts = [check.add_clock(index, clock_s) for index, clock_s in enumerate(clocks_s)]
    return [alert.text for alert in alerts if alert]


def by_pace(tr_s, pauses_s):
    check = TrCheck(tr_s, tr_s)
    alerts = [check.add_arrival(*each) for each in enumerate(np.cumsum(pauses_s))]
    return [alert.text for alert in alerts if alert]


STEPS = np.arange(300.0)
SOUND_CLOCKS = {
    "midnight": lambda tr_s: (86390.25 + tr_s * STEPS) % 86400,
    "constant": lambda tr_s: 0 * STEPS,
    "whole seconds": lambda tr_s: np.floor(500.3 + tr_s * STEPS),
    "whole minutes": lambda tr_s: (500 + tr_s * STEPS) // 60 * 60,
    "set back": lambda tr_s: 900.1 + tr_s * STEPS - 420 * (STEPS > 140),
    "set forward": lambda tr_s: 900.1 + tr_s * STEPS + 3 * (STEPS > 1),
    "a calibration first": lambda tr_s: 0.1 + tr_s * STEPS + 11.5 * (STEPS > 0),
    "slightly slow": lambda tr_s: (0.1 + tr_s * 1.005 * STEPS).round(2),
    "some missing": lambda tr_s: [None if n % 7 > 4 else 0.1 + tr_s * n for n in STEPS],
    "in another unit": lambda tr_s: 1e4 * tr_s * STEPS,
}


@pytest.mark.parametrize("kind", SOUND_CLOCKS)
def test_odd_clocks_of_a_right_tr_raise_nothing(kind):
    for tr_s in (0.1, 0.4, 0.72, 1, 1.2, 1.5, 1.97, 2.5, 3, 8.64):
        assert by_clocks(tr_s, SOUND_CLOCKS[kind](tr_s)) == [], tr_s


@pytest.mark.parametrize("kind", ["midnight", "whole seconds", "set back", "some missing"])
def test_odd_clocks_still_show_a_wrong_tr(kind):
    for tr_s, true_s in ((1, 2), (2, 1), (1, 0.5), (2, 2.06), (0.8, 0.72)):
        assert len(by_clocks(tr_s, SOUND_CLOCKS[kind](true_s))) == 1, true_s


def test_volumes_that_are_unevenly_spaced():
    (text,) = by_clocks(2, np.cumsum([2.6, 3.1, 2.3] * 5))
    assert "unevenly spaced, 2.3 to 3.1 s apart" in text


@pytest.mark.parametrize(
    "pauses_s",
    [
        pytest.param([0.01] * 100, id="copied at once"),
        pytest.param([2] * 10 + [40] + [0.05] * 19 + [2] * 30, id="a stall and a burst"),
        pytest.param([0.2] * 50 + [2] * 30, id="catching up"),
        pytest.param([10, 0, 0, 0, 0] * 20, id="a share that lists every 10 s"),
        pytest.param([2] * 20 + [2.3] * 6 + [1.7] * 6 + [2] * 20, id="a busy network"),
        pytest.param([9, 3, 3, 1, 1, 1] + [2] * 20, id="a slow start"),
        pytest.param([2] * 8 + [20] + [0.5] * 12 + [2] * 9, id="a stall and a steady drain"),
        pytest.param([2] * 8 + [20] + [1.5] * 36 + [2] * 9, id="a stall and a slow drain"),
    ],
)
def test_an_uneven_export_raises_nothing(pauses_s):
    assert by_pace(2, pauses_s) == []


def test_files_that_overtake_the_scan_after_a_stall_belie_the_tr():
    assert len(by_pace(2, [1] * 3 + [20] + [1] * 30)) == 1


@pytest.mark.parametrize(("true_s", "alerts"), [(2, 0), (2.02, 0), (2.2, 1), (1.5, 1), (4, 1)])
def test_the_pace_is_told_through_jitter(true_s, alerts):
    draw = random.Random(0)
    for _ in range(20):
        times_s = [true_s * index + draw.uniform(0, 0.3) for index in range(150)]
        assert len(by_pace(2, np.diff(times_s))) == alerts


@pytest.mark.slow
def test_a_real_run_whose_clock_is_a_little_slow_raises_nothing(neurofeedback_dicom):
    (run,) = find_runs(neurofeedback_dicom, print)
    clocks_s = [clock_s for _, clock_s in run.times()]
    assert by_clocks(run.series.tr_s, clocks_s) == []
    assert len(by_clocks(2.02, clocks_s)) == 1

"""JSON sidecars: inheritance in a BIDS dataset, odd spellings, and the limits."""

import json

import nibabel as nib
import numpy as np
import pytest

from rtfmri.core.limits import MAX_SIDECAR_BYTES
from rtfmri.inputs.scanner.selection import Selection
from rtfmri.inputs.scanner.stored import find_runs
from tests.inputs.scanner.edits import replayed, texts
from tests.support import exported, in_process, recorded_messages

RUN = "study/sub-01/ses-a/func/sub-01_ses-a_task-tap_run-1_bold.nii"
TIMES_S = [0, 0.5, 0.25]


def dataset(folder, sidecars, image=RUN):
    """Write a run whose header has a TR of 1 s, and sidecars from text or fields."""
    run = nib.Nifti1Image(np.ones((8, 8, 3, 2), np.float32), np.eye(4))
    run.header.set_xyzt_units("mm", "sec")
    for name, fields in {image: "", **sidecars}.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(fields if isinstance(fields, str) else json.dumps(fields))
    run.to_filename(folder / image)
    return folder / image


def series_with(folder, fields, **selection):
    path = dataset(folder, {"run.json": fields}, "run.nii")
    (run,) = find_runs(path, print, Selection(**selection))
    return run.series


def tr(seconds):
    return {"RepetitionTime": seconds}


def test_a_replay_inherits_from_the_top_of_a_dataset(tmp_path):
    sidecars = {
        "study/dataset_description.json": {},
        "study/task-tap_bold.json": tr(2) | {"SliceTiming": TIMES_S},
        RUN.replace(".nii", ".json"): {"EchoTime": 0.03},
    }
    in_process("replay", dataset(tmp_path, sidecars), "--out", tmp_path / "out")
    assert recorded_messages(tmp_path / "out")[0]["tr"] == 2
    (stored,) = (tmp_path / "out").rglob("*_bold.json")
    assert json.loads(stored.read_text())["SliceTiming"] == TIMES_S


@pytest.mark.parametrize(
    ("sidecars", "tr_s"),
    [
        ({"study/bold.json": tr(2)}, 2),
        ({RUN.replace(".nii", ".JSON"): tr(2)}, 2),
        ({"study/bold.json": tr(2), "study/task-tap_bold.json": tr(3)}, 3),
        ({"study/task-tap_run-1_bold.json": tr(2), "study/sub-01/sub-01_bold.json": tr(3)}, 3),
        ({"study/sub-01/ses-a/sub-01_ses-a_task-tap_bold.json": tr(3)}, 3),
        ({"study/sub-01/ses-a/func/sub-01_ses-a_task-tap_bold.json": tr(3)}, 3),
        ({"study/task-tap_bold.json": tr(2), RUN.replace(".nii", ".json"): tr(3)}, 3),
        ({"study/task-rest_bold.json": tr(2), "study/task-tap_acq-x_bold.json": tr(2)}, 1),
        ({"study/task-tap_sbref.json": tr(2), "study/sub-02/sub-02_bold.json": tr(2)}, 1),
        ({"task-tap_bold.json": tr(2), "study/dataset_description.json": {}}, 1),
        ({"task-tap_bold.json": tr(2), "dataset_description.json": {}}, 1),
    ],
)
def test_which_sidecars_apply(tmp_path, monkeypatch, sidecars, tr_s):
    path = dataset(tmp_path, sidecars)
    monkeypatch.chdir(path.parent)
    (run,) = find_runs(path.relative_to(path.parent), print)
    assert (run.series.tr_s, run.series.warnings) == (tr_s, ())


def test_an_image_that_is_a_link_inherits_from_where_the_link_lies(tmp_path):
    path = dataset(tmp_path, {"study/task-tap_bold.json": tr(2)})
    path.symlink_to(path.rename(tmp_path / "annexed"))
    (tmp_path / "study/bold.json").symlink_to(tmp_path / "not fetched")
    (run,) = find_runs(path, print)
    assert run.series.tr_s == 2
    assert "sidecar is not used" in run.series.warnings[0]


@pytest.mark.parametrize("seven", ["7", "7.0", "7e0", '"7"', '" 7.0"'])
def test_whole_numbers_in_any_spelling(tmp_path, seven):
    text = f'{{"SeriesNumber": {seven}, "EchoNumber": {seven}, "RepetitionTime": {seven}}}'
    series = series_with(tmp_path, text, numbers=(7,), echo=7)
    assert (series.number, series.tr_s, series.warnings) == (7, 7, ())
    assert type(series.number) is int


@pytest.mark.parametrize(
    ("fields", "tr_s", "times_s", "warning"),
    [
        ({"SliceTiming": ["0", "0.5", 0.25]}, 1, tuple(TIMES_S), None),
        ({"VolumeTiming": [0, 7.5, 15]}, 7.5, None, None),
        ({"VolumeTiming": [0, 7.5, 12]}, 1, None, "4.5 to 7.5 s apart"),
        (tr(2000) | {"SliceTiming": TIMES_S}, 1, tuple(TIMES_S), "not 2000"),
        (tr("1,5"), 1, None, "not '1,5'"),
        (tr(True), 1, None, "not True"),
        (tr(2) | {"SliceTiming": [0, 0, 0]}, 2, None, "the same time"),
        (tr(2) | {"SliceTiming": [0, 0.0005, 0.001]}, 2, None, "the same time"),
        (tr(2) | {"SliceTiming": [0, None, 1]}, 2, None, "must list 3 numbers"),
        (tr(2) | {"SliceTiming": TIMES_S, "SliceEncodingDirection": "z"}, 2, None, "cannot be 'z'"),
        pytest.param('{"RepetitionTime": 1' + "0" * 5000 + "}", 1, None, "number of", id="digits"),
        pytest.param('{"a":' * 33 + "1" + "}" * 33, 1, None, "limit of 32 levels", id="deep"),
        pytest.param("[" * 10**5, 1, None, "limit of 32 levels", id="endless"),
    ],
)
def test_fields_that_are_odd(tmp_path, fields, tr_s, times_s, warning):
    series = series_with(tmp_path, fields)
    assert (series.tr_s, series.slice_times_s) == (tr_s, times_s)
    assert [warning in text for text in series.warnings] == ([True] if warning else [])


def test_a_huge_sidecar_is_not_read(tmp_path):
    path = dataset(tmp_path, {}, "run.nii")
    with (tmp_path / "run.json").open("wb") as file:
        file.truncate(MAX_SIDECAR_BYTES + 1)
    (run,) = find_runs(path, print)
    assert "beyond the limit of 16,777,216 bytes" in run.series.warnings[0]


def test_each_volumes_acquisition_time_checks_the_tr(tmp_path, volumes):
    files = []
    for index, ((name, sidecar), image) in enumerate(exported(volumes[:4], "nifti")):
        fields = json.loads(sidecar) | {"AcquisitionTime": f"9:5:{3 * index + 0.25}"}
        files.append([(name, json.dumps(fields).encode()), image])
    (text,) = texts(replayed(tmp_path, files), "tr_mismatch")
    assert "3 s apart" in text

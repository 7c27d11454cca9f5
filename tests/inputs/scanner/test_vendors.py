"""Real exports of five vendors, against what dcm2niix and nibabel make of them."""

import json
import random
import time
from itertools import product

import nibabel as nib
import numpy as np
import pydicom
import pytest

from tests.support import codes, in_process, of_type, only, server_thread, until

SIEMENS = [
    *("vb13_ax", "vb17_ax_asc", "vb17_sag_int", "vb17_cor_desc", "vb17_mb_jpeg", "vd13_reversed"),
    *("vd13_multiecho", "ve11_realtime", "ve11_mb", "ts_implicit", "ts_bigendian", "ts_rle"),
    *("ts_jpegls", "ts_j2k", "xa30_enh_mb", "xa30_classic", "xa60_enh_sms2", "xa60_aborted"),
]
CASES = [
    *(f"siemens_{name}" for name in SIEMENS),
    *("ge_dv24_realtime", "ge_dv26_int_desc", "ge_hb3_groupdelay"),
    *("philips_classic_r5", "philips_enh_r3", "philips_parrec_4d", "philips_parrec_realtime"),
    *("canon_classic_dwi", "uih_grid_dwi"),
]


def uih_times_s(folder, expected):
    """dcm2niix holds HHMMSS as float32, in steps of 16 ms. The header's own times are the truth."""
    items = pydicom.dcmread(folder / "in/00000001.dcm")[0x0065, 0x1051].value
    stamps = [item.AcquisitionTime for item in items]
    rounded = np.array(stamps, np.float32)
    np.testing.assert_allclose(rounded - rounded.min(), expected, atol=1e-5)
    exact = np.array(stamps, float)
    return exact - exact.min()


def assert_as_expected(out, folder, name="expected"):
    facts = json.loads((folder / f"{name}.json").read_text())
    image, recorded = nib.load(folder / f"{name}.nii.gz"), nib.load(only(out, "*_bold.nii"))
    affine = np.array(facts.get("affine_from_slice_rows", image.affine))
    expected = nib.Nifti1Image(image.get_fdata().reshape(*image.shape[:3], -1), affine)
    ours, theirs = map(nib.as_closest_canonical, (recorded, expected))
    np.testing.assert_allclose(ours.get_fdata(), theirs.get_fdata(), rtol=1e-6)
    corners = np.array([*product(*((0, size - 1) for size in ours.shape[:3]), [1])]).T
    assert np.linalg.norm((ours.affine - theirs.affine) @ corners, axis=0).max() < 0.1

    sidecar = json.loads(only(out, "*_bold.json").read_text())
    assert sidecar["RepetitionTime"] == pytest.approx(facts["TR"], abs=0.001)
    if (times_s := facts["SliceTiming"]) is None:
        assert "SliceTiming" not in sidecar
        return
    times_s = uih_times_s(folder, times_s) if folder.name.startswith("uih") else times_s
    step = int(np.sign(recorded.affine[:3, 2] @ affine[:3, 2]))
    np.testing.assert_allclose(sidecar["SliceTiming"][::step], times_s, atol=0.005)


def test_every_case_is_listed(data):
    assert {path.parent.name for path in data.glob("scanner-formats/*/in")} >= set(CASES)
    assert len(CASES) == 27


@pytest.mark.parametrize("case", CASES)
def test_replay(data, tmp_path, case):
    folder = data / "scanner-formats" / case
    assert not in_process("replay", folder / "in", "--out", tmp_path)
    assert_as_expected(tmp_path, folder)


def test_the_second_echo_by_the_study_file(data, tmp_path):
    folder, study = data / "scanner-formats/siemens_vd13_multiecho", tmp_path / "study.toml"
    study.write_text("[series]\necho = 2")
    in_process("replay", folder / "in", "--out", tmp_path / "first", "--study", study)
    in_process("replay", tmp_path / "first", "--out", tmp_path / "again")
    assert_as_expected(tmp_path / "again", folder, "expected_e2")


@pytest.mark.parametrize("case", CASES)
@pytest.mark.slow
def test_serve_with_files_shuffled_and_renamed(data, tmp_path, export, case):
    folder = data / "scanner-formats" / case
    paths, rng = sorted((folder / "in").iterdir()), random.Random(case)
    rng.shuffle(paths)
    count = (*nib.load(folder / "expected.nii.gz").shape, 1)[3]
    settings = {"scanner": {"volumes": count, "poll": rng.random() < 0.5}}
    if case.endswith("dwi"):
        settings["series"] = {"kind": "any"}
    with server_thread(tmp_path, settings) as client:
        for number, path in enumerate(paths):
            (export / (path.name if "parrec" in case else f"{number}")).write_bytes(
                path.read_bytes()
            )
            time.sleep(0.1 / len(paths))
        messages = until(client, "run_end", reason="complete")
        if case.endswith("aborted"):
            while "unreadable_file" not in codes(messages):
                messages += until(client, "alert")
            assert "only 26 of 34 slices" in of_type(messages, "alert")[-1]["text"]
    assert [message["index"] for message in of_type(messages, "volume")] == list(range(count))
    assert_as_expected(tmp_path / "out", folder)


def test_a_folder_of_several_series_gives_its_functional_runs(data, tmp_path, capsys):
    for case in ("canon_classic_dwi", "uih_grid_dwi", "ge_dv24_realtime", "philips_enh_r3"):
        for path in (data / "scanner-formats" / case / "in").iterdir():
            (tmp_path / "in").mkdir(exist_ok=True)
            (tmp_path / "in" / path.name).write_bytes(path.read_bytes())
    in_process("replay", tmp_path / "in", "--out", tmp_path / "out")
    sidecars = sorted(tmp_path.glob("out/*/*_bold.json"))
    assert [json.loads(path.read_text())["SeriesNumber"] for path in sidecars] == [6, 901]
    said = capsys.readouterr().out
    assert "Skipped series 12: it is a diffusion scan" in said
    assert "Skipped series 9000: it is a spin-echo scan" in said

"""The files that the virtual scanner writes, as dcm2niix and the server read them."""

import json
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

from rtfmri.core.image import Grid, Series, Volume, as_image
from rtfmri.core.timing import Pacer, Stop
from rtfmri.inputs.scanner.stored import find_runs, list_files
from rtfmri.processing.preprocess.transforms import rigid_matrix
from simulator import export, sources
from tests.support import assert_same_in_world, exported, in_process, mosaics, save_4d, write_files


def dcm2niix(folder, out):
    program = Path(sys.executable).with_name("dcm2niix")
    subprocess.run([program, "-o", out, "-f", "converted", folder], check=True, capture_output=True)
    return nib.load(out / "converted.nii"), json.loads((out / "converted.json").read_text())


def play(source, to, file_format=None):
    deliveries = sources.stored_runs(source, to, file_format, None, None)
    return export.play(deliveries, to, 1e6, Stop())


def stacked(volumes):
    return np.stack([volume.data for volume in volumes], -1)


@pytest.mark.parametrize(
    "turn",
    [
        [[0, 1], [1, 1], [2, 1]],
        [[0, -1], [1, 1], [2, 1]],
        [[0, 1], [1, 1], [2, -1]],
        [[2, 1], [0, -1], [1, 1]],
        [[0, 1], [2, 1], [1, 1]],
    ],
    ids=["axial", "mirrored", "descending", "sagittal", "coronal"],
)
@pytest.mark.parametrize("file_format", ["mosaic", "enhanced", "ge"])
def test_dcm2niix_and_rtfmri_read_the_dicom_correctly(tmp_path, volumes, turn, file_format):
    image = nib.Nifti1Image(stacked(volumes[:3]), volumes[0].series.grid.affine)
    image = image.slicer[2:-3:2, ::2, 1::2].as_reoriented(turn)
    times_s = tuple(np.linspace(0, 1.9, image.shape[2]).round(3))
    series = Series("test", Grid(image.shape, image.affine), 2.0, times_s)
    run = [Volume(series, n, as_image(image.dataobj[..., n])) for n in range(3)]
    for files in exported(run, file_format):
        write_files(tmp_path / "dicom", files)

    converted, facts = dcm2niix(tmp_path / "dicom", tmp_path)
    assert_same_in_world(stacked(run), image.affine, converted)
    if file_format != "ge":  # For GE, dcm2niix takes them from a protocol only.
        step = int(np.sign(converted.affine[:3, 2] @ image.affine[:3, 2]))
        np.testing.assert_allclose(facts["SliceTiming"][::step], times_s, atol=1e-3)
    assert facts["RepetitionTime"] == 2
    (ours,) = find_runs(tmp_path / "dicom", pytest.fail)
    assert_same_in_world(stacked(ours.volumes()), ours.series.grid.affine, converted)
    step = int(np.sign(ours.series.grid.affine[:3, 2] @ image.affine[:3, 2]))
    np.testing.assert_allclose(ours.series.slice_times_s[::step], times_s, atol=1e-3)


@pytest.mark.parametrize("axes", [(0, 1, 2), (1, 2, 0), (0, 2, 1)])
def test_an_oblique_dump_lies_where_its_run_did(tmp_path, volumes, axes):
    affine = rigid_matrix([3, -9, 5, 0.2, -0.1, 0.3]) @ volumes[0].series.grid.affine[:, [*axes, 3]]
    data = stacked(volumes[:2]).transpose(*axes, 3)
    series = Series("test", Grid(data.shape, affine), 0.8)
    for files in exported([Volume(series, n, as_image(data[..., n])) for n in range(2)], "parrec"):
        write_files(tmp_path, files)
    (ours,) = find_runs(tmp_path, pytest.fail)
    assert ours.series.tr_s == 0.8
    assert_same_in_world(
        stacked(ours.volumes()), ours.series.grid.affine, nib.Nifti1Image(data, affine)
    )


@pytest.mark.parametrize(("file_format", "tolerance"), [(None, 0), ("mosaic", 1e-4)])
def test_any_4d_run_is_played_twice_as_two_series(tmp_path, volumes, file_format, tolerance):
    run = [replace(volume, data=volume.data / 777 - 0.3) for volume in volumes[:3]]
    source = save_4d(tmp_path / "run.nii", run)
    assert [play(source, tmp_path / "to", file_format) for _ in range(2)] == [3, 3]
    first, second = find_runs(tmp_path / "to", pytest.fail)
    for found in (first, second):
        assert found.series.tr_s == 2
        np.testing.assert_allclose(stacked(found.volumes()), stacked(run), atol=tolerance)


def test_a_folder_is_copied_in_the_scanners_order_and_nothing_is_overwritten(tmp_path, volumes):
    files = [
        (name, content) for name, (_, content) in zip("cab", mosaics(volumes[:3]), strict=True)
    ]
    write_files(tmp_path / "in", [*files, ("notes", b"text")])
    deliveries = list(sources.stored_runs(tmp_path / "in", tmp_path / "to", None, None, None))
    assert [(*d.files, d.after_s) for d in deliveries] == [
        ("notes", 0),
        ("c", 2),
        ("a", 2),
        ("b", 2),
    ]
    for _ in range(2):
        play(tmp_path / "in", tmp_path / "to")
    assert len(list_files(tmp_path / "to")) == 8
    assert (tmp_path / "to/repeat-2/c").read_bytes() == files[0][1]


def test_delays_do_not_add_up():
    now_s = 100.0
    woke = []

    def sleep(seconds):
        nonlocal now_s
        now_s += seconds

    pacer = Pacer(2.0, sleep, lambda: now_s)
    for work_s in (0.3, 1.7, 0.1, 0.1):
        pacer.wait(2.0)
        woke.append(now_s)
        sleep(work_s)
    assert woke == pytest.approx([100, 101, 102.7, 103])


def test_the_command_exports_the_virtual_subject_and_its_truth(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    in_process("simulate", "--to", "to", "--volumes", 4, "--speed", 50, "--truth", "truth")
    converted, facts = dcm2niix(tmp_path / "to", tmp_path)
    assert (converted.shape, facts["RepetitionTime"]) == ((64, 64, 32, 4), 1)
    truth = nib.load(tmp_path / "truth/left_hand_percent.nii.gz")
    np.testing.assert_allclose(truth.affine, converted.affine, atol=0.01)
    assert len(pd.read_csv(tmp_path / "truth/timeseries.tsv", sep="\t")) == 4

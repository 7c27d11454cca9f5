"""Choosing a format by content, NIfTI files and their sidecars, and the names in messages."""

import gzip
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

from rtfmri.core.errors import UserError
from rtfmri.core.image import Grid, Series, as_image
from rtfmri.inputs.scanner.formats.base import FileFormat
from rtfmri.inputs.scanner.reader import FORMATS, FileReader
from rtfmri.inputs.scanner.stored import find_runs, read_first_volume
from rtfmri.inputs.scanner.volume_file import ImageGroup, SeriesInfo, VolumeFile
from tests.support import edited, mosaics, write_files

AFFINE = np.diag([2.0, 3, 4, 1])
VALUES = np.arange(4 * 5 * 6 * 2, dtype=np.int16).reshape(4, 5, 6, 2)


def read(path):
    reader = FileReader()
    contents = reader.open(reader.scan(path)[0])
    return contents.series, np.stack(list(reader.images(contents)), -1)


@pytest.mark.parametrize("kind", [nib.Nifti1Image, nib.Nifti2Image])
@pytest.mark.parametrize("order", ["<", ">"])
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_nifti_is_known_by_content_and_equals_nibabel(tmp_path, kind, order, pack):
    image = kind(VALUES * 0.37 - 5, AFFINE, kind.header_class(endianness=order))
    image.set_data_dtype(np.int16)
    image.header.set_xyzt_units("mm", "msec")
    image.header["pixdim"][4] = 1970
    (tmp_path / "misnamed.dcm").write_bytes(pack(image.to_bytes()))
    series, values = read(tmp_path / "misnamed.dcm")
    np.testing.assert_allclose(values, kind.from_bytes(image.to_bytes()).get_fdata(), rtol=1e-6)
    assert (series.tr_s, series.grid.affine.tolist()) == (pytest.approx(1.97), AFFINE.tolist())


@pytest.mark.parametrize(
    ("sidecar", "tr_s", "times_s", "warning"),
    [
        ('{"RepetitionTime": 3, "SliceTiming": [0,1,2,0,1,2]}', 3, (0, 1, 2, 0, 1, 2), ""),
        (
            '\ufeff{"RepetitionTime": 3, "SliceTiming": [0,1,2,2], "SliceEncodingDirection": "i-"}',
            3,
            (2, 2, 1, 0),
            "",
        ),
        ('{"RepetitionTime": 3, "SliceTiming": [0, 1]}', 3, None, "must list 6"),
        ('{"RepetitionTime": 2000}', 1, None, "number of seconds"),
        ("{", 1, None, "sidecar is not used"),
        ("{}", 1, None, "TR is read as 1 s"),
    ],
)
def test_sidecars(tmp_path, sidecar, tr_s, times_s, warning):
    nib.Nifti1Image(VALUES, AFFINE).to_filename(tmp_path / "a.b.nii.gz")
    (tmp_path / "a.b.json").write_text(sidecar, "utf-8")
    series, _ = read(tmp_path / "a.b.nii.gz")
    assert (series.tr_s, series.slice_times_s) == (tr_s, times_s)
    assert warning in " ".join(series.warnings)
    assert bool(series.warnings) == bool(warning)


@pytest.mark.parametrize("affine", [AFFINE, None])
def test_a_nifti_file_without_sform_or_qform_is_not_oriented(tmp_path, affine):
    nib.Nifti1Image(VALUES[..., 0], affine).to_filename(tmp_path / "mask.nii")
    series = read_first_volume(tmp_path / "mask.nii", "mask").series
    assert series.oriented == (affine is not None)
    assert ("gives no orientation" in " ".join(series.warnings)) == (affine is None)


class NumpyFormat(FileFormat):
    """A 4D array that NumPy has saved."""

    names = ("NumPy",)

    def recognises(self, path, start):
        return start.startswith(b"\x93NUMPY")

    def scan(self, path, content):
        def open_group():
            run = np.load(path)
            images = [as_image(image) for image in np.moveaxis(run, -1, 0)]
            series = Series("numpy", Grid(run.shape, AFFINE))
            return VolumeFile(series, len(images), lambda: iter(images))

        return [ImageGroup(SeriesInfo("numpy", "NumPy"), open_group)]


def test_a_new_format_needs_only_a_class_and_a_place_in_the_list(tmp_path, monkeypatch):
    np.save(tmp_path / "run.npy", VALUES)
    (tmp_path / "notes.gz").write_bytes(gzip.compress(b"hello"))
    with pytest.raises(UserError, match="it is not DICOM, PAR/REC, NIfTI or Analyze"):
        find_runs(tmp_path / "run.npy", print)

    monkeypatch.setattr("rtfmri.inputs.scanner.reader.FORMATS", [*FORMATS, NumpyFormat])
    alerts = []
    (run,) = find_runs(tmp_path, alerts.append)
    np.testing.assert_array_equal(np.stack([volume.data for volume in run.volumes()], -1), VALUES)
    assert [alert.code for alert in alerts] == ["unreadable_file"]
    assert "it is not DICOM, PAR/REC, NIfTI, Analyze or NumPy" in alerts[0].text


def test_a_folder_gives_its_runs_in_order_and_says_what_it_left_out(tmp_path, volumes):
    first, second, third = (mosaics(volumes[:3], number) for number in (4, 5, 10))
    kinds = ["ORIGINAL", "PRIMARY", "M", "MOCO", "MOSAIC"]
    write_files(tmp_path, [(f"z{9 - n}", content) for n, (_, content) in enumerate(first)])
    write_files(tmp_path, [(name, edited(content, ImageType=kinds)) for name, content in second])
    write_files(tmp_path, [*third, ("notes.txt", b"hello"), ("Thumbs.db", b"x")])
    write_files(tmp_path, [("phase", edited(third[0][1], ImageType=["ORIGINAL", "P", "MOSAIC"]))])
    alerts = []
    runs = find_runs(tmp_path, alerts.append)
    assert [run.series.number for run in runs] == [4, 10]
    for volume, original in zip(runs[0].volumes(), volumes[:3], strict=True):
        np.testing.assert_array_equal(volume.data, original.data)
    assert sorted(alert.code for alert in alerts) == [*["series_skipped"] * 3, "unreadable_file"]


@pytest.mark.parametrize(
    ("name", "shown"),
    [
        ("001_000007_000002.dcm", "'001_000007_000002.dcm'"),
        ("MULLER_2.dcm", "a .dcm file (name withheld)"),
        ("x-ab1234.dcm", "a .dcm file (name withheld)"),
        ("DOE_J.MR.HEAD_FMRI.0007.0002.2020.01.01.IMA", "image 2 of series 7"),
    ],
)
def test_messages_name_files_but_never_patients(tmp_path, volumes, name, shown):
    details = {
        "SpecificCharacterSet": "ISO_IR 192",
        "PatientName": "Müller^Zoë",
        "PatientID": "AB1234",
    }
    (tmp_path / "a").write_bytes(edited(mosaics(volumes[:1])[0][1], **details))
    reader = FileReader()
    reader.scan(tmp_path / "a")
    assert reader.namer.name(Path("20200101.Müller.AB1234") / name) == shown

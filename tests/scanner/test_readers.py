import gzip
import io
import json
from contextlib import suppress
from pathlib import Path

import nibabel as nib
import numpy as np
import pydicom
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rtfmri.errors import UserError
from rtfmri.scanner.contents import Unreadable, Unwanted
from rtfmri.scanner.files import FileReader
from rtfmri.scanner.stored import find_runs
from tests.support import assert_same_in_world, codes, mosaics, save_4d, write_files

MOSAICS = [
    *("vb17_ax_asc", "vb17_sag_int", "vb17_cor_desc", "vb13_ax", "vd13_reversed"),
    *("vd13_multiecho", "ve11_realtime", "ve11_mb", "ts_implicit", "ts_bigendian", "ts_rle"),
]
AFFINE = np.diag([2.0, 3, 4, 1])
VALUES = np.arange(4 * 5 * 6 * 2, dtype=np.int16).reshape(4, 5, 6, 2)


def read(path):
    reader = FileReader()
    contents = reader.read(path)
    return contents.series, np.stack(list(reader.images(contents)), -1)


def edited(content, **fields):
    header = pydicom.dcmread(io.BytesIO(content))
    for keyword, value in fields.items():
        setattr(header, keyword, value)
    header.save_as(result := io.BytesIO())
    return result.getvalue()


@pytest.mark.parametrize("case", MOSAICS)
def test_real_mosaics_equal_dcm2niix(data, case):
    folder = data / "scanner-formats" / f"siemens_{case}"
    (run,) = find_runs(folder / "in", lambda alert: None)
    expected, facts = (
        nib.load(folder / "expected.nii.gz"),
        json.loads((folder / "expected.json").read_text()),
    )
    series = run.series
    assert_same_in_world(
        np.stack([v.data for v in run.volumes()], -1), series.grid.affine, expected
    )
    assert series.tr_s == pytest.approx(facts["TR"])
    if case == "vb13_ax":  # Its headers give only an order of slices.
        assert series.slice_times_s is None
    else:
        step = int(np.sign(series.grid.affine[:3, 2] @ expected.affine[:3, 2]))
        np.testing.assert_allclose(series.slice_times_s[::step], facts["SliceTiming"], atol=0.01)


def test_other_dicom_is_refused_by_name(data):
    with pytest.raises(UserError, match="not a Siemens mosaic"):
        find_runs(data / "scanner-formats/ge_dv24_realtime/in", lambda alert: None)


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


@pytest.fixture(scope="module", params=["mosaic", "nifti", "gzip"])
def sample(request, volumes, tmp_path_factory):
    path = tmp_path_factory.mktemp("damage") / "file.nii"
    plain = save_4d(path, volumes[:1]).read_bytes()
    forms = {"mosaic": mosaics(volumes[:1])[0][1], "nifti": plain, "gzip": gzip.compress(plain)}
    return path, forms[request.param]


@given(st.integers(0, 3000) | st.integers(-3000, -1))
def test_a_file_cut_anywhere_is_refused(sample, length):
    path, content = sample
    path.write_bytes(content[:length])
    with pytest.raises((Unreadable, Unwanted)):
        read(path)


@given(st.integers(0, 2500), st.binary(min_size=1, max_size=8))
def test_a_damaged_header_gives_a_sound_volume_or_a_refusal(sample, start, damage):
    path, content = sample
    path.write_bytes(content[:start] + damage + content[start + len(damage) :])
    with suppress(Unreadable, Unwanted):
        series, values = read(path)
        assert values.shape[:3] == series.grid.shape
        assert np.isfinite(series.grid.inverse).all()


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
    assert sorted(codes(alerts)) == ["series_skipped", "series_skipped", "unreadable_file"]


@pytest.mark.parametrize(
    ("name", "shown"),
    [
        ("001_000007_000002.dcm", "'001_000007_000002.dcm'"),
        ("MULLER_2.dcm", "a file whose name holds patient details"),
        ("x-ab1234.dcm", "a file whose name holds patient details"),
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
    reader.read(tmp_path / "a")
    assert reader.namer.name(Path("20200101.Müller.AB1234") / name) == shown

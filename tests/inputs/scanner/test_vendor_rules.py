"""Exports that the samples do not cover, made by editing their headers."""

import copy
import gzip
import io
import json
import re
import subprocess
import zlib
from pathlib import Path

import dcm2niix
import nibabel as nib
import numpy as np
import pydicom
import pytest
from pydicom import uid

from rtfmri.core.errors import UserError
from rtfmri.inputs.scanner.formats import dicom
from rtfmri.inputs.scanner.selection import Selection
from rtfmri.inputs.scanner.stored import find_runs
from tests.support import assert_same_in_world, edited, exported, write_files

NIBABEL_SAMPLES = Path(nib.__file__).parent / "tests/data"


@pytest.fixture
def sample(data, tmp_path):
    """Copy a case, changing each header. A change that returns False drops the file."""

    def make(case, change=lambda header: None):
        folder = tmp_path / case
        folder.mkdir()
        for path in (data / "scanner-formats" / case / "in").iterdir():
            header = pydicom.dcmread(path)
            if change(header) is not False:
                header.save_as(folder / path.name)
        return folder

    return make


def read(source, **selection):
    (run,) = find_runs(source, lambda alert: None, Selection(**selection))
    return run.series, np.stack([volume.data for volume in run.volumes()], -1)


def assert_unchanged(data, folder):
    series, values = read(folder)
    original, expected = read(data / "scanner-formats" / folder.name / "in")
    np.testing.assert_array_equal(values, expected)
    assert series.grid.matches(original.grid)
    assert (series.tr_s, series.slice_times_s) == (original.tr_s, original.slice_times_s)


def assert_equals_dcm2niix(folder):
    series, values = read(folder)
    subprocess.run([dcm2niix.bin, "-f", "peer", "-o", folder.parent, folder], check=True)
    peer = nib.load(folder.parent / "peer.nii")
    facts = json.loads((folder.parent / "peer.json").read_text())
    assert_same_in_world(values, series.grid.affine, peer)
    assert series.tr_s == pytest.approx(facts["RepetitionTime"])
    step = int(np.sign(series.grid.affine[:3, 2] @ peer.affine[:3, 2]))
    np.testing.assert_allclose(series.slice_times_s[::step], facts["SliceTiming"], atol=0.005)


@pytest.mark.parametrize(
    ("slices", "bands", "release", "settings"),
    [
        (12, 1, "DV28.0_R02", {"SLICEORDER": "0"}),
        (12, 2, "DV28.0_R02", {}),
        (11, 3, "RX27.0_R03", {}),
        (12, 2, "RX27.0_R02", {}),
        (12, 3, "DV26.0_R01", {"SLICEORDER": "0"}),
        (8, 4, "MR29.1_EA02", {}),
        (9, 1, "DV28.0_R02", {"IOPT": "EPI, MPh", "DELACQ": "0.5", "DELACQNOAV": "0.5"}),
        (9, 1, "DV28.0_R02", {"IOPT": "EPI, MPh", "DELACQ": "Minimum", "DELACQNOAV": "2"}),
    ],
)
def test_ge_slice_times_and_tr(sample, slices, bands, release, settings):
    def change(header):
        volume, number = divmod(header.InstanceNumber - 1, 45)
        if number >= slices or volume > 1:
            return False
        header.InstanceNumber = volume * slices + number + 1
        header.ImagesInAcquisition = header[0x0021, 0x104F].value = slices
        header[0x0043, 0x10B6].value[0] = str(bands)
        header.SoftwareVersions = ["28", "LX", f"MR Software release:{release}_1947.a"]
        text = zlib.decompressobj(31).decompress(header[0x0025, 0x101B].value[4:]).decode()
        for name, value in {"NOSLC": slices, "MBACCEL": bands, **settings}.items():
            text = re.sub(f'^{name} ".*"', f'{name} "{value}"', text, flags=re.M)
        packed = gzip.compress(text.encode())
        header[0x0025, 0x101B].value = len(packed).to_bytes(4, "little") + packed
        if "IOPT" in settings:
            header[0x0019, 0x109C].value = "epi"
            del header[0x0043, 0x107C]
        return None

    assert_equals_dcm2niix(sample("ge_hb3_groupdelay", change))


@pytest.mark.parametrize("mode", [b"0x2", b"0x4"])
def test_old_siemens_slice_orders(sample, mode):
    def change(header):
        block = header[0x0029, 0x1020]
        block.value = re.sub(rb"(sSliceArray.ucMode += )0x1", rb"\g<1>" + mode, block.value)

    assert_equals_dcm2niix(sample("siemens_vb13_ax", change))


@pytest.mark.parametrize(
    "case", ["vb17_ax_asc", "vb17_sag_int", "vb17_cor_desc", "vd13_reversed", "vb13_ax", "ve11_mb"]
)
@pytest.mark.parametrize("kept", [0, 900])
def test_without_its_private_header_a_mosaic_is_placed_by_the_protocol(data, sample, case, kept):
    def change(header):
        header[0x0029, 0x1010].value = header[0x0029, 0x1010].value[:kept]

    assert_unchanged(data, sample(f"siemens_{case}", change))


def test_without_either_the_order_of_tiles_is_not_guessed(sample):
    def change(header):
        del header[0x0029, 0x1010], header[0x0029, 0x1020]

    with pytest.raises(UserError, match="gives its slice order is missing"):
        read(sample("siemens_vd13_reversed", change))


@pytest.mark.parametrize(
    "case", ["ge_dv26_int_desc", "philips_classic_r5", "siemens_xa60_enh_sms2", "uih_grid_dwi"]
)
@pytest.mark.parametrize("syntax", [uid.ImplicitVRLittleEndian, uid.DeflatedExplicitVRLittleEndian])
def test_other_transfer_syntaxes(data, sample, case, syntax):
    folder = sample(case, lambda header: setattr(header.file_meta, "TransferSyntaxUID", syntax))
    assert_unchanged(data, folder)


def test_compressed_frames_and_a_missing_preamble(data, sample):
    folder = sample("siemens_xa60_enh_sms2", lambda header: header.compress(uid.RLELossless))
    for path in folder.iterdir():
        path.write_bytes(path.read_bytes()[132:])
    assert_unchanged(data, folder)


def test_a_missing_decoder_is_named(data, monkeypatch):
    monkeypatch.setattr(dicom.get_decoder(uid.JPEG2000Lossless), "_available", {})
    with pytest.raises(UserError, match=r"JPEG 2000.*rtfmri\[jpeg\]"):
        read(data / "scanner-formats/siemens_ts_j2k/in")


@pytest.mark.parametrize("case", ["ge_dv24_realtime", "philips_classic_r5", "siemens_xa30_classic"])
@pytest.mark.slow
def test_slices_without_private_headers_are_counted(data, sample, case):
    series, values = read(sample(case, lambda header: header.remove_private_tags()))
    original, expected = read(data / "scanner-formats" / case / "in")
    np.testing.assert_array_equal(values, expected)
    assert series.grid.matches(original.grid)


@pytest.mark.parametrize("case", ["siemens_xa60_enh_sms2", "philips_enh_r3"])
def test_frames_in_any_order_beside_phase_and_a_second_echo(data, sample, case):
    def change(header):
        frames, pixels = list(header.PerFrameFunctionalGroupsSequence), header.pixel_array
        phase, second = copy.deepcopy(frames), copy.deepcopy(frames)
        for one, other in zip(phase, second, strict=True):
            one.MRImageFrameTypeSequence[0].ComplexImageComponent = "PHASE"
            other.MREchoSequence[0].EffectiveEchoTime += 20
            if "EchoNumbers" in other.MREchoSequence[0]:
                other.MREchoSequence[0].EchoNumbers = 2
        frames += phase + second
        order = np.random.default_rng(header.InstanceNumber).permutation(len(frames))
        header.PerFrameFunctionalGroupsSequence = [frames[number] for number in order]
        header.PixelData = np.concatenate([pixels, pixels * 0 + 1, pixels * 0])[order].tobytes()
        header.NumberOfFrames = len(frames)

    folder = sample(case, change)
    assert_unchanged(data, folder)
    assert not read(folder, echo=2)[1].any()
    assert np.ptp(read(folder, part="phase")[1]) == 0


def test_a_scale_that_changes_in_a_later_enhanced_volume_is_applied(tmp_path, volumes):
    def double(header):
        header.PerFrameFunctionalGroupsSequence[3].PixelValueTransformationSequence[
            0
        ].RescaleSlope = 2

    files = [files[0] for files in exported(volumes[:5], "enhanced")]
    files[3] = (files[3][0], edited(files[3][1], double))
    write_files(tmp_path, files)
    expected = np.stack([volume.data for volume in volumes[:5]], -1)
    expected[:, :, 3, 3] *= 2
    series, values = read(tmp_path)
    assert_same_in_world(
        values, series.grid.affine, nib.Nifti1Image(expected, volumes[0].series.grid.affine)
    )


def test_philips_diffusion_numbers_all_volumes_alike(data, sample):
    folder = sample("philips_classic_r5", lambda h: setattr(h, "TemporalPositionIdentifier", 1))
    assert_unchanged(data, folder)


@pytest.mark.parametrize(
    "name",
    [
        "Phantom_EPI_3mm_cor_20APtrans_15RLrot_SENSE_15_1",
        "Phantom_EPI_3mm_sag_15AP_SENSE_13_1",
        "Phantom_EPI_3mm_tra_-30AP_10RL_20FH_SENSE_14_1",
        *("phantom_varscale", "phantom_fake_v4", "phantom_fake_v4_1", "T2-interleaved"),
    ],
)
def test_par_rec_equals_nibabel(tmp_path, name):
    text = (NIBABEL_SAMPLES / f"{name}.PAR").read_bytes()
    (tmp_path / "a.PAR").write_bytes(text)
    with (tmp_path / "a.PAR").open() as file:
        shape = nib.parrec.PARRECHeader.from_fileobj(file).get_rec_shape()
    np.random.default_rng(0).integers(1, 4000, shape, "<u2").tofile(tmp_path / "a.REC")
    series, values = read(tmp_path / "a.REC")
    streams = {
        "header": io.StringIO(text.decode()),
        "image": io.BytesIO((tmp_path / "a.REC").read_bytes()),
    }
    files = nib.parrec.PARRECImage.make_file_map(streams)
    expected = nib.parrec.PARRECImage.from_file_map(files, strict_sort=True, mmap=False)
    assert_same_in_world(values, series.grid.affine, expected, atol=0.5)


def test_a_stopped_par_rec_run_keeps_its_whole_volumes(tmp_path):
    lines = (NIBABEL_SAMPLES / "phantom_EPI_asc_CLEAR_2_1.PAR").read_text().splitlines()
    del lines[max(number for number, line in enumerate(lines) if re.match(r" +\d", line))]
    (tmp_path / "a.par").write_text("\n".join(lines), "utf-16")
    (tmp_path / "a.rec").write_bytes(
        (NIBABEL_SAMPLES / "phantom_EPI_asc_CLEAR_2_1.REC").read_bytes()
    )
    series, values = read(tmp_path)
    assert values.shape[3] == 2
    assert "Volume 2 lacks slices" in series.warnings[0]


def test_a_dumps_tr_is_that_between_its_volumes(data, tmp_path):
    for path in (data / "scanner-formats/philips_parrec_realtime/in").iterdir():
        content = path.read_bytes()
        if path.name == "Dump-0001.par":
            content = content.replace(b"0.0250004997253418 1 ", b"0.0250004997253418 1.5 ")
        (tmp_path / path.name).write_bytes(content)
    assert read(tmp_path)[0].tr_s == 1.5


@pytest.mark.parametrize(
    "kind", [nib.Nifti1Pair, nib.Nifti2Pair, nib.Spm2AnalyzeImage, nib.AnalyzeImage]
)
@pytest.mark.parametrize("ending", ["hdr", "IMG", "img.gz"])
@pytest.mark.parametrize("whole_run", [True, False])
def test_pairs_equal_nibabel(tmp_path, kind, ending, whole_run):
    values = np.random.default_rng(0).uniform(1, 900, (4, 5, 6, 3)).astype(np.float32)
    affine = np.array([[0, 3, 0, -7], [2, 0, 0, 5], [0, 0, 4, 1], [0, 0, 0, 1.0]])
    parts = [values] if whole_run else list(np.moveaxis(values, -1, 0))
    paths = [tmp_path / f"v{number}.{ending}" for number in range(len(parts))]
    for part, path in zip(parts, paths, strict=True):
        image = kind(part, affine)
        image.set_data_dtype(np.float32 if kind is nib.AnalyzeImage else np.int16)
        image.to_filename(path)
    series, found = read(tmp_path)
    loaded = [kind.from_filename(path) for path in paths]
    expected = np.stack([image.get_fdata() for image in loaded], -1).reshape(values.shape)
    np.testing.assert_allclose(found, expected, rtol=1e-6)
    np.testing.assert_allclose(series.grid.affine, loaded[0].affine)
    assert ("left and right" in "".join(series.warnings)) == (kind is nib.AnalyzeImage)
    assert series.oriented == (kind is not nib.AnalyzeImage)


@pytest.mark.parametrize("first", [0, 1005])
def test_image_numbers_need_not_begin_at_one(data, sample, first):
    def change(header):
        header.InstanceNumber += first - 1

    assert_unchanged(data, sample("canon_classic_dwi", change))


def test_a_volume_number_that_stands_still_is_replaced(data, sample):
    def change(header):
        header.AcquisitionNumber = 1

    assert_unchanged(data, sample("siemens_xa60_enh_sms2", change))
    assert_unchanged(data, sample("siemens_vb13_ax", change))

"""Seeded damage to every format: no file may hang or stop the server, or pass for whole if cut."""

import gzip
import random

import nibabel as nib
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rtfmri.core.image import Grid, Series, Volume, as_image
from rtfmri.core.limits import MAX_FILE_BYTES
from rtfmri.core.results import EndReason
from rtfmri.inputs.scanner.assembly import RunAssembler, RunLimits
from rtfmri.inputs.scanner.formats.dicom_format import DicomFormat
from rtfmri.inputs.scanner.formats.jpeg import JpegDecoder
from rtfmri.inputs.scanner.intake import Intake
from rtfmri.inputs.scanner.listing import FileEvent
from rtfmri.inputs.scanner.reader import FORMATS, FileReader
from rtfmri.inputs.scanner.selection import Selection
from rtfmri.inputs.scanner.volume_file import ImageFileError, SeriesSkipped, VolumeFile
from simulator.formats import WRITERS
from tests.support import (
    codes,
    edited,
    exported,
    indices,
    mosaics,
    server_thread,
    until,
    write_files,
)

REAL = [
    *("siemens_vb13_ax", "siemens_xa60_enh_sms2", "siemens_xa30_classic", "ge_hb3_groupdelay"),
    *("philips_classic_r5", "philips_parrec_realtime", "uih_grid_dwi", "siemens_ts_rle"),
    *("siemens_ts_jpegls", "siemens_ts_j2k", "siemens_vb17_mb_jpeg"),
]
SERIES = Series("tiny", Grid((6, 4, 3), np.diag([-3.0, 3, 4, 1])), 2.0, (0, 1, 0.5))
TINY = [
    Volume(SERIES, index, as_image(np.random.default_rng(index).integers(1, 999, (6, 4, 3))))
    for index in range(5)
]
DECODER = JpegDecoder()
"""Shared, as each would take a second to start."""


def real_files(data, case):
    paths = sorted((data / "scanner-formats" / case / "in").iterdir())
    return [(path.name, path.read_bytes()) for path in paths[: 2 if "parrec" in case else 1]]


@pytest.fixture(scope="module", params=[*WRITERS, "gzip", "analyze", *REAL])
def sample(request, tmp_path_factory):
    """A folder, and the files of one image, the one to give to the reader first."""
    folder, name = tmp_path_factory.mktemp("damage"), request.param
    if name in REAL:
        return folder, real_files(request.getfixturevalue("data"), name)
    if name == "analyze":
        nib.AnalyzeImage(TINY[0].data, None).to_filename(folder / "a.hdr")
        return folder, [(path.name, path.read_bytes()) for path in sorted(folder.iterdir())]
    files = exported(TINY[:1], "nifti" if name == "gzip" else name)[0]
    if name == "gzip":
        return folder, [("a.nii.gz", gzip.compress(files[1][1]))]
    return folder, files if name == "parrec" else files[-1:]


def read(path):
    reader = FileReader()
    reader._formats[FORMATS.index(DicomFormat)]._decoder = DECODER
    contents = reader.open(Selection(any_kind=True).choose(reader.scan(path)))
    if not isinstance(contents, VolumeFile):
        return contents.image()
    assert np.isfinite(contents.series.grid.inverse).all()
    images = np.stack(list(reader.images(contents)), -1)
    assert images.shape == (*contents.series.grid.shape, contents.count)
    return images


def cut(content, rng):
    return content[
        : rng.choice([rng.randrange(len(content)), -rng.randint(1, 40), rng.randrange(300)])
    ]


def corrupted(content, rng):
    """Most damage goes to the start, where the header is. Digits change numbers held as text."""
    damaged = bytearray(content)
    for _ in range(rng.choice([1, 1, 3, 20])):
        start = rng.randrange(min(len(content), rng.choice([400, 3000, 30000, 10**7])))
        size = rng.randint(1, 8)
        patch = rng.choice([rng.randbytes(size), b"\xff" * size, bytes(size), b"9" * size])
        damaged[start : start + rng.choice([size, size, size, 0, 2 * size])] = patch
    return bytes(damaged)


def damage(sample, how, seed):
    folder, files = sample
    rng = random.Random(seed)
    name, content = rng.choice(files)
    write_files(folder, [*files, (name, how(content, rng))])
    return folder / files[0][0]


@settings(max_examples=25)
@given(st.integers(0, 2**32))
@pytest.mark.slow
def test_a_file_cut_anywhere_is_refused_unless_nothing_is_lost(sample, seed):
    whole = read(damage(sample, lambda content, rng: content, seed))
    try:
        found = read(damage(sample, cut, seed))
    except (ImageFileError, SeriesSkipped):
        return
    np.testing.assert_array_equal(found, whole)


@settings(max_examples=40)
@given(st.integers(0, 2**32))
def test_a_corrupted_file_gives_a_sound_image_or_a_refusal_with_a_cause(sample, seed):
    try:
        outcome = read(damage(sample, corrupted, seed)).dtype == np.float32
    except (ImageFileError, SeriesSkipped) as error:
        outcome = len(str(error).split()) > 2
    assert outcome


@pytest.mark.slow
def test_a_file_that_hangs_its_decoder_is_refused_and_the_next_is_read(data, tmp_path):
    ((_, content),) = real_files(data, "siemens_ts_j2k")
    start, rng = content.find(b"\xe0\x7f\x10\x00"), random.Random(391)
    end = start + rng.choice([60, 150, 10**7])
    (tmp_path / "a").write_bytes(
        content[:start] + corrupted(content[start:end], rng) + content[end:]
    )
    with pytest.raises(ImageFileError, match="compressed pixels are damaged"):
        read(tmp_path / "a")
    (tmp_path / "a").write_bytes(content)
    assert read(tmp_path / "a").shape == (64, 64, 35, 1)


def test_a_decoder_that_died_between_files_is_replaced_and_ends_with_its_owner(data):
    ((_, content),) = real_files(data, "siemens_ts_jpegls")
    decoder = JpegDecoder()
    expected = decoder.decode(content)
    decoder._worker._process.kill()
    decoder._worker._process.wait()
    np.testing.assert_array_equal(decoder.decode(content), expected)
    assert expected.any()
    worker = decoder._worker
    del decoder
    assert not worker.is_alive


class Sink:
    def __init__(self):
        self.runs, self.alerts = [], []
        self.send = self.alerts.append

    def begin(self, series):
        self.runs.append((series, {}))

    def analyse(self, volume, noticed=0):
        assert volume.data.shape == self.runs[-1][0].grid.shape
        self.runs[-1][1][volume.index] = volume.data

    amend = analyse

    def recall(self, index):
        return self.runs[-1][1].get(index)

    def end(self, reason):
        pass


def take_in(folder, files):
    sink = Sink()
    assembler = RunAssembler(sink, RunLimits())
    intake = Intake(assembler, sink.send, Selection())
    for name, content in files:
        write_files(folder, [(name, content)])
        intake.take(FileEvent(folder / name, 0.0, closed=True), 0.0)
    intake.tick()
    assembler.end_run(EndReason.STOPPED)
    return sink


@pytest.fixture(scope="module", params=[*WRITERS, "uncounted"])
def tiny_run(request):
    """Return the files of a run. "uncounted" slices say nothing of their volume, as Canon's."""
    name = "ge" if request.param == "uncounted" else request.param
    files = [file for files in exported(TINY, name) for file in files if ".json" not in file[0]]
    if request.param == "uncounted":
        files = [(name, edited(content, Manufacturer="CANON_MEC")) for name, content in files]
    return files


@settings(max_examples=20)
@given(st.integers(0, 2**32))
def test_any_order_with_repeats_gives_the_run(tmp_path_factory, tiny_run, seed):
    rng = random.Random(seed)
    files = tiny_run + rng.sample(tiny_run, 3)
    rng.shuffle(files)
    sink = take_in(tmp_path_factory.mktemp("order"), files)
    ((series, images),) = sink.runs
    assert (sorted(images), sink.alerts) == ([0, 1, 2, 3, 4], [])
    for volume in TINY:
        ours = nib.as_closest_canonical(nib.Nifti1Image(images[volume.index], series.grid.affine))
        np.testing.assert_array_equal(ours.get_fdata(), volume.data[::-1])


@settings(max_examples=40)
@given(st.integers(0, 2**32))
@pytest.mark.slow
def test_damage_among_the_files_of_a_run_spares_a_later_run(tmp_path_factory, tiny_run, seed):
    rng = random.Random(seed)
    files = [
        (name, rng.choice([cut, corrupted])(content, rng) if rng.random() < 0.3 else content)
        for name, content in tiny_run
    ]
    sink = take_in(tmp_path_factory.mktemp("mixed"), files + mosaics(TINY, number=50))
    assert (sink.runs[-1][0].number, sorted(sink.runs[-1][1])) == (50, [0, 1, 2, 3, 4])


@pytest.mark.slow
def test_a_real_server_outlives_hundreds_of_damaged_files(data, tmp_path, export, volumes):
    rng = random.Random(0)
    images = [real_files(data, case) for case in REAL]
    images += [exported(volumes[:1], name)[0][-2:] for name in WRITERS]
    with server_thread(tmp_path) as client:
        for number in range(200):
            how, files = rng.choice([cut, corrupted]), rng.choice(images)
            write_files(
                export / f"{number}", [(name, how(content, rng)) for name, content in files]
            )
        write_files(export, mosaics(volumes[:5], number=987))
        messages = until(client, "run_start", series_number=987)
        assert indices(until(client, "volume", index=4)) == [0, 1, 2, 3, 4]
    assert "internal_error" not in codes(messages)


def test_limits_are_named_before_any_voxel_is_read(tmp_path):
    for shape, expected in [
        ((512, 512, 200, 1), "limit of 2048"),
        ((4, 4, 4, 40000), "1 to 32767"),
    ]:
        header = nib.Nifti2Header()
        header.set_data_shape(shape)
        (tmp_path / "huge").write_bytes(header.binaryblock)
        with pytest.raises(ImageFileError, match=expected):
            read(tmp_path / "huge")
    _, content = mosaics(TINY[:1])[0]
    for fields, expected in [
        ({"Rows": 65535, "Columns": 65535}, "pixels are beyond the limit"),
        ({"AcquisitionNumber": 40000}, "number is beyond the limit"),
    ]:
        (tmp_path / "huge").write_bytes(edited(content, **fields))
        with pytest.raises(ImageFileError, match=expected):
            read(tmp_path / "huge")
    with (tmp_path / "huge").open("ab") as file:
        file.truncate(MAX_FILE_BYTES + 1)
    with pytest.raises(ImageFileError, match="limit of 2,147,483,648 bytes"):
        read(tmp_path / "huge")

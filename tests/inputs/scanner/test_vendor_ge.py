"""GE series with several echoes or parts, reversed polarity, or an unusual order of slices."""

import gzip
import json
import subprocess
import zlib
from itertools import product

import dcm2niix
import nibabel as nib
import numpy as np
import pytest
from pydicom import uid

from rtfmri.core.errors import UserError
from rtfmri.inputs.scanner.selection import Selection
from rtfmri.inputs.scanner.stored import find_runs
from tests.inputs.scanner.edits import named, recorded, replayed, sample_files, served, texts
from tests.support import assert_same_in_world, codes, edited, indices, write_files

SLICES, VOLUMES = 4, 5
IMAGES_IN_ORDER = {
    "blocks": lambda images: product(range(images), range(SLICES)),
    "interleaved": lambda images: ((i, s) for s, i in product(range(SLICES), range(images))),
    "shared": lambda images: product(range(images), range(SLICES)),
}


def value(index, image):
    return 1000 + 100 * image + index


@pytest.fixture
def series_of(data):
    """Return a run with several images of each slice. Each is filled with its `value`."""
    templates = sample_files(data, "ge_dv24_realtime")[:SLICES]

    def make(numbering, echoes=1, parts=1, raw_from=5120, stated_images=None):
        images, contents = echoes * parts, []
        for index in range(VOLUMES):
            for image, place in IMAGES_IN_ORDER[numbering](images):

                def change(header, index=index, image=image, place=place):
                    header.SOPInstanceUID = uid.generate_uid()
                    shared = index * SLICES + place + 1
                    header.InstanceNumber = shared if numbering == "shared" else len(contents) + 1
                    header.ImagesInAcquisition = stated_images or SLICES * images
                    header[0x0021104F].value = SLICES
                    header[0x0021105E].value = index + 0.1
                    header[0x0043102F].value = image % parts
                    header[0x001910A9].value = echoes if echoes > 1 else 0
                    header[0x001910A2].value = raw_from + image * SLICES + place
                    header.PixelData = np.full(64 * 64, value(index, image), "<i2").tobytes()

                contents.append(edited(templates[place], change))
        return named(contents, SLICES * images)

    return make


def assert_holds_image(folder, image):
    voxels = recorded(folder)[0].get_fdata()
    expected = [value(index, image) for index in range(VOLUMES)]
    np.testing.assert_array_equal(voxels, np.broadcast_to(expected, (64, 64, SLICES, VOLUMES)))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("numbering", "echoes", "parts", "options"),
    [
        ("blocks", 3, 1, {}),
        ("interleaved", 1, 2, {}),
        ("blocks", 3, 1, {"raw_from": 77}),
        ("interleaved", 3, 1, {}),
        ("shared", 3, 1, {}),
        ("shared", 2, 1, {}),
        ("blocks", 1, 2, {}),
        ("shared", 1, 2, {}),
        ("blocks", 1, 4, {}),
        ("blocks", 2, 2, {}),
        ("blocks", 1, 2, {"stated_images": SLICES}),
        ("interleaved", 1, 2, {"stated_images": SLICES}),
        ("shared", 1, 2, {"stated_images": SLICES}),
    ],
)
def test_the_first_echos_magnitude_is_the_run(
    series_of, tmp_path, numbering, echoes, parts, options
):
    files = series_of(numbering, echoes, parts, **options)
    for messages in (replayed(tmp_path, files), served(tmp_path, files, 1)):
        assert indices(messages) == list(range(VOLUMES))
        assert set(codes(messages)) <= {"series_skipped", "volume_unusable", "run_unusable"}
    assert_holds_image(tmp_path / "replayed", 0)
    assert_holds_image(tmp_path / "out", 0)


@pytest.mark.slow
@pytest.mark.parametrize("numbering", IMAGES_IN_ORDER)
@pytest.mark.parametrize(
    ("echoes", "parts", "wanted"), [(3, 1, {"echo": 2}), (1, 2, {"part": "phase"})]
)
def test_another_echo_or_part_can_be_chosen(series_of, tmp_path, numbering, echoes, parts, wanted):
    for files in series_of(numbering, echoes, parts):
        write_files(tmp_path, files)
    (run,) = find_runs(tmp_path, print, Selection(**wanted))
    found = {volume.index: np.unique(volume.data).tolist() for volume in run.volumes()}
    assert found == {index: [value(index, 1)] for index in range(VOLUMES)}


@pytest.mark.slow
def test_echoes_that_cannot_be_told_apart_are_refused_or_doubted(series_of, tmp_path):
    with pytest.raises(UserError, match="multi-echo"):
        replayed(tmp_path / "a", series_of("shared", 3, raw_from=77))
    messages = replayed(tmp_path / "b", series_of("blocks", 3, stated_images=SLICES))
    (text,) = texts(messages, "header")
    assert "multi-echo run of 3 echoes" in text


def peer(folder):
    """Return dcm2niix's images of ``folder / "in"``, each with its sidecar."""
    subprocess.run([dcm2niix.bin, "-f", "peer_%s", "-o", folder, folder / "in"], check=True)
    paths = sorted(folder.glob("peer_*.nii"), key=lambda path: len(path.name))
    return [(nib.load(path), json.loads(path.with_suffix(".json").read_text())) for path in paths]


@pytest.mark.slow
@pytest.mark.parametrize("mode", [0, 1, 2, 3])
def test_reversed_polarity_is_turned_back_as_dcm2niix_does(data, tmp_path, mode):
    def change(header):
        header[0x001910B3].value = mode

    paths = (data / "field-cases/ge-pepolar-reversed/in").iterdir()
    messages = replayed(tmp_path, named([edited(path.read_bytes(), change) for path in paths], 8))
    ours = recorded(tmp_path / "replayed")[0]
    # dcm2niix makes a series of each polarity, the reversed one last.
    shares = {2: [slice(1, 4, 2), slice(0, 4, 2)], 3: [slice(0, 4, 2), slice(1, 4, 2)]}
    for share, (theirs, _) in zip(shares.get(mode, [slice(4)]), peer(tmp_path), strict=True):
        assert_same_in_world(ours.get_fdata()[..., share], ours.affine, theirs)
    assert len(texts(messages, "header")) == (mode > 1)
    (run,) = find_runs(tmp_path / "in", print)
    assert (run.info.other_kind == "a field map") == (mode > 1)


@pytest.mark.slow
@pytest.mark.parametrize("order", ["sequential", "interleaved"])
@pytest.mark.parametrize("shown_by", ["trigger times", "protocol"])
def test_a_multiphase_runs_order_of_slices(data, tmp_path, order, shown_by):
    turns = np.argsort(
        [*range(0, 15, 2), *range(1, 15, 2)] if order == "interleaved" else range(15)
    )

    def change(header):
        index, place = divmod(header.InstanceNumber - 1, 15)
        header[0x0019109C].value = "epi"
        protocol = header[0x0025101B]
        text = zlib.decompressobj(31).decompress(protocol.value[4:]).replace(b"FMRI", b"MPh")
        if shown_by == "trigger times":
            header.TriggerTime = round(5000 * (index + turns[place] / 15))
        elif order == "sequential":
            text = text.replace(b'SLICEORDER "1"', b'SLICEORDER "0"')
        packed = gzip.compress(text)
        protocol.value = len(packed).to_bytes(4, "little") + packed

    contents = [edited(each, change) for each in sample_files(data, "ge_dv26_int_desc")]
    replayed(tmp_path, named(contents, 15))
    ours_s = recorded(tmp_path / "replayed")[1]["SliceTiming"]
    np.testing.assert_allclose(ours_s, turns[::-1] / 3, atol=0.002)  # It was scanned downwards.
    if shown_by == "protocol":  # dcm2niix does not look at the trigger times.
        np.testing.assert_allclose(ours_s, peer(tmp_path)[0][1]["SliceTiming"], atol=0.002)

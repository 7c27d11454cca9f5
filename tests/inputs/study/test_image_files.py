"""Masks, maps and references in every format that nibabel opens."""

import bz2
import gzip
import struct
import subprocess
import sys

import h5py
import nibabel as nib
import numpy as np
import pytest
from nibabel.externals.netcdf import netcdf_file
from nibabel.freesurfer import mghformat

from rtfmri.core.errors import UserError
from rtfmri.core.image import Grid
from rtfmri.core.rois import weights_on
from rtfmri.inputs.study.file import validate
from rtfmri.inputs.study.study import load_study
from tests.support import in_process, of_type, recorded_messages, save_4d

AFFINE = np.array([[-3, 0, 0, 20], [0, 2.5, 0, -30], [0, 0, 4, -8], [0, 0, 0, 1]])
ATLAS = np.random.default_rng(0).integers(0, 4, (7, 8, 5)).astype(np.int16)
GRID = Grid(ATLAS.shape, AFFINE)


def saved_as(image_class, convert=lambda data: data):
    return lambda path, data, affine: image_class(convert(data), affine).to_filename(path)


def afni(path, data, affine, view=0):
    """Write a HEAD and a gzipped BRIK, whose values have a scale factor."""
    lps = (np.diag([-1, -1, 1, 1]) @ affine)[:3]
    attributes = {
        "DATASET_RANK": [3, 1],
        "DATASET_DIMENSIONS": list(data.shape),
        "SCENE_DATA": [view, 11, 1],
        "BRICK_TYPES": [1],
        "BRICK_FLOAT_FACS": [0.25],
        "DELTA": np.linalg.norm(lps[:, :3], axis=0).tolist(),
        "IJK_TO_DICOM_REAL": lps.ravel().tolist(),
    }
    text = "\ntype = string-attribute\nname = BYTEORDER_STRING\ncount = 10\n'LSB_FIRST~\n"
    for name, values in attributes.items():
        kind = "integer" if isinstance(values[0], int) else "float"
        text += f"\ntype = {kind}-attribute\nname = {name}\ncount = {len(values)}\n"
        text += " ".join(map(str, values)) + "\n"
    stem = path.name.split(".")[0]
    path.with_name(f"{stem}.HEAD").write_text(text)
    voxels = (4 * data).astype("<i2").tobytes("F")
    path.with_name(f"{stem}.BRIK.gz").write_bytes(gzip.compress(voxels))


def minc_axes(data, affine):
    """Yield the name, length, start and step of each axis, in MINC's usual order."""
    yield "time", 1, 0.0, 1.0
    for axis in (2, 1, 0):
        yield f"{'xyz'[axis]}space", data.shape[axis], affine[axis, 3], affine[axis, axis]


def minc_bytes(data):
    """Return values as MINC stores them: stretched over a byte's range, and so inexact."""
    return np.round(data.T[None] * 254 / data.max()).astype(np.uint8)


def minc1(path, data, affine):
    with netcdf_file(path, "w") as file:
        for name, length, start, step in minc_axes(data, affine):
            file.createDimension(name, length)
            axis = file.createVariable(name, "d", ())
            axis.spacing, axis.start, axis.step = b"regular__", start, step
        image = file.createVariable("image", "b", tuple(file.dimensions))
        image.signtype, image.valid_range = b"unsigned", np.array([0.0, 254.0])
        image[:] = minc_bytes(data).view(np.int8)
        for name, value in (("image-min", 0), ("image-max", data.max())):
            file.createVariable(name, "d", ("time",))[:] = value


def minc2(path, data, affine):
    with h5py.File(path, "w") as file:
        for name, length, start, step in minc_axes(data, affine):
            axis = file.create_dataset(f"minc-2.0/dimensions/{name}", data=0)
            axis.attrs.update(spacing=np.bytes_("regular__"), start=start, step=step, length=length)
        image = file.create_dataset("minc-2.0/image/0/image", data=minc_bytes(data))
        image.attrs.update(dimorder=np.bytes_("time,zspace,yspace,xspace"), valid_range=[0, 254.0])
        for name, value in (("image-min", 0), ("image-max", data.max())):
            file.create_dataset(f"minc-2.0/image/0/{name}", data=float(value))


def grey(data):
    return np.rec.fromarrays([data] * 3, [(name, "u1") for name in "RGB"]).view(np.ndarray)


def in_metres(path, data, affine):
    image = nib.Nifti1Image(data, np.diag([0.001, 0.001, 0.001, 1]) @ affine)
    image.header.set_xyzt_units("meter")
    image.to_filename(path)


def by_content(path, data, affine):
    path.write_bytes(gzip.compress(nib.Nifti1Image(data, affine).to_bytes()))


def without_offset(path, data, affine):
    content = bytearray(nib.Nifti1Image(data, affine).to_bytes())
    content[108:112] = bytes(4)
    path.write_bytes(content)


WRITERS = {
    "a.mgh": saved_as(nib.MGHImage),
    "a.mgz": saved_as(nib.MGHImage),
    "A.MGZ": saved_as(nib.MGHImage),
    "a+orig.HEAD": afni,
    "a+orig.BRIK.gz": afni,
    "one.mnc": minc1,
    "two.mnc": minc2,
    "spm.img": saved_as(nib.Spm2AnalyzeImage),
    "pair.hdr.bz2": saved_as(nib.Nifti1Pair),
    "pair2.img": saved_as(nib.Nifti2Pair),
    "two.nii.bz2": saved_as(nib.Nifti2Image),
    "A.NII.GZ": saved_as(nib.Nifti1Image),
    "axes.nii": saved_as(nib.Nifti1Image, lambda data: data[..., None, None, None]),
    "complex.nii": saved_as(nib.Nifti1Image, lambda data: (1j * data).astype(np.complex64)),
    "rgb.nii": saved_as(nib.Nifti1Image, grey),
    "metres.nii": in_metres,
    "mricron.voi": by_content,
    "offset.nii": without_offset,
}


def study_of(**settings):
    return load_study(validate(settings))


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_same_voxels_in_the_same_places(tmp_path, name):
    path = tmp_path / name
    WRITERS[name](path, ATLAS, AFFINE)
    rois = {
        "label": {"mask": path, "labels": [2]},
        "peak": {"map": path, "voxels": int((ATLAS == 3).sum())},
    }
    given = study_of(rois=rois, preprocess={"mask": path, "reference": path}).resources
    np.testing.assert_array_equal(weights_on(given.rois["label"], GRID), ATLAS == 2)
    np.testing.assert_array_equal(weights_on(given.rois["peak"], GRID), ATLAS == 3)
    np.testing.assert_array_equal(weights_on(given.mask, GRID) > 0, ATLAS > 0)
    np.testing.assert_allclose(weights_on(given.reference, GRID), ATLAS, atol=0.01)


def test_a_replay_takes_freesurfers_files(volumes, tmp_path):
    first, affine = volumes[0].data, volumes[0].series.grid.affine
    roi = first > np.percentile(first, 99)
    nib.MGHImage(roi.astype(np.uint8), affine).to_filename(tmp_path / "roi.mgz")
    nib.MGHImage(first, affine).to_filename(tmp_path / "reference.mgz")
    given = ("--roi", f"a={tmp_path / 'roi.mgz'}", "--reference", tmp_path / "reference.mgz")
    bold = save_4d(tmp_path / "bold.nii", volumes[:1])
    in_process("replay", bold, *given, "--smooth", 0, "--out", tmp_path / "out")
    (values,) = of_type(recorded_messages(tmp_path / "out"), "roi")
    assert values["means"]["a"] == pytest.approx(first[roi].mean(), rel=1e-3)


def test_each_colour_is_a_label(tmp_path):
    colours = np.zeros(ATLAS.shape, [(name, "u1") for name in "RGBA"])
    colours["R"], colours["B"] = 255 * (ATLAS == 1), 255 * (ATLAS == 2)
    nib.Nifti1Image(colours, AFFINE).to_filename(tmp_path / "drawn.nii")
    rois = study_of(rois={"red": {"mask": tmp_path / "drawn.nii", "labels": [0xFF0000]}})
    np.testing.assert_array_equal(weights_on(rois.resources.rois["red"], GRID), ATLAS == 1)


def test_what_other_formats_say_of_their_space_is_heeded(tmp_path):
    afni(tmp_path / "a+tlrc.HEAD", ATLAS, AFFINE, view=2)
    content = bytearray(nib.MGHImage(ATLAS, AFFINE).to_bytes())
    content[28:30] = bytes(2)  # goodRASFlag
    (tmp_path / "lost.mgh").write_bytes(content)
    nib.AnalyzeImage(ATLAS, AFFINE).to_filename(tmp_path / "lost.img")
    for name, words in [
        ("a+tlrc.HEAD", "Talairach space"),
        ("lost.mgh", "no orientation"),
        ("lost.img", "no orientation"),
    ]:
        (warning,) = study_of(rois={"a": {"mask": tmp_path / name, "labels": [1]}}).image_warnings
        assert words in warning.text


def test_surfaces_and_broken_files_are_refused_without_their_names(tmp_path):
    folder = tmp_path / "Surname"
    folder.mkdir()
    vertices = np.ones(10242, np.float32)
    nib.GiftiImage(darrays=[nib.gifti.GiftiDataArray(vertices)]).to_filename(folder / "a.func.gii")
    nib.MGHImage(vertices[:, None, None], np.eye(4)).to_filename(folder / "lh.a.mgz")
    axes = (
        nib.cifti2.ScalarAxis(["a"]),
        nib.cifti2.BrainModelAxis.from_mask(vertices, "cortex_left"),
    )
    nib.Cifti2Image(vertices[None], axes).to_filename(folder / "a.dscalar.nii")
    (folder / "lh.a.label").write_text("#!ascii label\n1\n5 0 0 0 0\n")
    (folder / "cut.mgz").write_bytes(gzip.compress(nib.MGHImage(ATLAS, AFFINE).to_bytes())[:150])
    packed = bytearray(gzip.compress(nib.Nifti1Image(np.tile(ATLAS, 30), AFFINE).to_bytes(), 0))
    packed[-100] ^= 1
    (folder / "flipped-bit.nii.gz").write_bytes(packed)
    afni(folder / "alone+orig.HEAD", ATLAS, AFFINE)
    (folder / "alone+orig.BRIK.gz").unlink()
    for path in folder.iterdir():
        words = {"cut": "cut short", "fli": "damaged", "alo": "is missing"}.get(path.name[:3])
        with pytest.raises(UserError, match=words or "surface, not a volume") as refusal:
            study_of(preprocess={"mask": path})
        assert "Surname" not in str(refusal.value)


def headers_beyond_the_limits(folder):
    """Write files that claim gigabytes, or voxels twenty times too large, and return them."""
    mgh = np.frombuffer(nib.MGHImage(ATLAS, AFFINE).to_bytes()[:90], mghformat.header_dtype).copy()
    mgh["dims"] = (2000, 2000, 2000, 1)
    (folder / "huge.mgz").write_bytes(gzip.compress(mgh.tobytes()))
    header = nib.Nifti2Header()
    header.set_data_shape((2000, 2000, 2000))
    header["vox_offset"] = 544
    (folder / "huge.nii.bz2").write_bytes(bz2.compress(header.binaryblock + bytes(4)))
    minc1(folder / "huge.mnc", ATLAS, AFFINE)
    content = (folder / "huge.mnc").read_bytes()
    for name, size in zip("xyz", ATLAS.shape, strict=True):
        axis = f"{name}space\0\0".encode()
        content = content.replace(axis + struct.pack(">I", size), axis + struct.pack(">I", 2000), 1)
    (folder / "huge.mnc").write_bytes(content)
    afni(folder / "huge+orig.HEAD", ATLAS, AFFINE)
    head = folder / "huge+orig.HEAD"
    head.write_text(head.read_text().replace("7 8 5", "2000 2000 2000"))
    for name in ("coarse.mgz", "coarse.nii", "coarse+orig.HEAD", "coarse.mnc"):
        writer = {"mgz": WRITERS["a.mgz"], "nii": by_content, "EAD": afni, "mnc": minc2}[name[-3:]]
        writer(folder / name, ATLAS, AFFINE @ np.diag([20, 20, 20, 1]))
    return sorted(folder.iterdir())


def test_sizes_beyond_the_limits_are_refused_from_the_header(tmp_path):
    for path in headers_beyond_the_limits(tmp_path):
        for settings in (
            {"preprocess": {"mask": path}},
            {"preprocess": {"reference": path}},
            {"rois": {"a": {"mask": path}}},
            {"rois": {"a": {"map": path, "voxels": 3}}},
        ):
            with pytest.raises(UserError, match="beyond the limit"):
                study_of(**settings)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux enforces a cap on memory.")
def test_that_takes_under_2_gb(tmp_path):
    script = (
        "import resource, sys, pathlib, pytest\n"
        "resource.setrlimit(resource.RLIMIT_AS, (2**31, 2**31))\n"
        "from rtfmri.inputs.study.images import UserError, read_image\n"
        "for name in sys.argv[1:]:\n"
        "    with pytest.raises(UserError, match='beyond the limit'):\n"
        "        read_image(pathlib.Path(name), 'mask')\n"
    )
    subprocess.run([sys.executable, "-c", script, *headers_beyond_the_limits(tmp_path)], check=True)

"""``rtfmri align``, from files to files."""

import json

import nibabel as nib
import numpy as np
import pytest
import SimpleITK as sitk

from rtfmri.core.errors import UserError
from rtfmri.processing.preprocess.transforms import rigid_matrix
from simulator.sampling import sample
from simulator.structural import tissue_shares
from simulator.subject import VirtualSubject
from tests.support import (
    MARKUP,
    in_process,
    mosaics,
    only,
    save_4d,
    save_image,
    write_files,
)

POSE = (6, -9, 4, 0.1, -0.05, 0.08)
HAND_MM = np.array([38.0, -22, 56])


def atlas(path, centre_mm=HAND_MM):
    """A ball on FSL's grid, whose first axis runs to the left."""
    affine = np.array([[-2, 0, 0, 90], [0, 2, 0, -126], [0, 0, 2, -72], [0, 0, 0, 1]], float)
    points = nib.affines.apply_affine(affine, np.moveaxis(np.indices((91, 109, 91)), 0, -1))
    return save_image(path, np.linalg.norm(points - centre_mm, axis=-1) < 9, affine)


def middle_mm(path):
    image = nib.load(path)
    return nib.affines.apply_affine(image.affine, np.argwhere(image.get_fdata() > 0).mean(axis=0))


def with_itk(image, onto, transform_file):
    """Resample as ANTs would."""
    if transform_file.suffix == ".txt":
        move = sitk.ReadTransform(transform_file)
    else:
        move = sitk.DisplacementFieldTransform(
            sitk.ReadImage(transform_file, sitk.sitkVectorFloat64)
        )
    images = (sitk.ReadImage(path, sitk.sitkFloat32) for path in (image, onto))
    return sitk.Resample(*images, move)


@pytest.mark.slow
def test_anatomy_and_rois_come_onto_the_grid_with_transforms_that_itk_reads(
    tmp_path, t1_file, page, capsys
):
    subject = VirtualSubject(3, pose=POSE)
    volume, grid, out = subject.scan(lambda time_s: {}), subject.series.grid, tmp_path / "out"
    write_files(tmp_path / "Doe^Jane", mosaics([volume]))
    mask, low = atlas(tmp_path / "hand.nii.gz"), atlas(tmp_path / "low.nii", (20, -65, -55))
    rois = "--roi", f"{MARKUP.replace('=', '/')}={mask}", "--roi", f"low={low}"
    assert in_process("align", t1_file, "--to", tmp_path / "Doe^Jane", "--out", out, *rois) == 1
    assert "'low' lies outside the scanned slab" in capsys.readouterr().err

    true_mm = nib.affines.apply_affine(rigid_matrix(POSE), HAND_MM)
    roi, t1 = only(out, "*_roi.nii.gz"), only(out, "*_space-epi_T1w.nii.gz")
    assert np.linalg.norm(middle_mm(roi) - true_mm) < 1.5
    for path in (roi, t1, *out.glob("*_mask.nii.gz"), *out.glob("*_probseg.nii.gz")):
        assert nib.load(path).shape == grid.shape
        np.testing.assert_allclose(nib.load(path).affine, grid.affine, atol=1e-3)
    white = nib.load(only(out, "*label-WM_mask.nii.gz")).get_fdata() > 0
    true = sample(tissue_shares()[1], grid, rigid_matrix(POSE)) > 0.5
    assert 2 * (white & true).sum() / (white.sum() + true.sum()) > 0.85

    theirs = sitk.GetArrayFromImage(with_itk(t1_file, t1, only(out, "*from-T1w*"))).T
    assert np.corrcoef(theirs.ravel(), nib.load(t1).get_fdata().ravel())[0, 1] > 0.98
    for image, onto, name, expected_mm in ((mask, t1, "MNI", true_mm), (roi, mask, "epi", HAND_MM)):
        result = with_itk(image, onto, only(out, f"*_from-{name}*"))
        sitk.WriteImage(result > 0.5, tmp_path / "result.nii")
        assert np.linalg.norm(middle_mm(tmp_path / "result.nii") - expected_mm) < 1.5

    page.goto(only(out, "*_report.html").as_uri())
    assert "has passed its checks" in page.locator(".verdict").first.inner_text()
    assert page.locator("h3").inner_text().startswith(MARKUP.replace("=", "/"))
    assert (
        page.evaluate("[...document.images].map(image => image.naturalWidth > 300)") == [True] * 7
    )
    assert not any(b"Doe^Jane" in path.read_bytes() for path in out.glob("*.[hj]*"))


@pytest.mark.slow
def test_a_failure_leaves_only_its_page_unless_it_is_forced(tmp_path, cpu):
    radius = np.linalg.norm((np.indices((50, 50, 36)).T - [25, 25, 18]) / [17, 21, 16], axis=-1).T
    noisy = np.random.default_rng(0).normal(1000 * (radius < 1), 15)
    phantom = save_image(tmp_path / "phantom.nii", np.abs(noisy), np.diag([4, 4, 4, 1]))
    arguments = (
        "--to",
        phantom,
        "--out",
        tmp_path / "out",
        "--roi",
        f"a={atlas(tmp_path / 'a.nii')}",
    )
    with pytest.raises(UserError, match=r"has failed.*does not match.*alignment-001_report"):
        in_process("align", *arguments)
    assert sorted(path.suffix for path in (tmp_path / "out").iterdir()) == [".html", ".json"]
    assert "The alignment has failed." in only(tmp_path, "*.html").read_text()

    in_process("align", *arguments, "--force")
    assert only(tmp_path, "*_roi.nii.gz").name.startswith("alignment-002")
    assert json.loads(only(tmp_path, "*002_alignment.json").read_text())["failure"]
    assert "Less exact." in only(tmp_path, "*002_report.html").read_text()


def test_mistakes_are_named_before_any_work(tmp_path, volumes):
    run, out = save_4d(tmp_path / "run.nii", volumes[:3]), tmp_path / "out"
    far = atlas(tmp_path / "far.nii", (80, 80, 90))
    for arguments, words in [
        ((run, "--to", run), "T1 image cannot be used. It has 3 volumes"),
        (("--to", tmp_path / "none.nii"), "EPI cannot be used. There is no file"),
        (("--to", run, "--skip", 3), "leaves nothing"),
        (("--to", run, "--roi", far), "--roi needs NAME=FILE"),
        (("--to", run, "--roi", f"far={far}"), "'far' lies outside the template's brain"),
        (("--to", run, "--fit", "elastic"), "--fit: .*'rigid' or 'affine'"),
    ]:
        with pytest.raises(UserError, match=words):
            in_process("align", *arguments, "--out", out)
    assert not out.exists()

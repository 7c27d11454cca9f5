from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rtfmri.core.errors import UserError
from rtfmri.core.image import Grid, SpatialImage, as_image
from rtfmri.core.rois import Sphere, weights_on
from rtfmri.core.timeline import Event
from rtfmri.inputs.study.events import events_text
from rtfmri.inputs.study.file import validate
from rtfmri.inputs.study.study import load_study
from rtfmri.processing.preprocess.transforms import rigid_matrix
from tests.support import (
    HAND_EVENTS,
    codes,
    feedback,
    in_process,
    numbers,
    of_type,
    only,
    record_runs,
    recorded_messages,
    run_pipeline,
    save_4d,
    save_image,
    small_run,
    sphere,
)

GRID = Grid((12, 11, 10), rigid_matrix([-15, -14, -13, 0.3, 0.1, 0.2]) @ np.diag([3, 3, 3.5, 1]))
ODD = "=<b>a/b\\é"


def weights(grid=GRID, **roi):
    return weights_on(load_study(validate({"rois": {"a": roi}})).resources.rois["a"], grid)


@given(st.tuples(*[st.floats(-4, 4)] * 3), st.floats(3, 30))
def test_a_sphere_holds_the_voxels_whose_centres_are_in_it(centre_mm, radius_mm):
    points = nib.affines.apply_affine(GRID.affine, np.moveaxis(np.indices(GRID.shape), 0, -1))
    expected = np.linalg.norm(points - centre_mm, axis=-1) <= radius_mm + 1e-4
    np.testing.assert_array_equal(weights_on(Sphere(centre_mm, radius_mm), GRID), expected)


@given(st.permutations(range(3)), st.tuples(*[st.sampled_from((-1, 1))] * 3))
def test_flips_make_no_difference_even_where_voxels_meet_at_their_borders(order, signs):
    data = as_image(np.random.default_rng(0).random((9, 10, 11)) > 0.5)
    image = nib.Nifti1Image(data, np.diag([2.0, 2, 2, 1]))
    turned = image.as_reoriented(np.column_stack([order, signs]))
    grid = Grid((7, 7, 7), np.diag([3.0, 3, 3, 1]))
    masks = [SpatialImage(as_image(i.dataobj), Grid(i.shape, i.affine)) for i in (image, turned)]
    np.testing.assert_array_equal(*(weights_on(mask, grid) for mask in masks))


def test_regions_smaller_than_a_voxel_are_not_lost():
    speck = SpatialImage(as_image(np.ones((2, 2, 2))), Grid((2, 2, 2), np.eye(4)))
    assert weights_on(speck, GRID).any()
    assert weights_on(Sphere((0, 0, 0), 0.1), GRID).sum() == 1


def test_labels_weights_and_the_strongest_voxels_of_a_map(tmp_path):
    random = np.random.default_rng(0)
    atlas, scores = random.integers(0, 5, GRID.shape), as_image(random.normal(size=GRID.shape))
    labelled = save_image(tmp_path / "atlas.nii", atlas, GRID.affine)
    z_map = save_image(tmp_path / "z.nii", scores, GRID.affine)
    same = np.testing.assert_array_equal
    same(weights(mask=labelled), atlas > 0)
    same(weights(mask=labelled, labels=[2, 4]), np.isin(atlas, [2, 4]))
    same(weights(mask=labelled, weighted=True), atlas)
    same(weights(mask=z_map), np.maximum(scores, 0))
    same(weights(mask=z_map, weighted=False), scores > 0)
    within = np.where(atlas == 3, scores, 0)
    same(
        weights(mask=labelled, labels=[3], map=z_map, voxels=7), within >= np.sort(within, None)[-7]
    )
    with pytest.raises(UserError, match=r"empty at the label 7\. It has 1, 2, 3, 4"):
        weights(mask=labelled, labels=[2, 7])
    with pytest.raises(UserError, match="not whole numbers"):
        weights(mask=z_map, labels=[1])
    with pytest.raises(UserError, match="ROI 'a' is empty"):
        weights(mask=save_image(tmp_path / "empty.nii", atlas * np.nan, GRID.affine))


def test_a_mask_of_several_volumes_is_refused_and_one_with_no_orientation_doubted(tmp_path):
    with pytest.raises(UserError, match="It has 2 volumes"):
        weights(mask=save_image(tmp_path / "two.nii", np.ones((3, 3, 3, 2)), np.eye(4)))
    lost = save_image(tmp_path / "lost.nii", np.ones((3, 3, 3)), None)
    (warning,) = load_study(validate({"rois": {"a": {"mask": lost}}})).image_warnings
    assert "ROI 'a' has no orientation" in warning.text


def test_a_mean_is_weighted(cpu, volumes, tmp_path):
    volume = volumes[0]
    shares = np.maximum(volume.data - 800, 0) / 999
    mask = save_image(tmp_path / "w.nii", shares, volume.series.grid.affine)
    settings = {"rois": {"a": {"mask": mask}}, "preprocess": {"smooth_fwhm_mm": 0}}
    (means,) = of_type(run_pipeline(cpu, [volume], settings)[1], "roi")
    assert means["means"]["a"] == pytest.approx(np.average(volume.data, weights=shares), rel=2e-4)
    assert means["means"]["a"] > 1.02 * volume.data[shares > 0].mean()


def test_in_a_run_rois_that_do_not_fit_are_named_and_the_others_go_on(cpu, volumes, tmp_path):
    rois = {ODD: sphere(), "above": sphere((0, 0, 200)), "air": sphere((95, 75, 60), 8)}
    rois["edge"] = sphere((0, -20, -40), 20)
    reference = save_4d(tmp_path / "reference.nii", volumes[:1])
    settings = {"rois": rois, "preprocess": {"reference": reference}}
    (messages,) = record_runs(cpu, tmp_path / "live", [volumes[:6]], settings)
    above, air, edge = of_type(messages, "alert")
    assert "'above' lies outside the scanned slab" in above["text"]
    assert "'air' lies outside the head" in air["text"]
    assert (above["signals"], edge["code"]) == (["above"], "roi_partial")
    assert [len(feedback(messages, name)) for name in rois] == [6, 0, 0, 6]
    assert only(tmp_path, "*label-=%3Cb%3Ea%2Fb%5Cé_desc-used_roi.nii.gz")
    in_process("replay", tmp_path / "live", "--out", tmp_path / "again")
    assert numbers(recorded_messages(tmp_path / "again")) == numbers(messages)


def test_with_a_reference_or_stored_data_they_are_refused_before_the_run(volumes, tmp_path, capsys):
    bold, out = save_4d(tmp_path / "bold.nii", volumes[:2]), tmp_path / "out"
    far = save_image(tmp_path / "far.nii", np.ones((3, 3, 3)), rigid_matrix([0, 0, 200, 0, 0, 0]))
    options = ("--out", out, "--roi", f"far={far}")
    for command in (("replay", bold), ("serve", "--watch", tmp_path, "--reference", bold)):
        with pytest.raises(UserError, match="'far' lies outside the scanned slab"):
            in_process(*command, *options)
    assert in_process("doctor", "--reference", bold, *options) == 1
    assert "'far' lies outside" in capsys.readouterr().out
    assert not list(out.glob("run*"))


def test_a_localizers_roi_follows_the_head_into_later_runs(cpu, hands, tmp_path):
    (tmp_path / "localizer.tsv").write_text(events_text(HAND_EVENTS))
    blocks = (Event(16, 20, "left_hand"),)
    moved = small_run(5, blocks, 18, pose=(9, -7, 3, 0.03, 0, 0.05))
    settings = {
        "localizer": {"runs": [2], "events": tmp_path / "localizer.tsv"},
        "rois": {"motor": {"contrast": "left_hand - right_hand", "voxels": 12}},
    }
    upside_down = [replace(each, data=each.data[:, ::-1, ::-1].copy("F")) for each in hands[:4]]
    runs = [moved[:2], hands[:30], hands, moved, upside_down]
    early, aborted, localizer, later, other = record_runs(cpu, tmp_path, runs, settings, blocks)
    assert any("For another person or slab" in m["text"] for m in of_type(other, "alert"))
    assert [run[0]["role"] for run in (early, aborted, localizer)] == [None, *["localizer"] * 2]
    assert not of_type(early + aborted + localizer, "feedback")
    assert "localizer_repeats" in codes(aborted)
    (found,) = of_type(localizer, "localizer")
    assert np.linalg.norm(np.subtract(found["peak_mm"], (38, -22, 56))) < 8
    z = nib.load(only(tmp_path / "run-003", "*ROI motor_stat*")).get_fdata()
    for run in ("run-003", "run-004"):
        roi = nib.load(only(tmp_path / run, "*used_roi*")).get_fdata()
        np.testing.assert_array_equal(roi, z >= np.sort(z, None)[-12])
    assert np.mean(feedback(later, "motor")[12:]) > 1
    for run, messages in (("run-003", localizer), ("run-004", later)):
        in_process("replay", tmp_path / run, "--out", tmp_path / f"{run}-again")
        again = recorded_messages(tmp_path / f"{run}-again")
        assert numbers(again) == numbers(messages)
        assert codes(again) == codes(messages)

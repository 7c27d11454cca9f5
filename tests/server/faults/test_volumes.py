"""Bad volumes, head motion, and masks and models from another grid, through the commands."""

from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage

from rtfmri.core.errors import UserError
from rtfmri.core.image import Grid, as_image
from rtfmri.core.model import model_bytes
from tests.server.faults.simulated_time import simulated_server
from tests.support import (
    HAND_EVENTS,
    SHORT_EVENTS,
    accuracy,
    codes,
    exported,
    in_process,
    indices,
    numbers,
    of_type,
    only,
    recorded_messages,
    run_pipeline,
    save_4d,
    write_files,
)


def striped(data):
    data[::3, :, 9] += 2000
    return data


def hot(data):
    data[20, 20, 10] = 1e6
    return data


SPOILERS = {
    "blank": lambda data: data * 0,
    "nan": lambda data: np.where(np.arange(20) > 9, np.nan, data),
    "gain": lambda data: data * 3,
    "stripes": striped,
    "hot voxel": hot,
    "noise": lambda data: np.random.default_rng(0).uniform(0, 2000, data.shape),
}


def spoiled(volumes, spoilers):
    return [
        replace(v, data=as_image(spoilers[v.index](v.data.copy()))) if v.index in spoilers else v
        for v in volumes
    ]


def moved(volume, mm):
    """Move the head along the second axis."""
    voxels = mm / volume.series.grid.voxel_mm[1]
    return replace(
        volume, data=as_image(ndimage.shift(volume.data, (0, voxels, 0), mode="nearest"))
    )


def served(folder, volumes, settings=None, events=()):
    settings = settings or {}
    settings["scanner"] = {"volumes": len(volumes)} | settings.get("scanner", {})
    (folder / "export").mkdir()
    with simulated_server(folder, settings, events) as server:
        for files in exported(volumes, "nifti"):
            write_files(folder / "export", files)
        return server.until("run_end")


@pytest.fixture(scope="module")
def model(outcome, tmp_path_factory):
    path = tmp_path_factory.mktemp("model") / "model.npz"
    path.write_bytes(model_bytes(outcome.model))
    return path


def test_bad_volumes_are_flagged_and_leave_no_trace(tmp_path, backend, hands, outcome, model):
    spoilers = dict(zip(range(12, 60, 8), SPOILERS.values(), strict=True))
    settings = {"classifier": {"model": model}}
    messages = served(tmp_path, spoiled(hands[:60], spoilers), settings, HAND_EVENTS[:5])
    assert [m["index"] for m in of_type(messages, "volume") if not m["usable"]] == list(spoilers)
    assert [m["index"] for m in messages if m.get("code") == "volume_unusable"] == list(spoilers)

    sound = [volume for volume in hands[:60] if volume.index not in spoilers]
    settings = {"scanner": {"volumes": 60}}
    pipeline, expected = run_pipeline(
        backend, sound, settings, HAND_EVENTS[:5], model=outcome.model
    )
    ours, theirs = (
        [list(m["probabilities"].values()) for m in of_type(run, "classification")]
        for run in (messages, expected)
    )
    np.testing.assert_allclose(ours, theirs, atol=0.02)
    z_map = nib.load(only(tmp_path, "*left_hand_stat-z*")).get_fdata()
    assert (
        np.corrcoef(z_map.ravel(), pipeline.maps["left_hand", False].image().data.ravel())[0, 1]
        > 0.999
    )


@pytest.mark.parametrize("kind", SPOILERS)
def test_a_bad_first_volume_does_not_spoil_the_run(tmp_path, backend, volumes, kind):
    messages = served(tmp_path, spoiled(volumes, {0: SPOILERS[kind]}), events=SHORT_EVENTS)
    last = of_type(messages, "alert")[-1]
    assert last["code"] == ("volume_unusable" if kind == "blank" else "first_volume_bad")
    first = max(last["index"], 1)
    assert first <= 3
    assert all(message["usable"] for message in of_type(messages, "volume")[first:])
    z_map = nib.load(only(tmp_path, "*left_hand_stat-z*")).get_fdata()
    pipeline, _ = run_pipeline(backend, volumes[first:], None, SHORT_EVENTS)
    expected = pipeline.maps["left_hand", False].image().data
    assert np.corrcoef(z_map.ravel(), expected.ravel())[0, 1] > 0.9


def test_a_spike_in_the_second_volume_does_not_stay_in_the_analysis(tmp_path, backend, volumes):
    served(tmp_path, spoiled(volumes, {1: SPOILERS["gain"]}), events=SHORT_EVENTS)
    z_map = nib.load(only(tmp_path, "*left_hand_stat-z*")).get_fdata()
    pipeline, _ = run_pipeline(backend, volumes[2:], None, SHORT_EVENTS)
    expected = pipeline.maps["left_hand", False].image().data
    assert np.corrcoef(z_map.ravel(), expected.ravel())[0, 1] > 0.9


def test_a_bad_first_volume_does_not_cost_the_model(tmp_path, hands, model):
    run = spoiled(hands[:6], {0: SPOILERS["noise"]})
    messages = served(tmp_path, run, {"classifier": {"model": model}})
    assert [message["index"] for message in of_type(messages, "classification")] == [1, 2, 3, 4, 5]


def test_a_jump_of_10_mm_is_flagged_and_followed(tmp_path, hands, model):
    run = hands[:40] + [moved(volume, 10) for volume in hands[40:]]
    messages = served(tmp_path, run, {"classifier": {"model": model}})
    results = of_type(messages, "volume")
    assert [m["index"] for m in messages if m.get("code") == "head_motion"] == [40]
    assert all(message["usable"] for message in results)
    assert np.linalg.norm(results[-1]["motion"][:3]) == pytest.approx(10, abs=0.5)
    assert accuracy(messages, HAND_EVENTS, first=40) > 0.8


def test_motion_between_the_first_two_volumes_shows_at_once(tmp_path, volumes):
    messages = served(tmp_path, [volumes[0], moved(volumes[1], 2)])
    assert of_type(messages, "volume")[1]["fd"] == pytest.approx(2, abs=0.4)
    assert codes(messages) == ["head_motion"]


def test_skipped_volumes_keep_everything_aligned_live_and_in_replay(tmp_path, hands, model):
    settings = {"scanner": {"skip": 5}, "classifier": {"model": model}}
    live = served(tmp_path, hands[:70], settings, HAND_EVENTS[:5])
    for kind in ("volume", "classification", "activation"):
        assert [message["index"] for message in of_type(live, kind)] == list(range(5, 70))
    assert accuracy(live, HAND_EVENTS, first=10) > 0.85
    in_process("replay", tmp_path / "out", "--out", tmp_path / "again")
    assert numbers(recorded_messages(tmp_path / "again")) == numbers(live)


def test_a_model_meets_a_flipped_and_cropped_slab(tmp_path, hands, model):
    series, turn = hands[0].series, np.diag([-1.0, 1, 1, 1])
    turn[:3, 3] = 37, 0, 2
    grid = Grid((36, 40, 18), series.grid.affine @ turn)
    series = replace(series, grid=grid, slice_times_s=series.slice_times_s[2:])
    run = [replace(v, series=series, data=as_image(v.data[37:1:-1, :, 2:])) for v in hands[:70]]
    assert accuracy(served(tmp_path, run, {"classifier": {"model": model}}), HAND_EVENTS) > 0.85


def box_mask(path, volume, shift_mm=0):
    """Save a box of the volume's voxels on a finer grid whose first axis runs the other way."""
    finer = np.diag([-0.5, 0.5, 0.5, 1])
    finer[:3, 3] = 24.25, 14.75, 7.75
    affine = volume.series.grid.affine @ finer
    affine[2, 3] += shift_mm
    nib.Nifti1Image(np.ones((20, 12, 8), np.uint8), affine).to_filename(path)
    return path


def test_a_mask_is_resampled_through_its_affine(tmp_path, volumes):
    served(
        tmp_path, volumes[:2], {"preprocess": {"mask": box_mask(tmp_path / "m.nii", volumes[0])}}
    )
    expected = np.zeros((40, 40, 20))
    expected[15:25, 15:21, 8:12] = 1
    np.testing.assert_array_equal(nib.load(only(tmp_path, "*brain_mask*")).dataobj, expected)


def test_a_mask_that_barely_overlaps_is_refused_as_early_as_can_be(tmp_path, volumes, model):
    slice_mm = volumes[0].series.grid.voxel_mm[2]
    mask, study = box_mask(tmp_path / "m.nii", volumes[0], 11.8 * slice_mm), tmp_path / "s.toml"
    study.write_text("[preprocess]\nmask = 'm.nii'")
    options = ("--study", study, "--out", tmp_path / "o")
    with pytest.raises(UserError, match="barely overlaps the model's reference"):
        in_process("serve", "--watch", tmp_path / "w", "--model", model, *options)
    with pytest.raises(UserError, match="barely overlaps the scan"):
        in_process("replay", save_4d(tmp_path / "run.nii", volumes[:2]), *options)
    messages = served(tmp_path, volumes[:2], {"preprocess": {"mask": mask}})
    assert (indices(messages), codes(messages)) == ([0, 1], ["mask_mismatch"])

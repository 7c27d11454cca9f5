"""A real neurofeedback run (Koush et al. 2017), played by the simulator into a live server."""

from types import SimpleNamespace

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nilearn.glm.first_level import FirstLevelModel
from nilearn.image import resample_img, smooth_img
from scipy import ndimage, stats
from scipy.spatial.transform import Rotation

from tests.support import (
    feedback,
    indices,
    numbers,
    of_type,
    only,
    recorded_messages,
    rtfmri,
    server_process,
    until,
)

pytestmark = pytest.mark.slow

SKIP, VOLUMES, TR_S = 5, 155, 1.97
Z_MAP = "*_contrast-regulation_stat-z_statmap.nii.gz"


@pytest.fixture(scope="module")
def live(data, neurofeedback_dicom, tmp_path_factory):
    folder, inputs = tmp_path_factory.mktemp("live"), data / "runs/neurofeedback"
    export, out = folder / "export", folder / "out"
    export.mkdir()
    mask = nib.load(inputs / "lROI_1.nii.gz")
    mask.to_filename(folder / "given.nii")
    mask.as_reoriented(np.array([[2, -1], [0, -1], [1, 1]])).to_filename(folder / "flipped.nii")
    fine = resample_img(mask, np.eye(3), interpolation="nearest", force_resample=True)
    fine.to_filename(folder / "fine.nii")
    study = ["--events", inputs / "events.tsv", "--skip", SKIP]
    study += [f"--roi={name}={folder / name}.nii" for name in ("given", "flipped", "fine")]
    options = [*study, "--volumes", VOLUMES, "--runs", 1]
    with server_process("--watch", export, "--out", out, *options) as (process, client):
        rtfmri("simulate", neurofeedback_dicom, "--to", export, "--speed", 40)
        messages = until(client, "run_end")
        assert process.wait() == 0
    z, mask = (nib.load(only(out, pattern)) for pattern in (Z_MAP, "*_desc-brain_mask.nii.gz"))
    return SimpleNamespace(inputs=inputs, study=study, out=out, messages=messages, z=z, mask=mask)


def test_a_subscriber_gets_one_message_per_analysed_volume_in_order(live):
    assert indices(live.messages) == list(range(SKIP, VOLUMES))
    assert live.messages == recorded_messages(live.out)
    assert not of_type(live.messages, "alert")


def test_the_map_peaks_where_it_is_known_to(live):
    z = live.z.get_fdata()
    peak_mm = nib.affines.apply_affine(live.z.affine, np.unravel_index(z.argmax(), z.shape))
    assert np.linalg.norm(peak_mm - [-14, -68, -3]) < 8
    assert z.max() > 6


def spm_matrices(live):
    """The file holds corrections, the inverse of motion, with SPM's signs for pitch and yaw."""
    trace = np.loadtxt(live.inputs / "reference_motion_spm.txt")
    corrections = np.tile(np.eye(4), (VOLUMES, 1, 1))
    corrections[:, :3, :3] = Rotation.from_euler("XYZ", trace[:, 3:] * [-1, 1, -1]).as_matrix()
    corrections[:, :3, 3] = trace[:, :3]
    return np.linalg.inv(corrections[SKIP:]) @ corrections[SKIP]


@pytest.mark.filterwarnings("ignore:.*mask was given at masker creation")
def test_the_map_is_nilearns_on_data_realigned_by_spm(live):
    bold = nib.load(only(live.out, "*_bold.nii"))
    to_voxels = np.linalg.inv(bold.affine) @ spm_matrices(live) @ bold.affine
    realigned = [
        ndimage.affine_transform(bold.dataobj[..., index], matrix, mode="mirror")
        for index, matrix in enumerate(to_voxels, SKIP)
    ]
    events = pd.read_csv(live.inputs / "events.tsv", sep="\t")
    events["onset"] -= SKIP * TR_S
    model = FirstLevelModel(
        t_r=TR_S,
        slice_time_ref=0.5,
        hrf_model="spm",
        drift_model="polynomial",
        drift_order=3,
        smoothing_fwhm=6,
        mask_img=live.mask,
    ).fit(nib.Nifti1Image(np.stack(realigned, -1), bold.affine), events)
    inside = live.mask.get_fdata() > 0
    theirs = model.compute_contrast("regulation").get_fdata()[inside]
    correlation = np.corrcoef(live.z.get_fdata()[inside], theirs)[0, 1]
    print(f"Correlation with nilearn: {correlation:.3f}")
    assert correlation > 0.9


def test_the_motion_is_spms(live):
    results, theirs = of_type(live.messages, "volume"), spm_matrices(live)
    ours = np.array([message["matrix"] for message in results])
    brain = live.mask.affine @ np.insert(np.argwhere(live.mask.get_fdata())[::20], 3, 1, axis=1).T
    apart_mm = np.linalg.norm((ours - theirs) @ brain, axis=1).mean(axis=1)
    moved_mm = np.linalg.norm((np.eye(4) - theirs) @ brain, axis=1).mean(axis=1)
    print(
        f"From SPM: {apart_mm.mean():.3f} mm, at most {apart_mm.max():.3f}, of {moved_mm.max():.2f}"
    )
    assert apart_mm.max() < 0.1 < 0.4 < moved_mm.max()
    angles = Rotation.from_matrix(theirs[:, :3, :3]).as_euler("XYZ")
    motion = np.array([message["motion"] for message in results])
    for mine, spms in zip(motion.T, np.hstack([theirs[:, :3, 3], angles]).T, strict=True):
        assert np.corrcoef(mine, spms)[0, 1] > 0.85
    assert np.mean([message["fd"] for message in results]) == pytest.approx(0.07, abs=0.015)


def test_feedback_is_higher_during_regulation(live):
    assert feedback(live.messages, "given", "index") == list(range(SKIP, VOLUMES))
    values = np.array(feedback(live.messages, "given"))
    regulating = np.array(feedback(live.messages, "given", "condition")) == "regulation"
    assert regulating.tolist() == [n // 10 % 2 == 1 for n in range(VOLUMES - SKIP)]
    lagged = np.roll(regulating, 3)
    for task in (regulating, lagged):
        print(f"Regulation {values[task].mean():.2f} %, baseline {values[~task].mean():.2f} %")
        assert values[task].mean() > values[~task].mean()
    assert stats.ttest_ind(values[lagged], values[~lagged]).statistic > 3


def test_feedback_is_the_documented_formula_worked_out_offline(live):
    bold, mask = nib.load(only(live.out, "*_bold.nii")), nib.load(live.inputs / "lROI_1.nii.gz")
    np.testing.assert_allclose(mask.affine, bold.affine, atol=0.01)
    (box,) = ndimage.find_objects(ndimage.binary_dilation(mask.dataobj, iterations=5).astype(int))
    near, means = mask.slicer[box], []
    corner = nib.affines.from_matvec(np.eye(3), [side.start for side in box])
    for message in of_type(live.messages, "volume"):
        matrix = np.linalg.inv(bold.affine) @ message["matrix"] @ bold.affine @ corner
        volume = bold.dataobj[..., message["index"]]
        realigned = ndimage.affine_transform(volume, matrix, output_shape=near.shape, mode="mirror")
        smoothed = smooth_img(nib.Nifti1Image(realigned, near.affine), 6).get_fdata()
        means.append(smoothed[near.get_fdata() > 0].mean())
    # Blocks have ten volumes. Each baseline but the first loses three to the BOLD lag.
    baselines = [np.mean(means[: n + 1]) for n in range(10)]
    for start in range(0, 140, 20):
        baselines += 20 * [np.mean(means[start + 3 * (start > 0) : start + 10])]
    theirs = 100 * (np.array(means) / baselines - 1)

    ours = feedback(live.messages, "given")
    print(f"From the offline calculation: at most {np.abs(ours - theirs).max():.5f} %")
    np.testing.assert_allclose(ours, theirs, atol=0.002)
    levels = feedback(live.messages, "given", "level")
    np.testing.assert_allclose(levels, np.clip(theirs / 2, 0, 1), atol=0.001)


@pytest.mark.parametrize("name", ["flipped", "fine"])
def test_the_masks_grid_makes_no_difference(live, name):
    assert feedback(live.messages, name) == feedback(live.messages, "given")


def test_a_replay_of_the_recording_gives_the_same_numbers(live, tmp_path):
    rtfmri("replay", live.out / "run-001", "--out", tmp_path)
    assert numbers(recorded_messages(tmp_path)) == numbers(live.messages)
    assert only(tmp_path, Z_MAP).read_bytes() == only(live.out, Z_MAP).read_bytes()


def test_cutting_the_export_short_changes_no_earlier_message(live, neurofeedback_dicom, tmp_path):
    (tmp_path / "in").mkdir()
    for path in sorted(neurofeedback_dicom.iterdir())[:60]:
        (tmp_path / "in" / path.name).write_bytes(path.read_bytes())
    rtfmri("replay", tmp_path / "in", "--out", tmp_path / "out", *live.study)
    earlier = [message for message in numbers(live.messages) if message["index"] < 60]
    assert numbers(recorded_messages(tmp_path / "out")) == earlier

"""A server that aligns by itself."""

import json

import nibabel as nib
import numpy as np
import pytest

from rtfmri.core.errors import UserError
from rtfmri.inputs.study.events import events_text
from rtfmri.inputs.study.file import validate
from rtfmri.inputs.study.study import load_study, without_rois
from rtfmri.outputs.alignment.messages import awaited_alert
from rtfmri.outputs.recording.reading import Recording
from rtfmri.processing.preprocess.transforms import rigid_matrix
from tests.lab import Lab
from tests.support import (
    SHORT_EVENTS,
    codes,
    feedback,
    in_process,
    mosaics,
    numbers,
    of_type,
    only,
    recorded_messages,
    save_4d,
    save_image,
    server_thread,
    small_run,
    sphere,
    until,
    write_files,
)

POSE = (-14, 12, -6, 0.1, 0.05, -0.1)
HAND_MM = nib.affines.apply_affine(rigid_matrix(POSE), (38, -22, 56))
MNI_HAND = sphere(radius_mm=10) | {"space": "mni"}


@pytest.fixture(scope="module")
def runs():
    """The head lies far from MNI space, and moves between the runs."""
    later = np.add(POSE, [2, -1, 1, 0, 0.02, 0])
    return [small_run(n, SHORT_EVENTS, 40, pose=pose) for n, pose in enumerate((POSE, later))]


def distance_mm(roi_file):
    image = nib.load(roi_file)
    middle = np.argwhere(image.get_fdata() > 0).mean(axis=0)
    return np.linalg.norm(nib.affines.apply_affine(image.affine, middle) - HAND_MM)


@pytest.mark.slow
def test_the_first_run_goes_on_and_the_next_has_the_rois_even_after_a_crash(
    tmp_path, t1_file, runs
):
    (tmp_path / "events.tsv").write_text(events_text(SHORT_EVENTS))
    (tmp_path / "study.toml").write_text(f"""
        scanner.volumes = 40
        dashboard.enabled = false
        glm.events = 'events.tsv'
        anatomy.t1 = '{t1_file}'
        denoise.masks = ['white']
        rois.white.tissue = 'white_matter'
        rois.hand = {{ space = 'mni', centre_mm = [38, -22, 56], radius_mm = 10 }}
        rois.plain = {{ centre_mm = [0, 0, 20], radius_mm = 15 }}
    """)
    with Lab(tmp_path, "--study", tmp_path / "study.toml") as lab:
        lab.start()
        write_files(lab.export, mosaics(runs[0]))
        first = lab.until("run_end")
        assert len(feedback(first, "plain")) == 40
        assert feedback(first, "hand") == []
        assert "no signal 'hand'" in of_type(first, "alert")[0]["text"]
        (aligned,) = of_type(first, "alignment") or lab.until("alignment")[-1:]
        assert (aligned["method"], aligned["rois"]) == ("t1", ["white", "hand"])

        files = mosaics(runs[1], 2)
        write_files(lab.export, files[:20])
        lab.until("roi", index=19)
        lab.kill()
        lab.start()
        write_files(lab.export, files[20:])
        lab.until("run_end")
        lab.assert_each_message_came_once()
    second = recorded_messages(folder := lab.out / "run-002")
    assert not {"alignment_awaited", "roi_unusable"} & set(codes(second))
    assert len(list(lab.out.glob("alignment-*"))) == 1
    assert distance_mm(only(folder, "*label-hand_desc-used*")) < 2.5
    values = feedback(second, "hand")
    assert np.mean(values[25:28]) - np.mean(values[34:37]) > 0.5  # The left hand, then the right.

    assert len(Recording.open(folder).rois()) == 2  # The white matter is not drawn.
    for name, live in (("run-001", first), ("run-002", second)):
        in_process("replay", lab.out / name, "--out", tmp_path / name)
        assert numbers(recorded_messages(tmp_path / name)) == numbers(live)
    assert "<th>MNI</th>" in only(folder, "*_report.html").read_text()
    in_process("analyze", folder, "--contrast=left_hand", "--permutations=3", "--out", tmp_path)
    table = np.genfromtxt(only(tmp_path, "*_clusters.tsv"), names=True, ndmin=1)
    assert (
        np.linalg.norm(np.subtract(table[["mni_x", "mni_y", "mni_z"]][0].tolist(), (38, -22, 56)))
        < 7
    )


@pytest.mark.slow
def test_a_localizer_waits_to_search_a_region_of_mni_space(tmp_path, export, runs):
    study = {
        "scanner": {"volumes": 40},
        "localizer": {"runs": [1]},
        "rois": {"hand": MNI_HAND | {"radius_mm": 16, "contrast": "left_hand", "voxels": 8}},
    }
    with server_thread(tmp_path, study, SHORT_EVENTS) as client:
        write_files(export, mosaics(runs[0]))
        first = until(client, "run_end")
        write_files(export, mosaics(runs[1], 2))
        assert len(feedback(until(client, "run_end"), "hand")) == 40
    assert "alignment_without_t1" in codes(first)
    assert distance_mm(only(tmp_path / "out/run-001", "*desc-used_roi*")) < 4
    in_process("replay", tmp_path / "out/run-001", "--out", tmp_path / "again")
    (live,), (again,) = (
        of_type(m, "localizer") for m in (first, recorded_messages(tmp_path / "again"))
    )
    assert again["text"] == live["text"]


def test_a_failed_alignment_is_told_of_and_never_used(tmp_path, export, runs):
    thin = save_image(tmp_path / "flat.nii", np.ones((40, 40, 4)), np.diag([4, 4, 4, 1]))
    study = {
        "scanner": {"volumes": 6},
        "anatomy": {"t1": thin},
        "rois": {"hand": MNI_HAND, "plain": sphere((0, 0, 20))},
    }
    with server_thread(tmp_path, study) as client:
        write_files(export, mosaics(runs[0][:6]))
        failure = until(client, "alert", code="alignment_failed")[-1]
        assert (failure["level"], "16 mm thick" in failure["text"]) == ("error", True)
        write_files(export, mosaics(runs[1][:6], 2))
        second = until(client, "run_end", run="run-002")
    assert "alignment_awaited" in codes(second)
    assert {message["name"] for message in of_type(second, "feedback")} == {"plain"}

    reference = save_4d(tmp_path / "reference.nii", runs[0][:1])
    (tmp_path / "study.toml").write_text(
        "anatomy.t1 = 'flat.nii'\nrois.white.tissue = 'white_matter'\ndashboard.enabled = false"
    )
    with pytest.raises(UserError, match="The alignment has failed"):
        in_process("replay", reference, "--study", tmp_path / "study.toml", "--out", tmp_path)


@pytest.mark.slow
def test_a_replay_aligns_before_its_first_volume(tmp_path, runs):
    (tmp_path / "study.toml").write_text(
        "rois.hand = { space = 'mni', centre_mm = [38, -22, 56], radius_mm = 10 }"
    )
    run, out = save_4d(tmp_path / "run.nii", runs[0][:6]), tmp_path / "out"
    in_process("replay", run, "--study", tmp_path / "study.toml", "--out", out)
    assert len(feedback(recorded_messages(out), "hand")) == 6
    assert distance_mm(only(out, "*desc-used_roi*")) < 3
    assert json.loads(only(out, "*_alignment.json").read_text())["method"] == "template"


def test_a_run_without_an_roi_keeps_the_other_signals_and_gains_none():
    rois = {"a": MNI_HAND, "b": sphere(), "c": sphere(), "white": {"tissue": "white_matter"}}
    signals = {"both": {"kind": "difference", "rois": ["a", "b"]}}
    study = validate({"rois": rois, "signals": signals, "denoise": {"masks": ["white"]}})
    less = without_rois(study, ["a", "white"])
    assert (list(less.all_signals()), list(less.rois), less.denoise.masks) == (["c"], ["c"], [])
    alert = awaited_alert(study, load_study(study).run_config())
    assert "no signal 'both'. This run's feedback is not denoised" in alert.text


def test_a_mask_on_an_mni_grid_must_say_where_it_lies(tmp_path):
    mask = save_image(tmp_path / "mask.nii", np.ones((91, 109, 91)), np.diag([2, 2, 2, 1]))
    spaces = {"a": {}, "b": {"space": "mni"}, "c": {"space": "scan"}}
    study = load_study(validate({"rois": {name: {"mask": mask} | s for name, s in spaces.items()}}))
    assert [warning.text[:39] for warning in study.image_warnings] == [
        "The ROI 'a' is on a grid of MNI space, "
    ]


@pytest.mark.parametrize(
    ("roi", "words"),
    [
        ({"tissue": "bone"}, "'white_matter' or 'csf'"),
        (sphere() | {"tissue": "csf"}, "a tissue goes with no mask"),
        ({"space": "mni", "tissue": "csf"}, "space needs a mask"),
    ],
)
def test_an_impossible_roi_is_refused(roi, words):
    with pytest.raises(UserError, match=words):
        validate({"rois": {"a": roi}})

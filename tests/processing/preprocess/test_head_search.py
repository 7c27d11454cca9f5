"""A run is analysed on a given reference or model only if, and as soon as, it shows that head."""

import json
from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

from bci_apps.pendulum import Pendulum
from rtfmri.core.errors import UserError
from rtfmri.core.model import model_bytes
from rtfmri.core.timeline import Event
from rtfmri.processing.preprocess.mask import brain_mask
from rtfmri.processing.preprocess.transforms import rigid_matrix
from tests.bci_apps.drivers import Script
from tests.processing.preprocess.heads import (
    alerts,
    given_feedback,
    model_of,
    real_run,
    save_volume,
    usable,
    with_affine,
    wrecked,
)
from tests.support import (
    in_process,
    indices,
    mosaics,
    numbers,
    of_type,
    only,
    record_runs,
    recorded_messages,
    run_pipeline,
    save_4d,
    server_thread,
    sphere,
    until,
    write_files,
)

EVENTS = (Event(14, 6, "task"),)
ROI = {"rois": {"a": sphere((0, -30, 10), 15)}}
SLOW = pytest.mark.slow


def on(reference, **more):
    return {**ROI, "preprocess": {"reference": reference, **more}}


def classified(messages):
    return [message["index"] for message in of_type(messages, "classification")]


@pytest.fixture
def owner(data):
    return real_run(data, "objects later")


@pytest.fixture
def restless_owner(owner):
    return wrecked(owner, range(4), voxels=4)


@pytest.fixture
def stranger(data):
    """Their head registers to the owner's well enough to pass for motion correction."""
    return real_run(data, "stranger")


@pytest.fixture
def reference(data, tmp_path):
    return save_volume(tmp_path / "reference.nii", real_run(data, "objects")[0])


@pytest.fixture
def model(data):
    return model_of(real_run(data, "objects")[0])


@pytest.fixture
def events(tmp_path):
    (tmp_path / "events.tsv").write_text("onset\tduration\ttrial_type\n14\t6\ttask\n")
    return tmp_path / "events.tsv"


def test_a_stranger_gets_no_feedback_and_one_error(cpu, stranger, reference):
    _, messages = run_pipeline(cpu, stranger[:6], on(reference))
    assert (indices(messages), usable(messages)) == ([0, 1, 2, 3, 4, 5], [])
    assert given_feedback(messages) == []
    assert alerts(messages, "error") == [("preprocessing_failed", 2)]
    (error,) = [each for each in of_type(messages, "alert") if each["level"] == "error"]
    assert "another head" in error["text"]
    assert "preprocess.same_head = false" in error["text"]
    assert alerts(messages, "warning")[2:] == [("no_feedback", None)]


@SLOW
def test_the_server_refuses_a_stranger_and_waits_for_the_owner(
    tmp_path, export, stranger, restless_owner, reference
):
    settings = on(reference) | {"scanner": {"volumes": 7}}
    with server_thread(tmp_path, settings) as client:
        runs = []
        for number, volumes in enumerate([stranger, restless_owner], 1):
            series = replace(volumes[0].series, slice_times_s=(0.0,) * volumes[0].data.shape[2])
            write_files(export, mosaics([replace(v, series=series) for v in volumes[:7]], number))
            runs.append(until(client, "run_end"))
    assert (given_feedback(runs[0]), usable(runs[1])) == ([], [4, 5, 6])
    assert given_feedback(runs[1]) == [4, 5, 6]

    in_process("replay", tmp_path / "out" / "run-002", "--out", tmp_path / "again")
    assert numbers(recorded_messages(tmp_path / "again")) == numbers(runs[1])


@SLOW
@pytest.mark.parametrize("command", ["replay", "doctor", "analyze", "calibrate"])
def test_each_command_refuses_a_stranger(command, stranger, reference, events, tmp_path, capsys):
    (tmp_path / "in").mkdir()
    run = save_4d(tmp_path / "in" / "bold.nii", stranger[:12])
    source = tmp_path / "in" if command == "doctor" else run
    out = tmp_path / ("model.npz" if command == "calibrate" else "out")
    try:
        options = ["--reference", reference, "--events", events, "--out", out]
        assert in_process(command, source, *options) == 1
        said = "".join(capsys.readouterr())
    except UserError as error:
        said = str(error)
    assert said.count("preprocess.same_head = false") == 1


@SLOW
def test_a_run_too_short_to_prove_it_is_refused_too(stranger, reference, tmp_path, capsys):
    (tmp_path / "in").mkdir()
    save_4d(tmp_path / "in" / "bold.nii", stranger[:2])
    assert in_process("doctor", tmp_path / "in", "--reference", reference) == 1
    assert "preprocess.same_head = false" in capsys.readouterr().out


def test_a_template_serves_with_the_setting(cpu, stranger, reference):
    _, messages = run_pipeline(cpu, stranger[:2], on(reference, same_head=False))
    assert (given_feedback(messages), alerts(messages, "error")) == ([0, 1], [])


@SLOW
def test_what_is_made_on_a_template_serves_too(cpu, stranger, reference, events, tmp_path):
    """A localizer's ROIs and a model then have the template as their reference."""
    settings = {
        "preprocess": {"reference": reference, "same_head": False},
        "localizer": {"runs": [1], "events": events},
        "rois": {"a": {"contrast": "task", "voxels": 20}},
    }
    _, later = record_runs(cpu, tmp_path / "out", [stranger, stranger[:3]], settings, EVENTS)
    assert (usable(later), alerts(later, "error")) == ([0, 1, 2], [])

    pipeline, _ = run_pipeline(cpu, stranger[:1], on(reference, same_head=False))
    fitted = pipeline.space.reference
    series = replace(stranger[0].series, grid=fitted.grid)
    model = model_of(replace(stranger[0], series=series, data=fitted.data))
    _, messages = run_pipeline(cpu, stranger[:2], on(reference, same_head=False), model=model)
    assert classified(messages) == [0, 1]


@SLOW
@pytest.mark.parametrize("kind", ["mean", "masked", "smoothed", "slab", "coarse", "elsewhere"])
def test_other_images_of_the_owner_serve_as_the_reference(cpu, data, owner, kind, tmp_path):
    earlier = real_run(data, "objects")
    first, affine = earlier[0].data, earlier[0].series.grid.affine
    image, affine = {
        "mean": (np.mean([volume.data for volume in earlier], axis=0), affine),
        "masked": (first * brain_mask(first), affine),
        "smoothed": (ndimage.gaussian_filter(first, 1.2), affine),
        "slab": (first[:, :, :20], affine),
        "coarse": (ndimage.gaussian_filter(first, 0.6)[::2, ::2], affine * [2, 2, 1, 1]),
        "elsewhere": (first, rigid_matrix([10, -30, 25, 0.2, -0.1, 0.15]) @ affine),
    }[kind]
    path = save_volume(tmp_path / "reference.nii", with_affine(earlier, affine)[0], image)
    _, messages = run_pipeline(cpu, owner[:2], {"preprocess": {"reference": path}})
    assert usable(messages) == [0, 1]


@SLOW
@pytest.mark.parametrize(
    ("earlier", "later"),
    [
        # Before the steady state the fluid is bright, as it is in a single-band reference.
        ("more/multiecho-c/rest_echo-1_bold.nii.gz", "more/multiecho-c/rest_echo-1_bold.nii.gz"),
        ("more/pepolar-ge/dir-AP_epi.nii.gz", "more/pepolar-ge/dir-PA_epi.nii.gz"),
        (
            "scanner-formats/siemens_vb17_sag_int/expected.nii.gz",
            "scanner-formats/siemens_vb17_ax_asc/expected.nii.gz",
        ),
    ],
)
def test_other_scans_of_the_owner_serve_as_the_reference(cpu, data, earlier, later, tmp_path):
    path = save_volume(tmp_path / "reference.nii", real_run(data, earlier)[0])
    volume = real_run(data, later)[-1 if earlier == later else 0]
    _, messages = run_pipeline(cpu, [volume], {"preprocess": {"reference": path}})
    assert usable(messages) == [volume.index]


@SLOW
def test_smooth_images_of_two_heads_are_told_apart(cpu, data, tmp_path):
    """Their detail is as alike as that of one head can be, but their edges are not."""
    one = real_run(data, "scanner-formats/siemens_vb17_ax_asc/expected.nii.gz")[0]
    path = save_volume(tmp_path / "reference.nii", one, ndimage.gaussian_filter(one.data, 0.7))
    other = [
        replace(volume, data=ndimage.gaussian_filter(volume.data, 0.6).copy("F"))
        for volume in real_run(data, "more/multiecho-a/rest_echo-2_bold.nii.gz")
    ]
    assert usable(run_pipeline(cpu, other, {"preprocess": {"reference": path}})[1]) == []


@SLOW
def test_no_volume_of_a_strangers_whole_run_gets_in(cpu, data, tmp_path):
    path = save_volume(tmp_path / "reference.nii", real_run(data, "stranger")[0])
    volumes = real_run.__wrapped__(data, "objects", 209)
    _, messages = run_pipeline(cpu, volumes, {"preprocess": {"reference": path}})
    assert (len(indices(messages)), usable(messages)) == (209, [])
    assert len(of_type(messages, "alert")) == 3


def test_a_spoilt_reference_is_named_as_a_cause(cpu, owner, restless_owner, tmp_path):
    path = save_volume(tmp_path / "reference.nii", restless_owner[0])
    _, messages = run_pipeline(cpu, owner[4:7], on(path))
    (error,) = [each for each in of_type(messages, "alert") if each["level"] == "error"]
    assert "motion has spoilt the reference itself" in error["text"]
    assert "give a still volume" in error["text"]


def test_the_owner_is_found_on_lying_still(cpu, owner, restless_owner, reference):
    _, messages = run_pipeline(cpu, restless_owner[:8], on(reference))
    assert alerts(messages, "error", "info") == [("preprocessing_failed", 2), ("head_found", 4)]
    assert given_feedback(messages) == [4, 5, 6, 7]
    _, still = run_pipeline(cpu, owner[4:8], on(reference))
    for late, direct in zip(of_type(messages, "volume")[4:], of_type(still, "volume"), strict=True):
        np.testing.assert_allclose(late["matrix"], direct["matrix"], atol=0.02)


@SLOW
def test_the_classifier_starts_when_the_owner_is_found(cpu, restless_owner, model):
    pipeline, messages = run_pipeline(cpu, restless_owner, ROI, EVENTS, model=model)
    assert alerts(messages, "error", "info") == [("model_mismatch", 2), ("head_found", 4)]
    assert classified(messages) == given_feedback(messages) == list(range(4, 16))
    np.testing.assert_array_equal(pipeline.space.reference.data, model.reference.data)
    assert pipeline.maps


@SLOW
@pytest.mark.parametrize("with_reference", [False, True])
def test_a_model_of_another_head_leaves_only_the_maps(
    cpu, stranger, model, reference, with_reference
):
    settings = on(reference) if with_reference else ROI
    pipeline, messages = run_pipeline(cpu, stranger, settings, EVENTS, model=model)
    assert alerts(messages, "error", "info") == [("model_mismatch", 2)]
    assert classified(messages) == given_feedback(messages) == []
    assert pipeline.maps
    (error,) = [each for each in of_type(messages, "alert") if each["level"] == "error"]
    assert error["signals"] == ["a"]


@SLOW
def test_a_reference_beside_a_model_of_another_head(cpu, owner, stranger, reference):
    model = model_of(stranger[0])
    _, of_model = run_pipeline(cpu, stranger[:5], on(reference), model=model)
    assert alerts(of_model, "error") == [("preprocessing_failed", 2)]
    assert classified(of_model) == given_feedback(of_model) == []

    _, of_reference = run_pipeline(cpu, owner[:5], on(reference), model=model)
    assert alerts(of_reference, "error") == [("model_mismatch", 2)]
    assert (classified(of_reference), given_feedback(of_reference)) == ([], [2, 3, 4])


def test_a_reference_that_lies_apart_from_the_models_is_told_of(cpu, data, owner, model, tmp_path):
    earlier = real_run(data, "objects")
    affine = rigid_matrix([0, 8, 0, 0, 0, 0]) @ earlier[0].series.grid.affine
    path = save_volume(tmp_path / "reference.nii", with_affine(earlier, affine)[1])
    _, messages = run_pipeline(cpu, owner[:1], on(path), model=model)
    (alert,) = of_type(messages, "alert")
    assert (alert["code"], "8 mm apart" in alert["text"]) == ("references_differ", True)


@SLOW
def test_a_localizers_rois_wait_for_their_owner(cpu, data, restless_owner, events, tmp_path):
    settings = {
        "localizer": {"runs": [1], "events": events},
        "rois": {"a": {"contrast": "task", "voxels": 20}},
    }
    runs = [real_run(data, "objects"), restless_owner[:7]]
    _, later = record_runs(cpu, tmp_path / "out", runs, settings, EVENTS)
    assert given_feedback(later) == [4, 5, 6]


@SLOW
def test_the_commands_take_an_owner_who_moves_at_first(
    data, reference, model, events, tmp_path, capsys
):
    (tmp_path / "in").mkdir()
    run = save_4d(
        tmp_path / "in" / "bold.nii",
        wrecked(real_run(data, "objects later", 26), range(4), voxels=4),
    )
    (tmp_path / "model.npz").write_bytes(model_bytes(model))
    assert not in_process("replay", run, "--model", tmp_path / "model.npz", "--out", tmp_path / "a")
    in_process("doctor", tmp_path / "in", "--reference", reference)
    said = " ".join(capsys.readouterr().out.split())
    assert "FAIL Series" not in said
    assert "The volumes before volume 4 do not match the reference" in said
    (tmp_path / "study.toml").write_text("[inference]\npermutations = 100\nar_order = 1\n")
    options = ["--reference", reference, "--events", events, "--study", tmp_path / "study.toml"]
    assert not in_process("analyze", run, *options, "--out", tmp_path / "b")


@SLOW
def test_an_old_recording_replays_on_its_unchecked_reference(cpu, stranger, reference, tmp_path):
    (live,) = record_runs(cpu, tmp_path / "out", [stranger[:4]], on(reference, same_head=False))
    path = only(tmp_path / "out", "*_settings.json")
    stored = json.loads(path.read_text())
    for name in ("same_head", "recover_start", "fd_centre", "fd_radius_mm"):
        del stored["study"]["preprocess"][name]
    path.write_text(json.dumps(stored))
    in_process("replay", path.parent, "--out", tmp_path / "again")
    assert numbers(recorded_messages(tmp_path / "again")) == numbers(live)
    assert given_feedback(live) == [0, 1, 2, 3]


@SLOW
def test_the_first_release_gave_up_after_three_volumes(cpu, restless_owner, model):
    settings = {"preprocess": {"same_head": False, "recover_start": False}}
    _, messages = run_pipeline(cpu, restless_owner[:7], settings, model=model)
    assert alerts(messages, "error", "info") == [("model_mismatch", 2)]
    assert classified(messages) == []


@SLOW
def test_doctor_compares_the_reference_with_the_model(stranger, reference, model, tmp_path, capsys):
    for each, refusals in [(model, 0), (model_of(stranger[0]), 1)]:
        (tmp_path / "model.npz").write_bytes(model_bytes(each))
        in_process("doctor", "--reference", reference, "--model", tmp_path / "model.npz")
        assert capsys.readouterr().out.count("FAIL  Reference") == refusals


def test_an_app_goes_on_once_the_head_is_found():
    script = Script(Pendulum())
    script.begin()
    script.give("alert", level="error", code="model_mismatch", text="")
    assert script.runner.notice == "The server cannot classify this run"
    script.give("alert", level="info", code="head_found", text="")
    script.result(0, "left_hand")
    assert script.runner.notice is None

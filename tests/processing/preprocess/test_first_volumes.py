"""A run does not rest on a bad first volume, and says so if its contrasts take turns."""

from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest
from nilearn.image import resample_to_img

from rtfmri.core.image import as_image
from rtfmri.core.model import read_model
from rtfmri.core.timeline import Event
from rtfmri.inputs.study.file import merge
from rtfmri.inputs.study.images import read_image
from rtfmri.processing.preprocess.mask import brain_mask
from rtfmri.processing.preprocess.stage import PreprocessingStage, own_reference
from simulator.head_motion import NOD, move_head, shift
from tests.processing.preprocess.heads import (
    alerts,
    model_of,
    real_run,
    save_volume,
    usable,
    wrecked,
)
from tests.support import (
    codes,
    in_process,
    numbers,
    of_type,
    only,
    record_runs,
    recorded_messages,
    run_config,
    run_pipeline,
    save_4d,
    slow_case,
    sphere,
)

OLD_WAY = {"preprocess": {"recover_start": False}}
WRECKS = {
    "interleaved": {"voxels": 2},
    "sequential": {"slices": np.s_[17:], "voxels": 2},
    "spin history": {"voxels": 0, "brightness": 0.75},
}


def likeness(cpu, reference, good):
    """Return how well a good volume, once realigned to a reference, correlates with it."""
    config = run_config({"preprocess": {"same_head": False}}, reference=reference)
    stage = PreprocessingStage(config, cpu)
    matrix = stage.process(good).quality.transform.matrix
    moved = nib.Nifti1Image(good.data, np.linalg.solve(matrix, good.series.grid.affine))
    target = nib.Nifti1Image(reference.data, reference.grid.affine)
    inside = brain_mask(reference.data)
    inside[:, :, [0, 1, -2, -1]] = False
    theirs = resample_to_img(moved, target).get_fdata()
    return np.corrcoef(theirs[inside], reference.data[inside])[0, 1]


@pytest.mark.parametrize(
    ("kind", "count"),
    [
        ("interleaved", 1),
        slow_case("sequential", 1),
        slow_case("spin history", 1),
        slow_case("interleaved", 5),
        slow_case("spin history", 3),
    ],
)
def test_a_wrecked_first_volume_is_replaced(cpu, data, kind, count):
    good = real_run(data, "objects")[:12]
    volumes = wrecked(good, range(count), **WRECKS[kind])
    pipeline, messages = run_pipeline(cpu, volumes)
    assert "first_volume_bad" in codes(messages)
    assert usable(messages)[-4:] == [8, 9, 10, 11]
    assert likeness(cpu, pipeline.space.reference, good[-1]) > 0.98
    settled = own_reference(volumes, run_config(), cpu)
    np.testing.assert_array_equal(settled.data, pipeline.space.reference.data)


@pytest.mark.slow
def test_a_volume_in_which_a_person_really_moved_is_replaced(cpu, data):
    good, moving, _after = real_run(data, "scanner-formats/siemens_vd13_reversed/expected.nii.gz")
    noise = np.random.default_rng(0).normal(0, 5, (5, *good.data.shape))
    images = [moving.data, *(as_image(good.data + each) for each in noise)]
    volumes = [replace(good, index=index, data=image) for index, image in enumerate(images)]
    pipeline, _ = run_pipeline(cpu, volumes)
    assert likeness(cpu, pipeline.space.reference, good) > 0.98


@pytest.mark.slow
@pytest.mark.parametrize("case", ["still", "wrecked later", "darkened later", "moves and stays"])
def test_a_good_first_volume_is_kept(cpu, data, case):
    volumes = real_run(data, "objects")[:8]
    if case == "wrecked later":
        volumes = wrecked(volumes, [1, 2, 3], voxels=1)
    elif case == "darkened later":
        volumes = wrecked(volumes, [1, 2, 3], voxels=0, brightness=0.8)
    elif case == "moves and stays":
        volumes = list(move_head(volumes, shift(3.0, 10 * NOD)))
    pipeline, messages = run_pipeline(cpu, volumes)
    np.testing.assert_array_equal(pipeline.space.reference.data, volumes[0].data)
    assert numbers(messages) == numbers(run_pipeline(cpu, volumes, OLD_WAY)[1])


def test_the_first_release_kept_a_wrecked_first_volume(cpu, data):
    volumes = wrecked(real_run(data, "objects")[:5], [0], **WRECKS["interleaved"])
    pipeline, _ = run_pipeline(cpu, volumes, OLD_WAY)
    np.testing.assert_array_equal(pipeline.space.reference.data, volumes[0].data)


@pytest.mark.slow
@pytest.mark.parametrize("made_by", ["calibrate", "live calibration", "localizer"])
def test_what_is_made_after_a_wrecked_start_accepts_its_owner(cpu, data, made_by, tmp_path):
    events = tmp_path / "events.tsv"
    rows = "".join(f"{onset}\t10\ttask\n" for onset in (16, 38, 60, 82))
    events.write_text(f"onset\tduration\ttrial_type\n{rows}")
    first = wrecked(real_run(data, "objects", 52), [0], voxels=3)
    later = real_run(data, "objects later")[:4]
    if made_by == "calibrate":
        run, path = save_4d(tmp_path / "bold.nii", first), tmp_path / "model.npz"
        in_process("calibrate", run, "--events", events, "--out", path)
        reference = read_model(path).reference
        _, messages = run_pipeline(cpu, later, model=read_model(path))
    else:
        settings = {"calibration": {"runs": [1], "events": events}}
        if made_by == "localizer":
            settings = {"localizer": settings["calibration"]}
            settings["rois"] = {"a": {"contrast": "task", "voxels": 20}}
        task = (Event(20, 10, "task"),)
        _, messages = record_runs(cpu, tmp_path / "out", [first, later], settings, task)
        reference = read_image(only(tmp_path / "out" / "run-001", "*_boldref.nii.gz"), "reference")
    assert (usable(messages), alerts(messages, "error")) == ([0, 1, 2, 3], [])
    assert likeness(cpu, reference, later[0]) > 0.97


@pytest.mark.slow
def test_a_mildly_striped_first_volume_is_replaced(cpu, data):
    volumes = wrecked(real_run(data, "objects")[:6], [0], voxels=0, brightness=0.89)
    pipeline, messages = run_pipeline(cpu, volumes)
    assert alerts(messages, "warning") == [("first_volume_bad", 3)]
    assert likeness(cpu, pipeline.space.reference, real_run(data, "objects")[5]) > 0.98


@pytest.fixture
def run_on(cpu, data, tmp_path):
    """Analyse volumes on an earlier run's reference or model, with a baseline until 16 s."""
    earlier = real_run(data, "objects")[0]
    path = save_volume(tmp_path / "reference.nii", earlier)

    def run(given, volumes, settings=None):
        study = merge({"rois": {"a": sphere((0, -30, 10), 15)}}, settings or {})
        task = (Event(16, 10, "task"),)
        if given == "model":
            return run_pipeline(cpu, volumes, study, task, model=model_of(earlier))
        return run_pipeline(cpu, volumes, merge(study, {"preprocess": {"reference": path}}), task)

    return run


def last_values(messages):
    values = [each["value"] for each in of_type(messages, "feedback")[-4:]]
    for each in of_type(messages, "classification")[-4:]:
        values.extend(each["probabilities"].values())
    return values


@pytest.mark.slow
@pytest.mark.parametrize(("given", "count"), [("reference", 1), ("reference", 3), ("model", 1)])
def test_a_spoilt_start_leaves_no_trace_on_a_given_reference(run_on, data, given, count):
    good = real_run(data, "objects later")
    pipeline, messages = run_on(given, wrecked(good, range(count), voxels=1))
    assert ("first_volume_bad", count + 2) in alerts(messages, "warning")
    clean, expected = run_on(given, good[count + 2 :])
    assert any(last_values(expected))
    np.testing.assert_allclose(last_values(messages), last_values(expected), atol=0.01)
    ours, theirs = (each.maps["task", False].image().data.ravel() for each in (pipeline, clean))
    assert np.corrcoef(ours, theirs)[0, 1] > 0.98


@pytest.mark.slow
@pytest.mark.parametrize("case", ["still", "wrecked later", "moves and stays"])
def test_a_good_start_on_a_given_reference_is_kept(run_on, data, case):
    volumes = real_run(data, "objects later")[:8]
    if case == "wrecked later":
        volumes = wrecked(volumes, [1, 2, 3], voxels=1)
    elif case == "moves and stays":
        volumes = list(move_head(volumes, shift(3.0, 10 * NOD)))
    _, messages = run_on("reference", volumes)
    assert numbers(messages) == numbers(run_on("reference", volumes, OLD_WAY)[1])


@pytest.mark.slow
def test_censoring_drops_a_first_volume_that_the_second_is_far_from(run_on, data):
    good, censoring = real_run(data, "objects later"), {"denoise": {"censor_fd_mm": 0.5}}
    volumes = wrecked(good, [0], voxels=1)
    _, messages = run_on("reference", volumes, censoring)
    assert codes(messages).count("first_volume_bad") == 1
    assert ("first_volume_bad", 1) in alerts(messages, "warning")
    held = [each["held"] for each in of_type(messages, "roi")]
    assert held[1]
    _, expected = run_on("reference", good[held.index(False, 1) :], censoring)
    np.testing.assert_allclose(last_values(messages), last_values(expected), atol=0.01)
    _, old = run_on("reference", volumes, censoring | OLD_WAY)
    assert "first_volume_bad" not in codes(old)


def in_turns(volumes, factors):
    return [replace(v, data=v.data * np.float32(factors[v.index % len(factors)])) for v in volumes]


@pytest.mark.parametrize(
    "factors", [(0.55, 1), slow_case((1, 0.55)), slow_case((0.9, 1)), slow_case((1, 0.6, 0.35))]
)
def test_contrasts_that_take_turns_get_one_error(cpu, volumes, factors):
    _, messages = run_pipeline(cpu, in_turns(volumes, factors))
    noticed = 3 * len(factors) - 1
    assert alerts(messages, "error") == [("volumes_alternate", noticed)]
    assert codes(messages).count("first_volume_bad") <= 3
    assert [code for code, index in alerts(messages, "warning") if (index or 0) > noticed] == []
    brightest = [index for index in range(noticed, 40) if factors[index % len(factors)] == 1]
    assert [index for index in usable(messages) if index >= noticed] == brightest


@pytest.mark.slow
def test_the_commands_tell_of_alternating_contrasts(data, tmp_path, capsys):
    (tmp_path / "in").mkdir()
    run = save_4d(tmp_path / "in" / "bold.nii", in_turns(real_run(data, "objects")[:10], (0.55, 1)))
    assert in_process("replay", run, "--out", tmp_path / "out") == 1
    assert alerts(recorded_messages(tmp_path / "out"), "error") == [("volumes_alternate", 5)]
    capsys.readouterr()
    assert in_process("doctor", tmp_path / "in") == 1
    assert "keep alternating" in capsys.readouterr().out


def test_restarts_without_end_get_one_error(cpu, volumes):
    factors = [2.0 ** -(n * n % 7 + 7 * (n % 2)) for n in range(20)]
    _, messages = run_pipeline(cpu, in_turns(volumes[:20], factors))
    assert codes(messages).count("first_volume_bad") == 3
    assert [code for code, _ in alerts(messages, "error")] == ["run_unusable"]

"""Masks, maps and references that may not be what they are taken for."""

import gzip
import json
import shutil
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from nilearn import datasets
from nilearn import image as nilearn_image
from scipy import ndimage

from rtfmri.core.errors import UserError
from rtfmri.core.image import Grid, Series, SpatialImage
from rtfmri.core.rois import weights_on
from rtfmri.inputs.study.events import events_text
from rtfmri.inputs.study.file import validate
from rtfmri.inputs.study.study import load_study
from rtfmri.outputs.recording.writing import nifti_header, write_image
from rtfmri.processing.pipeline import Pipeline
from tests.server.faults.simulated_time import simulated_server
from tests.support import (
    HAND_EVENTS,
    SHORT_EVENTS,
    exported,
    free_port,
    in_process,
    numbers,
    of_type,
    only,
    record_runs,
    recorded_messages,
    run_config,
    save_4d,
    save_image,
    small_run,
    sphere,
    write_files,
)

CODES = ("roi_orientation", "roi_reference", "image_values")
FIRST_RELEASE = Path(__file__).parents[2] / "compatibility/0.1.0/sub-virtual_run-001"
SCAN = Grid((40, 40, 20), nib.affines.from_matvec(np.diag([-5, 5, 6]), [97, -115, -40]))


def alerts(messages):
    return [alert for alert in of_type(messages, "alert") if alert["code"] in CODES]


@pytest.fixture
def told(cpu):
    """Return a function that gives the texts of the alerts with which a run starts."""

    def texts(series=None, **settings):
        pipeline = Pipeline(run_config(settings), cpu, series or Series("run", SCAN))
        return [alert["text"] for alert in alerts([r.to_message() for r in pipeline.start()])]

    return texts


@pytest.fixture
def replayed(tmp_path):
    """Return a function that replays a run, and gives its messages."""

    def messages(source, *options, study=None):
        out = tmp_path / f"out-{len(list(tmp_path.glob('out-*')))}"
        if study is not None:
            (tmp_path / "study.toml").write_text(study)
            options = (*options, "--study", tmp_path / "study.toml")
        in_process("replay", source, *options, "--out", out)
        return recorded_messages(out)

    return messages


@pytest.fixture
def bold(volumes, tmp_path):
    return save_4d(tmp_path / "bold.nii", volumes[:3])


def distances_mm(grid, centre_mm=(-23, -5, 10)):
    points = nib.affines.apply_affine(grid.affine, np.moveaxis(np.indices(grid.shape), 0, -1))
    return np.linalg.norm(points - centre_mm, axis=-1)


def ball(path, grid, code=2):
    image = nib.Nifti1Image((distances_mm(grid) < 9).astype(np.uint8), grid.affine)
    image.set_sform(grid.affine, code)
    image.to_filename(path)
    return path


def box(shape, steps_mm, first_mm):
    return Grid(shape, nib.affines.from_matvec(np.eye(3) * steps_mm, first_mm))


def blob(grid):
    """Return a probability map."""
    return np.exp(-((distances_mm(grid) / 9) ** 2) / 2)


def atlas(grid, inside=True):
    i, j, k = np.indices(grid.shape)
    return (1 + i // 10 + 4 * (j // 10) + 16 * (k // 10)) * inside


def z_map(grid):
    noise = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=grid.shape), 1)
    return noise / noise.std() + 8 * blob(grid)


# Standard spaces

FMRIPREP = box((97, 115, 97), 2, (-96.5, -132.5, -78.5))
TEMPLATE_GRIDS = {
    "fMRIPrep, at a run's own resolution": box((65, 77, 49), (3, 3, 4), (-96.5, -132.5, -78.5)),
    "FSL, 3 mm": box((61, 73, 61), (-3, 3, 3), (90, -126, -72)),
    "FSL, 4 mm": box((45, 54, 45), (-4, 4, 4), (90, -126, -72)),
    "SPM12": box((53, 63, 52), (-3, 3, 3), (78, -111, -69)),
    "SPM8": box((53, 63, 46), (-3, 3, 3), (78, -112, -50)),
    "AFNI's MNI": box((64, 76, 64), (-3, -3, 3), (94.5, 94.5, -76.5)),
    "AFNI's Talairach": box((54, 64, 50), (-3, -3, 3), (79.5, 79.5, -63.5)),
    "nilearn": box((50, 59, 48), 4, (-98, -134, -72)),
}


@pytest.mark.parametrize("name", TEMPLATE_GRIDS)
def test_a_template_is_known_by_its_box_in_any_order_of_axes(told, tmp_path, name):
    path = ball(tmp_path / "a.nii", TEMPLATE_GRIDS[name])
    nib.load(path).as_reoriented([[2, -1], [0, 1], [1, -1]]).to_filename(tmp_path / "b.nii")
    space = "Talairach space" if "Talairach" in name else "MNI space"
    for mask in (path, tmp_path / "b.nii"):
        (text,) = told(rois={"a": {"mask": mask}})
        assert space in text
        assert "Set its space" in text


def test_also_when_nilearn_has_resampled_it(told, tmp_path):
    source = nib.load(ball(tmp_path / "a.nii", TEMPLATE_GRIDS["FSL, 3 mm"]))
    options = {"interpolation": "nearest", "force_resample": True, "copy_header": True}
    nilearn_image.resample_img(source, 3.5 * np.eye(3), **options).to_filename(tmp_path / "b.nii")
    assert len(told(rois={"a": {"mask": tmp_path / "b.nii"}})) == 1


@pytest.mark.parametrize(
    ("name", "code", "count"),
    [
        ("a.nii", 3, 1),
        ("a.nii", 4, 1),
        ("a.nii", 5, 1),
        ("sub-1_space-MNI152NLin2009cAsym_mask.nii.gz", 2, 1),
        ("tpl-MNI152NLin6Asym_mask.nii", 1, 1),
        ("sub-1_space-Talairach_mask.nii", 1, 1),
        ("sub-1_from-MNI152NLin6Asym_space-T1w_mask.nii", 2, 0),
    ],
)
def test_a_cropped_mask_is_known_by_its_code_or_name(told, tmp_path, name, code, count):
    path = ball(tmp_path / name, box((12, 12, 12), 2, (-34, -16, 0)), code)
    for roi in ({"mask": path}, {"map": path, "voxels": 999}):
        assert len(told(rois={"a": roi})) == count
        assert not told(rois={"a": roi | {"space": "scan"}})
        assert not told(rois={"a": roi | {"space": "mni"}})
    assert ["mask_space" in text for text in told(preprocess={"mask": path})] == [True] * count
    assert not told(preprocess={"mask": path, "mask_space": "scan"})


@pytest.mark.slow
def test_a_replay_warns_of_a_mask_on_fmripreps_grid_unless_the_run_is_there_too(
    replayed, bold, told, tmp_path
):
    mask = ball(tmp_path / "amygdala.nii.gz", FMRIPREP, 4)
    (alert,) = alerts(replayed(bold, "--roi", f"a={mask}"))
    assert alert["code"] == "roi_orientation"
    assert not alerts(replayed(tmp_path / "out-0"))
    image = nib.load(bold, mmap=False)
    image.set_sform(image.affine, "mni")
    image.to_filename(tmp_path / "normalised.nii")
    assert not alerts(replayed(tmp_path / "normalised.nii", "--roi", f"a={mask}"))
    named = shutil.copy(bold, tmp_path / "sub-1_space-MNI152NLin2009cAsym_bold.nii")
    assert not alerts(replayed(named, "--roi", f"a={mask}"))
    rois = {"a": {"mask": mask}}
    assert not told(Series("run", TEMPLATE_GRIDS["SPM12"]), rois=rois)
    assert not told(rois=rois, preprocess={"reference": tmp_path / "normalised.nii"})


# Values


@pytest.mark.parametrize("top", [100, 255])
def test_a_map_in_whole_percent_is_not_made_binary_in_silence(
    replayed, bold, volumes, tmp_path, top
):
    grid = volumes[0].series.grid
    percent = np.round(top * blob(grid))
    path = save_image(tmp_path / "percent.nii", percent, grid.affine)
    (alert,) = alerts(replayed(bold, "--roi", f"a={path}"))
    assert "probability map" in alert["text"]
    assert "Set weighted = true" in alert["text"]
    study = "[preprocess]\nsmooth_fwhm_mm = 0\n[rois.a]\nmask = 'percent.nii'\nweighted = true"
    messages = replayed(bold, study=study)
    assert not alerts(messages)
    truth = np.average(volumes[0].data, weights=percent)
    assert of_type(messages, "roi")[0]["means"]["a"] == pytest.approx(truth, rel=1e-3)


def test_nor_is_a_whole_atlas(replayed, bold, volumes, told, tmp_path):
    grid = volumes[0].series.grid
    path = save_image(tmp_path / "atlas.nii", 2000 + atlas(grid), grid.affine)
    (alert,) = alerts(replayed(bold, "--roi", f"a={path}"))
    assert "atlas, with 32 labels (2001, 2002" in alert["text"]
    assert "Set labels" in alert["text"]
    for setting in ({"labels": [2002]}, {"weighted": False}, {"weighted": True}):
        assert not told(rois={"a": {"mask": path} | setting})


@pytest.mark.parametrize("storage", ["bytes", "bytes of 200 labels", "floats", "offset"])
def test_labels_that_a_scale_factor_has_blurred(told, tmp_path, storage):
    labels = np.minimum(atlas(SCAN, distances_mm(SCAN) < 70), 28)
    labels[0, 0, 0] = 200 if "200" in storage else 28
    slope = labels.max() / 255
    image = nib.Nifti1Image(np.round(labels / slope).astype(np.uint8), SCAN.affine)
    image.header.set_slope_inter(slope, 0.004 * (storage == "offset"))
    image.to_filename(path := tmp_path / "atlas.nii")
    if storage == "floats":
        path = save_image(tmp_path / "floats.nii", nib.load(path).get_fdata(), SCAN.affine)
    rois = {"one": {"mask": path, "labels": [7]}, "all": {"mask": path}}
    given = load_study(validate({"rois": rois, "preprocess": {"mask": path}})).resources
    np.testing.assert_array_equal(weights_on(given.rois["one"], SCAN), labels == 7)
    np.testing.assert_array_equal(weights_on(given.rois["all"], SCAN), labels > 0)
    np.testing.assert_array_equal(given.mask.data > 0, labels > 0)
    (text,) = told(rois=rois)
    assert "'all' looks like an atlas" in text


def test_a_replay_takes_such_a_label(replayed, bold, volumes, tmp_path):
    grid = volumes[0].series.grid
    image = nib.Nifti1Image(np.round(atlas(grid) * 255 / 32).astype(np.uint8), grid.affine)
    image.header.set_slope_inter(32 / 255, 0)
    image.to_filename(tmp_path / "atlas.nii")
    assert not alerts(replayed(bold, study="[rois.a]\nmask = 'atlas.nii'\nlabels = [7]"))
    used = nib.load(only(tmp_path, "*used_roi.nii.gz")).get_fdata()
    np.testing.assert_array_equal(used, atlas(grid) == 7)


@pytest.fixture
def kinds(volumes, tmp_path):
    """Files of each kind of image, on the grid of `volumes`."""
    grid, epi = volumes[0].series.grid, volumes[0].data
    brain = epi > epi.mean()
    images = {
        "mask": 255 * brain,
        "atlas": atlas(grid, brain),
        "interpolated atlas": ndimage.shift(atlas(grid, brain), (0.4, 0, 0), float, order=1),
        "probabilities": blob(grid),
        "tissue": ndimage.gaussian_filter(1.0 * brain, 0.7),
        "z": z_map(grid),
        "cluster": np.where(z_map(grid) > 4, z_map(grid), 0),
        "epi": epi + 0.3,
        "whole epi": epi.round(),
        "scaled epi": epi / epi.max(),
    }
    return {
        name: save_image(tmp_path / f"{name}.nii", data, grid.affine)
        for name, data in images.items()
    }


def test_each_kind_of_image_in_each_place(told, kinds):
    def doubted(settings_of):
        texts = {name: told(**settings_of(path)) for name, path in kinds.items()}
        assert max(map(len, texts.values())) <= 1
        return {name for name in texts if texts[name]}

    scans = {"epi", "whole epi", "scaled epi"}
    assert doubted(lambda path: {"preprocess": {"mask": path}}) == set(kinds) - {"mask"}
    assert not doubted(lambda path: {"preprocess": {"mask": path, "mask_threshold": 0}})
    assert doubted(lambda path: {"preprocess": {"reference": path}}) == set(kinds) - scans
    weights = {"mask", "probabilities", "tissue", "cluster", "scaled epi"}
    assert doubted(lambda path: {"rois": {"a": {"mask": path}}}) == set(kinds) - weights
    assert not doubted(lambda path: {"rois": {"a": {"mask": path, "weighted": True}}})
    ranked = doubted(lambda path: {"rois": {"a": {"map": path, "voxels": 10}}})
    assert ranked >= {"mask", "atlas", "epi", "whole epi"}
    assert ranked.isdisjoint({"z", "cluster", "probabilities"})


def test_p_values_are_no_scores(told, tmp_path):
    image = nib.Nifti1Image(1 - blob(SCAN), SCAN.affine)
    image.header.set_intent("p value")
    image.to_filename(tmp_path / "p.nii")
    (text,) = told(rois={"a": {"map": tmp_path / "p.nii", "voxels": 10}})
    assert "p-values" in text


@pytest.mark.slow
def test_a_masks_threshold_is_applied_and_replayed(replayed, bold, kinds, tmp_path):
    (alert,) = alerts(first := replayed(bold, study="[preprocess]\nmask = 'z.nii'"))
    assert "statistical map" in alert["text"]
    assert "preprocess.mask_threshold" in alert["text"]
    second = replayed(bold, study="[preprocess]\nmask = 'z.nii'\nmask_threshold = 2.5")
    # The first release stored no threshold.
    stored = json.loads((path := only(tmp_path / "out-0", "*_settings.json")).read_text())
    del stored["study"]["preprocess"]["mask_threshold"], stored["study"]["preprocess"]["mask_space"]
    path.write_text(json.dumps(stored))
    z = nib.load(kinds["z"]).get_fdata()
    for out, messages, threshold in (("out-0", first, 0), ("out-1", second, 2.5)):
        used = nib.load(only(tmp_path / out, "*brain_mask.nii.gz")).get_fdata()
        np.testing.assert_array_equal(used, z > threshold)
        again = replayed(tmp_path / out)
        assert numbers(again) == numbers(messages)
        assert not alerts(again)
    with pytest.raises(UserError, match=r"preprocess\.mask_threshold is 50"):
        replayed(bold, study="[preprocess]\nmask = 'z.nii'\nmask_threshold = 50")


def test_a_run_is_no_mask(replayed, bold, told, tmp_path):
    with pytest.raises(UserError, match=r"It has 3 volumes.* preprocess\.mask"):
        replayed(bold, study="[preprocess]\nmask = 'bold.nii'")
    binary = save_image(tmp_path / "binary.nii", np.ones((*SCAN.shape, 2)), SCAN.affine)
    (text,) = told(preprocess={"mask": binary})
    assert "only the first" in text
    assert not told(preprocess={"reference": bold})


# Headers


@pytest.mark.parametrize(
    ("affine", "words"),
    [
        (None, "no orientation"),
        (np.eye(4), "no orientation"),
        (np.diag([0.05, 0.05, 0.05, 1]) @ SCAN.affine, "voxel size"),
    ],
)
def test_a_header_that_cannot_be_right(told, volumes, tmp_path, affine, words):
    mask = save_image(tmp_path / "mask.nii", volumes[0].data > 100, affine)
    epi = save_image(tmp_path / "epi.nii", volumes[0].data, affine)
    for settings in (
        {"preprocess": {"mask": mask}},
        {"preprocess": {"reference": epi}},
        {"rois": {"a": {"mask": mask}}},
        {"rois": {"a": {"map": mask, "voxels": 99999}}},
    ):
        (text,) = told(**settings)
        assert words in text
        assert not told(Series("run", Grid(SCAN.shape, nib.load(mask).affine)), **settings)


@pytest.fixture
def lost(volumes, tmp_path):
    """A mask with no orientation, which overlaps the head all the same."""
    image = nib.Nifti1Image((volumes[0].data > volumes[0].data.mean()).astype(np.uint8), None)
    image.header.set_zooms(volumes[0].series.grid.voxel_mm)
    image.to_filename(tmp_path / "lost.nii")
    return tmp_path / "lost.nii"


def test_runs_without_feedback_are_told_too(cpu, volumes, lost, tmp_path):
    settings = {
        "preprocess": {"mask": lost},
        "anatomy": {"t1": lost},
        "localizer": {"runs": [1]},
        "rois": {"a": {"mask": lost, "contrast": SHORT_EVENTS[0].condition, "voxels": 5}},
    }
    (messages,) = record_runs(cpu, tmp_path, [volumes[:2]], settings, SHORT_EVENTS)
    subjects = [alert["text"].partition(" has no orientation")[0] for alert in alerts(messages)]
    assert subjects == ["The T1 image", "The ROI 'a'", "The mask"]


def test_a_refusal_names_the_likely_cause(replayed, bold, tmp_path):
    image = nib.Nifti1Image(np.ones((3, 3, 3), np.uint8), box((3, 3, 3), 2, (0, 0, 150)).affine)
    image.to_filename(tmp_path / "space-MNI305_mask.nii")
    for study in ("[preprocess]\nmask", "[rois]\na"):
        with pytest.raises(UserError, match=r"(barely overlaps|outside).* in MNI space"):
            replayed(bold, study=f"{study} = 'space-MNI305_mask.nii'")


@pytest.mark.slow
def test_so_are_analyze_calibrate_and_align(hands, lost, kinds, tmp_path, capsys):
    run = save_4d(tmp_path / "hands.nii", hands)
    (tmp_path / "events.tsv").write_text(events_text(HAND_EVENTS))
    study = "[glm]\nevents = 'events.tsv'\n[preprocess]\nmask = 'lost.nii'\n"
    (tmp_path / "study.toml").write_text(study + "[inference]\npermutations = 100")
    for command, out in (("analyze", "out"), ("calibrate", "model.npz")):
        in_process(command, run, "--study", tmp_path / "study.toml", "--out", tmp_path / out)
        assert "".join(capsys.readouterr()).count("The mask has no orientation") == 1
    grid = TEMPLATE_GRIDS["FSL, 3 mm"]
    percent = save_image(tmp_path / "percent.nii", np.round(100 * blob(grid)), grid.affine)
    mask = nib.load(kinds["mask"])
    nib.MGHImage(mask.get_fdata(dtype=np.float32), mask.affine).to_filename(tmp_path / "mask.mgz")
    given = ("--to", tmp_path / "mask.mgz", "--roi", f"a={percent}", "--force")
    in_process("align", *given, "--out", tmp_path / "aligned")
    said = "".join(capsys.readouterr())
    assert said.count("looks like a probability map") == said.count("EPI looks like a mask") == 1
    for kind, ending in (("alignment", "roi"), ("analysis", "stat-z_statmap")):
        copy = shutil.copy(min(tmp_path.rglob(f"{kind}*{ending}.nii.gz")), tmp_path / "a.nii.gz")
        study = load_study(validate({"rois": {"a": {"mask": copy, "weighted": True}}}))
        (warning,) = study.image_warnings
        assert f"{kind}-001_boldref.nii.gz" in warning.text


# An earlier run's images


@pytest.fixture(scope="module")
def earlier(cpu, volumes, tmp_path_factory):
    """Return a function that finds the files of a recording, which has an ROI and a z-map."""
    out = tmp_path_factory.mktemp("earlier")
    settings = {"rois": {"a": sphere()}, "output": {"label": "Surname"}}
    record_runs(cpu, out, [volumes], settings, SHORT_EVENTS)
    return lambda ending: min(out.rglob(f"*{ending}"))


@pytest.fixture(scope="module")
def today(tmp_path_factory):
    """A run in the same slab, with the head 4 mm further forward."""
    path = tmp_path_factory.mktemp("today") / "bold.nii"
    return save_4d(path, small_run(1, (), 3, pose=(0, 4, 0, 0, 0, 0)))


@pytest.mark.slow
def test_an_earlier_runs_roi_needs_that_runs_reference(replayed, earlier, today, tmp_path):
    roi = ("--roi", f"a={shutil.copy(earlier('used_roi.nii.gz'), tmp_path / 'motor.nii.gz')}")
    for reference in ((), ("--reference", today)):
        (alert,) = alerts(replayed(today, *roi, *reference))
        assert alert["code"] == "roi_reference"
        assert "run-001_boldref.nii.gz as preprocess.reference" in alert["text"]
        assert "Surname" not in alert["text"]
    assert not alerts(replayed(today, *roi, "--reference", earlier("_boldref.nii.gz")))
    for recording in ("out-0", "out-1", "out-2"):
        assert not alerts(replayed(tmp_path / recording))
    assert not alerts(replayed(earlier("_bold.nii"), *roi, "--volumes", 2))


def test_the_server_says_each_once_in_a_run(earlier, kinds, lost, export, tmp_path):
    rois = {"a": {"mask": earlier("used_roi.nii.gz")}, "b": {"mask": kinds["atlas"]}}
    settings = {"rois": rois, "preprocess": {"mask": lost}, "scanner": {"volumes": 3}}
    with simulated_server(tmp_path, settings) as server:
        for files in exported(small_run(2, (), 3), "nifti"):
            write_files(export, files)
        messages = server.until("run_end")
    assert sorted(alert["code"] for alert in alerts(messages)) == sorted(CODES)


def test_so_do_its_mask_and_maps_and_any_volume_of_that_pose_will_do(
    told, earlier, today, volumes, tmp_path
):
    turned = nib.load(earlier("_boldref.nii.gz")).as_reoriented([[1, -1], [0, 1], [2, -1]])
    turned.to_filename(tmp_path / "turned.nii")
    second = save_4d(tmp_path / "second.nii", volumes[1:2])
    rois = {"a": {"map": earlier("statmap.nii.gz"), "voxels": 9}}
    for reference, count in ((today, 2), (tmp_path / "turned.nii", 0), (second, 0)):
        preprocess = {"reference": reference, "mask": earlier("brain_mask.nii.gz")}
        assert len(told(rois=rois, preprocess=preprocess)) == count
    (text,) = told(rois={"a": {"mask": earlier("used_roi.nii.gz"), "space": "mni"}})
    assert "was made on a scan" in text


@pytest.mark.slow
def test_a_models_reference_counts(replayed, tmp_path):
    recording = shutil.copytree(FIRST_RELEASE, tmp_path / "old")
    model = only(FIRST_RELEASE.parent, "model.npz")
    reference = load_study(validate({"classifier": {"model": model}})).resources.motion_reference
    write_image(only(recording, "*001_boldref.nii.gz"), reference)
    own = only(recording, "*left_desc-used_roi.nii.gz")
    given = (only(recording, "*_bold.nii.gz"), "--model", model, "--volumes", 3)
    assert not alerts(replayed(*given, "--roi", f"a={own}"))
    moved = nib.affines.from_matvec(np.eye(3), [0, 5, 0]) @ reference.grid.affine
    elsewhere = SpatialImage(reference.data, Grid(reference.grid.shape, moved))
    write_image(only(recording, "*001_boldref.nii.gz"), elsewhere)
    assert alerts(replayed(*given, "--roi", f"a={own}"))


@pytest.mark.slow
def test_files_of_the_first_release_are_known_by_their_names_or_headers(
    replayed, told, today, tmp_path
):
    roi = only(FIRST_RELEASE, "*left_desc-used_roi.nii.gz")
    reference = only(FIRST_RELEASE, "*001_boldref.nii.gz")
    (tmp_path / "renamed.nii").write_bytes(gzip.decompress(roi.read_bytes()))
    elsewhere = nib.load(reference).slicer[:, :, 3:]
    elsewhere.to_filename(tmp_path / "elsewhere.nii")
    for path, words in (
        (roi, "run-001_boldref.nii.gz"),
        (shutil.copy(roi, tmp_path), "run-001_boldref.nii.gz"),
        (tmp_path / "renamed.nii", "_boldref.nii.gz of its recording"),
    ):
        (alert,) = alerts(replayed(today, "--roi", f"a={path}"))
        assert words in alert["text"]
        rois = {"a": {"mask": path}}
        assert not told(rois=rois, preprocess={"reference": reference})
        assert told(rois=rois, preprocess={"reference": tmp_path / "elsewhere.nii"})
    # Today's files say so if they belong to no reference, and a lab's own never had such a header.
    mask = SpatialImage(np.ones(SCAN.shape, np.float32), SCAN)
    write_image(tmp_path / "truth.nii.gz", mask)
    header = nifti_header(SCAN)
    header["pixdim"][4] = 2
    nib.Nifti1Image(mask.data, SCAN.affine, header).to_filename(tmp_path / "drawn.nii")
    for name in ("truth.nii.gz", "drawn.nii"):
        assert not load_study(validate({"preprocess": {"mask": tmp_path / name}})).image_warnings


@pytest.mark.slow
@pytest.mark.parametrize("with_folder", [False, True])
def test_doctor_says_each_of_these_once(earlier, today, kinds, lost, tmp_path, capsys, with_folder):
    ball(tmp_path / "mni.nii", TEMPLATE_GRIDS["SPM12"])
    (tmp_path / "study.toml").write_text(
        "[preprocess]\nmask = 'lost.nii'\n[rois]\n"
        f"a = 'mni.nii'\nb = 'atlas.nii'\nc = '{earlier('used_roi.nii.gz')}'\n"
    )
    folder = []
    if with_folder:
        folder = [tmp_path / "site"]
        folder[0].mkdir()
        for name in ("one.nii", "other.nii"):
            shutil.copy(today, folder[0] / name)
    options = ("--study", tmp_path / "study.toml", "--out", tmp_path, "--port", free_port())
    in_process("doctor", *folder, *options)
    said = capsys.readouterr().out.splitlines()
    for words in ("mask has no orientation", "of MNI space", "like an atlas", "run-001_boldref"):
        assert [line[:4] for line in said if words in line] == ["WARN"]


@pytest.mark.slow
def test_real_images_raise_nothing_in_their_own_places(data, told):
    for run in [*data.glob("runs/*/*bold.nii.gz"), *data.glob("scanner-formats/*/expected.nii.gz")]:
        assert not told(preprocess={"reference": run})
        grid = Grid(nib.load(run).shape, nib.load(run).affine)
        mni = {"mask": datasets.load_sample_motor_activation_image(), "weighted": True}
        assert len(told(Series("run", grid), rois={"a": mni})) == 1
    for roi in data.glob("runs/neurofeedback/*ROI*"):
        settings = {"rois": {"a": {"mask": roi}}, "preprocess": {"mask": roi}}
        assert not load_study(validate(settings)).image_warnings

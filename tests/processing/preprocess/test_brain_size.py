"""What the defaults are not made for: a far origin, a small brain, few voxels."""

import numpy as np
import pytest

from rtfmri.core.image import Grid, Series, Volume, as_image
from rtfmri.core.results import RunRole
from rtfmri.processing.pipeline import Pipeline
from rtfmri.processing.preprocess.transforms import rigid_matrix
from simulator.head_motion import move_head, shift
from tests.processing.preprocess.heads import (
    model_of,
    real_run,
    save_volume,
    usable,
    with_affine,
)
from tests.support import (
    as_messages,
    codes,
    in_process,
    of_type,
    recorded_messages,
    run_config,
    run_pipeline,
    save_4d,
    slow_case,
)


def fds(messages):
    return [message["fd"] for message in of_type(messages, "volume")]


def texts(messages, code):
    return [each["text"] for each in of_type(messages, "alert") if each["code"] == code]


def scaled(volumes, factor):
    return with_affine(volumes, np.diag([factor] * 3 + [1]) @ volumes[0].series.grid.affine)


def in_corner(volumes):
    return with_affine(
        volumes, volumes[0].series.grid.affine * [[1, 1, 1, 0]] + np.diag([0, 0, 0, 1])
    )


@pytest.fixture(scope="module")
def turning(data):
    """A head that turns by 0.02 radians about the middle of the image, so by 1 mm at 50 mm."""
    return list(move_head(real_run(data, "objects")[:4], shift(3.0, [0, 0, 0, 0, 0, 1])))


def test_fd_does_not_grow_with_an_origin_in_the_corner(cpu, turning):
    _, messages = run_pipeline(cpu, in_corner(turning))
    assert codes(messages).count("origin_far") == 1
    assert sum(fds(messages)) == pytest.approx(sum(fds(run_pipeline(cpu, turning)[1])), rel=0.15)
    for message in of_type(messages, "volume"):
        np.testing.assert_allclose(rigid_matrix(message["motion"]), message["matrix"], atol=1e-5)

    at_brain = {"preprocess": {"fd_centre": "brain"}}
    for volumes in (turning, in_corner(turning)):
        _, chosen = run_pipeline(cpu, volumes, at_brain)
        np.testing.assert_allclose(fds(chosen), fds(messages), atol=1e-3)
        assert "origin_far" not in codes(chosen)


def test_fd_is_at_the_origin_if_that_is_near_or_chosen(cpu, turning):
    cases = [(turning, {}), (in_corner(turning), {"preprocess": {"fd_centre": "origin"}})]
    for volumes, settings in cases:
        _, messages = run_pipeline(cpu, volumes, settings)
        steps = np.abs(np.diff([each["motion"] for each in of_type(messages, "volume")], axis=0))
        np.testing.assert_allclose(fds(messages)[1:], steps @ [1, 1, 1, 50, 50, 50])
        assert "origin_far" not in codes(messages)


def test_a_small_head_is_told_what_to_set(cpu, turning):
    _, messages = run_pipeline(cpu, scaled(turning, 0.1))
    (smoothing,), (radius,) = texts(messages, "smoothing_wide"), texts(messages, "fd_radius")
    assert "preprocess.smooth_fwhm_mm is 6 mm. Set about 0.6 mm" in smoothing
    assert "preprocess.fd_radius_mm to about 5" in radius

    suited = {"preprocess": {"smooth_fwhm_mm": 0.6, "fd_radius_mm": 5}}
    _, messages = run_pipeline(cpu, scaled(turning, 0.1), suited)
    assert codes(messages) == []
    np.testing.assert_allclose(
        10 * np.array(fds(messages)), fds(run_pipeline(cpu, turning)[1]), atol=0.01
    )


def test_a_brain_far_larger_than_a_persons_gets_one_warning(cpu, turning):
    _, messages = run_pipeline(cpu, scaled(turning[:2], 4.5))
    assert [code for code in codes(messages) if code != "head_motion"] == ["brain_large"]
    assert "voxel size of 13.5 x 13.5 x" in texts(messages, "brain_large")[0]
    assert "brain_large" not in codes(run_pipeline(cpu, scaled(turning[:1], 2))[1])


def test_the_classifiers_smoothing_is_judged_too(cpu, turning):
    (volume,) = scaled(turning[:1], 0.1)
    config = run_config({"preprocess": {"smooth_fwhm_mm": 0.6}}, role=RunRole.CALIBRATION)
    messages = as_messages(Pipeline(config, cpu, volume.series).step(volume).parts)
    (text,) = texts(messages, "smoothing_wide")
    assert ": calibration.smooth_fwhm_mm is 4 mm" in text


def test_a_monkey_gets_a_radius_but_a_slab_of_an_adult_does_not(cpu, data, volumes):
    assert codes(run_pipeline(cpu, scaled(volumes[:1], 0.42))[1]) == ["fd_radius"]
    first = real_run(data, "objects")[0]
    for low in (0, 14, 26):
        grid = first.series.grid.part((0, 0, low), (64, 64, 6))
        slab = Volume(Series("slab", grid), 0, as_image(first.data[:, :, low : low + 6]))
        assert codes(run_pipeline(cpu, [slab])[1]) == []


@pytest.mark.slow
def test_small_heads_are_told_apart(cpu, data, tmp_path):
    path = save_volume(tmp_path / "reference.nii", scaled(real_run(data, "objects"), 0.1)[0])
    for name, expected in [("objects later", [0, 1, 2, 3]), ("stranger", [])]:
        volumes = scaled(real_run(data, name)[:4], 0.1)
        _, messages = run_pipeline(cpu, volumes, {"preprocess": {"reference": path}})
        assert usable(messages) == expected


@pytest.mark.slow
@pytest.mark.parametrize("command", ["replay", "doctor", "analyze"])
def test_each_command_tells_of_a_small_head_and_a_far_origin(data, command, tmp_path, capsys):
    (tmp_path / "in").mkdir()
    run = save_4d(
        tmp_path / "in" / "bold.nii", in_corner(scaled(real_run(data, "objects", 20), 0.1))
    )
    (tmp_path / "events.tsv").write_text("onset\tduration\ttrial_type\n10\t8\ttask\n")
    (tmp_path / "study.toml").write_text("[inference]\npermutations = 100\nar_order = 1\n")
    options = ["--events", tmp_path / "events.tsv", "--study", tmp_path / "study.toml"]
    source = run.parent if command == "doctor" else run
    in_process(command, source, *options, "--smooth", 4, "--out", tmp_path / "out")
    said = " ".join("".join(capsys.readouterr()).split())
    for words in ("smoothing is far too wide", "preprocess.fd_radius_mm", "preprocess.fd_centre"):
        assert said.count(words) == 1


@pytest.mark.parametrize(
    "shape",
    [
        (1, 1, 1),
        slow_case((4, 4, 4)),
        slow_case((5, 1, 1)),
        slow_case((1, 1, 30)),
        slow_case((5, 5, 5)),
        slow_case((1, 20, 20)),
        slow_case((30, 2, 2)),
    ],
)
def test_tiny_volumes_are_analysed_or_clearly_refused(shape, tmp_path):
    random = np.random.default_rng(0)
    series, image = (
        Series("tiny", Grid(shape, np.diag([3, 3, 3, 1])), 2.0),
        random.uniform(300, 900, shape),
    )
    volumes = [Volume(series, n, as_image(random.normal(image, 3))) for n in range(12)]
    (tmp_path / "events.tsv").write_text("onset\tduration\ttrial_type\n6\t8\ttask\n")
    options = ["--events", tmp_path / "events.tsv", "--out", tmp_path / "out"]
    in_process("replay", save_4d(tmp_path / "bold.nii", volumes), *options)
    messages = recorded_messages(tmp_path / "out")
    assert not {"analysis_failed", "report_failed"} & set(codes(messages))
    failures = texts(messages, "preprocessing_failed")
    assert ["no side of 5 or more" in text for text in failures] == [True] * (max(shape) < 5)


@pytest.mark.slow
def test_a_far_origin_holds_no_classification(cpu, turning):
    """At the corner, the turn of 1 mm would count as 5 mm."""
    volumes = in_corner(turning)
    settings = {"classifier": {"hold_fd_mm": 1.5}}
    _, messages = run_pipeline(cpu, volumes, settings, model=model_of(volumes[0]))
    assert [each["held"] for each in of_type(messages, "classification")] == [False] * 4


@pytest.mark.slow
def test_doctor_tells_of_a_small_reference(turning, tmp_path, capsys):
    path = save_volume(tmp_path / "reference.nii", scaled(turning, 0.1)[0])
    in_process("doctor", "--reference", path)
    assert capsys.readouterr().out.count("smoothing is far too wide") == 1

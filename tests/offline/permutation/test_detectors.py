"""Each detector against a slow and obvious version, on every back end, and against its claim."""

from functools import cache

import numpy as np
import pytest
from nilearn.glm import compute_contrast
from nilearn.glm.first_level import run_glm
from scipy import stats

from benchmarks.inference import claims, made_up
from benchmarks.inference.plain import Plain
from rtfmri.compute.courses import padded
from rtfmri.inputs.study.schema.general import InferenceSettings
from rtfmri.offline.permutation.detectors import DETECTORS
from rtfmri.offline.permutation.null_distribution import Scorer, order_of
from rtfmri.offline.permutation.setup import Scan, noise_of, set_up_problem
from tests.compute.backends import every_backend  # noqa: F401
from tests.offline.permutation import obvious
from tests.offline.permutation.cases import small_problem

CASES = [*((method,) for method in DETECTORS), ("cca", True), ("bilateral", False, True)]
each_case = pytest.mark.parametrize("case", CASES, ids=[*DETECTORS, "cca in 2D", "with a T1"])


@cache
def slowly(case):
    problem, values = small_problem(*case)
    values = values - problem.nuisance.T @ (problem.nuisance @ values)
    return values, obvious.BY_METHOD[problem.method](problem, values)


@each_case
def test_a_detector_agrees_with_its_obvious_version(backend, case):
    problem, (values, expected) = small_problem(*case)[0], slowly(case)
    detector = DETECTORS[problem.method](backend, problem)
    found = backend.download(detector.measure(backend.upload(padded(values.T)))[0])
    assert np.ptp(expected) > 0.5
    np.testing.assert_allclose(found, expected, rtol=5e-3, atol=5e-4)


def test_cca_allows_for_the_memory_of_the_filter_that_it_chose(cpu):
    problem, (values, _) = small_problem("cca")[0], slowly(("cca",))
    _, found = DETECTORS["cca"](cpu, problem).measure(padded(values.T))
    np.testing.assert_allclose(found, obvious.cca_memory(problem, values), rtol=5e-3)


@each_case
def test_a_permutation_is_scored_just_as_data_are(cpu, backend, case):
    problem, _ = small_problem(*case)
    surrogate = Plain(problem).surrogate(order_of(3, 7, 53)).astype(np.float32)
    expected = Scorer(cpu, problem).observed(surrogate)
    np.testing.assert_allclose(Scorer(backend, problem).permuted(3, 7), expected, atol=2e-3)


@pytest.mark.parametrize("volumes", [53, 80, 170])
def test_a_permutation_of_the_glm_is_that_of_plain_scipy(cpu, backend, volumes):
    random, voxels = np.random.default_rng(0), made_up.ellipsoid((9, 8, 6), 203)
    design = made_up.design_of(made_up.events_of("E3", random), volumes, "glm")
    scan = Scan(made_up.noise(voxels, volumes, random), design, voxels)
    plain = Plain(problem := made_up.posed(cpu, scan, "glm", 8)[0])
    expected = plain.glm(plain.surrogate(order_of(1, 2, volumes)))
    np.testing.assert_allclose(Scorer(backend, problem).permuted(1, 2), expected, atol=1e-3)


@pytest.mark.parametrize("weights", [[[1, -1, 0]], [[1, 0, 0], [0, 1, -1]]], ids=["t", "F"])
def test_without_a_noise_model_the_glm_is_nilearns(cpu, weights):
    random, voxels = np.random.default_rng(0), made_up.whole((6, 5, 4))
    design = np.column_stack([random.random((60, 3)), np.vander(np.arange(60), 3)])
    values = design[:, :3] @ random.standard_normal((3, 120)) + random.standard_normal((60, 120))
    scan = Scan(values.astype(np.float32), design, voxels)
    noise = noise_of(scan, InferenceSettings(ar_order=0), 0, cpu)
    z = Scorer(cpu, set_up_problem(scan, noise, np.array(weights, float), "glm", 0)).observed(
        noise.values
    )
    wide = np.pad(weights, [(0, 0), (0, 3)]).squeeze()
    expected = compute_contrast(*run_glm(values, design, "ols"), wide, "tF"[wide.ndim - 1])
    np.testing.assert_allclose(stats.norm.cdf(z), 1 - expected.p_value(), atol=1e-3)
    np.testing.assert_allclose(z[z > 0], expected.z_score()[z > 0], atol=5e-3)


def test_cca_gains_as_much_over_the_glm_in_every_direction(cpu):
    cca, glm = (
        np.array([claims.z_of_lines(cpu, method, angle, 100) for angle in (0, 22, 45, 70, 90)])
        for method in ("cca", "glm")
    )
    assert (cca / glm).min() > 1.08
    assert np.ptp(cca / glm) < 0.04


def test_bilateral_keeps_edges_sharper_than_a_gaussian(cpu):
    assert claims.spill(cpu, "bilateral", 100) < 0.7 * claims.spill(cpu, "glm", 100)


def test_anatomy_sharpens_the_edges_of_weak_activity(cpu):
    guided, alone = (claims.spill(cpu, "bilateral", 100, 0.25, t1) for t1 in (True, False))
    assert guided < 0.7 * alone


@pytest.mark.slow
def test_robust_separates_better_under_a_burst_and_hardly_worse_without(cpu):
    def found(method, burst):
        return np.mean(
            [claims.found_in_burst(cpu, method, seed, burst) for seed in range(100, 106)]
        )

    assert found("robust", 6) > found("glm", 6) + 0.05
    assert found("robust", 0) > found("glm", 0) - 0.05


@pytest.mark.slow
def test_nonlocal_cca_finds_more_of_a_network_of_equals(cpu):
    far, local = (
        np.mean([claims.network_share(cpu, method, seed) for seed in range(100, 103)])
        for method in ("nonlocal-cca", "cca")
    )
    assert far > local + 0.02

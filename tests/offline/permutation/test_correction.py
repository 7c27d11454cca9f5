"""Corrected p-values and thresholds, against their definitions and in runs without activity."""

import tracemalloc

import numpy as np
import pytest
from scipy import ndimage, stats

from benchmarks.inference import errors, made_up
from rtfmri.compute.cpu.backend import CpuBackend
from rtfmri.compute.cuda.opening import open_gpu
from rtfmri.core.image import unmask
from rtfmri.inputs.study.schema.general import InferenceSettings
from rtfmri.offline.permutation import thresholds
from rtfmri.offline.permutation.corrected import permutation_test
from rtfmri.offline.permutation.executors import GpuExecutor, ThreadExecutor, permute
from rtfmri.offline.permutation.null_distribution import ObservedScores, Scorer
from tests.compute.backends import plugged_in
from tests.offline.permutation.cases import small_problem


def null_of(executors, count=60, send=pytest.fail, method="glm"):
    problem, values = small_problem(method)
    targets = ObservedScores(1, Scorer(CpuBackend(), problem).observed(values), 1.7)
    return permute(problem, targets, count, executors, send, int)


def test_each_p_follows_its_definition(cpu):
    (problem, values), count = small_problem("glm"), 150
    settings = InferenceSettings(permutations=count, seed=4, cluster_p=0.02)
    threshold, scorer = stats.norm.isf(0.02), Scorer(cpu, problem)
    executors = [ThreadExecutor(CpuBackend)]
    found = permutation_test(
        problem, values, settings, cpu, lambda *job: permute(*job, executors, pytest.fail, int)
    )

    def sizes(z):
        """Return the extent and the mass of each voxel's cluster."""
        labels = ndimage.label(unmask(z > threshold, problem.mask_indices, problem.voxels.grid))[0]
        own = labels.ravel("F")[problem.mask_indices]
        members = (own[:, None] == own) & (own > 0)
        return members.sum(axis=1), members @ (z.astype(float) - threshold)

    z, nulls = scorer.observed(values), np.array([scorer.permuted(4, n) for n in range(count)])
    maxima = np.array([[each.max() for each in (null, *sizes(null))] for null in nulls]).T
    for kind, own, largest in zip(("voxel", "extent", "mass"), (z, *sizes(z)), maxima, strict=True):
        expected = (1 + (largest[:, None] >= own).sum(axis=0)) / (1 + count)
        np.testing.assert_allclose(found.p[kind], expected)
        assert np.array_equal(own > found.critical(kind, 0.05), expected <= 0.05)
    p = 0
    for voxel in np.argsort(-z):
        reached = nulls[:, z <= z[voxel]].max(axis=1) >= z[voxel]
        p = max(p, (1 + reached.sum()) / (1 + count))
        assert found.p["stepdown"][voxel] == pytest.approx(p)
    assert (found.p["stepdown"] < found.p["voxel"]).any()
    assert len(found.clusters) > 1


@pytest.mark.slow
@pytest.mark.parametrize(("method", "runs"), [("glm", 200), ("cca", 48)])
def test_the_familywise_error_is_the_nominal_one(method, runs):
    """`benchmarks.inference.errors` does this in earnest."""
    p = np.array(
        [
            errors.smallest_p(errors.null_scan(number, method, 500), method, 19, number)
            for number in range(5000, 5000 + runs)
        ]
    )
    low, high = stats.binom.interval(0.95, runs, 0.05)
    by_voxel, by_extent, by_mass = (p <= 0.05).sum(axis=0)
    assert low <= by_voxel <= high
    assert low <= by_mass <= high
    assert by_extent <= high  # Clusters this small often tie, and ties count against them.
    low, high = stats.binom.interval(0.95, runs, 0.5)
    assert low <= (p[:, 0] <= 0.5).sum() <= high


def test_the_number_of_threads_changes_nothing():
    one, three = (null_of([ThreadExecutor(CpuBackend, count)]) for count in (1, 3))
    assert np.array_equal(one.maxima, three.maxima)
    assert np.array_equal(one.reached, three.reached)


def test_no_map_is_kept_of_any_permutation():
    def peak(count):
        tracemalloc.start()
        try:
            null_of([ThreadExecutor(CpuBackend, 1)], count)
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    peak(1)
    one_map = 4 * len(small_problem("glm")[0].mask_indices)
    assert peak(1100) - peak(100) < 1000 * one_map / 4


@pytest.mark.parametrize("fault", [None, "at once", "part-way", "wrong numbers"])
def test_the_cpu_finishes_what_a_gpu_cannot(cpu, fault):
    alerts, expected = [], null_of([ThreadExecutor(CpuBackend)], 30)
    with plugged_in() as card:
        executors = [GpuExecutor(open_gpu(), cpu), ThreadExecutor(CpuBackend)]
        card.operations_left = {"at once": 0, "part-way": 1500}.get(fault, float("inf"))
        if fault == "wrong numbers":
            card.replaced["cupy.abs"] = np.negative
        found = null_of(executors, 30, alerts.append)
    assert [alert.code for alert in alerts] == ["gpu_failed"] * bool(fault)
    np.testing.assert_allclose(found.maxima, expected.maxima, atol=1e-3)
    assert np.array_equal(found.reached, expected.reached)
    assert np.array_equal(found.maxima, expected.maxima) == (fault in ("at once", "wrong numbers"))


def test_resels_of_a_box_and_of_a_slice():
    a, b, c = 3 * np.array([9, 6, 4]) / [6, 8, 10]
    found = thresholds.resel_counts(made_up.whole((10, 7, 5)), np.array([6, 8, 10]))
    np.testing.assert_allclose(found, [1, a + b + c, a * b + b * c + a * c, a * b * c])
    found = thresholds.resel_counts(made_up.whole((10, 7, 1)), np.array([6, 8, 0]))
    np.testing.assert_allclose(found, [1, a + b, a * b, 0])


def test_the_other_thresholds_are_nilearns():
    from nilearn.glm import fdr_threshold

    z = np.random.default_rng(0).normal(np.repeat([0, 3], [900, 100]))
    assert np.array_equal(z >= thresholds.false_discovery(z, 0.05), z >= fdr_threshold(z, 0.05))
    assert thresholds.false_discovery(np.array([0, 9.0]), 0.05) == thresholds.bonferroni(2, 0.05)
    assert thresholds.false_discovery(z[:900] - 1, 0.05) is None
    assert 1000 * stats.norm.sf(thresholds.bonferroni(1000, 0.05)) == pytest.approx(0.05)

"""The filter against batch solutions written with n x n matrices."""

from functools import cache

import numpy as np
import pytest
from scipy import optimize, signal, stats

from rtfmri.core.image import Grid
from rtfmri.processing.glm.kalman import RefinedKalman
from rtfmri.processing.glm.noise import NeighbourPooling, z_table

LENGTH, VOXELS = 240, 6
T_CONTRAST = np.array([[1.0, -1, 0, 0, 0]])
F_CONTRAST = np.eye(3, 5, dtype=float)[[0, 1]]


@pytest.mark.parametrize("fwhm_mm", [0, 5, 6, 7, 8])
def test_too_few_voxels_to_pool_keep_their_own_coefficients(backend, fwhm_mm):
    grid = Grid((8, 8, 8), np.diag([4.8, 4.8, 5.6, 1]))
    pooling, own = NeighbourPooling(backend, grid, np.array([99, 100]), fwhm_mm), [0.25, -0.5]
    pooled = pooling(backend.upload(np.float32(own)), 0.01)
    np.testing.assert_allclose(backend.download(pooled), own, atol=1e-6)


def problem(seed):
    random = np.random.default_rng(seed)
    steps = np.arange(LENGTH)
    tasks = [np.sin(steps / 2 + seed), signal.lfilter([1], [1, -0.5], random.normal(size=LENGTH))]
    design = np.column_stack([*tasks, np.vander(steps / 100, 3)])
    noise = signal.lfilter([1], [1, -0.3], random.normal(size=(LENGTH, VOXELS)), axis=0)
    return design, np.float32(900 + design @ random.normal(0, 0.4, (5, VOXELS)) + noise)


def weights(indices, a, gamma=None):
    """The matrix W for which the criterion is r'Wr / 2."""
    adjacent = np.abs(np.subtract.outer(indices, indices)) == 1
    gamma = gamma or len(indices) / (adjacent.sum() / 2)
    return (1 + a * a) * np.eye(len(indices)) - gamma * a * adjacent


def batch(design, values, indices, a):
    x, y, w = design[indices], values[indices].astype(float), weights(indices, a)
    covariance = np.linalg.inv(x.T @ w @ x)
    beta = covariance @ x.T @ w @ y
    return beta, covariance, (y - x @ beta) @ w @ (y - x @ beta)


def z_of(backend, fit, contrast):
    return backend.download(*fit.z_scores(contrast))


def f_statistic(contrast, beta, covariance, variance):
    effect = contrast @ beta
    return effect @ np.linalg.solve(contrast @ covariance @ contrast.T, effect) / variance / 2


@cache
def by_the_paper(last):
    """Return one voxel's AR(1) coefficient and its z of each contrast, for all back ends."""
    design, values = problem(0)
    indices, course = np.arange(last + 1), values[:, last % VOXELS]
    a = optimize.minimize_scalar(
        lambda a: batch(design, course, indices, a)[2],
        bounds=(-0.6, 0.6),
        options={"xatol": 1e-7},
    ).x
    beta, covariance, minimum = batch(design, course, indices, a)
    variance = minimum / len(indices)
    z = (T_CONTRAST @ beta / np.sqrt(variance * T_CONTRAST @ covariance @ T_CONTRAST.T)).item()
    chi_squared = 2 * f_statistic(F_CONTRAST, beta, covariance, variance)
    return a, z, stats.norm.isf(stats.chi2.sf(chi_squared, 2))


def test_the_papers_estimator_minimises_its_criterion_at_every_length(backend):
    design, values = problem(0)
    fit = RefinedKalman(backend, [VOXELS], 5, pooling=None)
    for last in range(LENGTH):
        fit.update(last, backend.upload(values[last]), design[last : last + 1])
        if last < 19:
            continue
        voxel = last % VOXELS
        a, z, z_of_f = by_the_paper(last)
        assert fit.autocorrelation()[voxel] == pytest.approx(a, abs=1e-4)
        assert z_of(backend, fit, T_CONTRAST)[voxel] == pytest.approx(z, abs=2e-3)
        assert z_of(backend, fit, F_CONTRAST)[voxel] == pytest.approx(z_of_f, abs=5e-3)


@pytest.mark.parametrize("window", [None, 30])
def test_the_default_is_the_batch_fit_for_its_coefficients_with_groups_and_gaps(backend, window):
    designs, values = zip(problem(1), problem(2), strict=True)
    fit = RefinedKalman(backend, [VOXELS] * 2, 5, pooling=lambda a, _: a / 2, window=window)
    arrived = np.delete(np.arange(LENGTH), [7, 50, 51, 52, 54, 200])
    for count, last in enumerate(arrived, 1):
        rows = np.array([design[last] for design in designs])
        fit.update(last, backend.upload(np.hstack(values)[last]), rows)
        if count < 12:
            continue
        indices = arrived[(arrived <= last) & (arrived > last - (window or LENGTH))]
        voxel, dof = last % (2 * VOXELS), len(indices) - 5
        group, own = divmod(voxel, VOXELS)
        a = fit.autocorrelation()[voxel]
        beta, covariance, _ = batch(designs[group], values[group][:, own], indices, a)
        residuals = (values[group][:, own] - designs[group] @ beta)[indices]
        minimum = residuals @ weights(indices, a, gamma=1) @ residuals
        t = T_CONTRAST @ beta / np.sqrt(minimum / dof * T_CONTRAST @ covariance @ T_CONTRAST.T)
        z = np.copysign(stats.norm.isf(stats.t.sf(abs(t.item()), dof)), t.item())
        assert z_of(backend, fit, T_CONTRAST)[voxel] == pytest.approx(z, abs=2e-3)
        p = stats.f.sf(f_statistic(F_CONTRAST, beta, covariance, minimum / dof), 2, dof)
        assert z_of(backend, fit, F_CONTRAST)[voxel] == pytest.approx(stats.norm.isf(p), abs=2e-3)


def test_a_contrast_has_a_value_only_while_the_design_determines_it(backend):
    design, values = problem(3)
    design[:20, 1] = design[40:, 1] = 0
    design = np.column_stack([design, design[:, 0]])
    second, twin, both_twins = np.eye(6)[[1]], np.eye(6)[[0]], np.array([[1.0, 0, 0, 0, 0, 1]])
    fit = RefinedKalman(backend, [VOXELS], 6, pooling=None, window=25)
    for index in range(80):
        fit.update(index, backend.upload(values[index]), design[index : index + 1])
        found = [z is not None for z in fit.z_scores(second, twin, both_twins)]
        assert found == [20 <= index < 64, False, index >= 6]


def test_constant_and_wandering_voxels_give_finite_scores(backend):
    design, values = problem(4)
    values[:, 0], values[:, 1] = 5, np.cumsum(np.cumsum(values[:, 1] - 900))
    fit = RefinedKalman(backend, [VOXELS], 5, pooling=lambda a, _: a)
    for index in range(LENGTH):
        fit.update(index, backend.upload(values[index]), design[index : index + 1])
        if index > 8:
            z = z_of(backend, fit, T_CONTRAST)
            assert z[0] == 0
            assert np.isfinite(z).all()


@pytest.mark.parametrize("pooling", [None, lambda a, _: a], ids=["paper", "default"])
def test_a_slow_wave_that_the_design_lacks_is_no_activation(backend, pooling):
    steps = np.arange(120)
    design = np.column_stack([np.sin(steps / 2), np.ones(120)])
    waves = np.sin(np.outer(steps, np.linspace(0.02, 0.2, 50)))
    values = np.float32(waves + np.random.default_rng(0).normal(0, 0.02, waves.shape))
    fit = RefinedKalman(backend, [50], 2, pooling=pooling)
    for index in steps:
        fit.update(index, backend.upload(values[index]), design[index : index + 1])
        if index >= 30:
            assert np.abs(z_of(backend, fit, np.eye(1, 2))).max() < 4


def test_pooling_removes_chance_differences_and_keeps_real_ones(backend):
    grid, random = Grid((30, 30, 30), np.eye(4)), np.random.default_rng(0)
    pooling = NeighbourPooling(backend, grid, np.arange(30**3), 0.0)
    chance, real = np.float32(random.normal(0, [[0.05], [0.2]], (2, 30**3)))
    assert backend.download(pooling(backend.upload(0.3 + chance), 0.05**2)).std() < 0.015
    kept = backend.download(pooling(backend.upload(0.3 + real + chance), 0.05**2))
    assert kept.std() == pytest.approx(0.2, rel=0.02)


@pytest.mark.parametrize("dof", [3, 20, 150, 5000])
def test_z_tables_equal_scipy(backend, dof):
    def t_to_z(t, dof):
        return look_up(t * abs(t) / dof, z_table(1, dof))

    def f_to_z(f, rows, dof):
        return look_up(rows * f / dof, z_table(rows, dof))

    def look_up(strengths, table):
        return backend.download(backend.z_scores(backend.upload(strengths), table))

    t = np.float32(np.linspace(0.02, 25, 400))
    expected = stats.norm.isf(stats.t.sf(t.astype(float), dof))
    np.testing.assert_allclose(t_to_z(-t, dof), -expected, atol=5e-4)
    expected = stats.norm.isf(stats.f.sf(t.astype(float) ** 1.5, 3, dof))
    np.testing.assert_allclose(f_to_z(t**1.5, 3, dof), expected, atol=2e-3)
    assert 37 < t_to_z(np.float32([1e4]), 5000)[0] < t_to_z(np.float32([1e5]), 5000)[0]

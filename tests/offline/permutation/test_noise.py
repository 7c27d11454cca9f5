"""The noise model, against known processes."""

import numpy as np
import pytest
from scipy import linalg, signal

from benchmarks.inference import made_up
from rtfmri.offline.permutation.autoregression import autocorrelations, fit_model, levinson, whiten
from rtfmri.offline.permutation.collecting import shift
from rtfmri.offline.permutation.noise import model_noise
from rtfmri.processing.glm.design import basis_of

DESIGN = made_up.design_of(made_up.events_of("B3", np.random.default_rng(0)), 120, "glm")


def process(coefficients, count):
    white = np.random.default_rng(0).standard_normal((220, count))
    return signal.lfilter([1], [1, *-np.array(coefficients)], white, axis=0)[100:]


def test_whitening_is_exact_from_the_first_volume():
    model, own = levinson(np.array([[1], [0.6], [0.45], [0.2]]), 20)
    np.testing.assert_allclose(model[3, 1:, 0], linalg.solve_toeplitz(own[:3, 0], [0.6, 0.45, 0.2]))
    whitener = whiten(np.eye(20), model)
    covariance = whitener @ linalg.toeplitz(own[:, 0]) @ whitener.T
    np.testing.assert_allclose(covariance, np.eye(20), atol=1e-12)


def test_the_model_allows_for_what_the_fit_takes_from_the_noise():
    basis, noise = basis_of(DESIGN), process([0.5, 0.2], 4000)
    observed = autocorrelations(noise - basis.T @ basis @ noise, 4).mean(axis=1, keepdims=True)
    truth = [0.5, 0.2, 0, 0]
    assert abs(levinson(observed)[0][4, 1:, 0].sum() - 0.7) > 0.1
    np.testing.assert_allclose(fit_model(observed, basis)[4, 1:, 0], truth, atol=0.02)


@pytest.mark.parametrize(
    ("coefficients", "before", "after"),
    [([0], False, False), ([0.5, 0.2], True, False), ([0, 0, 0, 0, 0, 0.6], True, True)],
    ids=["white", "short memory", "beyond the model"],
)
def test_the_ljung_box_check(cpu, coefficients, before, after):
    values = process(coefficients, 1000).astype(np.float32)
    noise = model_noise(values, DESIGN, made_up.whole((10, 10, 10)), 0, 4, cpu)
    for share, coloured in ((noise.coloured_before, before), (noise.coloured_after, after)):
        assert share > 0.8 if coloured else 0.02 < share < 0.08


def test_the_smoothness_is_the_kernels(cpu):
    voxels = made_up.whole((24, 24, 24), 2)
    values = process([0], 24**3).astype(np.float32)
    found_mm = model_noise(values, DESIGN, voxels, 6, 1, cpu).smoothness_mm
    np.testing.assert_allclose(found_mm, 6, rtol=0.06)


def test_slices_are_shifted_to_the_same_moment_across_a_gap():
    indices, steps = np.delete(np.arange(3, 90), 40), np.array([-0.45, 0, 0.3])
    values = np.sin(0.4 * (indices[:, None] - steps)).astype(np.float32)
    shift(values, indices, steps)
    errors = np.abs(values - np.sin(0.4 * indices)[:, None])
    assert errors[np.r_[5:33, 47:80]].max() < 0.01
    assert errors[33:47].max() < 1 - np.cos(0.4)  # What a straight line misses in the gap.

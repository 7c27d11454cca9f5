"""What every back end must do, checked against SciPy and plain NumPy."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from rtfmri.core.image import Grid, as_image
from rtfmri.processing.preprocess.quadrature import select_points
from rtfmri.processing.preprocess.smoothing import gaussian_taps
from rtfmri.processing.preprocess.transforms import generators, rigid_matrix

shapes = st.tuples(st.integers(1, 70), st.integers(1, 23), st.integers(1, 23))


def noise(shape, sigma=0.0, seed=0):
    image = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), sigma)
    return as_image(image / np.abs(image).max())


def resample(backend, image, matrix, shape):
    return backend.download(backend.resample(backend.upload(image), matrix, shape))


@given(shapes, st.tuples(*[st.floats(0, 3)] * 3))
def test_convolution_equals_scipy(backend, shape, sigma):
    image = noise(shape)
    result = backend.download(backend.convolve(backend.upload(image), gaussian_taps(sigma)))
    np.testing.assert_allclose(result, ndimage.gaussian_filter(image, sigma), atol=1e-5)


@given(shapes, shapes, st.tuples(*[st.floats(-30, 30)] * 3), st.tuples(*[st.floats(0.5, 2)] * 3))
def test_shifting_and_zooming_equal_scipy_splines_up_to_the_edges(backend, shape, new, shift, zoom):
    image, matrix = noise(shape), np.diag([*zoom, 1.0])
    matrix[:3, 3] = shift
    at = [np.clip(i * z + s, 0, n - 1) for i, z, s, n in zip(np.indices(new), zoom, shift, shape)]  # noqa: B905
    padded = np.pad(image, 12, mode="symmetric")
    expected = ndimage.map_coordinates(padded, np.array(at) + 12, order=3)
    np.testing.assert_allclose(resample(backend, image, matrix, new), expected, atol=2e-3)


@pytest.mark.parametrize("degrees", [0.01, 2, -8, 20])
def test_rotation_equals_scipy_splines(backend, degrees):
    image = noise((45, 41, 37), sigma=1.5)
    matrix = rigid_matrix([0.3, -1.2, 0.6, *np.radians([degrees, -degrees, degrees])])
    matrix[:3, 3] += (np.eye(3) - matrix[:3, :3]) @ [22, 20, 18]
    inside = np.s_[13:-13, 12:-12, 11:-11]
    expected = ndimage.affine_transform(image, matrix, order=3)[inside]
    result = resample(backend, image, matrix, image.shape)[inside]
    np.testing.assert_allclose(result, expected, atol=0.005)


@pytest.mark.parametrize("axis", [0, 1, 2])
def test_phase_sums_equal_the_formulas_of_the_thesis(backend, axis):
    grid = Grid((24, 22, 20), np.diag([3.0, 3, 4, 1]))
    reference = noise(grid.shape, 1.0)
    moved = as_image(reference + 0.3 * noise(grid.shape, 1.0, seed=1))
    moves = generators(grid, [0, 1, 2], affine=False)
    points = select_points(backend, reference, grid, axis, [0, 1, 2], moves)
    sums = backend.phase_sums(backend.upload(moved), [points], np.eye(4), grid.shape)

    indices = backend.download(points.indices)
    jacobian = backend.download(points.jacobian)
    first, second = (
        ndimage.convolve1d(image.astype(complex), points.taps[::-1], axis).ravel("F")[indices]
        for image in (reference, moved)
    )
    difference = np.angle(first * second.conj())
    certainty = np.sqrt(np.abs(first * second)) * np.cos(difference / 2) ** 2
    np.testing.assert_allclose(
        sums.hessian, certainty * jacobian @ jacobian.T, atol=1e-3, rtol=1e-4
    )
    expected = jacobian @ (certainty * 2 * np.tan(difference / 2))
    np.testing.assert_allclose(sums.gradient, expected, atol=1e-3)


def test_place_and_take_follow_the_order_of_a_nifti_file(backend):
    indices, values = backend.upload(np.array([1, 14])), backend.upload(np.float32([5, 7]))
    image = backend.place(values, indices, (2, 3, 4))
    assert np.argwhere(backend.download(image)).tolist() == [[0, 1, 2], [1, 0, 0]]
    assert backend.download(backend.take(image, indices)).tolist() == [5, 7]


def test_take_adds_up_shares(backend):
    image, random = noise((5, 4, 3)), np.random.default_rng(0)
    indices, shares = random.integers(60, size=(8, 19)), random.random((8, 19), np.float32)
    result = backend.download(backend.take(*map(backend.upload, (image, indices, shares))))
    np.testing.assert_allclose(result, (image.ravel("F")[indices] * shares).sum(axis=0), atol=1e-6)


@given(shapes, st.tuples(*[st.integers(1, 4)] * 3), st.sampled_from([1e-12, 1, 1e14]))
def test_shrinking_keeps_every_so_many_blurred_voxels(backend, shape, steps, unit):
    image = backend.upload(unit * (2 + noise(shape)))
    expected = ndimage.gaussian_filter(2 + noise(shape), 0.8)
    expected = expected[:: steps[0], :: steps[1], :: steps[2]]
    result = backend.download(backend.shrink(image, gaussian_taps([0.8] * 3), steps))
    np.testing.assert_allclose(result, expected / np.sqrt(np.mean(expected**2)), atol=1e-5)


@given(shapes)
def test_moments_are_taken_slice_by_slice(backend, shape):
    first, second = noise(shape), noise(shape, seed=1)
    result = backend.moments(backend.upload(first), backend.upload(second))
    expected = [((first - second) ** power).mean(axis=(0, 1)) for power in (1, 2)]
    np.testing.assert_allclose(result, expected, atol=1e-5)


def test_sums_and_peaks_of_voxel_lists(backend):
    values, others = np.float32([1, 7, -9, 7, 3]), np.float32([2, 0, 1, 0, 1])
    first, second, both = map(backend.upload, (values, others, np.array([values, others])))
    assert backend.peak(first, 3.0) == (1, 7, 2)
    assert backend.download(backend.combine(2, first, -3, second)).tolist() == [-4, 14, -21, 14, 3]
    assert backend.weigh(both, second).tolist() == [-4, 6]
    np.testing.assert_allclose(backend.moments(first), [[1.8], [37.8]])


def test_changes_equal_a_ridge_regression_on_all_volumes_so_far(backend):
    random = np.random.default_rng(0)
    values, offsets = np.float32(random.normal(900, 9, (30, 37))), random.normal(size=(30, 6))
    values[:, 0] /= 100
    scale = np.float32([100] * 36 + [0])
    state = backend.voxel_changes(scale, 50.0)
    means = values.cumsum(axis=0, dtype=float) / np.arange(1, 31)[:, None]
    changes = scale * (values - means) / np.maximum(means, 50)
    for count in range(1, 31):
        gram, offset = offsets[:count].T @ offsets[:count] + np.eye(6), offsets[count - 1]
        newest = backend.upload(values[count - 1])
        result = state.step(newest, 1 / count, offset, np.linalg.solve(gram, offset))
        fitted = offset @ np.linalg.solve(gram, offsets[:count].T @ changes[:count])
        np.testing.assert_allclose(backend.download(result), changes[count - 1] - fitted, atol=1e-4)


def test_a_result_stays_as_it_is_while_it_is_kept(backend):
    taps, images = gaussian_taps([1, 1, 1]), [noise((9, 8, 7), seed=seed) for seed in range(5)]
    kept = [backend.convolve(backend.upload(image), taps) for image in images]
    for image, result in zip(images, kept, strict=True):
        expected = ndimage.gaussian_filter(image, 1)
        np.testing.assert_allclose(backend.download(result), expected, atol=1e-5)

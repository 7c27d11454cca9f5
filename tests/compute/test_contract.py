"""What every back end must do, checked against SciPy and plain NumPy."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from rtfmri.compute import select_backend
from rtfmri.errors import UserError
from rtfmri.preprocess.quadrature import select_points
from rtfmri.preprocess.smoothing import gaussian_taps
from rtfmri.preprocess.transforms import generators, rigid_matrix
from rtfmri.volume import Grid, as_image

shapes = st.tuples(*[st.integers(1, 23)] * 3)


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
    sums = backend.phase_sums(backend.upload(moved), points, np.eye(4), grid.shape)

    flat, jacobian = backend.download(points.flat), backend.download(points.jacobian)
    first, second = (
        ndimage.convolve1d(image.astype(complex), points.taps[::-1], axis).ravel("F")[flat]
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
    flat, values = backend.upload(np.array([1, 14])), backend.upload(np.float32([5, 7]))
    image = backend.place(values, flat, (2, 3, 4))
    assert np.argwhere(backend.download(image)).tolist() == [[0, 1, 2], [1, 0, 0]]
    assert backend.download(backend.take(image, flat)).tolist() == [5, 7]


def test_cuda_is_refused_with_the_way_out():
    with pytest.raises(UserError, match="--device cpu"):
        select_backend("cuda")

"""The small numerical pieces, against SciPy and plain formulas."""

import numpy as np
import pytest
from scipy import ndimage
from sklearn.metrics import mutual_info_score

from benchmarks.anatomy.known import mean_distance_mm
from rtfmri.core.image import Grid, SpatialImage, as_image, transform
from rtfmri.processing.preprocess.quadrature import quadrature_taps, responses
from rtfmri.processing.preprocess.transforms import generators, rigid_matrix
from rtfmri.processing.registration import sampling
from rtfmri.processing.registration.linear import StructureRegistration
from rtfmri.processing.registration.nonlinear import Level, morphon
from rtfmri.processing.registration.similarity import MutualInformation
from rtfmri.processing.registration.warp import DeformationField

GRID = Grid((48, 52, 44), rigid_matrix([-70, -75, -60, 0, 0, 0]) @ np.diag([3, 3, 3, 1]))
POINTS = sampling.voxel_centres(GRID)
INNER = np.linalg.norm(POINTS - POINTS.mean(axis=1, keepdims=True), axis=0) < 40


@pytest.fixture(scope="module")
def blobs():
    """Two tissues with sharp borders."""
    noise = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=GRID.shape), 3)
    return SpatialImage(as_image(2 + np.tanh(5 * noise / noise.std())), GRID)


def read(image, points, order=3):
    voxels = transform(image.grid.inverse, points)
    return ndimage.map_coordinates(image.data, voxels, order=order, mode="nearest")


def test_sampling_is_scipys_also_beyond_the_faces(blobs):
    oblique = SpatialImage(
        blobs.data, Grid(GRID.shape, rigid_matrix([1, 2, 3, 1, 2, 3]) @ GRID.affine)
    )
    points = np.random.default_rng(1).uniform(-120, 120, (3, 5000)).astype(np.float32)
    np.testing.assert_allclose(sampling.sample(oblique, points), read(oblique, points, 1), 1e-5)


@pytest.mark.parametrize("axis", range(3))
def test_filter_responses_are_scipys(blobs, axis):
    taps, inner = quadrature_taps(3), (slice(3, -3),) * 3
    ours = responses(blobs.data, taps, axis).reshape(GRID.shape, order="F")
    theirs = ndimage.correlate1d(blobs.data.astype(complex), taps.conj(), axis)
    np.testing.assert_allclose(ours[inner], theirs[inner], atol=1e-5)


def test_information_is_scikit_learns_where_levels_lie_far_apart():
    random = np.random.default_rng(2)
    first = random.integers(0, 3, GRID.shape)
    second = np.where(random.random(GRID.shape) < 0.7, 2 - first, random.integers(0, 3, GRID.shape))
    fixed, moving = (SpatialImage(as_image(each), GRID) for each in (first, second))
    ours = MutualInformation(fixed, first >= 0, moving, first.size, 16).at(np.eye(4))
    assert ours == pytest.approx(mutual_info_score(first.ravel(), second.ravel()), abs=1e-4)


def test_structure_and_information_each_undo_a_move_under_inverted_contrast(blobs):
    truth = rigid_matrix([4, -5, 3, 0.05, -0.04, 0.06])
    inverted = sampling.to_image(4 - read(blobs, transform(truth, POINTS)), GRID)
    region = sampling.to_image(INNER, GRID).data > 0
    information = MutualInformation(inverted, region, blobs, 8000, 16)
    found = {
        0.5: StructureRegistration(inverted, blobs).fit(np.eye(4)),
        0.1: information.maximise(np.eye(4), generators(GRID, [0, 1, 2], affine=False)),
    }
    for limit_mm, matrix in found.items():
        there, true = (transform(each, POINTS[:, INNER]) for each in (matrix, truth))
        assert mean_distance_mm(there, true) < limit_mm


def test_a_field_has_its_inverse_and_its_jacobian():
    x, y, z = POINTS
    field = DeformationField(
        GRID, np.array([6 * np.sin(x / 15), 3 * np.cos(x / 20) + 0.1 * y, -0.2 * z])
    )
    there = field(POINTS[:, INNER])
    assert np.abs(field.inverse()(there) - POINTS[:, INNER]).max() < 0.15
    expected = (1 + 6 / 15 * np.cos(x / 15)) * 1.1 * 0.8
    np.testing.assert_allclose(
        field.jacobian_determinant().ravel("F")[INNER], expected[INNER], atol=0.01
    )


def test_the_morphon_ignores_shading_and_never_folds(blobs):
    everywhere = SpatialImage(np.ones_like(blobs.data), GRID)
    levels = Level(6, 10), Level(3, 10)
    truth = POINTS + 4 * np.sin(POINTS[[1, 2, 0]] / 25)
    shaded = sampling.to_image(read(blobs, truth) * np.exp(POINTS[0] / 100), GRID)
    found = morphon(shaded, everywhere, blobs, np.eye(4), levels)
    assert mean_distance_mm(found(POINTS[:, INNER]), truth[:, INNER]) < 0.5
    unrelated = SpatialImage(as_image(blobs.data[::-1, ::-1]), GRID)
    assert (
        morphon(unrelated, everywhere, blobs, np.eye(4), levels).jacobian_determinant().min() > 0.1
    )

"""Known motion, made with another interpolator than the product's."""

import nibabel as nib
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from benchmarks.known_motion import Mover
from rtfmri.core.image import Grid, SpatialImage, as_image
from rtfmri.processing.preprocess.motion import MotionEstimator
from rtfmri.processing.preprocess.transforms import motion_parameters, rigid_matrix

REAL = {
    "oblique Siemens": "runs/objects/run-1_bold.nii.gz",
    "Philips": "runs/localizer/bold.nii.gz",
    "sagittal": "scanner-formats/siemens_vb17_sag_int/expected.nii.gz",
    "flipped coronal": "scanner-formats/siemens_vb17_cor_desc/expected.nii.gz",
}


@pytest.fixture(scope="module", params=[*REAL, "virtual"])
def mover(request):
    if request.param == "virtual":
        from simulator.subject import VirtualSubject

        volume = VirtualSubject().scan(lambda time_s: {})
        return Mover(SpatialImage(volume.data, volume.series.grid), seed=0, spline_order=3)
    image = nib.load(request.getfixturevalue("data") / REAL[request.param]).slicer[..., :1]
    if "flipped" in request.param:
        image = image.slicer[::-1, :, ::-1]
    source = SpatialImage(as_image(image.dataobj[..., 0]), Grid(image.shape, image.affine))
    return Mover(source, seed=0, spline_order=3)


def error_mm(backend, pair, **options):
    estimator = MotionEstimator(backend, pair.reference, pair.reference.grid, **options)
    estimate = estimator.estimate(backend.upload(pair.moved), np.eye(4))
    assert estimate.found
    return pair.error_mm(estimate.matrix)


@pytest.mark.parametrize(("shading", "limit_mm"), [(False, 0.03), (True, 0.06)])
def test_small_moves(backend, mover, shading, limit_mm):
    for _ in range(3):
        assert error_mm(backend, mover.pair(mover.small_move(), shading=shading)) < limit_mm


def test_jumps_of_10_mm_and_8_degrees(backend, mover):
    for _ in range(3):
        assert error_mm(backend, mover.pair(mover.jump())) < 0.03


def test_ten_slices(backend, mover):
    errors = [error_mm(backend, mover.pair(mover.small_move(), slices=10)) for _ in range(4)]
    assert np.mean(errors) < 0.03


def test_twelve_parameters_recover_stretch_and_shear(backend, mover):
    stretch = np.eye(4)
    stretch[:3, :3] += [[0.02, 0.01, 0], [0, -0.015, 0.01], [0, 0, 0.01]]
    pair = mover.pair(mover.small_move() @ stretch)
    assert error_mm(backend, pair, affine=True) < 0.05
    assert error_mm(backend, pair) > 0.3


def test_a_single_slice_is_corrected_in_its_plane(backend, mover):
    grid = mover.pair(np.eye(4), slices=1).reference.grid
    axes = grid.affine[:3, :3] / grid.voxel_mm
    truth = np.eye(4)
    truth[:3, :3] = Rotation.from_rotvec(2 * axes[:, 2], degrees=True).as_matrix()
    truth[:3, 3] = axes @ [1.5, -1.0, 0]
    assert error_mm(backend, mover.pair(truth, slices=1)) < 0.1


@pytest.mark.parametrize("scale", [1e-6, 1e9])
def test_the_unit_of_intensity_does_not_matter(backend, volumes, scale):
    grid = volumes[0].series.grid
    matrices = [
        MotionEstimator(backend, SpatialImage(volumes[0].data * factor, grid), grid)
        .estimate(backend.upload(volumes[30].data * factor), np.eye(4))
        .matrix
        for factor in (1.0, scale)
    ]
    np.testing.assert_allclose(*matrices, atol=1e-3)


@pytest.mark.parametrize("affine", [False, True])
def test_noise_and_blanks_are_not_taken_for_a_head(backend, volumes, affine):
    grid = volumes[0].series.grid
    estimator = MotionEstimator(backend, SpatialImage(volumes[0].data, grid), grid, affine=affine)
    for image in (np.zeros(grid.shape), np.random.default_rng(0).uniform(0, 900, grid.shape)):
        assert not estimator.estimate(backend.upload(as_image(image)), np.eye(4)).found


@given(st.tuples(*[st.floats(-1.5, 1.5)] * 6))
def test_parameters_are_the_documented_angles(motion):
    matrix = rigid_matrix(motion)
    expected = Rotation.from_euler("XYZ", motion[3:]).as_matrix()
    np.testing.assert_allclose(matrix[:3, :3], expected, atol=1e-12)
    np.testing.assert_allclose(motion_parameters(matrix), motion, atol=1e-9)

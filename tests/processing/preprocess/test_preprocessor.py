from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest
from nilearn import image as nilearn_image
from nilearn.masking import compute_epi_mask
from scipy import ndimage

from rtfmri.core.errors import UserError
from rtfmri.core.image import Grid, Series, SpatialImage, Volume, as_image, flat_indices, transform
from rtfmri.processing.preprocess.head_search import HeadCheck, HeadFinder
from rtfmri.processing.preprocess.mask import brain_mask
from rtfmri.processing.preprocess.preprocessor import PreprocessOptions, Preprocessor
from rtfmri.processing.preprocess.transforms import rigid_matrix
from simulator.subject import VirtualSubject


def placed(image):
    return SpatialImage(as_image(image.get_fdata()), Grid(image.shape, image.affine))


def nifti(volume):
    return nib.Nifti1Image(volume.data, volume.series.grid.affine)


def realigned_to(backend, reference, first):
    """Return a preprocessor for a given reference, or None if that cannot be found."""
    matrix = HeadFinder(backend, reference, first.series.grid, HeadCheck.NONE).find(first.data)
    if matrix is None:
        return None
    options = PreprocessOptions(0, reference=reference, first_matrix=matrix)
    return Preprocessor(backend, options, first)


def distance_mm(first, second, space):
    return np.linalg.norm(
        transform(first - second, space.grid.world(space.mask_indices)), axis=0
    ).mean()


def test_smoothing_equals_nilearn(backend, volumes):
    frame = Preprocessor(backend, PreprocessOptions(9.0), volumes[0]).process(volumes[0])
    expected = nilearn_image.smooth_img(nifti(volumes[0]), 9.0).get_fdata()
    np.testing.assert_allclose(backend.download(frame.smoothed(9.0)), expected, atol=0.2)


def test_the_mask_is_the_virtual_brain_also_in_thin_slabs():
    subject = VirtualSubject()
    image, truth = subject.scan(lambda time_s: {}).data, subject.brain_mask().data > 0
    for slab in (np.s_[:], np.s_[14:18], np.s_[16:17]):
        found, true = brain_mask(image[:, :, slab]), truth[:, :, slab]
        assert 2 * (found & true).sum() / (found.sum() + true.sum()) > 0.96


@pytest.mark.parametrize("run", ["objects/run-1_bold.nii.gz", "localizer/bold.nii.gz"])
def test_the_mask_of_one_real_volume_holds_nilearns_of_the_mean(data, run):
    image = nib.load(data / "runs" / run).slicer[..., :10]
    theirs = compute_epi_mask(image).get_fdata() > 0
    ours = brain_mask(as_image(image.dataobj[..., 0]))
    assert (ours & theirs).sum() > 0.95 * theirs.sum()
    assert ours.sum() < 1.3 * theirs.sum()


def test_a_flipped_and_permuted_reference_gives_the_same_motion(backend, volumes):
    turned = nifti(volumes[0]).as_reoriented([[2, -1], [0, 1], [1, -1]])
    frames = [
        realigned_to(backend, placed(image), volumes[30]).process(volumes[30])
        for image in (nifti(volumes[0]), turned)
    ]
    assert np.abs(frames[0].motion).max() > 0.01
    np.testing.assert_array_equal(frames[0].transform.matrix, frames[1].transform.matrix)


def test_a_reference_with_smaller_voxels_and_fewer_slices(backend, volumes):
    fine = VirtualSubject(shape=(80, 80, 48)).scan(lambda time_s: {})
    preprocessor = realigned_to(backend, placed(nifti(fine).slicer[4:-4, :, 9:]), volumes[0])
    assert (
        distance_mm(
            preprocessor.process(volumes[0]).transform.matrix, np.eye(4), preprocessor.space
        )
        < 0.2
    )


def test_a_reference_from_a_day_when_head_and_slab_lay_elsewhere(backend, volumes):
    truth = rigid_matrix([12, -35, 28, 0.25, -0.1, 0.15])
    grid = volumes[0].series.grid
    reference = SpatialImage(volumes[0].data, Grid(grid.shape, np.linalg.inv(truth) @ grid.affine))
    preprocessor = realigned_to(backend, reference, volumes[1])
    assert (
        distance_mm(preprocessor.process(volumes[1]).transform.matrix, truth, preprocessor.space)
        < 0.1
    )


def test_a_reference_of_something_else_is_refused(backend, volumes):
    grid = volumes[0].series.grid
    blobs = ndimage.gaussian_filter(np.random.default_rng(0).uniform(0, 900, grid.shape), 1)
    assert realigned_to(backend, SpatialImage(as_image(blobs), grid), volumes[0]) is None


@pytest.mark.parametrize("tiny", ["run", "reference"])
def test_volumes_too_small_to_realign_are_refused(backend, volumes, tiny):
    grid = Grid((4, 4, 4), volumes[0].series.grid.affine)
    data = as_image(np.random.default_rng(0).uniform(500, 900, grid.shape))
    first = Volume(Series("tiny", grid), 0, data) if tiny == "run" else volumes[0]
    options = PreprocessOptions(
        0, reference=SpatialImage(data, grid) if tiny == "reference" else None
    )
    with pytest.raises(UserError, match="too small to realign: 4 x 4 x 4 voxels"):
        Preprocessor(backend, options, first)


def test_a_mask_on_another_grid_selects_the_same_place(backend, volumes):
    affine = np.diag([-1.0, 1, 1, 1])
    affine[:3, 3] = 58, -42, 36
    ball = SpatialImage(
        as_image(np.linalg.norm(np.indices((41,) * 3) - 20, axis=0) < 15), Grid((41,) * 3, affine)
    )
    space = Preprocessor(backend, PreprocessOptions(0, mask=ball), volumes[0]).space
    np.testing.assert_allclose(
        space.grid.world(space.mask_indices).mean(axis=1), [38, -22, 56], atol=1
    )

    affine[2, 3] += 200
    with pytest.raises(UserError, match="barely overlaps"):
        Preprocessor(
            backend,
            PreprocessOptions(0, mask=SpatialImage(ball.data, Grid((41,) * 3, affine))),
            volumes[0],
        )


@pytest.mark.parametrize("axis", [0, 2])
def test_each_voxel_gets_the_time_of_its_slice(backend, volumes, axis):
    shape = volumes[0].data.shape
    times_s = np.random.default_rng(0).uniform(0, 2, shape[axis])
    series = replace(volumes[0].series, slice_times_s=tuple(times_s), slice_axis=axis)
    space = Preprocessor(backend, PreprocessOptions(0), replace(volumes[0], series=series)).space
    slices = np.unravel_index(flat_indices(brain_mask(volumes[0].data)), shape, order="F")[axis]
    np.testing.assert_allclose(
        space.sample_times.ravel("F")[space.mask_indices], times_s[slices], atol=1e-3
    )

"""Whole alignments, against known truth and on real heads. A T1 image takes seconds, so each
test asks much of one."""

from itertools import combinations

import numpy as np
import pytest
from nilearn.glm.first_level import FirstLevelModel

from benchmarks.anatomy.known import Person, dice, mean_distance_mm, random_pose
from rtfmri.core.image import Grid, SpatialImage, as_image, inverse, transform
from rtfmri.core.rois import Sphere, weights_on
from rtfmri.inputs.study.images import read_image
from rtfmri.processing.preprocess.transforms import rigid_matrix
from rtfmri.processing.registration.alignment import align
from rtfmri.processing.registration.head import Unalignable, study_head
from rtfmri.processing.registration.sampling import mask_points, sample, voxel_centres, zero_padded

pytestmark = pytest.mark.usefixtures("cpu")  # It holds BLAS to one thread.


def moved(image, matrix):
    return SpatialImage(image.data, Grid(image.grid.shape, matrix @ image.grid.affine))


def part(image, box):
    data = as_image(image.data[box])
    return SpatialImage(data, image.grid.part([side.start or 0 for side in box], data.shape))


@pytest.mark.slow
def test_a_virtual_person_is_recovered_and_a_stranger_is_not():
    person = Person(5, warp_mm=6, mm=20, degrees=15)
    t1 = SpatialImage(
        person.t1.data / person.t1.data.max() - 0.5, person.t1.grid
    )  # Scaled as MP2RAGE is.
    head, points = study_head(t1), person.brain_mm.astype(np.float32)
    true_t1, true_mni = transform(person.to_t1, points), person.to_mni(points)
    assert mean_distance_mm(true_mni, points) > 2

    found = align(person.epi, head)
    assert found.failure is None
    assert mean_distance_mm(transform(found.to_t1, points), true_t1) < 0.5
    assert mean_distance_mm(found.warp.to_mni(points), true_mni) < 1
    assert mean_distance_mm(found.warp.from_mni(true_mni), points) < 1
    assert head.warp.field.jacobian_determinant().min() > 0

    everywhere = voxel_centres(person.t1.grid)[:, ::31]
    shares = np.array([sample(zero_padded(each), everywhere) for each in head.tissues.shares])
    assert min(dice(shares, person.tissues(transform(inverse(person.to_t1), everywhere)))) > 0.85
    for tissue, name in ((1, "white_matter"), (2, "csf")):
        pure = mask_points(found.tissue_mask(name))
        assert pure.shape[1] > 50
        assert person.tissues(pure)[tissue].mean() > 0.95

    middle = mask_points(found.region(Sphere((38, -22, 56), 5))).mean(axis=1, keepdims=True)
    assert mean_distance_mm(person.to_mni(middle), [[38], [-22], [56]]) < 1

    stretch = np.diag([1, 1.05, 1, 1])
    stretched = align(moved(person.epi, stretch), head, affine=True)
    assert mean_distance_mm(transform(stretched.to_t1 @ stretch, points), true_t1) < 0.5
    assert "does not match the T1 image" in align(Person(6, warp_mm=12).epi, head).failure


def test_without_a_t1_the_template_is_fitted_less_exactly():
    person, pose = Person(7), rigid_matrix([30, -40, 60, 0.3, 0.1, -0.1])
    found = align(moved(person.epi, pose), None)
    points = person.brain_mm[:, person.brain_mm[2] > -20]
    assert found.failure is None
    assert mean_distance_mm(found.warp.to_mni(transform(pose, points)), person.to_mni(points)) < 2
    with pytest.raises(Unalignable, match="too thin"):
        align(part(person.epi, np.s_[:, :, 10:18]), None)


@pytest.mark.slow
def test_a_real_t1_lands_in_one_place_and_places_the_place_area(data):
    folder = data / "runs/localizer"
    t1, epi = (read_image(folder / name, "image") for name in ("T1w.nii.gz", "bold.nii.gz"))
    head = study_head(t1)
    found = align(epi, head)
    points = mask_points(SpatialImage(as_image(found.tissues[0].data > 0.5), epi.grid))
    random, landings = np.random.default_rng(3), []
    for _ in range(10):
        pose = random_pose(random, 20, 15, points.mean(axis=1))
        again = align(moved(epi, pose), head)
        assert again.failure is None
        landings.append(transform(again.to_t1 @ pose, points))
    assert max(mean_distance_mm(*pair) for pair in combinations(landings, 2)) < 0.5
    slab = align(part(epi, np.s_[:, :, 12:22]), head)
    assert slab.failure is None
    assert mean_distance_mm(transform(slab.to_t1, points), landings[0]) < 1.5

    model = FirstLevelModel(2.0, smoothing_fwhm=6, noise_model="ols")
    model.fit(folder / "bold.nii.gz", folder / "blocks_events.tsv")
    z = model.compute_contrast("house + scene - face - body").get_fdata()
    for x in (-26, 27):  # Where group studies put the parahippocampal place area.
        inside = weights_on(found.region(Sphere((x, -46, -9), 8)), epi.grid) > 0
        assert z[inside].mean() > 3
        assert z[inside].max() > 6

    mirrored = SpatialImage(as_image(epi.data[::-1]), epi.grid)
    stranger = read_image(data / "runs/objects/run-1_bold.nii.gz", "image")
    for wrong in (mirrored, stranger):
        assert "does not match the T1 image" in align(wrong, head).failure
    with pytest.raises(Unalignable, match="No brain is found"):
        study_head(part(t1, np.s_[:, :, :95]))  # The neck.


@pytest.mark.parametrize(
    ("case", "is_head"), [("siemens_vb17_sag_int", True), ("siemens_xa60_aborted", False)]
)
@pytest.mark.slow
def test_the_template_fits_a_real_head_and_no_phantom(data, case, is_head):
    epi = read_image(data / "scanner-formats" / case / "expected.nii.gz", "image")
    assert (align(epi, None).failure is None) == is_head


def test_images_without_a_brain_are_refused():
    grid = Grid((60, 60, 50), np.diag([3, 3, 3, 1]))
    noise = SpatialImage(as_image(np.random.default_rng(0).uniform(1, 9, grid.shape)), grid)
    for image in (noise, SpatialImage(np.ones_like(noise.data), grid)):
        with pytest.raises(Unalignable, match="No brain is found"):
            study_head(image)
    assert align(noise, None).failure
    with pytest.raises(Unalignable, match="only 30 mm thick"):
        study_head(part(noise, np.s_[:, :, :10]))

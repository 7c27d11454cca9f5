"""Transform files, as SimpleITK reads and writes them."""

import subprocess
import sys

import numpy as np
import pytest
import SimpleITK as sitk

from rtfmri.core.image import Grid, transform
from rtfmri.outputs.recording.transforms import (
    DisplacementField,
    affine_content,
    read_displacement_field,
)
from rtfmri.processing.preprocess.transforms import rigid_matrix

LPS = np.array([-1, -1, 1])
OBLIQUE = rigid_matrix([-90, 110, -70, 0.3, -0.2, 0.1])


def through_itk(move, point_mm):
    """Apply a transform of SimpleITK's to a RAS+ point."""
    return LPS * move.TransformPoint((LPS * point_mm).tolist())


def test_itk_moves_points_as_the_matrix_does(tmp_path):
    matrix = OBLIQUE @ np.diag([1.05, 0.97, 1, 1])
    (tmp_path / "xfm.txt").write_bytes(affine_content(matrix))
    move = sitk.ReadTransform(tmp_path / "xfm.txt")
    points = np.random.default_rng(0).uniform(-120, 120, (3, 20))
    found = [through_itk(move, point) for point in points.T]
    np.testing.assert_allclose(found, transform(matrix, points).T, atol=1e-3)


@pytest.mark.parametrize(
    ("shape", "voxel_mm", "from_t1"), [((6, 5, 4), (3, 3, 4), True), ((6, 1, 4), (-2, 2, 5), False)]
)
def test_a_field_means_the_same_to_itk_and_when_read_back(tmp_path, shape, voxel_mm, from_t1):
    grid = Grid(shape, OBLIQUE @ np.diag([*voxel_mm, 1]))
    shifts_mm = np.random.default_rng(0).normal(0, 5, (*shape, 3))
    field = DisplacementField(grid, shifts_mm.copy(), from_t1)
    path = tmp_path / "xfm.nii.gz"
    path.write_bytes(field.content())
    np.testing.assert_array_equal(field.shifts_mm, shifts_mm)

    point = transform(grid.affine, np.array([[4.0], [0], [2]]))[:, 0]
    move = sitk.DisplacementFieldTransform(sitk.ReadImage(path, sitk.sitkVectorFloat64))
    np.testing.assert_allclose(through_itk(move, point), point + shifts_mm[4, 0, 2], atol=1e-3)

    again = read_displacement_field(path)
    assert again.from_t1 == from_t1
    np.testing.assert_array_equal(again.shifts_mm, shifts_mm.astype(np.float32))
    np.testing.assert_allclose(again.at(point), field.at(point), atol=1e-5)


def test_the_server_starts_without_the_libraries_that_are_slow_to_import():
    slow = "{'nitransforms', 'h5py', 'nilearn', 'matplotlib'}"
    script = f"import sys, rtfmri.server.loop; print(sorted({slow} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "[]"

"""The limits on voxel sizes and the field of view, in every format."""

from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest

from rtfmri.core.errors import UserError
from rtfmri.core.image import Grid
from rtfmri.inputs.scanner.stored import find_runs
from rtfmri.inputs.study.images import read_image
from simulator.formats import WRITERS
from tests.support import exported, in_process, write_files


def saved(path, voxel, unit="mm", shape=(40, 40, 20)):
    image = nib.Nifti1Image(np.ones((*shape, 2), np.float32), np.diag([voxel, voxel, voxel, 1]))
    image.header.set_xyzt_units(unit, "sec")
    image.to_filename(path)
    return path


@pytest.mark.parametrize("file_format", WRITERS)
def test_voxels_twenty_times_too_large_are_refused(volumes, tmp_path, file_format):
    grid = volumes[0].series.grid
    series = replace(volumes[0].series, grid=Grid(grid.shape, grid.affine * [20, 20, 20, 1]))
    (files,) = exported([replace(volumes[0], series=series)], file_format)
    write_files(tmp_path / "in", files)
    with pytest.raises(UserError, match=r"its voxels, of .* mm, are beyond the limit of 0\.02 to"):
        in_process("replay", tmp_path / "in", "--out", tmp_path / "out")


@pytest.mark.parametrize(
    ("voxel", "unit", "cause"),
    [
        (30, "mm", "field of view, 1200 x 1200 x 600 mm, is beyond the limit of 1,000 mm"),
        (0.003, "mm", "voxels, of 0.003 x 0.003 x 0.003 mm"),
        (0.0005, "unknown", "voxels, of 0.0005 x"),
        (3000, "mm", "voxels, of 3000 x"),
    ],
)
def test_sizes_in_another_unit_are_refused(tmp_path, voxel, unit, cause):
    with pytest.raises(UserError, match=cause):
        find_runs(saved(tmp_path / "run.nii", voxel, unit), print)


@pytest.mark.parametrize(
    ("voxel", "unit", "voxel_mm", "warned"),
    [
        (0.3, "mm", 0.3, False),
        (0.02, "mm", 0.02, False),
        (25, "mm", 25, False),
        (0.003, "meter", 3, False),
        (300, "micron", 0.3, False),
        (3, "meter", 3, True),
        (3, "micron", 3, True),
    ],
)
def test_sizes_that_a_scan_can_have_are_read(tmp_path, voxel, unit, voxel_mm, warned):
    (run,) = find_runs(saved(tmp_path / "run.nii", voxel, unit), print)
    np.testing.assert_allclose(run.series.grid.voxel_mm, voxel_mm, rtol=1e-6)
    assert any("read as mm" in text for text in run.series.warnings) == warned
    mask = read_image(tmp_path / "run.nii", "mask")  # One drawn on the run has the same header.
    assert mask.grid.matches(run.series.grid)

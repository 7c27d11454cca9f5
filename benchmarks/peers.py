"""The peers for motion correction: OpenNFT's python-rtspm, and niimath's form of AFNI's volreg."""

import os
import subprocess
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import nibabel as nib
import niimath
import numpy as np
import rtspm
from scipy.spatial.transform import Rotation

from rtfmri.core.image import Array3D, Floats, SpatialImage

_COMMON = {"quality": 0.9, "fwhm": 5, "sep": 4, "interp": 4, "wrap": np.zeros((3, 1))}
_REALIGN = _COMMON | {"rtm": 0, "PW": "", "lkp": np.arange(6)}
_RESLICE = _COMMON | {"mask": 1, "mean": 0, "which": 2}
_FROM_ONE = np.array([[1, 0, 0, -1], [0, 1, 0, -1], [0, 0, 1, -1], [0, 0, 0, 1]])


class Rtspm:
    """Has OpenNFT's settings. What depends only on the reference is computed here, once."""

    def __init__(self, reference: SpatialImage) -> None:
        self._affine = reference.grid.affine @ _FROM_ONE
        self._reference = self._entry(reference.data)
        self._prepared: list[Any] = [[]] * 6
        self._calls = 0
        self.realign_and_reslice(reference.data)

    def realign_and_reslice(self, image: Array3D) -> Floats:
        """Return the matrix from the reference's world to the image's."""
        self._calls += 1
        pair = [self._reference, self._entry(image)]
        with np.errstate(invalid="ignore"):  # It divides zero by zero on the reference itself.
            pair, *self._prepared, _ = rtspm.spm_realign_rt(
                pair, _REALIGN, self._calls, 1, *self._prepared
            )
        rtspm.spm_reslice_rt(pair, _RESLICE)
        return self._affine @ np.linalg.inv(pair[1]["mat"])

    def _entry(self, image: Array3D) -> dict[str, Any]:
        data = np.asfortranarray(image, np.float64)
        return {"Vol": data, "mat": self._affine.copy(), "dim": np.array(image.shape)}


class Niimath:
    """Runs the program on uncompressed files."""

    def __init__(self, folder: Path, threads: int) -> None:
        self._folder = folder
        self._environment = os.environ | {"OMP_NUM_THREADS": str(threads)}

    def per_added_volume(
        self, reference: SpatialImage, images: Sequence[Array3D]
    ) -> tuple[float, list[Floats]]:
        """Return the milliseconds that each volume after the first adds, and all the matrices."""
        one_s, all_s = self._run(reference, images[:1]), self._run(reference, images)
        centre = reference.grid.affine @ [*(np.array(reference.grid.shape) - 1) / 2, 1]
        rows = np.loadtxt(self._folder / "motion.1D")[1:]
        return 1000 * (all_s - one_s) / (len(images) - 1), [_matrix(r, centre[:3]) for r in rows]

    def _run(self, reference: SpatialImage, images: Sequence[Array3D]) -> float:
        series = nib.Nifti1Image(np.stack([reference.data, *images], -1), reference.grid.affine)
        series.to_filename(self._folder / "in.nii")
        (self._folder / "out.nii").unlink(missing_ok=True)
        command = [niimath.bin, "in.nii", "-moco", "-1Dfile", "motion.1D", "-gz", "0", "out.nii"]
        start = time.perf_counter()
        subprocess.run(command, cwd=self._folder, env=self._environment, check=True)
        return time.perf_counter() - start


def _matrix(row: Floats, centre: Floats) -> Floats:
    """AFNI gives the correction, as turns about the slab's centre and shifts, in LPS axes."""
    roll, pitch, yaw, superior, left, posterior = row
    correction = np.eye(4)
    correction[:3, :3] = Rotation.from_euler("zxy", [roll, -pitch, -yaw], degrees=True).as_matrix()
    correction[:3, 3] = centre - correction[:3, :3] @ centre + [-left, -posterior, superior]
    return np.linalg.inv(correction)

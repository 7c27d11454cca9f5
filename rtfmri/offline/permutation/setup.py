"""Setting the test up: from a run's time courses to the `Problem` of each contrast."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from rtfmri.compute.interface import Backend
from rtfmri.core.errors import UserError
from rtfmri.core.image import Array3D, Floats, SpatialImage
from rtfmri.inputs.study.contrasts import check_one_row
from rtfmri.inputs.study.schema.general import InferenceSettings
from rtfmri.offline.permutation.detectors import DETECTORS
from rtfmri.offline.permutation.noise import NoiseModel, model_noise
from rtfmri.offline.permutation.problem import Problem
from rtfmri.offline.permutation.voxels import Voxels
from rtfmri.processing.glm.design import basis_of, hypothesis_of

_FEWEST_DOF, _DOF_PER_LAG = 10, 3


@dataclass(frozen=True, eq=False)
class Scan:
    """The n usable volumes of a run, realigned and not smoothed."""

    values: Array3D
    """(n, v)"""
    design: Floats
    """(n, p): the conditions, their derivatives if the detector allows a delay, and the rest."""
    voxels: Voxels
    anatomy: Array3D | None = None
    """(v,) from `tissue_contrast`, to guide the bilateral filter."""


def check_method(method: str, fwhm_mm: float, contrasts: Mapping[str, Floats]) -> None:
    """Raise `UserError` if a detector cannot work with this smoothing, or on these contrasts."""
    if DETECTORS[method].shapes_filter and not fwhm_mm:
        raise UserError(f"The method {method!r} adapts the smoothing, so --smooth cannot be 0.")
    if not DETECTORS[method].parametric:
        check_one_row(contrasts, "--method")


def noise_of(scan: Scan, settings: InferenceSettings, fwhm_mm: float, cpu: Backend) -> NoiseModel:
    """Model a run's noise. Raises `UserError` if it has too few volumes for that."""
    volumes = len(scan.values)
    rank = len(basis_of(scan.design))
    order = settings.ar_order
    needed = rank + _FEWEST_DOF + _DOF_PER_LAG * order
    if volumes < needed:
        raise UserError(
            f"It has {volumes} usable volumes. With {rank} regressors and an --ar-order of "
            f"{order}, the test needs {needed}."
        )
    return model_noise(scan.values, scan.design, scan.voxels, fwhm_mm, order, cpu)


def set_up_problem(
    scan: Scan, noise: NoiseModel, weights: Floats, method: str, fwhm_mm: float
) -> Problem | None:
    """Return the problem of (rows, conditions) weights, or None if they cannot be estimated."""
    copies = 2 if DETECTORS[method].allows_delay else 1  # The second is for the derivatives.
    contrast = np.kron(np.eye(copies), weights)
    wide = np.zeros((len(contrast), noise.design.shape[1]))
    wide[:, : contrast.shape[1]] = contrast
    hypothesis = hypothesis_of(noise.design, wide)
    if hypothesis is None:
        return None
    voxels = scan.voxels
    return Problem(
        method,
        fwhm_mm,
        np.array(voxels.grid.shape),
        voxels.grid.affine,
        voxels.mask_indices,
        voxels.slice_axis,
        scan.anatomy,
        hypothesis.nuisance,
        hypothesis.tested,
        hypothesis.triangle,
        len(weights),
        noise.colouring,
        noise.innovations,
    )


def tissue_contrast(t1: SpatialImage, voxels: Voxels) -> Array3D:
    """Return the (v,) intensities of a brain on the run's grid, for the bilateral detector.

    Their unit is half the range of their quartiles. Grey and white matter then lie about two apart,
    whatever the sequence.
    """
    values = t1.data.ravel("F")[voxels.mask_indices]
    spread = np.ptp(np.percentile(values, [25, 75]))
    return (2 * values / (spread or 1)).astype(np.float32)

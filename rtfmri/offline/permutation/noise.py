"""A run's noise: its model, what is left to permute, and whether that is white.

The model is fitted to smoothed residuals. Smoothing removes thermal noise and keeps physiological
noise, so a model of unsmoothed voxels would make surrogates with too little memory.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import stats

from rtfmri.compute.courses import padded
from rtfmri.compute.interface import Backend
from rtfmri.core.image import Array3D, Floats
from rtfmri.offline.permutation.autoregression import autocorrelations, fit_model, whiten
from rtfmri.offline.permutation.voxels import Voxels
from rtfmri.processing.glm.design import basis_of, lag_matrix
from rtfmri.processing.glm.noise import LocalMean
from rtfmri.processing.preprocess.smoothing import smoothing_taps

POOLING_FWHM_MM = 8.0
CHECK_P = 0.05
_CHECKED_LAGS = 10


@dataclass(frozen=True, eq=False)
class NoiseModel:
    """The autoregressive model of a run's noise, and the whitened residuals that are permuted.

    `values` and `design` are whitened by one model for the whole brain, before all else.
    """

    values: Array3D
    """(n, v), not smoothed."""
    design: Floats
    colouring: Array3D
    """Each voxel's model. See `rtfmri.offline.permutation.autoregression`."""
    innovations: Array3D
    """(n, v) whitened residuals, not smoothed."""
    coloured_before: float
    coloured_after: float
    """The share of voxels that fail the Ljung-Box test at `CHECK_P`, before and after whitening."""
    smoothness_mm: Floats
    """The FWHM of the smoothed noise along each axis."""


def model_noise(
    values: Array3D, design: Floats, voxels: Voxels, fwhm_mm: float, order: int, cpu: Backend
) -> NoiseModel:
    """Fit AR models of an `order` to what the (n, p) `design` leaves of the (n, v) `values`."""
    smooth = _smoother(voxels, fwhm_mm, cpu)
    basis = basis_of(design)
    smoothed = smooth(_residuals(values, basis))
    before = coloured_share(smoothed, basis, order)
    common = fit_model(autocorrelations(smoothed, order).mean(axis=1, keepdims=True), basis)
    values, design = whiten(values, common), whiten(design, common)

    basis = basis_of(design)
    residuals = _residuals(values, basis)
    smoothed = smooth(residuals)
    pool = LocalMean(
        cpu, voxels.grid, voxels.mask_indices, smoothing_taps(POOLING_FWHM_MM, voxels.grid)
    )
    pooled = [pool(row) for row in autocorrelations(smoothed, order).astype(np.float32)]
    model = fit_model(np.array(pooled, np.float64), basis)
    innovations, smoothed = whiten(residuals, model), whiten(smoothed, model)
    return NoiseModel(
        values,
        design,
        model.astype(np.float32),
        innovations - innovations.mean(axis=0),
        before,
        coloured_share(smoothed, basis, order),
        _smoothness_mm(smoothed, voxels),
    )


def coloured_share(residuals: Array3D, basis: Floats, order: int) -> float:
    """Apply the Ljung-Box test, about the autocorrelations that the fit leaves in white noise.

    A model is shared by many voxels, so no degrees of freedom are taken off for it.
    """
    n = len(residuals)
    lags = min(max(_CHECKED_LAGS, 2 * order), n // 3)
    expected = lag_matrix(basis, lags + 1, 1)
    excess = (autocorrelations(residuals, lags) - expected / expected[0])[1:]
    statistic = (n * (n + 2) / (n - np.arange(1, lags + 1))) @ excess**2
    return float(np.mean(statistic > stats.chi2.isf(CHECK_P, lags)))


def _residuals(values: Array3D, basis: Floats) -> Array3D:
    rows = basis.astype(np.float32)
    return values - rows.T @ (rows @ values)


def _smoother(voxels: Voxels, fwhm_mm: float, cpu: Backend) -> Callable[[Array3D], Array3D]:
    passes = voxels.gaussian_passes(fwhm_mm)

    def smooth(values: Array3D) -> Array3D:
        kernels = cpu.courses()
        courses = padded(values.T)
        for neighbours, weights in passes:
            courses = kernels.mix(courses, neighbours, weights)
        return np.ascontiguousarray(courses[:, : len(values)].T)

    return smooth


def _smoothness_mm(noise: Array3D, voxels: Voxels) -> Floats:
    """Return the noise's FWHM along each axis, or zero along one that has no neighbours.

    The correlation of neighbours is taken to be that of smoothed white noise.
    """
    unit = noise / np.maximum(np.linalg.norm(noise, axis=0), 1e-30)
    table, present = voxels.faces()
    widths = np.zeros(3)
    for axis in np.flatnonzero(present[:, :3].any(axis=0)):
        products = np.einsum("tv,tv->v", unit, unit[:, table[:, axis]])[present[:, axis]]
        widths[axis] = np.sqrt(-2 * np.log(2) / np.log(np.clip(products.mean(), 1e-3, 0.9999)))
    return widths * voxels.grid.voxel_mm

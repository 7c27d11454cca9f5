"""Segmenting a T1 image into grey matter, white matter and fluid.

The model is a Gaussian mixture with the template's priors and a bias field: unified segmentation
with the warp held fixed.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
from numpy.polynomial import legendre

from rtfmri.core.image import Array3D, Floats, Grid, SpatialImage, flat_indices, unmask
from rtfmri.processing.registration.sampling import Points, sample, smoothed, zero_padded
from rtfmri.processing.registration.template import load_template
from rtfmri.processing.registration.warp import Warp

_FITTED_VOXELS, _ROUNDS = 40_000, 25
_BLOCK = 2**15
_BIAS_ORDER = 4
_GREY, _WHITE, _FLUID, _OUTSIDE = np.eye(4)
_BORDERS = ((_GREY, _WHITE), (_GREY, _FLUID), (_GREY, _OUTSIDE), (_FLUID, _OUTSIDE))


def _kinds() -> Floats:
    """Return (kinds, 4) shares: each pure tissue, then each border at two to one, both ways."""
    kinds = [_GREY, _WHITE, _FLUID, _OUTSIDE]
    for one, other in _BORDERS:
        kinds += [(2 * one + other) / 3, (one + 2 * other) / 3]
    return np.array(kinds)


_KINDS = _kinds()
"""What each Gaussian is made of. Without those of the borders, thin fluid would swell."""
_PRIOR_SIGMA_MM, _PRIOR_FLOOR = 1.0, 0.02
"""No warp matches every fold, so no tissue is ruled out anywhere."""
_STRAY = 1e-3
"""The density of what is none of the tissues, such as a vessel, at the typical brightness."""


@dataclass(frozen=True)
class Segmentation:
    """The tissues of a T1 image, on the part of its grid that holds the brain."""

    shares: tuple[SpatialImage, ...]
    """Of grey matter, white matter and fluid. They add up to 1 in the brain, and 0 outside."""
    corrected: SpatialImage
    """The brain without its bias field, and zero outside."""


def segment(image: SpatialImage, brain: SpatialImage, warp: Warp) -> Segmentation:
    """Find the tissues of a T1 image, and correct its bias field.

    `brain` is a mask on the image's grid, with a rim of what lies outside. `warp` brings the priors
    from MNI space.
    """
    grid = image.grid
    mask_indices = flat_indices(brain.data > 0)
    count = len(mask_indices)
    values = image.data.ravel("F")[mask_indices]
    values = values / np.float32(np.median(values[:: max(count // _FITTED_VOXELS, 1)]))
    blurred = [zero_padded(smoothed(each, _PRIOR_SIGMA_MM)) for each in load_template().tissues]
    mni = warp.to_mni(grid.world(mask_indices).astype(np.float32))

    some = np.random.default_rng(0).choice(count, min(_FITTED_VOXELS, count), replace=False)
    priors = _priors(blurred, mni[:, some])
    mixture, weights = _fit(values[some], priors, _basis(grid, mask_indices[some]))

    values /= np.exp(_polynomial(grid, weights).ravel("F")[mask_indices])
    parts = []
    for first in range(0, count, _BLOCK):
        block = slice(first, first + _BLOCK)
        parts.append(mixture.shares(values[block], _priors(blurred, mni[:, block])))
    shares = np.hstack(parts)[:3]  # The fourth is of what lies outside the brain.

    def on_grid(masked: Array3D) -> SpatialImage:
        return SpatialImage(unmask(masked, mask_indices, grid), grid)

    return Segmentation(tuple(on_grid(each) for each in shares), on_grid(values))


@dataclass(frozen=True)
class _Mixture:
    """A Gaussian of brightness for each of `_KINDS`."""

    means: Floats
    """(4,) of the pure tissues."""
    variances: Floats
    """(kinds,)"""
    amounts: Floats
    """(kinds,) by which the priors are multiplied, since people differ in what they have."""

    def densities(self, values: Array3D, priors: Array3D) -> Array3D:
        parts = [_KINDS @ self.means, self.variances, self.amounts / np.sqrt(self.variances)]
        means, variances, heights = np.array(parts, np.float32)[:, :, None]
        return priors * heights * np.exp(-np.minimum((values - means) ** 2 / variances, 100) / 2)

    def shares(self, values: Array3D, priors: Array3D) -> Array3D:
        densities = self.densities(values, priors)
        return _KINDS.T.astype(np.float32) @ densities / densities.sum(axis=0)


def _fit(values: Array3D, priors: Array3D, basis: Floats) -> tuple[_Mixture, Floats]:
    """Return the mixture, and the weights of `basis` that make the log of the bias field.

    Each round of expectation and maximisation also takes a Gauss-Newton step of the bias.
    """
    posteriors = priors**4 / (priors**4).sum(axis=0)
    weights = np.zeros(len(basis))
    corrected: np.ndarray = values
    amounts = variances = np.ones(len(_KINDS))
    for _ in range(_ROUNDS):
        totals = posteriors.sum(axis=1) + 1e-3
        weighted = _KINDS.T / variances
        means = np.linalg.solve((weighted * totals) @ _KINDS, weighted @ (posteriors @ corrected))
        levels = (_KINDS @ means).astype(np.float32)[:, None]
        squares = (posteriors * (corrected - levels) ** 2).sum(axis=1)
        variances = _KINDS @ (_KINDS.T @ squares / (_KINDS.T @ totals)) + 1e-4
        amounts = totals / (priors / (amounts @ priors)).sum(axis=1)
        mixture = _Mixture(means, variances, amounts / amounts.mean())
        densities = mixture.densities(corrected, priors)
        posteriors = densities / (densities.sum(axis=0) + _STRAY)
        gains = posteriors * levels / variances.astype(np.float32)[:, None]
        normal = (basis * (levels[:, 0] @ gains)) @ basis.T
        slope = basis @ (gains * (corrected - levels)).sum(axis=0)
        weights += np.linalg.solve(normal + np.eye(len(basis)) * 1e-4 * normal[0, 0], slope)
        corrected = values / np.exp(weights @ basis).astype(np.float32)
    return mixture, weights


def _priors(blurred: Sequence[SpatialImage], mni: Points) -> Array3D:
    """Return (kinds, n) weights. A border is likely where both of its tissues are."""
    tissues = np.array([sample(each, mni) for each in blurred])
    brain = tissues.sum(axis=0)
    pure = np.vstack([tissues + _PRIOR_FLOOR * brain, 1 - brain])
    return np.exp(_KINDS.astype(np.float32) @ np.log(np.maximum(pure, 1e-6)))


def _degrees() -> tuple[np.ndarray, ...]:
    """Return the degree along x, along y and along z of each term of the bias field."""
    degrees = product(range(_BIAS_ORDER + 1), repeat=3)
    return tuple(np.array([each for each in degrees if sum(each) <= _BIAS_ORDER]).T)


def _basis(grid: Grid, mask_indices: np.ndarray) -> Floats:
    """Return (terms, n) Legendre polynomials across the grid. The first is the constant."""
    scaled = 2 * grid.voxels(mask_indices) / np.maximum(np.array(grid.shape)[:, None] - 1, 1) - 1
    x, y, z = (legendre.legvander(each, _BIAS_ORDER).T for each in scaled)
    i, j, k = _degrees()
    return x[i] * y[j] * z[k]


def _polynomial(grid: Grid, weights: Floats) -> Array3D:
    """Return the weighted sum of the `_basis` at every voxel of the grid."""
    cube = np.zeros([_BIAS_ORDER + 1] * 3)
    cube[_degrees()] = weights
    x, y, z = (np.linspace(-1, 1, size) for size in grid.shape)
    return np.asarray(legendre.leggrid3d(x, y, z, cube), np.float32)

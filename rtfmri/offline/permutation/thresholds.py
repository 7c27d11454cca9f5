"""Thresholds that take z to be normal, to set beside the permutation test's."""

from itertools import combinations

import numpy as np
from scipy import special, stats

from rtfmri.core.image import Floats, unmask
from rtfmri.offline.permutation.voxels import Voxels

_HEIGHTS = np.arange(0, 8, 0.001)
_SETS_OF_AXES = ((), (0,), (1,), (2,), (0, 1), (0, 2), (1, 2), (0, 1, 2))


def bonferroni(count: int, alpha: float) -> float:
    """Return the one-sided critical z for `count` tests."""
    return float(-special.ndtri(alpha / count))


def false_discovery(z: Floats, rate: float) -> float | None:
    """Return the critical z of Benjamini and Hochberg's rule, if it accepts any voxel."""
    accepted = np.count_nonzero(stats.false_discovery_control(special.ndtr(-z)) <= rate)
    return bonferroni(len(z), float(rate * accepted)) if accepted else None


def random_field(resels: Floats, alpha: float) -> float:
    """Return the z at which the expected Euler characteristic falls to `alpha` for good.

    Worsley et al. (1996) give 4.16 for a sphere of one litre and a FWHM of 20 mm:

    >>> radius = (3e6 / 4 / np.pi) ** (1 / 3) / 20
    >>> round(random_field([1, 4 * radius, 2 * np.pi * radius**2, 1e6 / 20**3], 0.05), 2)
    4.16
    """
    z = _HEIGHTS
    expected = resels[0] * special.ndtr(-z)
    for dimension, hermite in enumerate((1, z, z * z - 1), 1):
        density = (2 * np.log(2) / np.pi) ** (dimension / 2) * hermite * stats.norm.pdf(z)
        expected = expected + resels[dimension] * density
    return float(z[expected >= alpha].max(initial=0))


def resel_counts(voxels: Voxels, smoothness_mm: Floats) -> Floats:
    """Return the mask's sizes in 0 to 3 dimensions, from its points, edges, faces and cubes."""
    steps = voxels.grid.voxel_mm / np.maximum(smoothness_mm, 1e-9)
    mask = unmask(1, voxels.mask_indices, voxels.grid) > 0
    counts = np.zeros(4)
    for spanned in _SETS_OF_AXES:
        cells = mask
        for axis in spanned:
            cells = np.delete(cells, 0, axis) & np.delete(cells, -1, axis)
        for size in range(len(spanned) + 1):
            measure = sum(steps[list(axes)].prod() for axes in combinations(spanned, size))
            counts[size] += (-1) ** (len(spanned) - size) * measure * cells.sum()
    return counts

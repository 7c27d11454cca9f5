"""A contrast as orthonormal time courses, and what fitting them does to the noise."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from rtfmri.core.image import Floats

_EMPTY, _COLLINEAR = 1e-6, 1e-7


@dataclass(frozen=True, eq=False)
class Hypothesis:
    """Together, the rows of both parts are an orthonormal basis of a design of n volumes."""

    nuisance: Floats
    """(q, n): all that the design can fit while the contrast is zero."""
    tested: Floats
    """(k, n): one for each row of the contrast. The first grows with the first row's value."""
    triangle: Floats
    """(k, k): column j is what a unit of the contrast's row j adds to each of `tested`."""

    @property
    def dof(self) -> int:
        return self.tested.shape[1] - len(self.nuisance) - len(self.tested)

    def band(self, lags: int, rows: int = 1) -> Floats:
        """Return weights that turn the residuals' products at lags from zero into a variance.

        It is that of an effect, on average over the first `rows`, and is unbiased if the noise has
        no longer memory than `lags`.
        """
        tested, basis = self.tested[:rows], np.vstack([self.nuisance, self.tested])
        own = _diagonals(tested, tested, lags + 1) / rows
        return np.linalg.solve(lag_matrix(basis, lags + 1, lags + 1).T, own).astype(np.float64)


def hypothesis_of(design: Floats, contrast: Floats) -> Hypothesis | None:
    """Split an (n, p) design by (k, p) weights. Return None if it cannot estimate them."""
    whole = basis_of(design)
    nuisance = basis_of(_idle(design, contrast))
    if len(whole) != len(nuisance) + len(contrast):
        return None
    responses = design @ np.linalg.pinv(contrast)
    tested, triangle = np.linalg.qr(responses - nuisance.T @ (nuisance @ responses))
    signs = np.sign(np.diag(triangle))
    return Hypothesis(nuisance, (tested * signs).T, signs[:, None] * triangle)


def basis_of(design: Floats) -> Floats:
    """Return orthonormal rows that span the columns, whatever their units."""
    sizes = np.linalg.norm(design, axis=0)
    used = sizes > _EMPTY
    return linalg.orth(design[:, used] / sizes[used], _COLLINEAR).T


def lag_matrix(basis: Floats, rows: int, columns: int) -> Floats:
    """Return how the residuals' expected product at each lag depends on the noise's covariances.

    These are the traces of Worsley et al. (2002), without any matrix of n by n.
    """
    n = basis.shape[1]
    matrix = np.zeros((rows, columns))
    for lag in range(rows):
        later, earlier = np.zeros_like(basis), np.zeros_like(basis)
        later[:, : n - lag], earlier[:, lag:] = basis[:, lag:], basis[:, : n - lag]
        matrix[lag] = _diagonals(basis, basis @ later.T @ basis - later - earlier, columns)
        if lag < columns:
            matrix[lag, lag] += n - lag
    return matrix


def _idle(design: Floats, contrast: Floats) -> Floats:
    """Columns that the contrast leaves out stay unmixed, so that their units do not matter."""
    used = contrast.any(axis=0)
    return np.hstack([design[:, used] @ linalg.null_space(contrast[:, used]), design[:, ~used]])


def _diagonals(one: Floats, other: Floats, count: int) -> Floats:
    """Return the sums along the diagonals of ``one.T @ other``, each with its mirror image."""
    n = one.shape[1]
    sums = [
        np.sum(one[:, lag:] * other[:, : n - lag] + other[:, lag:] * one[:, : n - lag])
        for lag in range(count)
    ]
    return np.array(sums) / np.where(np.arange(count), 1, 2)

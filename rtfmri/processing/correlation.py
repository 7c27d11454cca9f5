"""Correlation and partial correlation among time series, for feedback and for the bridges."""

import numpy as np

from rtfmri.core.image import Floats

_RIDGE = 1e-9
"""Keeps the matrix invertible when two series are the same."""
_FLAT = 1e-10
"""A series that varies by less, relative to its size, varies by rounding alone."""


def correlations(time_series: Floats, *, partial: bool = False) -> Floats:
    """Return the (r, r) correlation matrix of (n, r) time series.

    One that does not vary correlates with none. A partial correlation allows for all the others.

    >>> correlations(np.array([[1.0, 6, 7], [2, 4, 7], [3, 2, 7]])).round(3)
    array([[ 1., -1.,  0.],
           [-1.,  1.,  0.],
           [ 0.,  0.,  1.]])
    """
    centred = time_series - time_series.mean(axis=0)
    norms = np.linalg.norm(centred, axis=0)
    varies = norms > _FLAT * np.abs(time_series).max(axis=0)
    units = centred / np.where(varies, norms, np.inf)
    matrix = units.T @ units
    np.fill_diagonal(matrix, 1)
    if partial:
        precision = np.linalg.inv(matrix + _RIDGE * np.eye(len(matrix)))
        scales = np.sqrt(np.diag(precision))
        matrix = -precision / np.outer(scales, scales)
        np.fill_diagonal(matrix, 1)
    return np.clip(matrix, -1, 1) + 0.0  # Adding zero turns -0.0 into 0.0.


def pairs_of(matrix: Floats) -> Floats:
    """Return the entries (0, 1), (0, 2), ..., (1, 2), ... of a square matrix."""
    return matrix[np.triu_indices(len(matrix), 1)]

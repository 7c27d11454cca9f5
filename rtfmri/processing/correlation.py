"""Correlation and partial correlation among time courses."""

import numpy as np

from rtfmri.core.image import Floats

_SOLVABLE = 1e-9
_FLAT = 1e-10
"""A course that varies by less, relative to its size, varies by rounding alone."""


def correlations(courses: Floats, *, partial: bool = False) -> Floats:
    """Return the (r, r) matrix of (n, r) courses. One that does not vary correlates with none.

    A partial correlation allows for all the other courses.

    >>> correlations(np.array([[1.0, 6, 7], [2, 4, 7], [3, 2, 7]])).round(3)
    array([[ 1., -1.,  0.],
           [-1.,  1.,  0.],
           [ 0.,  0.,  1.]])
    """
    centred = courses - courses.mean(axis=0)
    norms = np.linalg.norm(centred, axis=0)
    units = centred / np.where(norms > _FLAT * np.abs(courses).max(axis=0), norms, np.inf)
    matrix = units.T @ units
    np.fill_diagonal(matrix, 1)
    if partial:
        precision = np.linalg.inv(matrix + _SOLVABLE * np.eye(len(matrix)))
        scales = np.sqrt(np.diag(precision))
        matrix = -precision / np.outer(scales, scales)
        np.fill_diagonal(matrix, 1)
    return np.clip(matrix, -1, 1) + 0.0


def pairs_of(matrix: Floats) -> Floats:
    """Return the entries (0, 1), (0, 2), ..., (1, 2), ... of a square matrix."""
    return matrix[np.triu_indices(len(matrix), 1)]

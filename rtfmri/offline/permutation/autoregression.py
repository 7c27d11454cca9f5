"""Autoregressive models of v time courses at once. Time is the first axis.

A model is (p + 1, p + 1, v). Row k predicts a value from the k before it: it holds the standard
deviation of what is new, then the coefficients. With a row for each k, the start of a run is
whitened exactly, and coloured noise is stationary from its first value.
"""

from typing import TypeVar

import numpy as np

from rtfmri.core.image import Array3D, Floats
from rtfmri.processing.glm.design import lag_matrix

Values = TypeVar("Values", Array3D, Floats)
_ROUNDS = 3
_LONGEST_MEMORY = 60
_LARGEST_REFLECTION = 0.95


def autocorrelations(courses: Values, lags: int) -> Floats:
    """Return the (lags + 1, v) autocorrelations of (n, v) courses, from lag zero."""
    n = len(courses)
    sums = [np.einsum("tv,tv->v", courses[lag:], courses[: n - lag]) for lag in range(lags + 1)]
    return np.array(sums, np.float64) / np.maximum(sums[0], 1e-30)


def levinson(correlations: Floats, length: int = 0) -> tuple[Floats, Floats]:
    """Return the nearest stable model, and its own autocorrelations at `length` lags or more."""
    stages, count = correlations.shape
    model = np.zeros((stages, stages, count))
    own = np.ones((max(stages, length), count))
    model[0, 0] = 1
    for k in range(1, len(own)):
        known = min(k, stages) - 1
        before = model[known, 1 : known + 1]
        variance = model[known, 0] ** 2
        own[k] = (before * own[k - known : k][::-1]).sum(axis=0)
        if k < stages:
            reflection = (correlations[k] - own[k]) / variance
            reflection = np.clip(reflection, -_LARGEST_REFLECTION, _LARGEST_REFLECTION)
            own[k] += reflection * variance
            model[k, 0] = np.sqrt(variance * (1 - reflection**2))
            model[k, 1:k] = before - reflection * before[::-1]
            model[k, k] = reflection
    return model, own


def fit_model(observed: Floats, basis: Floats) -> Floats:
    """Return the model whose residuals after fitting `basis` have the `observed` autocorrelations.

    Fitting takes slow noise away, so the observed ones are too low. Each round corrects them, with
    the longer lags that the last round's model implies.
    """
    stages = len(observed)
    length = min(basis.shape[1], _LONGEST_MEMORY)
    matrix = lag_matrix(basis, stages, length)
    inverse = np.linalg.inv(matrix[:, :stages])
    direct = inverse @ observed
    spill = inverse @ matrix[:, stages:]
    correlations = direct / np.maximum(direct[0], 1e-30)
    for _ in range(_ROUNDS):
        from_tail = spill @ levinson(correlations, length)[1][stages:]
        correlations = direct * (1 + from_tail[0]) / np.maximum(direct[0], 1e-30) - from_tail
    return levinson(correlations)[0]


def whiten(courses: Values, model: Floats) -> Values:
    """Return each value's innovation, at unit variance. A model of one course serves for all."""
    result = np.empty_like(courses)
    cast = model.astype(courses.dtype)
    for t in range(len(courses)):
        known = min(t, len(model) - 1)
        predicted = (cast[known, 1 : known + 1] * courses[t - known : t][::-1]).sum(axis=0)
        result[t] = (courses[t] - predicted) / cast[known, 0]
    return result

"""Fitting a network to labelled volumes. docs/methods.md gives the reasons for each step."""

import warnings
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import optimize, special
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression
from sklearn.neural_network import MLPClassifier
from sklearn.svm import LinearSVC

from rtfmri.errors import UserError
from rtfmri.model.parts import Network
from rtfmri.volume import Floats, Indices

FREEDOMS = (10.0, 30.0, 100.0)
"""The inverse penalties among which cross-validation chooses, for inputs of unit total variance."""
TAPS = 3
_VOXELS = 3000
_NOISE_COMPONENTS = 10
_VOLUMES_PER_COMPONENT, _VOXELS_PER_COMPONENT = 12, 40
_HIDDEN_UNITS = 24
_SVM_FREEDOM = 0.1
"""The hinge loss fits as closely as the logistic one at about this share of its C."""
_TAP_PENALTY = 2.0
_LEAST_GAIN = 0.1
_TINY = 1e-10


@dataclass(frozen=True, eq=False)
class _Noise:
    """The main components of voxels that ignore the task: drift, motion, breathing."""

    voxels: Indices
    weights: Floats
    """(voxels, components)"""


class Problem:
    """A training set, reduced once to at most as many inputs as it has volumes.

    Every step is linear, so a fit's weights can be carried back to the voxels.
    """

    def __init__(self, features: NDArray[np.float32], codes: Indices, shares: Floats) -> None:
        """`features` is (n, v); `shares` (n, k) is `ClassShares.value` at each volume."""
        self._codes = codes
        self._voxel_count = features.shape[1]
        design = np.eye(shares.shape[1])[codes]
        patterns, ratio = _regress(features, design - shares)
        ranked = np.argsort(-ratio, kind="stable")
        ranked = ranked[features.std(axis=0)[ranked] > 0]
        if len(ranked) == 0:
            raise UserError("No voxel in the mask changes during the run.")
        self._voxels = ranked[:_VOXELS]
        self._patterns = patterns[:, self._voxels]
        signal = features[:, self._voxels] + shares @ self._patterns

        self._noise = _noise_components(features, ranked[len(ranked) // 2 :])
        noise = features[:, self._noise.voxels] @ self._noise.weights
        self._leaks = np.linalg.lstsq(np.hstack([noise, design]), signal)[0][: noise.shape[1]]
        signal -= noise @ self._leaks

        relevance = np.clip(_regress(signal, design)[1], _TINY, 1e3)
        self._mean = signal.mean(axis=0)
        scale = relevance / np.linalg.norm(relevance) / (signal.std(axis=0) + _TINY)
        self._inputs, axes = _principal((signal - self._mean) * scale)
        self._axes = axes * scale[:, None]

    def fit(self, kind: str, freedom: float) -> Network:
        first, bias, output = _fit_layers(kind, freedom, self._inputs, self._codes)
        chosen = first @ self._axes.T
        weights = np.zeros((len(bias), self._voxel_count), np.float32)
        weights[:, self._voxels] = chosen
        weights[:, self._noise.voxels] -= chosen @ self._leaks.T @ self._noise.weights.T
        return Network(weights, bias - chosen @ self._mean, self._patterns @ chosen.T, output)


def fit_taps(recent: Floats, codes: Indices) -> tuple[Floats, float]:
    """Weigh (n, taps, k) held-out scores to best predict the classes. Return the loss too.

    This also turns any kind of score into probabilities that are as sure as they deserve to be.
    """
    truth, plain = np.eye(recent.shape[2])[codes], np.eye(recent.shape[1])[0]

    def loss(taps: Floats) -> tuple[float, Floats]:
        logs = special.log_softmax(taps @ recent, axis=1)
        slope = np.einsum("ntk,nk->t", recent, np.exp(logs) - truth)
        off = taps - plain
        return -np.sum(logs * truth) + _TAP_PENALTY * off @ off, slope + 2 * _TAP_PENALTY * off

    taps = optimize.minimize(loss, plain, jac=True).x
    if taps.sum() < _LEAST_GAIN:  # Being reliably wrong is an artefact of cross-validation.
        taps = _LEAST_GAIN * plain
    return taps, loss(taps)[0]


def _regress(values: np.ndarray, design: Floats) -> tuple[np.ndarray, np.ndarray]:
    """Return each column's coefficients, and its explained over its unexplained variance."""
    centred = design - design.mean(axis=0)
    coefficients = np.linalg.pinv(centred, 1e-6).astype(values.dtype) @ values
    explained = ((centred.T @ centred / len(values) @ coefficients) * coefficients).sum(axis=0)
    return coefficients, explained / np.maximum(values.var(axis=0) - explained, _TINY)


def _principal(centred: Floats) -> tuple[Floats, Floats]:
    """Return the principal components' (n, r) values and (columns, r) axes, strongest first."""
    wide = len(centred) < centred.shape[1]
    powers, vectors = np.linalg.eigh(centred @ centred.T if wide else centred.T @ centred)
    kept = np.flatnonzero(powers >= max(1e-8 * powers[-1], _TINY))[::-1]
    axes = centred.T @ (vectors[:, kept] / np.sqrt(powers[kept])) if wide else vectors[:, kept]
    return centred @ axes, axes


def _noise_components(features: NDArray[np.float32], idle: Indices) -> _Noise:
    voxels = idle[:: max(len(idle) // _VOXELS, 1)]
    values = features[:, voxels].astype(np.float64)
    spread = values.std(axis=0)
    count = min(
        _NOISE_COMPONENTS,
        len(values) // _VOLUMES_PER_COMPONENT,
        len(voxels) // _VOXELS_PER_COMPONENT,
    )
    axes = _principal((values - values.mean(axis=0)) / spread)[1]
    return _Noise(voxels, axes[:, :count] / spread[:, None])


def _fit_layers(
    kind: str, freedom: float, inputs: Floats, codes: Indices
) -> tuple[Floats, Floats, Floats | None]:
    """Return the first layer's weights and bias, and the output layer if there is one."""
    with warnings.catch_warnings():
        # The limit on iterations is part of the method, and cross-validation judges the result.
        warnings.simplefilter("ignore", ConvergenceWarning)
        if kind == "hidden":
            network = MLPClassifier(
                (_HIDDEN_UNITS,),
                "tanh",
                solver="lbfgs",
                alpha=3 / freedom,
                max_iter=100,
                random_state=0,
            ).fit(inputs, codes)
            output = np.column_stack([network.coefs_[1].T, network.intercepts_[1]])
            return network.coefs_[0].T, network.intercepts_[0], _for_each_class(output)
        if kind == "svm":
            linear = LinearSVC(C=_SVM_FREEDOM * freedom, random_state=0).fit(inputs, codes)
        else:
            linear = LogisticRegression(C=freedom, max_iter=200).fit(inputs, codes)
    return _for_each_class(linear.coef_), _for_each_class(linear.intercept_), None


def _for_each_class(rows: Floats) -> Floats:
    """For two classes, scikit-learn gives only the difference of their scores."""
    return np.concatenate([-rows, rows]) / 2 if len(rows) == 1 else rows

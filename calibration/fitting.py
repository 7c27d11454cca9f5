"""Fitting a network to labelled volumes. docs/methods.md gives the reasons for each step."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import optimize, special
from sklearn.linear_model import LogisticRegression
from sklearn.neural_network import MLPClassifier
from sklearn.svm import LinearSVC

from rtfmri.core.errors import UserError
from rtfmri.core.image import Floats, Indices
from rtfmri.core.model import Network

TAPS = 3
_MOST_VOXELS = 3000
_NOISE_COMPONENTS, _NOISE_VOXELS = 10, 10_000
_VOLUMES_PER_COMPONENT, _VOXELS_PER_COMPONENT = 12, 40
_HIDDEN_UNITS = 24
_SVM_FREEDOM = 0.1
"""The hinge loss fits as closely as the logistic one at about this share of its C."""
_TAP_PENALTY = 2.0
_LEAST_GAIN = 0.1
_TINY = 1e-10


class Setting(NamedTuple):
    """What cross-validation chooses."""

    voxels: int
    freedom: float
    """The inverse of the penalty on the weights, for inputs of unit total variance."""


SETTINGS = tuple(Setting(voxels, c) for voxels in (30, 300, _MOST_VOXELS) for c in (10.0, 100.0))


@dataclass(frozen=True, eq=False)
class _Noise:
    """The main components of voxels that ignore the task: drift, motion, breathing."""

    voxels: Indices
    weights: Floats
    """(voxels, components)"""


class TrainingSet:
    """A training set, with its shared noise removed and its voxels ranked.

    Every step is linear, so a fit's weights can be carried back to the voxels.
    """

    def __init__(self, features: NDArray[np.float32], codes: Indices, shares: Floats) -> None:
        """`features` is (n, v); `shares` (n, k) is `ClassShares.value` at each volume."""
        self._codes = codes
        self._voxel_count = features.shape[1]
        task = np.eye(shares.shape[1])[codes] - shares
        ranked = np.argsort(-_regress(features, task)[1], kind="stable")
        ranked = ranked[np.ptp(features, axis=0)[ranked] > 0]
        if len(ranked) == 0:
            raise UserError("No voxel in the mask changes during the run.")
        self._noise = _noise_components(features, ranked[min(len(ranked) // 2, _MOST_VOXELS) :])
        noise = features[:, self._noise.voxels] @ self._noise.weights
        leaks = _solver(np.hstack([noise, task]))[: noise.shape[1]] @ features
        clean = features - noise.astype(np.float32) @ leaks
        patterns, ratio = _regress(clean, task)
        ratio *= _independent_share(clean - task.astype(np.float32) @ patterns)

        self._voxels = np.argsort(-ratio, kind="stable")[:_MOST_VOXELS]
        self._relevance = np.clip(ratio[self._voxels], _TINY, 1e3)
        self._patterns, self._leaks = patterns[:, self._voxels], leaks[:, self._voxels]
        signal = clean[:, self._voxels] + shares @ self._patterns
        self._mean = signal.mean(axis=0)
        self._centred = signal - self._mean

    def fit(self, kind: str, setting: Setting) -> Network:
        best = slice(setting.voxels)
        relevance, centred = self._relevance[best], self._centred[:, best]
        scale = relevance / np.linalg.norm(relevance) / (centred.std(axis=0) + _TINY)
        # The principal components hold all that the penalised fit can use, in far fewer inputs.
        inputs, axes = _principal(centred * scale)
        first, bias, output = _fit_layers(kind, setting.freedom, inputs, self._codes)
        chosen = first @ axes.T * scale
        weights = np.zeros((len(bias), self._voxel_count), np.float32)
        weights[:, self._voxels[best]] = chosen
        weights[:, self._noise.voxels] -= chosen @ self._leaks[:, best].T @ self._noise.weights.T
        responses = self._patterns[:, best] @ chosen.T
        return Network(weights, bias - chosen @ self._mean[best], responses, output)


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


def _solver(design: Floats) -> NDArray[np.float32]:
    """Return the matrix that gives least-squares coefficients, with a constant fitted as well."""
    return np.linalg.pinv(design - design.mean(axis=0), 1e-6).astype(np.float32)


def _regress(values: np.ndarray, design: Floats) -> tuple[np.ndarray, np.ndarray]:
    """Return each column's coefficients, and its explained over its unexplained variance."""
    coefficients = _solver(design) @ values
    explained = (np.cov(design.T, bias=True) @ coefficients * coefficients).sum(axis=0)
    return coefficients, explained / np.maximum(values.var(axis=0) - explained, _TINY)


def _independent_share(residuals: np.ndarray) -> np.ndarray:
    """Return each column's effective share of its volumes. Slow noise mimics blocks by chance."""
    residuals = residuals - residuals.mean(axis=0)
    lagged = np.einsum("nv,nv->v", residuals[1:], residuals[:-1])
    correlation = np.clip(lagged / (np.einsum("nv,nv->v", residuals, residuals) + _TINY), 0, 0.95)
    return (1 - correlation) / (1 + correlation)


def _principal(centred: Floats) -> tuple[Floats, Floats]:
    """Return the principal components' (n, r) values and (columns, r) axes, strongest first."""
    wide = len(centred) < centred.shape[1]
    powers, vectors = np.linalg.eigh(centred @ centred.T if wide else centred.T @ centred)
    kept = np.flatnonzero(powers >= max(1e-8 * powers[-1], _TINY))[::-1]
    axes = centred.T @ (vectors[:, kept] / np.sqrt(powers[kept])) if wide else vectors[:, kept]
    return centred @ axes, axes


def _noise_components(features: NDArray[np.float32], idle: Indices) -> _Noise:
    # Thinned by position, not by rank, so that a rounding error cannot change the whole sample.
    voxels = np.sort(idle[idle % max(len(idle) // _NOISE_VOXELS, 1) == 0])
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

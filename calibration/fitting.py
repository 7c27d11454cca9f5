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
"""How many scores, the newest first, the temporal filter weighs."""
_MOST_VOXELS = 3000
_NOISE_COMPONENTS, _NOISE_VOXELS = 10, 10_000
_VOLUMES_PER_COMPONENT, _VOXELS_PER_COMPONENT = 12, 40
_HIDDEN_UNITS = 24
_SVM_C_SHARE = 0.1
"""The hinge loss fits as closely as the logistic one at about this share of its C."""
_TAP_PENALTY = 2.0
_LEAST_GAIN = 0.1
_TINY = 1e-10


class Hyperparameters(NamedTuple):
    """The choices of a fit that are left to cross-validation."""

    voxel_count: int
    """How many of the best-ranked voxels are used."""
    C: float
    """The inverse of the penalty on the weights, for inputs of unit total variance."""


CANDIDATES = tuple(
    Hyperparameters(voxel_count, C)
    for voxel_count in (30, 300, _MOST_VOXELS)
    for C in (10.0, 100.0)
)


@dataclass(frozen=True, eq=False)
class _NoiseComponents:
    """The main components of voxels that ignore the task: drift, motion, breathing."""

    voxels: Indices
    weights: Floats
    """(voxels, components)"""


class TrainingSet:
    """Labelled volumes, made ready to fit networks to with any hyperparameters.

    The noise that voxels share is removed, and the voxels are ranked by how well they follow the
    task. Every step is linear, so a fit's weights can be carried back to the voxels.

    Args:
        features: (n, v) percent signal change.
        codes: (n,) each volume's class, from 0.
        shares: (n, k) each class's share in the baseline at each volume: `ClassShares.value`.
    """

    def __init__(self, features: NDArray[np.float32], codes: Indices, shares: Floats) -> None:
        self._codes = codes
        self._voxel_count = features.shape[1]
        task = np.eye(shares.shape[1])[codes] - shares
        _, raw_ratio = _regress(features, task)
        ranked = np.argsort(-raw_ratio, kind="stable")
        ranked = ranked[np.ptp(features, axis=0)[ranked] > 0]
        if len(ranked) == 0:
            raise UserError("No voxel in the mask changes during the run.")

        # The voxels that follow the task least show the noise, which is regressed out of all.
        idle = ranked[min(len(ranked) // 2, _MOST_VOXELS) :]
        self._noise = _noise_components(features, idle)
        noise = features[:, self._noise.voxels] @ self._noise.weights
        noise_betas = _solver(np.hstack([noise, task]))[: noise.shape[1]] @ features
        clean = features - noise.astype(np.float32) @ noise_betas
        patterns, ratio = _regress(clean, task)
        ratio *= _independent_share(clean - task.astype(np.float32) @ patterns)

        self._voxels = np.argsort(-ratio, kind="stable")[:_MOST_VOXELS]
        self._relevance = np.clip(ratio[self._voxels], _TINY, 1e3)
        self._patterns, self._noise_betas = patterns[:, self._voxels], noise_betas[:, self._voxels]
        signal = clean[:, self._voxels] + shares @ self._patterns
        self._mean = signal.mean(axis=0)
        self._centred = signal - self._mean

    def fit(self, kind: str, hyperparameters: Hyperparameters) -> Network:
        """Fit a network of a `DecoderParams.kind`. Its weights apply to the raw features."""
        best = slice(hyperparameters.voxel_count)
        relevance, centred = self._relevance[best], self._centred[:, best]
        scale = relevance / np.linalg.norm(relevance) / (centred.std(axis=0) + _TINY)
        # The principal components hold all that the penalised fit can use, in far fewer inputs.
        inputs, axes = _pca(centred * scale)
        first_layer, bias, output = _fit_layers(kind, hyperparameters.C, inputs, self._codes)
        chosen = first_layer @ axes.T * scale
        weights = np.zeros((len(bias), self._voxel_count), np.float32)
        weights[:, self._voxels[best]] = chosen
        # Weights on the noise voxels do the denoising, so the decoder needs no step for it.
        weights[:, self._noise.voxels] -= (
            chosen @ self._noise_betas[:, best].T @ self._noise.weights.T
        )
        responses = self._patterns[:, best] @ chosen.T
        return Network(weights, bias - chosen @ self._mean[best], responses, output)


def fit_taps(recent: Floats, codes: Indices) -> tuple[Floats, float]:
    """Fit the temporal filter that best predicts the classes from held-out scores.

    This also turns any kind of score into probabilities that are as sure as they deserve to be.

    Args:
        recent: (n, taps, k) each volume's scores and those before it.
        codes: (n,) each volume's class.

    Returns:
        The (taps,) weights, and their penalised cross-entropy.
    """
    _, tap_count, class_count = recent.shape
    truth = np.eye(class_count)[codes]
    newest_only = np.eye(tap_count)[0]

    def loss(taps: Floats) -> tuple[float, Floats]:
        log_p = special.log_softmax(taps @ recent, axis=1)
        gradient = np.einsum("ntk,nk->t", recent, np.exp(log_p) - truth)
        offset = taps - newest_only
        value = -np.sum(log_p * truth) + _TAP_PENALTY * offset @ offset
        return value, gradient + 2 * _TAP_PENALTY * offset

    taps = optimize.minimize(loss, newest_only, jac=True).x
    if taps.sum() < _LEAST_GAIN:  # Being reliably wrong is an artefact of cross-validation.
        taps = _LEAST_GAIN * newest_only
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


def _pca(centred: Floats) -> tuple[Floats, Floats]:
    """Return the principal components' (n, r) values and (columns, r) axes, strongest first."""
    wide = len(centred) < centred.shape[1]  # The smaller of the two Gram matrices will do.
    gram = centred @ centred.T if wide else centred.T @ centred
    eigenvalues, vectors = np.linalg.eigh(gram)
    kept = np.flatnonzero(eigenvalues >= max(1e-8 * eigenvalues[-1], _TINY))[::-1]
    axes = vectors[:, kept]
    if wide:
        axes = centred.T @ (axes / np.sqrt(eigenvalues[kept]))
    return centred @ axes, axes


def _noise_components(features: NDArray[np.float32], idle: Indices) -> _NoiseComponents:
    """Find the principal components of a sample of the `idle` voxels."""
    # Thinned by position, not by rank, so that a rounding error cannot change the whole sample.
    step = max(len(idle) // _NOISE_VOXELS, 1)
    voxels = np.sort(idle[idle % step == 0])
    values = features[:, voxels].astype(np.float64)
    spread = values.std(axis=0)
    count = min(
        _NOISE_COMPONENTS,
        len(values) // _VOLUMES_PER_COMPONENT,
        len(voxels) // _VOXELS_PER_COMPONENT,
    )
    _, axes = _pca((values - values.mean(axis=0)) / spread)
    return _NoiseComponents(voxels, axes[:, :count] / spread[:, None])


def _fit_layers(
    kind: str, C: float, inputs: Floats, codes: Indices
) -> tuple[Floats, Floats, Floats | None]:
    """Return the first layer's weights and bias, and the output layer if there is one."""
    if kind == "hidden":
        network = MLPClassifier(
            (_HIDDEN_UNITS,),
            "tanh",
            solver="lbfgs",
            alpha=3 / C,
            max_iter=100,
            random_state=0,
        ).fit(inputs, codes)
        output = np.column_stack([network.coefs_[1].T, network.intercepts_[1]])
        return network.coefs_[0].T, network.intercepts_[0], _for_each_class(output)
    if kind == "svm":
        linear = LinearSVC(C=_SVM_C_SHARE * C, random_state=0).fit(inputs, codes)
    else:
        linear = LogisticRegression(C=C, max_iter=200).fit(inputs, codes)
    return _for_each_class(linear.coef_), _for_each_class(linear.intercept_), None


def _for_each_class(rows: Floats) -> Floats:
    """Return a row for each class. For two, scikit-learn gives only their difference."""
    return np.concatenate([-rows, rows]) / 2 if len(rows) == 1 else rows

"""From examples to a model, with an honest estimate of how good it is."""

import warnings
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from calibration.examples import Examples, FeatureSpace
from calibration.fitting import SETTINGS, TAPS, Setting, TrainingSet, fit_taps
from calibration.folds import Scheme, make_folds
from calibration.labels import UNLABELLED, Labels, label
from calibration.motion_check import score_motion
from calibration.scoring import Score, score
from rtfmri.compute.cpu.threads import cores
from rtfmri.core.image import Floats, Indices, Mask
from rtfmri.core.model import DecoderParams, Model, Network
from rtfmri.core.timeline import REST
from rtfmri.processing.decoding.decoder import ClassShares, RecentScores, TemporalDecision

_THREADS = min(cores(), 3)
"""Each holds a few copies of the features."""


@dataclass(frozen=True, eq=False)
class TrainingResult:
    """A model, and what cross-validation says of it."""

    model: Model
    labels: Labels
    scheme: Scheme
    folds: int
    probabilities: Floats
    """(n, k), each volume's from a network that was trained without it."""
    overall: Score
    among_conditions: Score | None
    """With rest left out, if that leaves a choice."""
    motion: Score
    """From head motion alone."""
    spread: Floats
    """Each voxel's standard deviation, which puts its weights on a common scale."""


def train(layout: FeatureSpace, runs: Sequence[Examples]) -> TrainingResult:
    """Raise `UserError` if the runs cannot give a model."""
    labels = label(runs, layout.params.lag_s)
    scheme, folds = make_folds(labels)
    volumes = _TrainingSet(layout.params, runs, labels)
    labelled = labels.codes != UNLABELLED

    candidates = volumes.networks([fold.train for fold in folds], SETTINGS)
    held_out = np.zeros((len(SETTINGS), len(labels.codes), TAPS, len(labels.classes)))
    for fold, networks in zip(folds, candidates, strict=True):
        for recent, network in zip(held_out, networks, strict=True):
            recent[fold.test] = volumes.recent_scores(network, fold.test)

    def tune(among: Mask) -> tuple[int, Floats]:
        fits = [fit_taps(recent[among], labels.codes[among]) for recent in held_out]
        best = int(np.argmin([loss for _, loss in fits]))
        return best, fits[best][0]

    probabilities = np.zeros((len(labels.codes), len(labels.classes)))
    for fold, networks in zip(folds, candidates, strict=True):
        best, taps = tune(fold.train)  # Not on the volumes that are about to be scored.
        probabilities[fold.test] = volumes.decide(networks[best], taps, fold.test)

    best, taps = tune(labelled)
    [[network]] = volumes.networks([labelled], [SETTINGS[best]])
    truth, blocks = labels.codes[labelled], labels.blocks()[labelled]
    return TrainingResult(
        Model(labels.classes, layout.params, layout.reference, layout.mask_indices, network, taps),
        labels,
        scheme,
        len(folds),
        probabilities,
        score(truth, probabilities[labelled].argmax(axis=1), blocks),
        _among_conditions(labels, probabilities),
        score_motion(layout.params, runs, labels, folds),
        volumes.features.std(axis=0),
    )


class _TrainingSet:
    """The volumes of all runs, one after another."""

    def __init__(self, params: DecoderParams, runs: Sequence[Examples], labels: Labels) -> None:
        self._recipe = params
        self._labels = labels
        self.features = np.concatenate([run.features for run in runs])
        self._shares = np.zeros((len(labels.codes), len(labels.classes)))
        certain = np.eye(len(labels.classes))
        for rows in self._runs_with(labels.codes != UNLABELLED):
            shares = ClassShares(labels.classes, params, params.tr_s)
            for row in rows:
                self._shares[row] = shares.value
                code = labels.codes[row]
                shares.add(certain.mean(axis=0) if code == UNLABELLED else certain[code])

    def networks(self, sets: Sequence[Mask], settings: Sequence[Setting]) -> list[list[Network]]:
        """Fit each set of volumes with each setting."""

        def fit(volumes: Mask) -> list[Network]:
            codes = self._labels.codes[volumes]
            problem = TrainingSet(self.features[volumes], codes, self._shares[volumes])
            return [problem.fit(self._recipe.kind, setting) for setting in settings]

        with warnings.catch_warnings(), ThreadPoolExecutor(_THREADS) as pool:
            # The limit on iterations is part of the method, and cross-validation judges the result.
            warnings.simplefilter("ignore", ConvergenceWarning)
            return list(pool.map(fit, sets))

    def recent_scores(self, network: Network, volumes: Mask) -> Floats:
        """Return (volumes, taps, k) scores, with the baseline restored from the true classes."""
        found = np.zeros((len(volumes), TAPS, len(self._labels.classes)))
        for rows in self._runs_with(volumes):
            recent = RecentScores(TAPS, self._recipe, self._recipe.tr_s)
            units = self._units(network, rows) + self._shares[rows] @ network.responses
            found[rows] = [recent.add(scores) for scores in network.scores(units)]
        return found[volumes]

    def decide(self, network: Network, taps: Floats, volumes: Mask) -> Floats:
        """Return (volumes, k) probabilities, just as the server would have given them."""
        classes, params = self._labels.classes, self._recipe
        found = np.zeros((len(volumes), len(classes)))
        for rows in self._runs_with(volumes):
            decision = TemporalDecision(classes, params, network, taps, params.tr_s)
            found[rows] = [decision.step(units) for units in self._units(network, rows)]
        return found[volumes]

    def _units(self, network: Network, rows: Indices) -> np.ndarray:
        return self.features[rows[0] : rows[-1] + 1] @ network.weights.T

    def _runs_with(self, volumes: Mask) -> list[Indices]:
        runs = self._labels.runs
        return [np.flatnonzero(runs == number) for number in np.unique(runs[volumes])]


def _among_conditions(labels: Labels, probabilities: Floats) -> Score | None:
    if labels.classes[0] != REST or len(labels.classes) < 3:
        return None
    active = labels.codes > 0
    predicted = probabilities[active, 1:].argmax(axis=1)
    return score(labels.codes[active] - 1, predicted, labels.blocks()[active])

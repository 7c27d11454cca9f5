"""From examples to a model, with an honest estimate of how good it is."""

import warnings
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from calibration.collecting import Examples, FeatureSpace
from calibration.cross_validation import Scheme, Score, make_folds, score
from calibration.fitting import CANDIDATES, TAPS, Hyperparameters, TrainingSet, fit_taps
from calibration.labels import LEAST_VOLUMES, UNLABELLED, Labels, label
from calibration.motion_check import MotionCheck, check_motion
from rtfmri.compute.cpu.threads import cores
from rtfmri.core.image import Floats, Indices, Mask
from rtfmri.core.model import DecoderParams, Model, Network
from rtfmri.core.timeline import REST
from rtfmri.processing.decoding.decoder import ClassShares, RecentScores, TemporalDecision

_THREADS = min(cores(), 3)
"""Each holds a few copies of the features."""
_LEAST_STILL_SHARE = 0.5
"""Of each class's volumes. With fewer, those that are left would not stand for the class."""


@dataclass(frozen=True, eq=False)
class TrainingResult:
    """A model, and what cross-validation says of it.

    Attributes:
        model: Trained on all the labelled volumes.
        labels: The classes of the n volumes.
        scheme: What each fold held out.
        folds: How many folds there were.
        probabilities: (n, k), each volume's from a network that was trained without it.
        overall: The score over all classes.
        among_conditions: The score with rest left out, if that leaves a choice.
        motion: What head motion has to do with each class.
        moved: How many volumes had large head motion.
        moved_left_out: Whether they were left out, and are not among the n.
        voxel_sd: (v,) standard deviations, which put the voxels' weights on a common scale.
    """

    model: Model
    labels: Labels
    scheme: Scheme
    folds: int
    probabilities: Floats
    overall: Score
    among_conditions: Score | None
    motion: list[MotionCheck]
    moved: int
    moved_left_out: bool
    voxel_sd: Floats


def train(feature_space: FeatureSpace, runs: Sequence[Examples]) -> TrainingResult:
    """Train a model on some runs, and estimate its accuracy by cross-validation.

    Args:
        feature_space: The parameters, reference and mask with which the runs were collected.
        runs: The examples of each run.

    Raises:
        UserError: If the runs cannot give a model, as when a class has too few volumes.
    """
    params = feature_space.params
    labels = label(runs, params.lag_s)
    moved = np.concatenate([run.held for run in runs])
    follows_hold = np.zeros(len(moved), bool)
    moved_left_out = _can_spare(labels, moved)
    if moved_left_out:
        follows_hold = np.roll(moved, 1)[~moved]
        labels = labels.of(~moved)
        runs = [run.without_held() for run in runs]
    scheme, folds = make_folds(labels)
    pooled = _PooledRuns(params, runs, labels, follows_hold)
    labelled = labels.codes != UNLABELLED

    networks_by_fold = pooled.fit([fold.train for fold in folds], CANDIDATES)
    held_out = np.zeros((len(CANDIDATES), len(labels.codes), TAPS, len(labels.classes)))
    for fold, networks in zip(folds, networks_by_fold, strict=True):
        for recent, network in zip(held_out, networks, strict=True):
            recent[fold.test] = pooled.recent_scores(network, fold.test)

    def tune(among: Mask) -> tuple[int, Floats]:
        """Return the candidate that does best on some volumes, and its temporal filter."""
        fits = [fit_taps(recent[among], labels.codes[among]) for recent in held_out]
        best = int(np.argmin([loss for _, loss in fits]))
        taps, _ = fits[best]
        return best, taps

    probabilities = np.zeros((len(labels.codes), len(labels.classes)))
    scores = np.zeros_like(probabilities)
    for fold, networks in zip(folds, networks_by_fold, strict=True):
        best, taps = tune(fold.train)  # Not on the volumes that are about to be scored.
        probabilities[fold.test] = pooled.decide(networks[best], taps, fold.test)
        scores[fold.test] = held_out[best, fold.test, 0]

    best, taps = tune(labelled)
    network = pooled.fit([labelled], [CANDIDATES[best]])[0][0]
    reference, mask_indices = feature_space.reference, feature_space.mask_indices
    predicted = probabilities[labelled].argmax(axis=1)
    return TrainingResult(
        model=Model(labels.classes, params, reference, mask_indices, network, taps),
        labels=labels,
        scheme=scheme,
        folds=len(folds),
        probabilities=probabilities,
        overall=score(labels.codes[labelled], predicted, labels.blocks()[labelled]),
        among_conditions=_among_conditions(labels, probabilities),
        motion=check_motion(params, runs, labels, folds, scores),
        moved=int(moved.sum()),
        moved_left_out=moved_left_out,
        voxel_sd=pooled.features.std(axis=0),
    )


def _can_spare(labels: Labels, moved: Mask) -> bool:
    """Tell whether every class has enough volumes without those that `moved`."""
    for code in range(len(labels.classes)):
        members = labels.codes == code
        still = np.count_nonzero(members & ~moved)
        if still < max(_LEAST_STILL_SHARE * members.sum(), LEAST_VOLUMES):
            return False
    return True


class _PooledRuns:
    """The volumes of all runs, one after another, to fit and test networks on any part of.

    At a volume that `follows_hold`, the recent scores are forgotten, as they are in the server.
    """

    def __init__(
        self, params: DecoderParams, runs: Sequence[Examples], labels: Labels, follows_hold: Mask
    ) -> None:
        self._params = params
        self._labels = labels
        self._follows_hold = follows_hold
        self.features = np.concatenate([run.features for run in runs])
        self._shares = np.zeros((len(labels.codes), len(labels.classes)))
        one_hot = np.eye(len(labels.classes))
        for rows in self._runs_with(labels.codes != UNLABELLED):
            shares = ClassShares(labels.classes, params, params.tr_s)
            for row in rows:
                self._shares[row] = shares.value
                code = labels.codes[row]
                shares.add(one_hot.mean(axis=0) if code == UNLABELLED else one_hot[code])

    def fit(
        self, sets: Sequence[Mask], candidates: Sequence[Hyperparameters]
    ) -> list[list[Network]]:
        """Return, for each set of volumes, a network for each of the `candidates`."""

        def fit_set(volumes: Mask) -> list[Network]:
            codes = self._labels.codes[volumes]
            training_set = TrainingSet(self.features[volumes], codes, self._shares[volumes])
            return [training_set.fit(self._params.kind, each) for each in candidates]

        with warnings.catch_warnings(), ThreadPoolExecutor(_THREADS) as pool:
            # The limit on iterations is part of the method, and cross-validation judges the result.
            warnings.simplefilter("ignore", ConvergenceWarning)
            return list(pool.map(fit_set, sets))

    def recent_scores(self, network: Network, volumes: Mask) -> Floats:
        """Return (volumes, taps, k) scores, with the baseline restored from the true classes."""
        scores = np.zeros((len(volumes), TAPS, len(self._labels.classes)))
        for rows in self._runs_with(volumes):
            recent = RecentScores(TAPS, self._params, self._params.tr_s)
            units = self._units(network, rows) + self._shares[rows] @ network.responses
            for row, newest in zip(rows, network.scores(units), strict=True):
                if self._follows_hold[row]:
                    recent.clear()
                scores[row] = recent.add(newest)
        return scores[volumes]

    def decide(self, network: Network, taps: Floats, volumes: Mask) -> Floats:
        """Return (volumes, k) probabilities, just as the server would have given them."""
        classes, params = self._labels.classes, self._params
        probabilities = np.zeros((len(volumes), len(classes)))
        for rows in self._runs_with(volumes):
            decision = TemporalDecision(classes, params, network, taps, params.tr_s)
            for row, units in zip(rows, self._units(network, rows), strict=True):
                if self._follows_hold[row]:
                    decision.interrupt()
                probabilities[row] = decision.step(units)
        return probabilities[volumes]

    def _units(self, network: Network, rows: Indices) -> np.ndarray:
        """Return the first layer's (rows, h) weighted sums, for the rows of one run."""
        return self.features[rows[0] : rows[-1] + 1] @ network.weights.T

    def _runs_with(self, volumes: Mask) -> list[Indices]:
        """Return all the rows of each run that has one of the `volumes`."""
        runs = self._labels.runs
        return [np.flatnonzero(runs == number) for number in np.unique(runs[volumes])]


def _among_conditions(labels: Labels, probabilities: Floats) -> Score | None:
    """Score the choice between conditions alone, since rest is much easier to tell."""
    if labels.classes[0] != REST or len(labels.classes) < 3:
        return None
    active = labels.codes > 0
    predicted = probabilities[active, 1:].argmax(axis=1)
    return score(labels.codes[active] - 1, predicted, labels.blocks()[active])

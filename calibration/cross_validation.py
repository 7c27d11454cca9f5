"""Judging a classifier on volumes that it was not trained on.

`make_folds` splits the volumes, and `score` compares held-out predictions with chance.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np

from calibration.labels import UNLABELLED, Labels
from rtfmri.core.errors import UserError
from rtfmri.core.image import Indices, Mask
from rtfmri.core.timeline import REST

Scheme = Literal["runs", "blocks", "parts of blocks"]
"""What a fold holds out."""
_MOST_FOLDS = 6
_SHORTEST_SEGMENT_S = 15.0
_GUARD_S = 4.0
"""Volumes this close to a held-out block share its response, so they are not trained on."""
_PARTS = 3
SIGNIFICANT_P = 0.02
"""Strict, but within reach of four blocks each of two conditions, which have 70 orders."""
_PERMUTATIONS = 4999


@dataclass(frozen=True, eq=False)
class Fold:
    """One split of the volumes: (n,) masks of those to train on and those to test."""

    train: Mask
    test: Mask


def make_folds(labels: Labels) -> tuple[Scheme, list[Fold]]:
    """Split the labelled volumes into folds, so that each is tested once.

    The largest units are held out that leave every class in training each time.
    """
    labelled = labels.codes != UNLABELLED
    for scheme, assigned, guard_s in _schemes(labels):
        folds = []
        for number in np.unique(assigned[labelled]):
            test = (assigned == number) & labelled
            folds.append(Fold(labelled & ~_near(labels, test, guard_s), test))
        if all(len(set(labels.codes[fold.train])) == len(labels.classes) for fold in folds):
            return scheme, folds
    raise UserError("There are too few volumes to cross-validate. Scan for longer.")


def _schemes(labels: Labels) -> Iterator[tuple[Scheme, Indices, float]]:
    """Yield each scheme, the strictest first, with every volume's fold and the guard time."""
    yield "runs", labels.runs % _MOST_FOLDS, 0.0
    yield "blocks", _by_segment(labels), _GUARD_S
    parts = np.zeros(len(labels.codes), np.intp)
    for code in range(len(labels.classes)):
        members = labels.codes == code
        parts[members] = _PARTS * np.arange(members.sum()) // members.sum()
    yield "parts of blocks", parts, 0.0


def _by_segment(labels: Labels) -> Indices:
    """Return each volume's fold. A segment, a block with the rest after it, stays together."""
    resting = labels.classes.index(REST) if REST in labels.classes else UNLABELLED
    starts: list[int] = []
    for start in np.flatnonzero(np.diff(labels.blocks(), prepend=-1)).tolist():
        if labels.codes[start] in (resting, UNLABELLED):
            continue
        if starts and labels.runs[start] == labels.runs[starts[-1]]:
            length_s = labels.times_s[start] - labels.times_s[starts[-1]]
            if length_s < _SHORTEST_SEGMENT_S:
                continue
        starts.append(start)
    # Dealt out class by class, so that each class is spread evenly over the folds.
    ranks = np.argsort(np.argsort(labels.codes[starts], kind="stable"))
    folds = ranks % _MOST_FOLDS
    segments = np.searchsorted(starts, np.arange(len(labels.codes)), side="right") - 1
    return folds[np.maximum(segments, 0)]


def _near(labels: Labels, test: Mask, guard_s: float) -> Mask:
    """Mark the test volumes, and those within `guard_s` of one in the same run."""
    same_run = labels.runs[:, None] == labels.runs[test]
    close = np.abs(labels.times_s[:, None] - labels.times_s[test]) <= guard_s + 1e-6
    return np.logical_and(same_run, close).any(axis=1)


@dataclass(frozen=True, eq=False)
class Score:
    """How good some held-out predictions are, and whether chance could have made them."""

    confusions: Indices
    """Volumes by true class (rows) and predicted class."""
    p: float
    """How often the blocks' classes, shuffled, match the predictions as well."""

    @property
    def accuracy(self) -> float:
        return float(np.trace(self.confusions) / self.confusions.sum())

    @property
    def balanced_accuracy(self) -> float:
        """The mean of the classes' own accuracies."""
        return float(np.mean(np.diag(self.confusions) / self.confusions.sum(axis=1)))

    @property
    def chance(self) -> float:
        """The balanced accuracy of any guessing."""
        return 1 / len(self.confusions)

    @property
    def commonest(self) -> float:
        """The accuracy of always naming the commonest class."""
        return float(self.confusions.sum(axis=1).max() / self.confusions.sum())

    @property
    def above_chance(self) -> bool:
        return self.p <= SIGNIFICANT_P and self.balanced_accuracy > self.chance


def score(truth: Indices, predicted: Indices, blocks: Indices) -> Score:
    """Score predictions, with a permutation test of their balanced accuracy.

    Neighbouring volumes are alike, so whole blocks are shuffled and not volumes.

    Args:
        truth: (n,) classes, counted from 0. Every class must be present.
        predicted: (n,) classes.
        blocks: (n,) the number of each volume's block.
    """
    class_count = truth.max() + 1
    _, first_volumes, block_of_volume = np.unique(blocks, return_index=True, return_inverse=True)
    block_classes = truth[first_volumes]
    votes = np.zeros((len(block_classes), class_count), np.intp)
    np.add.at(votes, (block_of_volume, predicted), 1)
    confusions = np.eye(class_count, dtype=np.intp)[block_classes].T @ votes

    # The first row keeps the true order of the classes.
    orders = np.tile(block_classes, (_PERMUTATIONS + 1, 1))
    orders[1:] = np.random.default_rng(0).permuted(orders[1:], axis=1)
    summed_recalls = np.zeros(len(orders))
    for code in range(class_count):
        members = orders == code
        summed_recalls += members @ votes[:, code] / (members @ votes.sum(axis=1))
    p = np.mean(summed_recalls >= summed_recalls[0] - 1e-9)
    return Score(confusions, float(p))

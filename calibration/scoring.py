"""How good held-out predictions are, and whether chance could have made them."""

from dataclasses import dataclass

import numpy as np

from rtfmri.core.image import Indices

SIGNIFICANT_P = 0.02
"""Strict, but within reach of four blocks each of two conditions, which have 70 orders."""
_PERMUTATIONS = 4999


@dataclass(frozen=True, eq=False)
class Score:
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
    """Compare classes, counted from 0 and all present in `truth`.

    Neighbouring volumes are alike, so whole blocks are shuffled and not volumes.
    """
    count = truth.max() + 1
    _, firsts, members = np.unique(blocks, return_index=True, return_inverse=True)
    votes = np.zeros((len(firsts), count), np.intp)
    np.add.at(votes, (members, predicted), 1)
    orders = np.tile(truth[firsts], (_PERMUTATIONS + 1, 1))
    orders[1:] = np.random.default_rng(0).permuted(orders[1:], axis=1)
    recalls = sum(
        (orders == code) @ votes[:, code] / ((orders == code) @ votes.sum(axis=1))
        for code in range(count)
    )
    confusions = np.eye(count, dtype=np.intp)[truth[firsts]].T @ votes
    return Score(confusions, float(np.mean(np.asarray(recalls) >= np.asarray(recalls)[0] - 1e-9)))

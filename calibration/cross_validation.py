"""Splitting volumes for cross-validation, so that no test volume has a neighbour in training."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np

from calibration.labels import UNLABELLED, Labels
from rtfmri.core.errors import UserError
from rtfmri.core.image import Indices, Mask
from rtfmri.core.timeline import REST

Scheme = Literal["runs", "blocks", "parts of blocks"]
_MOST_FOLDS = 6
_SHORTEST_SEGMENT_S = 15.0
_GUARD_S = 4.0
_PARTS = 3


@dataclass(frozen=True, eq=False)
class Fold:
    train: Mask
    test: Mask


def make_folds(labels: Labels) -> tuple[Scheme, list[Fold]]:
    """Hold out the largest units that leave every class in training each time."""
    labelled = labels.codes != UNLABELLED
    for scheme, assigned, guard_s in _candidates(labels):
        tests = [(assigned == number) & labelled for number in np.unique(assigned[labelled])]
        folds = [Fold(labelled & ~_near(labels, test, guard_s), test) for test in tests]
        if all(len(set(labels.codes[fold.train])) == len(labels.classes) for fold in folds):
            return scheme, folds
    raise UserError("There are too few volumes to cross-validate. Scan for longer.")


def _candidates(labels: Labels) -> Iterator[tuple[Scheme, Indices, float]]:
    yield "runs", labels.runs % _MOST_FOLDS, 0.0
    yield "blocks", _by_segment(labels), _GUARD_S
    parts = np.zeros(len(labels.codes), np.intp)
    for code in range(len(labels.classes)):
        members = labels.codes == code
        parts[members] = _PARTS * np.arange(members.sum()) // members.sum()
    yield "parts of blocks", parts, 0.0


def _by_segment(labels: Labels) -> Indices:
    """Deal out segments, each a block with the rest after it, class by class."""
    resting = labels.classes.index(REST) if REST in labels.classes else UNLABELLED
    starts: list[int] = []
    for start in np.flatnonzero(np.diff(labels.blocks(), prepend=-1)).tolist():
        if labels.codes[start] not in (resting, UNLABELLED) and (
            not starts
            or labels.runs[start] != labels.runs[starts[-1]]
            or labels.times_s[start] - labels.times_s[starts[-1]] >= _SHORTEST_SEGMENT_S
        ):
            starts.append(start)
    folds = np.argsort(np.argsort(labels.codes[starts], kind="stable")) % _MOST_FOLDS
    segments = np.searchsorted(starts, np.arange(len(labels.codes)), side="right") - 1
    return folds[np.maximum(segments, 0)]


def _near(labels: Labels, test: Mask, guard_s: float) -> Mask:
    same_run = labels.runs[:, None] == labels.runs[test]
    close = np.abs(labels.times_s[:, None] - labels.times_s[test]) <= guard_s + 1e-6
    return np.logical_and(same_run, close).any(axis=1)

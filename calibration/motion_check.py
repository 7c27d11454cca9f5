"""Whether head motion alone predicts the class, which a classifier could learn by mistake."""

from collections.abc import Sequence

import numpy as np
from sklearn.linear_model import LogisticRegression

from calibration.examples import Examples
from calibration.folds import Fold
from calibration.labels import UNLABELLED, Labels
from calibration.scoring import Score, score
from rtfmri.core.image import Floats, Indices
from rtfmri.core.model import DecoderParams
from rtfmri.core.timeline import REST
from rtfmri.processing.decoding.features import RunningMean


def score_motion(
    params: DecoderParams, runs: Sequence[Examples], labels: Labels, folds: Sequence[Fold]
) -> Score:
    """Return the score for all classes, or for rest against any task if only that beats chance."""
    table = np.concatenate([_describe(params, run) for run in runs])
    table /= table.std(axis=0) + 1e-9
    labelled = labels.codes != UNLABELLED

    def validate(codes: Indices) -> Score:
        predicted = np.zeros(len(table), np.intp)
        for fold in folds:
            classifier = LogisticRegression(C=0.1, class_weight="balanced", max_iter=1000)
            classifier.fit(table[fold.train], codes[fold.train])
            predicted[fold.test] = classifier.predict(table[fold.test])
        return score(codes[labelled], predicted[labelled], labels.blocks()[labelled])

    overall = validate(labels.codes)
    if overall.above_chance or labels.classes[0] != REST or len(labels.classes) == 2:
        return overall
    busy = validate(np.minimum(labels.codes, 1))
    return busy if busy.above_chance else overall


def _describe(params: DecoderParams, run: Examples) -> Floats:
    """Return, for each volume, where the head is and how fast it moves.

    The head moves when a task begins, and not a BOLD lag later, so both moments are included.
    """
    baseline = RunningMean(params, run.tr_s, np.zeros(6))
    offsets = []
    for motion in run.motion:
        baseline.add(motion)
        offsets.append(motion - baseline.value)
    speeds = np.abs(np.diff(run.motion, axis=0, prepend=run.motion[:1]))
    now = np.hstack([offsets, speeds])
    earlier = np.searchsorted(run.indices, run.indices - round(params.lag_s / run.tr_s))
    return np.hstack([now, now[earlier]])

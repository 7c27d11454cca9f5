"""Telling whether a classifier's accuracy may rest on head motion, and not on the brain.

Nearly every head follows a task a little, and realignment itself is swayed by a strong response.
So it is not enough that the motion parameters beat chance: see `MotionCheck.is_suspect`.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from sklearn.linear_model import LogisticRegression

from calibration.collecting import Examples
from calibration.cross_validation import Fold, Score, score
from calibration.labels import UNLABELLED, Labels
from rtfmri.core.image import Floats, Mask
from rtfmri.core.model import DecoderParams
from rtfmri.processing.decoding.features import RunningMean
from rtfmri.processing.preprocess.transforms import ARCS_MM

_CHANCE = 0.5
_LEAST_LEAD = 0.1
"""A smaller lead over chance is within the noise of a run, and leaves nothing to explain."""
_NEARLY = 0.8
"""Realignment measures motion so well that what rests on it cannot do much better than it."""
_LEAST_MOVEMENT_MM = 0.2
"""Less counts as still by the strictest usual standard for framewise displacement."""
_RIDGE = 0.01
"""For standardised regressors, per volume. It only steadies those that are nearly alike."""


@dataclass(frozen=True, eq=False)
class MotionCheck:
    """What head motion has to do with telling one class from all the others. Chance is a half.

    Attributes:
        name: The class.
        from_motion: The score of a classifier that sees only the motion parameters.
        movement_mm: How far the head's typical pose, or speed, differs in this class.
        accuracy: The real classifier's balanced accuracy, from single volumes.
        accuracy_without_motion: The same, once what motion explains is taken out of its scores.
    """

    name: str
    from_motion: Score
    movement_mm: float
    accuracy: float
    accuracy_without_motion: float

    @property
    def explains_accuracy(self) -> bool:
        """Whether most of the classifier's lead over chance goes with the motion."""
        lead = self.accuracy - _CHANCE
        return lead >= _LEAST_LEAD and self.accuracy_without_motion - _CHANCE < lead / 2

    @property
    def is_suspect(self) -> bool:
        """Whether motion tells the class, and either explains the accuracy or well could.

        Six parameters show only part of what movement does to an image. So an accuracy that
        survives them is still suspect, if a movement that is large enough does nearly as well.
        """
        lead = self.from_motion.balanced_accuracy - _CHANCE
        rivals = lead >= _NEARLY * (self.accuracy - _CHANCE)
        could = rivals and self.movement_mm >= _LEAST_MOVEMENT_MM
        return self.from_motion.above_chance and (self.explains_accuracy or could)


def check_motion(
    params: DecoderParams,
    runs: Sequence[Examples],
    labels: Labels,
    folds: Sequence[Fold],
    scores: Floats,
) -> list[MotionCheck]:
    """Check each class, since the head may move in only one. Of two, one speaks for both.

    Args:
        params: The model's.
        runs: The examples of each run, with n volumes in all.
        labels: Their classes.
        folds: The splits that the classifier was judged on.
        scores: (n, k) the network's held-out scores for each volume on its own.
    """
    motion_mm = [_pose_and_speed(params, run) for run in runs]
    now = np.concatenate(motion_mm)
    # The head moves when a task begins, and not a BOLD lag later, so both moments are looked at.
    earlier = np.concatenate(
        [
            each[np.searchsorted(run.indices, run.indices - round(params.lag_s / run.tr_s))]
            for each, run in zip(motion_mm, runs, strict=True)
        ]
    )
    both = _standardised(np.hstack([now, earlier]))
    labelled = labels.codes != UNLABELLED
    blocks = labels.blocks()[labelled]
    scores = scores[labelled]
    adjusted = _without_motion(scores, now[labelled], labels.codes[labelled])

    checks = []
    for code in range(len(labels.classes)) if len(labels.classes) > 2 else [1]:
        is_class = labels.codes == code
        predicted = np.zeros(len(both), np.intp)
        for fold in folds:
            classifier = LogisticRegression(C=0.1, class_weight="balanced", max_iter=1000)
            classifier.fit(both[fold.train], is_class[fold.train])
            predicted[fold.test] = classifier.predict(both[fold.test])
        members = is_class[labelled]
        check = MotionCheck(
            name=labels.classes[code],
            from_motion=score(members.astype(np.intp), predicted[labelled], blocks),
            movement_mm=max(_movement_mm(each[labelled], members) for each in (now, earlier)),
            accuracy=_balanced_accuracy(scores.argmax(axis=1) == code, members),
            accuracy_without_motion=_balanced_accuracy(adjusted.argmax(axis=1) == code, members),
        )
        checks.append(check)
    return checks


def _pose_and_speed(params: DecoderParams, run: Examples) -> Floats:
    """Return (n, 12) millimetres: the head's offset from its running mean, and its last step."""
    poses_mm = run.motion * ARCS_MM
    baseline = RunningMean(params, run.tr_s, np.zeros(6))
    offsets = []
    for pose_mm in poses_mm:
        baseline.add(pose_mm)
        offsets.append(pose_mm - baseline.value)
    return np.hstack([offsets, np.abs(np.diff(poses_mm, axis=0, prepend=poses_mm[:1]))])


def _without_motion(scores: Floats, motion: Floats, codes: np.ndarray) -> Floats:
    """Return scores less what the motion of the same moment explains.

    The classes are fitted too. Motion is thus not credited with a response that it merely
    accompanies: that comes seconds later, and does not vary with the size of each movement.
    """
    motion = _standardised(motion)
    design = np.hstack([motion, _standardised(np.eye(scores.shape[1])[codes])])
    gram = design.T @ design + _RIDGE * len(design) * np.eye(design.shape[1])
    coefficients = np.linalg.solve(gram, design.T @ scores)
    return scores - motion @ coefficients[: motion.shape[1]]


def _movement_mm(pose_and_speed: Floats, members: Mask) -> float:
    """Return the larger difference, in pose or in speed, summed as in framewise displacement."""
    inside, outside = (np.median(pose_and_speed[part], axis=0) for part in (members, ~members))
    return float(np.abs(inside - outside).reshape(2, 6).sum(axis=1).max())


def _balanced_accuracy(predicted: Mask, members: Mask) -> float:
    return float(predicted[members].mean() + (~predicted[~members]).mean()) / 2


def _standardised(columns: Floats) -> Floats:
    return (columns - columns.mean(axis=0)) / (columns.std(axis=0) + 1e-9)

"""What the result of training means, in words for the operator."""

from dataclasses import dataclass

from calibration.cross_validation import Score
from calibration.motion_check import MotionCheck
from calibration.training import TrainingResult
from rtfmri.core.results import Alert, Publishable

_CLEARLY_RIGHT = 0.75
"""So far from chance towards perfect, a result that fails the test does so for lack of blocks."""


@dataclass(frozen=True, eq=False)
class CalibrationDone(Publishable):
    """The announcement of a model that the server has trained, with its cross-validated score."""

    TYPE = "calibration"
    classes: list[str]
    accuracy: float
    balanced_accuracy: float
    chance: float
    p: float
    above_chance: bool
    text: str


def headline(result: TrainingResult) -> str:
    """Return the accuracy and how it compares with chance, in two sentences."""
    overall = result.overall
    return (
        f"Cross-validated accuracy is {overall.accuracy:.0%}, holding out {result.scheme}. "
        f"Balanced over the classes it is {_against_chance(overall)}."
    )


def left_out(result: TrainingResult) -> str | None:
    """Say how many volumes were left out for head motion, if any were."""
    if not result.moved or not result.moved_left_out:
        return None
    total = result.moved + len(result.labels.codes)
    return f"{result.moved} of {total} volumes were left out for head motion."


def summary(result: TrainingResult) -> list[str]:
    """Return the headline and the confusions, as lines for a terminal."""
    classes = result.model.classes
    width = max(6, *map(len, classes)) + 2
    header = "".join(name.rjust(width) for name in ("cued", *classes))
    lines = [headline(result)]
    if text := left_out(result):
        lines.append(text)
    lines += ["", header]
    for name, row in zip(classes, result.overall.confusions, strict=True):
        cells = [f"{share:{width}.0%}" for share in row / row.sum()]
        lines.append(name.rjust(width) + "".join(cells))
    return [*lines, ""]


def warnings(result: TrainingResult) -> list[Alert]:
    """Return an alert for each reason not to trust the model."""
    alerts = []
    overall, among = result.overall, result.among_conditions
    if not overall.above_chance:
        text = _weak("The classifier", overall)
        alerts.append(Alert("warning", "calibration_at_chance", text))
    elif among is not None and not among.above_chance:
        text = _weak("Apart from finding rest, the classifier", among)
        alerts.append(Alert("warning", "calibration_at_chance", text))
    if suspects := [check for check in result.motion if check.is_suspect]:
        alerts.append(Alert("warning", "motion_predicts_class", _rests_on_motion(suspects)))
    if not result.moved_left_out:
        text = (
            f"The head moved too much in {result.moved} of {len(result.labels.codes)} volumes "
            "(see classifier.hold_fd_mm). Too few of a class would be left without them, so the "
            "model was trained on them too. Do not rely on it. Pad the head, and calibrate again."
        )
        alerts.append(Alert("warning", "calibration_moved", text))
    if result.scheme == "parts of blocks":
        text = (
            "A class has too few blocks to hold one out, so it was tested on parts of the block "
            "that it was trained on. The accuracy is optimistic. Scan more blocks."
        )
        alerts.append(Alert("warning", "calibration_short", text))
    return alerts


def announcement(result: TrainingResult) -> CalibrationDone:
    """Return what the server publishes when it has trained a model."""
    overall, among = result.overall, result.among_conditions
    return CalibrationDone(
        classes=list(result.model.classes),
        accuracy=overall.accuracy,
        balanced_accuracy=overall.balanced_accuracy,
        chance=overall.chance,
        p=overall.p,
        above_chance=overall.above_chance and (among is None or among.above_chance),
        text=headline(result),
    )


def p_text(score: Score) -> str:
    return "p < 0.001" if score.p < 0.001 else f"p = {score.p:.2g}"


def _against_chance(score: Score) -> str:
    """Word a score. Each says among how many classes, since that is what sets its chance."""
    return (
        f"{score.balanced_accuracy:.0%}, where chance among {len(score.confusions)} classes is "
        f"{score.chance:.0%} ({p_text(score)})"
    )


def _rests_on_motion(suspects: list[MotionCheck]) -> str:
    """Word the warning about head motion, for the class of which it tells most."""
    worst = max(
        suspects, key=lambda check: (check.explains_accuracy, check.from_motion.balanced_accuracy)
    )
    return (
        f"Head motion alone predicts the class {worst.name!r}, in which the head moves "
        f"about {worst.movement_mm:.2f} mm. Asked only whether a volume is of that class or not, "
        f"so that chance is 50%, motion is right in {worst.from_motion.balanced_accuracy:.0%} "
        f"({p_text(worst.from_motion)}). The classifier is right in {worst.accuracy:.0%}, and in "
        f"{worst.accuracy_without_motion:.0%} once the measured motion is allowed for. It "
        f"{'has probably' if worst.explains_accuracy else 'may have'} learned movement and not "
        "brain activity. Look at its weights, pad the head, and calibrate again."
    )


def _weak(subject: str, score: Score) -> str:
    """Word the warning about a score that is not significant."""
    if score.balanced_accuracy > score.chance + _CLEARLY_RIGHT * (1 - score.chance):
        return (
            f"{subject} scores {_against_chance(score)}, but with so few blocks that could be "
            "luck. Scan more blocks."
        )
    return (
        f"{subject} is no better than chance can explain: {_against_chance(score)}. "
        "Do not rely on it. Check the events, the lag, and that the person did the task."
    )

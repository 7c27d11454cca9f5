"""What the result of training means, in words for the operator."""

from dataclasses import dataclass

from calibration.cross_validation import Score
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


def summary(result: TrainingResult) -> list[str]:
    """Return the headline and the confusions, as lines for a terminal."""
    classes = result.model.classes
    width = max(6, *map(len, classes)) + 2
    header = "".join(name.rjust(width) for name in ("cued", *classes))
    lines = [headline(result), "", header]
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
    if result.motion.above_chance:
        text = (
            f"Head motion alone predicts the class: {_against_chance(result.motion)}. "
            "The classifier may have learned movement and not brain activity. "
            "Look at its weights, and ask the person to keep their head still."
        )
        alerts.append(Alert("warning", "motion_predicts_class", text))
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
    return f"{score.balanced_accuracy:.0%}, where chance is {score.chance:.0%} ({p_text(score)})"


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

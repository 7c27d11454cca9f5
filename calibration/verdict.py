"""What an outcome means, in words for the operator."""

from dataclasses import dataclass

from calibration.scoring import Score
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


def headline(outcome: TrainingResult) -> str:
    overall = outcome.overall
    return (
        f"Cross-validated accuracy is {overall.accuracy:.0%}, holding out {outcome.scheme}. "
        f"Balanced over the classes it is {_against_chance(overall)}."
    )


def summary(outcome: TrainingResult) -> list[str]:
    """Return the headline and the confusions, as lines for a terminal."""
    classes = outcome.model.classes
    width = max(6, *map(len, classes)) + 2
    lines = [headline(outcome), "", "".join(name.rjust(width) for name in ("cued", *classes))]
    for name, row in zip(classes, outcome.overall.confusions, strict=True):
        lines.append(name.rjust(width) + "".join(f"{n / row.sum():{width}.0%}" for n in row))
    return [*lines, ""]


def warnings(outcome: TrainingResult) -> list[Alert]:
    """Return an alert for each reason not to trust the model."""
    alerts = []
    overall, among = outcome.overall, outcome.among_conditions
    if not overall.above_chance:
        text = _weak("The classifier", overall)
        alerts.append(Alert("warning", "calibration_at_chance", text))
    elif among is not None and not among.above_chance:
        text = _weak("Apart from finding rest, the classifier", among)
        alerts.append(Alert("warning", "calibration_at_chance", text))
    if outcome.motion.above_chance:
        text = (
            f"Head motion alone predicts the class: {_against_chance(outcome.motion)}. "
            "The classifier may have learned movement and not brain activity. "
            "Look at its weights, and ask the person to keep their head still."
        )
        alerts.append(Alert("warning", "motion_predicts_class", text))
    if outcome.scheme == "parts of blocks":
        text = (
            "A class has too few blocks to hold one out, so it was tested on parts of the block "
            "that it was trained on. The accuracy is optimistic. Scan more blocks."
        )
        alerts.append(Alert("warning", "calibration_short", text))
    return alerts


def announcement(outcome: TrainingResult) -> CalibrationDone:
    overall, among = outcome.overall, outcome.among_conditions
    return CalibrationDone(
        classes=list(outcome.model.classes),
        accuracy=overall.accuracy,
        balanced_accuracy=overall.balanced_accuracy,
        chance=overall.chance,
        p=overall.p,
        above_chance=overall.above_chance and (among is None or among.above_chance),
        text=headline(outcome),
    )


def p_text(score: Score) -> str:
    return "p < 0.001" if score.p < 0.001 else f"p = {score.p:.2g}"


def _against_chance(score: Score) -> str:
    return f"{score.balanced_accuracy:.0%}, where chance is {score.chance:.0%} ({p_text(score)})"


def _weak(subject: str, score: Score) -> str:
    if score.balanced_accuracy > score.chance + _CLEARLY_RIGHT * (1 - score.chance):
        return (
            f"{subject} scores {_against_chance(score)}, but with so few blocks that could be "
            "luck. Scan more blocks."
        )
    return (
        f"{subject} is no better than chance can explain: {_against_chance(score)}. "
        "Do not rely on it. Check the events, the lag, and that the person did the task."
    )

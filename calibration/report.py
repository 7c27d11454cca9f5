"""The calibration report: one page of HTML that needs no other file."""

import numpy as np

from calibration import verdict
from calibration.training import TrainingResult
from rtfmri.core.image import Floats, SpatialImage, unmask
from rtfmri.core.model import KIND_NAMES
from rtfmri.outputs.report.pictures import Slices
from rtfmri.outputs.report.templates import template

_SLICES = 6
_FAINTEST = 0.12
"""Weights below this share of a class's largest are not drawn."""


def report_html(outcome: TrainingResult) -> str:
    model, labels = outcome.model, outcome.labels
    weights = class_weights(outcome)
    grid = model.reference.grid
    classes = [
        {
            "name": name,
            "picture": _picture(outcome, weights[code]),
            "peak_mm": grid.world(model.mask_indices[[np.abs(weights[code]).argmax()]])[
                :, 0
            ].tolist(),
            "trace": outcome.probabilities[:, code],
            "stretches": np.flatnonzero(np.diff(labels.codes == code, prepend=0, append=0)).reshape(
                -1, 2
            ),
        }
        for code, name in enumerate(model.classes)
    ]
    return template("calibration", "report.html").render(
        percent="{:.0%}".format,
        p_text=verdict.p_text,
        outcome=outcome,
        params=model.params,
        kind=KIND_NAMES[model.params.kind],
        headline=verdict.headline(outcome),
        warnings=verdict.warnings(outcome),
        classes=classes,
        run_starts=np.flatnonzero(np.diff(labels.runs)) + 1,
    )


def class_weights(outcome: TrainingResult) -> Floats:
    """Return (k, v): how far a standard deviation of each voxel moves each class's score.

    A hidden layer is taken as linear. Scores count relative to their mean over the classes.
    """
    network = outcome.model.network
    weights = (
        network.weights if network.output is None else network.output[:, :-1] @ network.weights
    )
    return (weights - weights.mean(axis=0)) * outcome.spread


def _picture(outcome: TrainingResult, weights: Floats) -> str:
    """Return slices through the strongest weights, left on the left, as a base-64 PNG."""
    reference, mask_indices = outcome.model.reference, outcome.model.mask_indices
    overlay = SpatialImage(
        unmask(weights / (np.abs(weights).max() or 1), mask_indices, reference.grid), reference.grid
    )
    slices = Slices(reference)
    return slices.picture(overlay, slices.strongest(overlay, _SLICES), _FAINTEST, 1)

"""The calibration report: one page of HTML that needs no other file."""

import numpy as np

from calibration import verdict
from calibration.training import TrainingResult
from rtfmri.core.image import Floats, SpatialImage, unmask
from rtfmri.core.model import KIND_NAMES
from rtfmri.outputs.report.rendering import Slices, template

_SLICES = 6
_FAINTEST = 0.12
"""Weights below this share of a class's largest are not drawn."""


def report_html(result: TrainingResult) -> str:
    """Return the report of a trained model: its accuracy, probabilities and weights."""
    model, labels = result.model, result.labels
    classes = [
        _class_view(result, code, weights) for code, weights in enumerate(class_weights(result))
    ]
    return template("calibration", "report.html").render(
        percent="{:.0%}".format,
        p_text=verdict.p_text,
        result=result,
        params=model.params,
        kind=KIND_NAMES[model.params.kind],
        headline=verdict.headline(result),
        left_out=verdict.left_out(result),
        warnings=verdict.warnings(result),
        classes=classes,
        run_starts=np.flatnonzero(np.diff(labels.runs)) + 1,
    )


def class_weights(result: TrainingResult) -> Floats:
    """Return (k, v): how far a standard deviation of each voxel moves each class's score.

    A hidden layer is taken as linear. Scores count relative to their mean over the classes.
    """
    network = result.model.network
    weights: np.ndarray = network.weights
    if network.output is not None:
        weights = network.output[:, :-1] @ weights
    return (weights - weights.mean(axis=0)) * result.voxel_sd


def _class_view(result: TrainingResult, code: int, weights: Floats) -> dict[str, object]:
    """Return what the template shows of one class, given its (v,) weights."""
    model = result.model
    peak = model.mask_indices[[np.abs(weights).argmax()]]
    cue_changes = np.flatnonzero(np.diff(result.labels.codes == code, prepend=0, append=0))
    return {
        "name": model.classes[code],
        "picture": _picture(result, weights),
        "peak_mm": model.reference.grid.world(peak)[:, 0].tolist(),
        "trace": result.probabilities[:, code],
        "stretches": cue_changes.reshape(-1, 2),
    }


def _picture(result: TrainingResult, weights: Floats) -> str:
    """Return slices through the strongest weights, left on the left, as a base-64 PNG."""
    reference, mask_indices = result.model.reference, result.model.mask_indices
    scaled = weights / (np.abs(weights).max() or 1)
    overlay = SpatialImage(unmask(scaled, mask_indices, reference.grid), reference.grid)
    slices = Slices(reference)
    return slices.picture(overlay, slices.strongest(overlay, _SLICES), _FAINTEST, 1)

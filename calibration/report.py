"""The calibration report: one page of HTML that needs no other file."""

import base64
import io

import jinja2
import matplotlib.image
import nibabel as nib
import numpy as np
from scipy import ndimage

from calibration import verdict
from calibration.training import Outcome
from rtfmri.volume import Floats, Grid, unmask

_KINDS = {
    "softmax": "softmax network",
    "hidden": "softmax network with a hidden layer",
    "svm": "linear support vector machine",
}
_SLICES = 6
_PIXEL_MM = 1.0
_FAINTEST = 0.12
"""Weights below this share of a class's largest are not drawn."""
_FOR, _AGAINST = np.array([1.0, 0.55, 0.0]), np.array([0.1, 0.55, 1.0])


def report_html(outcome: Outcome) -> str:
    model, labels = outcome.model, outcome.labels
    weights = class_weights(outcome)
    grid = model.reference.grid
    classes = [
        {
            "name": name,
            "picture": _picture(outcome, weights[code]),
            "peak_mm": grid.world(model.flat[[np.abs(weights[code]).argmax()]])[:, 0].tolist(),
            "trace": outcome.probabilities[:, code],
            "stretches": np.flatnonzero(np.diff(labels.codes == code, prepend=0, append=0)).reshape(
                -1, 2
            ),
        }
        for code, name in enumerate(model.classes)
    ]
    pages = jinja2.Environment(
        loader=jinja2.PackageLoader("calibration", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
    )
    pages.filters |= {"percent": "{:.0%}".format, "p": verdict.p_text}
    return pages.get_template("report.html").render(
        outcome=outcome,
        recipe=model.recipe,
        kind=_KINDS[model.recipe.kind],
        headline=verdict.headline(outcome),
        doubts=verdict.doubts(outcome),
        classes=classes,
        run_starts=np.flatnonzero(np.diff(labels.runs)) + 1,
    )


def class_weights(outcome: Outcome) -> Floats:
    """Return (k, v): how far a standard deviation of each voxel moves each class's score.

    A hidden layer is taken as linear. Scores count relative to their mean over the classes.
    """
    network = outcome.model.network
    weights = (
        network.weights if network.output is None else network.output[:, :-1] @ network.weights
    )
    return (weights - weights.mean(axis=0)) * outcome.spread


def _picture(outcome: Outcome, weights: Floats) -> str:
    """Return axial slices through the strongest weights, left on the left, as a base-64 PNG."""
    reference, flat = outcome.model.reference, outcome.model.flat
    grid = reference.grid
    overlay = unmask(weights / (np.abs(weights).max() or 1), flat, grid)
    (anatomy, pixel_mm), (overlay, _) = (_upright(data, grid) for data in (reference.data, overlay))
    anatomy = np.clip(anatomy / np.percentile(anatomy[anatomy > 0], 99), 0, 1)
    (box,) = ndimage.find_objects((anatomy > 0.25).astype(int))
    strongest = np.sort(np.argsort(-np.square(overlay).sum(axis=(0, 1)))[:_SLICES])
    tiles = []
    for index in strongest:
        grey, weight = (
            ndimage.zoom(data[box[0], box[1], index], pixel_mm / _PIXEL_MM, order=order)
            for data, order in ((anatomy, 1), (overlay, 0))
        )
        strength = np.abs(weight)[..., None]
        opacity = np.where(strength < _FAINTEST, 0, np.minimum(0.3 + 1.4 * strength, 1))
        colour = np.where(weight[..., None] > 0, _FOR, _AGAINST)
        tile = (1 - opacity) * 0.7 * grey[..., None] + opacity * colour
        tiles.append(np.pad(np.rot90(tile), ((4, 4), (4, 4), (0, 0))))
    content = io.BytesIO()
    matplotlib.image.imsave(content, np.clip(np.hstack(tiles), 0, 1), format="png")
    return base64.b64encode(content.getvalue()).decode()


def _upright(data: np.ndarray, grid: Grid) -> tuple[np.ndarray, Floats]:
    """Turn an image to RAS+ order, or a single slice to its own plane. Add its pixel size."""
    image = nib.as_closest_canonical(nib.Nifti1Image(data, grid.affine))
    order = np.argsort(np.array(image.shape) == 1, kind="stable")
    sizes_mm = np.array(image.header.get_zooms())[order]
    return np.asarray(image.dataobj).transpose(order), sizes_mm[:2]

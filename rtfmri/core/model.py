"""What a trained classifier consists of."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel, ConfigDict, Field

from rtfmri.core.image import Floats, Indices, Placed

Weights = NDArray[np.float32]
KIND_NAMES = {
    "softmax": "softmax network",
    "hidden": "softmax network with a hidden layer",
    "svm": "linear support vector machine",
}


class Recipe(BaseModel):
    """How volumes become probabilities.

    The constants are stored too, so that a model keeps its meaning when defaults change.
    """

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    kind: Literal["softmax", "hidden", "svm"]
    motion: Literal["rigid", "affine"]
    smooth_fwhm_mm: float = Field(ge=0, le=50)
    tr_s: float = Field(gt=0)
    lag_s: float = Field(ge=0)
    """A volume's label is what the person was doing this long before its middle."""
    baseline_s: float = Field(default=50.0, gt=0)
    """The time constant of each voxel's running mean."""
    motion_ridge_mm2: float = Field(default=4.0, gt=0)
    """The summed squared movement at which half of what follows the head is removed."""
    restored_share: float = Field(default=0.7, ge=0, le=1)
    """How much of the activity that the running mean has absorbed is given back.

    All of it would let a wrong class confirm itself for ever.
    """
    opening_rest_s: float = Field(default=4.0, ge=0)
    """No response has risen this early in a run, whatever the noise in a mean of few volumes."""
    persistence: float = Field(default=0.3, ge=0, lt=1)
    """The share of a volume's prior that comes from the volume before."""
    shortest_tap_s: float = Field(default=1.0, gt=0)
    """At shorter TRs, each temporal weight applies to the mean of several volumes."""


@dataclass(frozen=True, eq=False)
class Network:
    """Scores for k classes from v voxels, by way of h units. With no hidden layer, h is k."""

    weights: Weights
    """(h, v), for percent signal change."""
    bias: Floats
    """(h,)"""
    responses: Floats
    """(k, h) what each class's pattern of activity adds to the units."""
    output: Floats | None = None
    """(k, h + 1) weights of the hidden units, and last the bias."""

    def scores(self, units: Floats) -> Floats:
        """Turn (..., h) weighted sums of the voxels into (..., k) scores."""
        if self.output is None:
            return units + self.bias
        return np.tanh(units + self.bias) @ self.output[:, :-1].T + self.output[:, -1]


@dataclass(frozen=True, eq=False)
class Model:
    """All that is needed to classify a run, on any day."""

    classes: tuple[str, ...]
    recipe: Recipe
    reference: Placed
    flat: Indices
    """The mask: positions in the flattened reference, in rising order."""
    network: Network
    taps: Floats
    """The weights of the newest scores and of those before them."""

"""The live classifier."""

from collections.abc import Iterator

import numpy as np

from rtfmri.core.errors import UserError
from rtfmri.core.messages import Message, alert
from rtfmri.core.model import Model
from rtfmri.processing.analysis import MapKey, RunContext, ZMap
from rtfmri.processing.decoding.decoder import Decision
from rtfmri.processing.decoding.features import Features
from rtfmri.processing.preprocess.preprocessor import PreprocessedVolume

_LEAST_COVERED, _WELL_COVERED = 0.5, 0.9
_TR_TOLERANCE = 0.1


class ClassifierAnalysis:
    """See `rtfmri.processing.analysis.Analysis`. The run must have the model's reference."""

    name = "classifier"

    def __init__(self, model: Model) -> None:
        self.maps: dict[MapKey, ZMap] = {}
        self._model = model

    def start(self, context: RunContext) -> Iterator[Message]:
        model, params = self._model, self._model.params
        tr_s = context.tr_s or params.tr_s
        voxels = model.reference.grid, model.mask_indices
        self._features = Features(context.backend, context.space, tr_s, params, *voxels)
        self._decision = Decision(model.classes, params, model.network, model.taps, tr_s)
        weights = model.network.weights
        self._backend, self._weights = context.backend, context.backend.upload(weights)

        importance = np.einsum("hv,hv->v", weights, weights, dtype=float)
        covered = 1 - importance[~self._features.scanned].sum() / (importance.sum() or 1)
        text = (
            f"The slab covers only {covered:.0%} of the model's weights. "
            "Place it as it was for the calibration, or calibrate again."
        )
        if covered < _LEAST_COVERED:
            raise UserError(text)
        if covered < _WELL_COVERED:
            yield alert("warning", "model_coverage", text)
        if abs(tr_s / params.tr_s - 1) > _TR_TOLERANCE:
            text = (
                f"The model was trained at a TR of {params.tr_s:g} s, and this run's is {tr_s:g} s."
            )
            yield alert("warning", "model_tr", f"{text} Expect it to be less accurate.")

    def step(self, frame: PreprocessedVolume) -> Iterator[Message]:
        model = self._model
        units = self._backend.weigh(self._weights, self._features.of(frame))
        probabilities = self._decision.step(units)
        yield {
            "type": "classification",
            "index": frame.index,
            "label": model.classes[probabilities.argmax()],
            "probabilities": dict(zip(model.classes, probabilities.tolist(), strict=True)),
            "lag_s": model.params.lag_s,
        }

    def end(self) -> tuple[()]:
        return ()

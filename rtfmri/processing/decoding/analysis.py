"""The live classifier: from each volume to its features, and through a decoder to a class."""

from collections.abc import Callable, Iterator

from rtfmri.compute.interface import Backend
from rtfmri.core.errors import UserError
from rtfmri.core.model import Model
from rtfmri.core.results import Alert, Classification, HoldReason
from rtfmri.processing.analysis import MapKey, RunContext, ZMap
from rtfmri.processing.decoding.decoder import Decoder, NetworkDecoder
from rtfmri.processing.decoding.features import Features
from rtfmri.processing.decoding.motion_gate import MotionGate, Stillness
from rtfmri.processing.preprocess.preprocessor import PreprocessedVolume

_LEAST_COVERED = 0.5
_WELL_COVERED = 0.9
_TR_TOLERANCE = 0.1
_LONG_HOLD_S = 20.0
"""The operator is told of a hold that lasts so long, which no single movement causes."""


class ClassifierAnalysis:
    """The `Analysis` that classifies each volume. The run must have the model's reference.

    Under large head motion it holds: it repeats the last probabilities that could be trusted.

    Parameters
    ----------
    model : Model
        It gives the classes, the voxels, and how features are made of them.
    make_decoder : callable
        Returns the `Decoder` of one run, given the model, the back end and the run's TR in seconds.
    """

    name = "classifier"

    def __init__(
        self,
        model: Model,
        make_decoder: Callable[[Model, Backend, float], Decoder] = NetworkDecoder,
    ) -> None:
        self.maps: dict[MapKey, ZMap] = {}
        self._model = model
        self._make_decoder = make_decoder

    def start(self, context: RunContext) -> Iterator[Alert]:
        model, params = self._model, self._model.params
        tr_s = context.tr_s or params.tr_s
        self._features = Features(
            context.backend, context.space, tr_s, params, model.reference.grid, model.mask_indices
        )
        self._decoder = self._make_decoder(model, context.backend, tr_s)
        self._gate = MotionGate(context.config.classifier, tr_s, context.space.fd)
        self._tr_s, self._limit_mm = tr_s, context.config.classifier.hold_fd_mm
        self._trusted = dict.fromkeys(model.classes, 1 / len(model.classes))
        self._trusted_index = 0
        self._has_warned = False

        importance = self._decoder.voxel_importance()
        covered = 1 - importance[~self._features.scanned].sum() / (importance.sum() or 1)
        text = (
            f"The slab covers only {covered:.0%} of the model's weights. "
            "Place it as it was for the calibration, or calibrate again."
        )
        if covered < _LEAST_COVERED:
            raise UserError(text)
        if covered < _WELL_COVERED:
            yield Alert("warning", "model_coverage", text)
        if abs(tr_s / params.tr_s - 1) > _TR_TOLERANCE:
            text = (
                f"The model was trained at a TR of {params.tr_s:g} s, and this run's is "
                f"{tr_s:g} s. Expect it to be less accurate."
            )
            yield Alert("warning", "model_tr", text)

    def step(self, volume: PreprocessedVolume) -> Iterator[Classification | Alert]:
        index, lag_s = volume.index, self._model.params.lag_s
        stillness = self._gate.judge(index, volume.motion)
        if stillness is Stillness.MOVING:
            self._decoder.interrupt()
        else:
            probabilities = self._decoder.probabilities(self._features.of(volume))
            if stillness is Stillness.STILL:
                self._trusted = dict(zip(self._model.classes, probabilities.tolist(), strict=True))
                self._trusted_index = index
                yield Classification(index, self._trusted, lag_s)
                return
        yield Classification(index, self._trusted, lag_s, HoldReason.MOTION)

        held_s = (index - self._trusted_index) * self._tr_s
        if stillness is Stillness.MOVING and held_s >= _LONG_HOLD_S and not self._has_warned:
            self._has_warned = True
            text = (
                f"Classifications have been held for {held_s:.0f} s, because the head keeps "
                "moving. Ask the person to keep still. The limit is classifier.hold_fd_mm, "
                f"which is {self._limit_mm:g} mm."
            )
            yield Alert("warning", "classifier_held", text, index)

    def end(self) -> tuple[()]:
        return ()

"""Collecting a run's features, as an analysis in the live pipeline."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from rtfmri.core.errors import UserError
from rtfmri.core.image import Floats, Indices, Mask, SpatialImage
from rtfmri.core.model import DecoderParams
from rtfmri.core.results import Publishable
from rtfmri.core.timeline import Event
from rtfmri.processing.analysis import MapKey, RunContext, ZMap
from rtfmri.processing.decoding.features import Features
from rtfmri.processing.decoding.motion_gate import MotionGate, Stillness
from rtfmri.processing.preprocess.preprocessor import PreprocessedVolume

NO_TR = "Calibration needs the TR, and the files do not give it. Give --tr, or scanner.tr_s."
_TR_TOLERANCE = 0.05
_TRAINING_LENIENCE = 3.0
"""Training bears so many times the movement that is held. Unlike a single answer it averages over
volumes and regresses out their shared noise, and it has few volumes to spare."""


@dataclass(frozen=True, eq=False)
class FeatureSpace:
    """What makes the features of several runs comparable. A model's first run sets it.

    Attributes:
        params: How volumes become features.
        reference: The volume that every run is realigned to.
        mask_indices: (v,) positions of the voxels in the flattened reference.
    """

    params: DecoderParams
    reference: SpatialImage
    mask_indices: Indices


@dataclass(frozen=True, eq=False)
class Examples:
    """The n usable volumes of one run, as training data that has no labels yet.

    Attributes:
        indices: (n,) each volume's index in the run.
        features: (n, v) percent signal change.
        motion: (n, 6) the head's motion parameters.
        held: (n,) those with too much head motion to train on.
        events: The run's events, from which the labels are made.
        tr_s: The run's repetition time.
    """

    indices: Indices
    features: NDArray[np.float32]
    motion: Floats
    held: Mask
    events: tuple[Event, ...]
    tr_s: float

    def without_held(self) -> Self:
        """Return the volumes in which the head was still."""
        still = ~self.held
        if still.all():
            return self
        return replace(
            self,
            indices=self.indices[still],
            features=self.features[still],
            motion=self.motion[still],
            held=self.held[still],
        )


class ExampleCollector:
    """An `Analysis` that keeps each usable volume's features, to train on.

    Without a `feature_space`, this run sets one. One that is given must be of this run's head.
    """

    name = "calibration"

    def __init__(self, feature_space: FeatureSpace | None = None) -> None:
        self.maps: dict[MapKey, ZMap] = {}
        self.feature_space = self._given = feature_space
        self._rows: list[tuple[int, NDArray[np.float32], Floats, bool]] = []

    def start(self, context: RunContext) -> Iterable[Publishable]:
        config, space, tr_s = context.config, context.space, context.tr_s
        if tr_s is None:
            raise UserError(NO_TR)
        self.feature_space, self._rows = self._given, []  # A run's analysis may start again.
        if self.feature_space is None:
            settings = config.calibration
            params = DecoderParams(
                kind=settings.kind,
                motion=config.motion_model,
                smooth_fwhm_mm=settings.smooth_fwhm_mm,
                tr_s=tr_s,
                lag_s=settings.lag_s,
            )
            self.feature_space = FeatureSpace(params, space.reference, space.mask_indices)
        params = self.feature_space.params
        if abs(tr_s / params.tr_s - 1) > _TR_TOLERANCE:
            raise UserError(
                f"Its TR is {tr_s:g} s, and the first run's is {params.tr_s:g} s. "
                "The runs of one model must have the same TR."
            )
        grid, mask_indices = self.feature_space.reference.grid, self.feature_space.mask_indices
        self._features = Features(context.backend, space, tr_s, params, grid, mask_indices)
        limit_mm = _TRAINING_LENIENCE * config.classifier.hold_fd_mm
        lenient = config.classifier.model_copy(update={"hold_fd_mm": limit_mm})
        self._gate = MotionGate(lenient, tr_s, space.fd)
        self._backend, self._events, self._tr_s = context.backend, config.events, tr_s
        return ()

    def step(self, volume: PreprocessedVolume) -> Iterable[Publishable]:
        stillness = self._gate.judge(volume.index, volume.motion)
        features = self._features.of(volume, learn=stillness is not Stillness.MOVING)
        held = stillness is not Stillness.STILL
        self._rows.append((volume.index, self._backend.download(features), volume.motion, held))
        return ()

    def end(self) -> Iterable[Publishable]:
        return ()

    def examples(self) -> Examples:
        """Return the examples of the run, and empty the collector."""
        if not self._rows:
            raise UserError("The run has no usable volume.")
        indices, features, motion, held = map(np.array, zip(*self._rows, strict=True))
        self._rows = []
        return Examples(indices, features, motion, held, self._events, self._tr_s)

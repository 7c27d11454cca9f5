"""Collecting a run's features, as an analysis in the live pipeline."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from rtfmri.core.errors import UserError
from rtfmri.core.image import Floats, Indices, SpatialImage
from rtfmri.core.messages import Message
from rtfmri.core.model import DecoderParams
from rtfmri.inputs.study.events import Event
from rtfmri.processing.analysis import MapKey, RunContext, ZMap
from rtfmri.processing.decoding.features import Features
from rtfmri.processing.preprocess.preprocessor import PreprocessedVolume

NO_TR = "Calibration needs the TR, and the files do not give it. Give --tr, or scanner.tr_s."
_TR_TOLERANCE = 0.05


@dataclass(frozen=True, eq=False)
class FeatureSpace:
    """What the runs of one model share. The first run sets it."""

    params: DecoderParams
    reference: SpatialImage
    mask_indices: Indices


@dataclass(frozen=True, eq=False)
class Examples:
    """The n usable volumes of one run."""

    indices: Indices
    features: NDArray[np.float32]
    """(n, voxels)"""
    motion: Floats
    """(n, 6)"""
    events: tuple[Event, ...]
    tr_s: float


class ExampleCollector:
    """See `rtfmri.processing.analysis.Analysis`. A given `layout` must be of this run's head."""

    name = "calibration"

    def __init__(self, layout: FeatureSpace | None = None) -> None:
        self.maps: dict[MapKey, ZMap] = {}
        self.layout = self._given = layout
        self._rows: list[tuple[int, NDArray[np.float32], Floats]] = []

    def start(self, context: RunContext) -> Iterable[Message]:
        plan, space, tr_s = context.plan, context.space, context.tr_s
        if tr_s is None:
            raise UserError(NO_TR)
        self.layout, self._rows = self._given, []  # A run's analysis may start again.
        if self.layout is None:
            settings = plan.study.calibration
            params = DecoderParams(
                kind=settings.kind,
                motion=plan.motion,
                smooth_fwhm_mm=settings.smooth_fwhm_mm,
                tr_s=tr_s,
                lag_s=settings.lag_s,
            )
            self.layout = FeatureSpace(params, space.reference, space.mask_indices)
        params = self.layout.params
        if abs(tr_s / params.tr_s - 1) > _TR_TOLERANCE:
            raise UserError(
                f"Its TR is {tr_s:g} s, and the first run's is {params.tr_s:g} s. "
                "The runs of one model must have the same TR."
            )
        voxels = self.layout.reference.grid, self.layout.mask_indices
        self._features = Features(context.backend, space, tr_s, params, *voxels)
        self._backend, self._events, self._tr_s = context.backend, plan.events, tr_s
        return ()

    def step(self, frame: PreprocessedVolume) -> Iterable[Message]:
        features = self._backend.download(self._features.of(frame))
        self._rows.append((frame.index, features, frame.motion))
        return ()

    def end(self) -> Iterable[Message]:
        return ()

    def examples(self) -> Examples:
        """Hand over what was collected."""
        if not self._rows:
            raise UserError("The run has no usable volume.")
        indices, features, motion = map(np.array, zip(*self._rows, strict=True))
        self._rows = []
        return Examples(indices, features, motion, self._events, self._tr_s)

"""Preprocessing and quality for one run, which a bad start must not spoil."""

from dataclasses import dataclass, field, replace

import numpy as np

from rtfmri.compute.interface import Backend
from rtfmri.core.errors import UserError
from rtfmri.core.image import Floats, SpatialImage, Volume, as_image
from rtfmri.core.messages import Message, alert
from rtfmri.inputs.study.study import Plan
from rtfmri.processing.preprocess.artefacts import is_blank
from rtfmri.processing.preprocess.mask import MaskMismatch
from rtfmri.processing.preprocess.preprocessor import (
    BLANK,
    NO_MATCH,
    AnalysisSpace,
    Options,
    PreprocessedVolume,
    Preprocessor,
    ReferenceNotFound,
)
from rtfmri.processing.preprocess.quality import Quality, QualityMeter

_PROOF_VOLUMES = 3
"""So many volumes in a row that disagree with the reference show that it is at fault."""
_ROIS_MISMATCH = (
    "It cannot be matched to the run from which this visit's ROIs were made. "
    "For another person or slab, stop the server and start it again."
)
_MODEL_MISMATCH = (
    "The model does not fit this run: it was made for another head, or for a very different slab "
    "or sequence. Nothing is classified. Choose this person's model, or calibrate again."
)


@dataclass(frozen=True)
class Processed:
    """What became of a volume. It has no frame if the run has no reference yet."""

    frame: PreprocessedVolume | None
    problem: str | None
    quality: Quality = field(default_factory=lambda: Quality(0.0, 0.0, 0.0))
    begins: bool = False
    """Whether the analyses are to start, or start again, with this volume."""

    @property
    def pose(self) -> tuple[Floats, Floats]:
        return (self.frame.matrix, self.frame.motion) if self.frame else (np.eye(4), np.zeros(6))


class PreprocessingStage:
    """`plan` loses its model or mask if that proves not to fit. `alerts` are for the caller."""

    def __init__(self, plan: Plan, backend: Backend) -> None:
        self.plan = plan
        self.alerts: list[Message] = []
        self._backend = backend
        self._preprocessor: Preprocessor | None = None
        self._usable = 0
        self._disagreeing = 0

    @property
    def space(self) -> AnalysisSpace | None:
        return self._preprocessor.space if self._preprocessor else None

    def process(self, volume: Volume) -> Processed:
        if self._preprocessor is None:
            return self._begin(volume)
        frame = self._preprocessor.process(volume)
        self._disagreeing = self._disagreeing + 1 if frame.problem == NO_MATCH else 0
        own = self.plan.target is None
        unmatched = own and self._usable == 1 and self._disagreeing >= _PROOF_VOLUMES
        if frame.first_unlike or unmatched:
            return self._begin_again(volume, frame, own)
        return self._measure(frame)

    def _begin(self, volume: Volume, reference: SpatialImage | None = None) -> Processed:
        if is_blank(volume.data):
            return Processed(None, BLANK)
        while self._preprocessor is None:
            options = _options(self.plan)
            options = replace(options, reference=reference or options.reference)
            try:
                self._preprocessor = Preprocessor(self._backend, options, volume)
            except MaskMismatch as error:
                text = f"{error} The whole brain is analysed instead."
                self.alerts.append(alert("error", "mask_mismatch", text, volume.index))
                self.plan = replace(self.plan, mask=None)
            except ReferenceNotFound as error:
                self._disagreeing += 1
                if self._disagreeing < _PROOF_VOLUMES:
                    return Processed(None, NO_MATCH)
                if self.plan.model is None and self.plan.same_head:
                    raise UserError(_ROIS_MISMATCH) from error
                if self.plan.model is None:
                    raise
                self.alerts.append(alert("error", "model_mismatch", _MODEL_MISMATCH, volume.index))
                self.plan = replace(self.plan, model=None)
        if self._preprocessor.in_plane_only:
            text = "The run or its reference has few slices: motion is corrected in-plane only."
            self.alerts.append(alert("warning", "in_plane_only", text, volume.index))
        return self._first(self._preprocessor.process(volume))

    def _begin_again(
        self, volume: Volume, frame: PreprocessedVolume, own_reference: bool
    ) -> Processed:
        text = (
            f"The analysis starts again from volume {volume.index}: the one that it began with was "
            "unlike it. If the scanner stores its warm-up volumes, set --skip."
        )
        self.alerts.append(alert("warning", "first_volume_bad", text, volume.index))
        if not own_reference:
            return self._first(frame)
        # If it could be realigned, motion goes on being counted from the first volume.
        realigned = SpatialImage(
            as_image(self._backend.download(frame.realigned)), volume.series.grid
        )
        self._preprocessor = None
        return self._begin(volume, None if frame.problem else realigned)

    def _first(self, frame: PreprocessedVolume) -> Processed:
        assert self._preprocessor is not None
        self._meter = QualityMeter(self._backend, self._preprocessor.space)
        self._usable = self._disagreeing = 0
        return replace(self._measure(frame), begins=True)

    def _measure(self, frame: PreprocessedVolume) -> Processed:
        self._usable += frame.problem is None
        return Processed(frame, frame.problem, self._meter.measure(frame))


def _options(plan: Plan) -> Options:
    return Options(
        plan.study.preprocess.smooth_fwhm_mm,
        plan.motion == "affine",
        plan.target,
        plan.mask,
        same_head=plan.same_head or plan.model is not None,
    )

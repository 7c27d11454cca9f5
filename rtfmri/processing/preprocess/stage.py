"""The pipeline's first stage: from a volume as received to one that is fit for analysis."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from rtfmri.compute.interface import Backend
from rtfmri.core.errors import UserError
from rtfmri.core.image import SpatialImage, Volume, as_image
from rtfmri.core.results import Alert, VolumeQuality, VolumeState
from rtfmri.core.transforms import VolumeTransform
from rtfmri.inputs.study.run_config import RunConfig
from rtfmri.processing.preprocess.artefacts import is_blank
from rtfmri.processing.preprocess.mask import MaskMismatch
from rtfmri.processing.preprocess.preprocessor import (
    AnalysisSpace,
    PreprocessedVolume,
    PreprocessOptions,
    Preprocessor,
    ReferenceNotFound,
)
from rtfmri.processing.preprocess.quality import QualityMeter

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
_PROBLEMS = {
    VolumeState.BLANK: "it is blank, or has no voxel above zero",
    VolumeState.NOT_NUMBERS: "{lost_voxels} of its voxels are not numbers",
    VolumeState.EMPTY_SLICES: "many of its slices are empty",
    VolumeState.NO_MATCH: "it does not match the reference",
    VolumeState.SPIKED: "its intensities are far from those of the last good one, as in a spike",
}


@dataclass(frozen=True)
class PreprocessingOutcome:
    """What became of one volume."""

    quality: VolumeQuality
    usable_volume: PreprocessedVolume | None
    """None if the volume must not be analysed."""
    alerts: Sequence[Alert]
    starts_analyses: bool = False
    """Whether the analyses are to start, or start again, with this volume."""


class PreprocessingStage:
    """Realign, mask and smooth the volumes of one run, and measure their quality.

    A bad start must not spoil the run. So the stage waits for a volume with signal, starts again
    if the first one proves to be unlike the rest, and does without a mask or a model that does not
    fit the scan.

    Attributes
    ----------
    config : RunConfig
        The run's configuration, less a mask or model that has proved not to fit.
    """

    def __init__(self, config: RunConfig, backend: Backend) -> None:
        self.config = config
        self._backend = backend
        self._preprocessor: Preprocessor | None = None
        self._start_up_alerts: list[Alert] = []
        self._usable = 0
        self._disagreeing = 0

    @property
    def space(self) -> AnalysisSpace | None:
        """The reference and mask, once a volume has been analysed."""
        return self._preprocessor.space if self._preprocessor else None

    def process(self, volume: Volume) -> PreprocessingOutcome:
        """Take the next volume. Raise `UserError` if the run cannot be analysed at all."""
        if self._preprocessor is None:
            return self._begin(volume)
        processed = self._preprocessor.process(volume)
        if processed.state is VolumeState.NO_MATCH:
            self._disagreeing += 1
        else:
            self._disagreeing = 0
        own_reference = self.config.motion_reference is None
        unmatched = own_reference and self._usable == 1 and self._disagreeing >= _PROOF_VOLUMES
        if processed.first_was_bad or unmatched:
            return self._begin_again(volume, processed, own_reference)
        return self._measure(processed)

    def release(self) -> None:
        """Let go of the last volume's array, which the caller may then fill with the next."""
        if self._preprocessor is not None:
            self._preprocessor.release()

    def _begin(self, volume: Volume, reference: SpatialImage | None = None) -> PreprocessingOutcome:
        if is_blank(volume.data):
            return self._without_reference(volume.index, VolumeState.BLANK)
        while self._preprocessor is None:
            try:
                self._preprocessor = Preprocessor(self._backend, self._options(reference), volume)
            except MaskMismatch as error:
                text = f"{error} The whole brain is analysed instead."
                self._start_up_alerts.append(Alert("error", "mask_mismatch", text, volume.index))
                self.config = replace(self.config, mask=None)
            except ReferenceNotFound as error:
                self._disagreeing += 1
                if self._disagreeing < _PROOF_VOLUMES:
                    return self._without_reference(volume.index, VolumeState.NO_MATCH)
                self._give_up_model(error, volume.index)
        if self._preprocessor.in_plane_only:
            text = "The run or its reference has few slices: motion is corrected in-plane only."
            self._start_up_alerts.append(Alert("warning", "in_plane_only", text, volume.index))
        return self._first(self._preprocessor.process(volume))

    def _options(self, reference: SpatialImage | None) -> PreprocessOptions:
        config = self.config
        return PreprocessOptions(
            fwhm_mm=config.preprocess.smooth_fwhm_mm,
            affine=config.motion_model == "affine",
            reference=reference or config.motion_reference,
            mask=config.mask,
            same_head=config.same_head or config.model is not None,
        )

    def _give_up_model(self, error: ReferenceNotFound, index: int) -> None:
        """Go on without the model and its reference. No other reference can be done without."""
        if self.config.model is None:
            if self.config.same_head:
                raise UserError(_ROIS_MISMATCH) from error
            raise error
        self._start_up_alerts.append(Alert("error", "model_mismatch", _MODEL_MISMATCH, index))
        self.config = replace(self.config, model=None)

    def _begin_again(
        self, volume: Volume, processed: PreprocessedVolume, own_reference: bool
    ) -> PreprocessingOutcome:
        text = (
            f"The analysis starts again from volume {volume.index}: the one that it began with was "
            "unlike it. If the scanner stores its warm-up volumes, set --skip."
        )
        self._start_up_alerts.append(Alert("warning", "first_volume_bad", text, volume.index))
        if not own_reference:
            return self._first(processed)
        self._preprocessor = None
        if processed.state is not VolumeState.USABLE:
            return self._begin(volume)
        # It could be realigned, so motion goes on being counted from the first volume.
        realigned = as_image(self._backend.download(processed.realigned))
        return self._begin(volume, SpatialImage(realigned, volume.series.grid))

    def _first(self, processed: PreprocessedVolume) -> PreprocessingOutcome:
        assert self._preprocessor is not None
        self._meter = QualityMeter(self._backend, self._preprocessor.space)
        self._usable = 0
        self._disagreeing = 0
        return replace(self._measure(processed), starts_analyses=True)

    def _measure(self, processed: PreprocessedVolume) -> PreprocessingOutcome:
        quality = self._meter.measure(processed)
        alerts = self._alerts(quality, processed.lost_voxels)
        if processed.state is not VolumeState.USABLE:
            return PreprocessingOutcome(quality, None, alerts)
        self._usable += 1
        return PreprocessingOutcome(quality, processed, alerts)

    def _without_reference(self, index: int, state: VolumeState) -> PreprocessingOutcome:
        """Account for a volume that came before the run had a reference to measure it by."""
        quality = VolumeQuality(
            index,
            state,
            VolumeTransform(np.eye(4)),
            motion=np.zeros(6),
            fd_mm=0.0,
            dvars=0.0,
            global_signal=0.0,
            tsnr=None,
        )
        return PreprocessingOutcome(quality, None, self._alerts(quality))

    def _alerts(self, quality: VolumeQuality, lost_voxels: int = 0) -> list[Alert]:
        alerts = []
        index = quality.index
        if quality.state is not VolumeState.USABLE:
            problem = _PROBLEMS[quality.state].format(lost_voxels=lost_voxels)
            text = f"Volume {index} is left out of the analysis: {problem}."
            alerts.append(Alert("warning", "volume_unusable", text, index))
        elif quality.fd_mm > self.config.preprocess.fd_alert_mm:
            text = f"The head moved {quality.fd_mm:.2f} mm at volume {index}."
            alerts.append(Alert("warning", "head_motion", text, index))
        alerts.extend(self._start_up_alerts)
        self._start_up_alerts.clear()
        return alerts

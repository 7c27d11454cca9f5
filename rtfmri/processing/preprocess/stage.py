"""The pipeline's first stage: from a volume as received to one that is fit for analysis."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from rtfmri.compute.interface import Backend
from rtfmri.core.errors import UserError
from rtfmri.core.image import Floats, SpatialImage, Volume, as_image
from rtfmri.core.results import Alert, VolumeQuality, VolumeState
from rtfmri.core.transforms import VolumeTransform
from rtfmri.inputs.study.run_config import RunConfig
from rtfmri.processing.preprocess.alternation import AlternationDetector
from rtfmri.processing.preprocess.artefacts import finite_or, first_with_signal, is_blank
from rtfmri.processing.preprocess.brain_size import size_alerts
from rtfmri.processing.preprocess.first_volumes import StartWatch
from rtfmri.processing.preprocess.head_search import (
    PROOF_VOLUMES,
    HeadCheck,
    HeadFinder,
    HeadSearch,
    Match,
    Target,
)
from rtfmri.processing.preprocess.mask import MaskMismatch
from rtfmri.processing.preprocess.motion import check_size
from rtfmri.processing.preprocess.preprocessor import (
    AnalysisSpace,
    PreprocessedVolume,
    PreprocessOptions,
    Preprocessor,
)
from rtfmri.processing.preprocess.quality import QualityMeter

_SETTLING_VOLUMES = 11
"""Until then, even a reference that another volume has agreed with may be replaced."""
_TOLD_RESTARTS = 3
_TOO_MANY_RESTARTS = 16
"""More than contrasts that take turns can cause before they are noticed."""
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

    A bad start must not spoil the run. So the stage waits for a volume with signal and for the head
    of a given reference or model, starts again if the first volume proves to be unlike the rest,
    and does without a mask or a model that does not fit the scan.

    Attributes
    ----------
    config : RunConfig
        The run's configuration, less a mask, model, reference or ROIs that do not fit so far.
    """

    def __init__(self, config: RunConfig, backend: Backend) -> None:
        self.config = self._given = config
        self._backend = backend
        self._search: HeadSearch | None = None
        self._preprocessor: Preprocessor | None = None
        self._watch: StartWatch | None = None
        self._alternation = AlternationDetector()
        self._alternates = False
        self._owes_restart = False
        self._start_up_alerts: list[Alert] = []
        self._said_once: set[str] = set()
        self._last_quality: VolumeQuality | None = None
        self._usable = 0
        self._disagreeing = 0
        self._restarts = 0

    @property
    def space(self) -> AnalysisSpace | None:
        """The reference and mask, once a volume has been analysed."""
        return self._preprocessor.space if self._preprocessor else None

    @property
    def rois_fit(self) -> bool:
        """Whether the run is realigned to the image that its ROIs lie on."""
        return self._search is None or self._search.rois_fit

    @property
    def seeks_head(self) -> bool:
        """Whether the head of the given reference or model has yet to be found."""
        return self._search is not None and not self._search.is_complete

    @property
    def doubts_reference(self) -> bool:
        """Whether the run's own reference has yet to be borne out by a later volume."""
        watch = self._watch if self._has_own_reference else None
        return watch is not None and not (watch.is_confirmed or watch.is_over)

    @property
    def has_explained_losses(self) -> bool:
        """Whether an error has said why the volumes are unusable."""
        has_failed = self._search is not None and self._search.has_failed
        return self._alternates or (has_failed and self._preprocessor is None)

    def process(self, volume: Volume) -> PreprocessingOutcome:
        """Take the next volume. Raise `UserError` if the run cannot be analysed at all."""
        if self._search is None:
            check_size(volume.series.grid.shape)
            self._search = HeadSearch(self._given, self._backend, volume.series.grid)
        if self._is_of_other_contrast(volume):
            return self._left_out(volume.index, VolumeState.OTHER_CONTRAST)
        if self._search.goes_on and not is_blank(volume.data):
            match = self._search.look(volume)
            self._start_up_alerts.extend(self._search.take_alerts())
            if match is not None:
                return self._begin_on(match, volume)
        if self._preprocessor is None:
            state = VolumeState.BLANK if is_blank(volume.data) else VolumeState.NO_MATCH
            return self._left_out(volume.index, state)
        return self._follow(volume, self._preprocessor.process(volume))

    def release(self) -> None:
        """Let go of the last volume's array, which the caller may then fill with the next."""
        if self._preprocessor is not None:
            self._preprocessor.release()

    def end(self) -> list[Alert]:
        """Return what is left to say at the end of the run."""
        if self._search is None:
            return []
        self._search.end()
        return self._search.take_alerts()

    def _is_of_other_contrast(self, volume: Volume) -> bool:
        if not self.config.preprocess.recover_start:
            return False
        is_other = self._alternation.is_of_other_contrast(volume.data)
        if self._alternation.period and not self._alternates:
            self._alternates = self._owes_restart = True
            self._start_up_alerts.append(self._alternation.alert(volume.index))
        return is_other

    def _follow(self, volume: Volume, processed: PreprocessedVolume) -> PreprocessingOutcome:
        """Measure a volume after the first, or start again if it shows the start to be bad."""
        if processed.state is VolumeState.NO_MATCH:
            self._disagreeing += 1
        else:
            self._disagreeing = 0
        if self._owes_restart and processed.state in (VolumeState.USABLE, VolumeState.SPIKED):
            return self._begin_again(volume, processed)
        alone = self._usable == 1 or self.doubts_reference
        unmatched = self._has_own_reference and alone and self._disagreeing >= PROOF_VOLUMES
        if processed.first_was_bad or unmatched:
            self._tell_of_restart(volume.index)
            return self._begin_again(volume, processed)
        if self._watch is not None and self._watch.shows_it_bad(volume, processed):
            self._tell_of_restart(volume.index)
            self._owes_restart = True  # The slab's place, too, was taken from the bad volume.
            return self._begin_again(volume, processed)
        outcome = self._measure(processed)
        if not self._censors_first(outcome):
            return outcome
        # This volume keeps its FD, and so stays censored: the move may as well have been in it.
        self._tell_of_restart(volume.index)
        self._watch_start(volume, processed)
        alerts = [*outcome.alerts, *self._take_start_up_alerts()]
        return replace(outcome, alerts=alerts, starts_analyses=True)

    def _censors_first(self, outcome: PreprocessingOutcome) -> bool:
        """Tell whether this is the second volume, and too far from the first, which has no FD."""
        limit_mm = self.config.denoise.censor_fd_mm
        if limit_mm is None or not self.config.preprocess.recover_start:
            return False
        is_second = self._usable == 2 and outcome.usable_volume is not None
        return is_second and outcome.quality.fd_mm > limit_mm

    def _watch_start(self, volume: Volume, processed: PreprocessedVolume) -> None:
        """Begin to watch a volume that the analyses start with, if the reference is given."""
        if self._has_own_reference or not self.config.preprocess.recover_start:
            return
        assert self.space is not None
        self._watch = None
        if processed.state is VolumeState.USABLE:
            self._watch = StartWatch(self._backend, self.space, (volume, processed))

    @property
    def _has_own_reference(self) -> bool:
        return self.config.motion_reference is None

    def _begin_on(self, match: Match, volume: Volume) -> PreprocessingOutcome:
        self.config = self._given
        if match.target < Target.MODEL:
            self.config = replace(self.config, model=None)
        if match.target < Target.REFERENCE:
            self.config = replace(self.config, reference=None)
        if not self.rois_fit:
            self.config = replace(self.config, rois={})
        return self._begin(volume, match.reference, match.matrix)

    def _begin(
        self, volume: Volume, reference: SpatialImage | None, matrix: Floats | None
    ) -> PreprocessingOutcome:
        """Set the run up, with `volume` as its first and, if none is given, as its reference."""
        settings = self.config.preprocess
        options = PreprocessOptions(
            fwhm_mm=settings.smooth_fwhm_mm,
            affine=self.config.motion_model == "affine",
            reference=reference,
            mask=self.config.mask,
            first_matrix=matrix,
            fd_radius_mm=settings.fd_radius_mm,
            fd_centre=settings.fd_centre,
        )
        try:
            preprocessor = Preprocessor(self._backend, options, volume)
        except MaskMismatch as error:
            text = f"{error} The whole brain is analysed instead."
            self._say_once(Alert("error", "mask_mismatch", text, volume.index))
            self.config = replace(self.config, mask=None)
            preprocessor = Preprocessor(self._backend, replace(options, mask=None), volume)
        self._preprocessor, self._watch = preprocessor, None
        if self._has_own_reference and settings.recover_start:
            self._watch = StartWatch(self._backend, preprocessor.space)
        if preprocessor.in_plane_only:
            text = "The run or its reference has few slices: motion is corrected in-plane only."
            self._say_once(Alert("warning", "in_plane_only", text, volume.index))
        for alert in size_alerts(preprocessor.space.reference, self.config):
            self._say_once(replace(alert, index=volume.index))
        return self._first(volume, preprocessor.process(volume))

    def _say_once(self, alert: Alert) -> None:
        if alert.code not in self._said_once:
            self._said_once.add(alert.code)
            self._start_up_alerts.append(alert)

    def _tell_of_restart(self, index: int) -> None:
        self._restarts += 1
        if self._restarts <= _TOLD_RESTARTS:
            text = (
                f"The analysis starts again from volume {index}: the one that it began with was "
                "unlike it. The head may have moved in that one. If the scanner stores its warm-up "
                "volumes, set --skip."
            )
            self._start_up_alerts.append(Alert("warning", "first_volume_bad", text, index))
        elif self._restarts == _TOO_MANY_RESTARTS:
            text = (
                f"The analysis has started again {self._restarts} times: no volume is like the one "
                "before it. Check that the series is a BOLD run, and that the person lies still."
            )
            self._start_up_alerts.append(Alert("error", "run_unusable", text, index))

    def _begin_again(self, volume: Volume, processed: PreprocessedVolume) -> PreprocessingOutcome:
        if self._has_own_reference and processed.state is VolumeState.NO_MATCH:
            return self._begin(volume, None, None)
        reference = self.space.reference if self.space else None
        if self._has_own_reference:
            # It could be realigned, so motion goes on being counted from the first volume.
            realigned = as_image(self._backend.download(processed.realigned))
            reference = SpatialImage(realigned, volume.series.grid)
            finder = HeadFinder(
                self._backend,
                reference,
                volume.series.grid,
                HeadCheck.NONE,
                affine=self.config.motion_model == "affine",
            )
            matrix = finder.find(finite_or(volume.data, 0.0)[0])
            return self._begin(volume, None if matrix is None else reference, matrix)
        if self._owes_restart:  # What is usual from one volume to the next must be learnt anew.
            return self._begin(volume, reference, processed.transform.matrix)
        return self._first(volume, processed)

    def _first(self, volume: Volume, processed: PreprocessedVolume) -> PreprocessingOutcome:
        assert self._preprocessor is not None
        self._watch_start(volume, processed)
        self._meter = QualityMeter(self._backend, self._preprocessor.space)
        self._usable = 0
        self._disagreeing = 0
        self._owes_restart = False
        return replace(self._measure(processed), starts_analyses=True)

    def _measure(self, processed: PreprocessedVolume) -> PreprocessingOutcome:
        quality = self._last_quality = self._meter.measure(processed)
        alerts = self._alerts(quality, processed.lost_voxels)
        if processed.state is not VolumeState.USABLE:
            return PreprocessingOutcome(quality, None, alerts)
        self._usable += 1
        return PreprocessingOutcome(quality, processed, alerts)

    def _left_out(self, index: int, state: VolumeState) -> PreprocessingOutcome:
        """Account for a volume that is not realigned, and so has nothing to be measured by."""
        last = self._last_quality
        quality = VolumeQuality(
            index,
            state,
            last.transform if last else VolumeTransform(np.eye(4)),
            motion=last.motion if last else np.zeros(6),
            fd_mm=0.0,
            dvars=0.0,
            global_signal=0.0,
            tsnr=last.tsnr if last else None,
        )
        return PreprocessingOutcome(quality, None, self._alerts(quality))

    def _alerts(self, quality: VolumeQuality, lost_voxels: int = 0) -> list[Alert]:
        assert self._search is not None
        alerts = []
        index = quality.index
        explained = quality.state is VolumeState.OTHER_CONTRAST or (
            self._search.has_failed and self._preprocessor is None
        )
        if quality.state is not VolumeState.USABLE and not explained:
            problem = _PROBLEMS[quality.state].format(lost_voxels=lost_voxels)
            text = f"Volume {index} is left out of the analysis: {problem}."
            alerts.append(Alert("warning", "volume_unusable", text, index))
        elif quality.fd_mm > self.config.preprocess.fd_alert_mm:
            text = f"The head moved {quality.fd_mm:.2f} mm at volume {index}."
            alerts.append(Alert("warning", "head_motion", text, index))
        return [*alerts, *self._take_start_up_alerts()]

    def _take_start_up_alerts(self) -> list[Alert]:
        alerts, self._start_up_alerts = self._start_up_alerts, []
        return alerts


def own_reference(
    volumes: Iterable[Volume], config: RunConfig, backend: Backend
) -> SpatialImage | None:
    """Return the volume that a run settles on as its reference, if it is given none."""
    stage = PreprocessingStage(replace(config, reference=None, model=None, mask=None), backend)
    analysed = (volume for volume in volumes if volume.index >= config.skip)
    for count, volume in enumerate(analysed, 1):
        try:
            stage.process(volume)
        except UserError:  # Nothing can be realigned to it, so nothing will replace it.
            return first_with_signal([volume])
        stage.release()
        if stage.space is not None and count >= _SETTLING_VOLUMES and not stage.doubts_reference:
            break
    return stage.space.reference if stage.space else None

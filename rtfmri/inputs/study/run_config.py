"""The configuration of one run: all that the pipeline sees of a study."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal, Self

from rtfmri.core.image import Floats, SpatialImage
from rtfmri.core.model import Model
from rtfmri.core.results import RunRole
from rtfmri.core.rois import Region
from rtfmri.core.timeline import Event
from rtfmri.inputs.study.donors import Donor
from rtfmri.inputs.study.image_warnings import ImageWarning
from rtfmri.inputs.study.protocols.protocol import RunProtocol
from rtfmri.inputs.study.schema.feedback import (
    DenoiseSettings,
    FeedbackSettings,
    RoiSettings,
    SignalSettings,
)
from rtfmri.inputs.study.schema.general import (
    CalibrationSettings,
    ClassifierSettings,
    GlmSettings,
    PreprocessSettings,
)


@dataclass(frozen=True, eq=False, kw_only=True)
class RunConfig:
    """How to analyse one run: frozen arrays and values, with no file left to read.

    It knows nothing of other runs, of folders or of ports. `Study.run_config` makes it.
    """

    role: RunRole
    tr_s: float | None
    """If it is set, it replaces that of the headers."""
    skip: int
    """How many volumes at the start are not analysed."""
    volumes: int | None
    """The run's length, skipped volumes included, if it is known."""
    events: tuple[Event, ...]
    """If the `protocol` needs a TR, they are right only after `at_tr`."""
    protocol: RunProtocol
    """The events as their file gave them, and the alerts about it."""
    baseline: tuple[str, ...]
    """The conditions of the feedback's baseline."""
    contrasts: Mapping[str, Floats]
    """By name, (rows, conditions) weights."""

    preprocess: PreprocessSettings
    glm: GlmSettings
    classifier: ClassifierSettings
    calibration: CalibrationSettings
    feedback: FeedbackSettings
    denoise: DenoiseSettings

    reference: SpatialImage | None
    same_head: bool
    """Whether to refuse a run that shows another head than `reference`. A model always does."""
    mask: SpatialImage | None
    model: Model | None

    roi_settings: Mapping[str, RoiSettings]
    """Of the ROIs that the run follows or, if it is a localizer, makes."""
    rois: Mapping[str, Region]
    """Those that it follows."""
    search_masks: Mapping[str, Region | None]
    """Where a localizer looks for each ROI that it makes. None is everywhere."""
    pending_rois: tuple[str, ...]
    """The ROIs and search masks that the run lacks, because no alignment has placed them yet."""
    image_warnings: tuple[ImageWarning, ...]
    """About the study's reference, mask, ROIs and T1 image."""
    signals: Mapping[str, SignalSettings]
    plugins: tuple[str, ...]
    donor: Donor | None
    """The recorded run whose feedback is shown as sham."""

    recorded_settings: Mapping[str, Any]
    """For the recording: a study file of this run alone, without its paths."""

    @property
    def motion_model(self) -> Literal["rigid", "affine"]:
        """The kind of motion correction. A classifier's model brings its own."""
        return self.model.params.motion if self.model else self.preprocess.motion

    @property
    def motion_reference(self) -> SpatialImage | None:
        """The volume to realign to, if one is known before the run. A model brings its own."""
        return self.model.reference if self.model else self.reference

    @property
    def has_feedback(self) -> bool:
        """Whether there are ROIs or signals to follow."""
        return self.role is RunRole.TASK and bool(self.roi_settings or self.signals)

    def at_tr(self, header_tr_s: float | None) -> Self:
        """Return the configuration of a run whose headers give this TR."""
        if not self.protocol.needs_tr:
            return self
        return replace(self, events=self.protocol.events_at(self.tr_s or header_tr_s))

    def with_search_masks(self, placed: Mapping[str, SpatialImage]) -> Self:
        """Return a localizer's configuration, with the search masks that have been `placed`."""
        arrived = {name: placed[name] for name in self.pending_rois if name in placed}
        return replace(
            self,
            search_masks={**self.search_masks, **arrived},
            pending_rois=tuple(name for name in self.pending_rois if name not in arrived),
        )

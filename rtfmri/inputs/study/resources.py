"""What runs are given about a person: a reference, a mask, a model and ROIs."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Self

from rtfmri.core.image import SpatialImage
from rtfmri.core.model import Model
from rtfmri.core.rois import Region, Tissue, cropped
from rtfmri.inputs.study.schema.feedback import RoiSettings


@dataclass(frozen=True, eq=False)
class PlacedRois:
    """What an alignment has made of ROIs in MNI space and of tissues, and their reference."""

    reference: SpatialImage
    rois: Mapping[str, SpatialImage]


@dataclass(frozen=True, eq=False, kw_only=True)
class Resources:
    """A person's reference, mask, model and ROIs, as far as they are known.

    A study starts with those that its file names. A session adds what its runs make.
    """

    reference: SpatialImage | None = None
    same_head: bool = False
    """Whether to refuse a run that shows another head than `reference`."""
    mask: SpatialImage | None = None
    model: Model | None = None
    roi_settings: Mapping[str, RoiSettings] = field(default_factory=dict)
    """Every ROI: those of the study file, known or not, and those that the operator has made."""
    rois: Mapping[str, Region] = field(default_factory=dict)
    """Those that are known so far."""
    search_masks: Mapping[str, Region | None] = field(default_factory=dict)
    """Where a localizer run looks for each ROI that it makes. None is everywhere."""
    pending_rois: Mapping[str, Region | Tissue] = field(default_factory=dict)
    """The ROIs and search masks that wait for an alignment: those in MNI space, and tissues."""

    @property
    def motion_reference(self) -> SpatialImage | None:
        """The volume to realign to, if one is known. A model brings its own."""
        return self.model.reference if self.model else self.reference

    def with_rois(self, rois: Mapping[str, SpatialImage], reference: SpatialImage) -> Self:
        """Add or replace ROIs that were made from a run. Later runs are realigned to that one."""
        by_operator = {
            name: RoiSettings.model_construct() for name in rois if name not in self.search_masks
        }
        return replace(
            self,
            reference=reference,
            same_head=True,
            roi_settings={**self.roi_settings, **by_operator},
            rois={**self.rois, **{name: cropped(roi) for name, roi in rois.items()}},
        )

    def with_placed_rois(self, placed: PlacedRois) -> Self:
        """Add the pending ROIs that an alignment has placed. Runs are realigned to them."""
        arrived = {name: roi for name, roi in placed.rois.items() if name in self.pending_rois}
        rois = {name: roi for name, roi in arrived.items() if name not in self.search_masks}
        return replace(
            self,
            reference=self.motion_reference or placed.reference,
            same_head=self.same_head or self.reference is None,
            rois={**rois, **self.rois},
            search_masks={
                name: arrived.get(name, within) for name, within in self.search_masks.items()
            },
            pending_rois={
                name: region for name, region in self.pending_rois.items() if name not in arrived
            },
        )

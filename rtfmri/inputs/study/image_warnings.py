"""Warnings about the images that a study names, and the scans to which each applies.

Whether a mask is misplaced depends on the scan: one in MNI space suits a run in MNI space. So a
study keeps all its warnings, and each run, or `doctor`, picks those that hold.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import ClassVar

from rtfmri.core.image import Grid, Series, SpatialImage
from rtfmri.core.results import Alert
from rtfmri.core.standard_spaces import space_of_grid
from rtfmri.inputs.study.provenance import Origin

Setting = tuple[str, ...]
"""Where an image is named, such as ``("rois", "motor")``."""

_ANIMAL_SCAN_MM = 60.0


@dataclass(frozen=True, eq=False)
class ExpectedScan:
    """What a study's images are to fit, as far as it is known."""

    reference: SpatialImage | None = None
    """The one that is given to the run: the study's, a model's or an earlier run's."""
    series: Series | None = None
    own_reference: SpatialImage | None = None
    """What a run that is given no reference has taken as one."""

    @property
    def grids(self) -> list[Grid]:
        return [each.grid for each in (self.reference, self.series) if each is not None]


@dataclass(frozen=True, eq=False)
class ImageWarning:
    """A reason to doubt that an image is used as it was meant."""

    CODE: ClassVar[str] = "roi_orientation"

    setting: Setting
    text: str

    def applies_to(self, scan: ExpectedScan) -> bool:
        return True


class ValuesWarning(ImageWarning):
    """An image's values are not of the kind that its setting calls for."""

    CODE = "image_values"


@dataclass(frozen=True, eq=False)
class NoOrientation(ImageWarning):
    """An image's header does not say where it lies."""

    grid: Grid

    def applies_to(self, scan: ExpectedScan) -> bool:
        # On the run's own grid it fits voxel for voxel, and the run has a warning of its own.
        return scan.series is None or not scan.series.grid.matches(self.grid)


class TooSmall(ImageWarning):
    """An image's voxel size seems to be in another unit than millimetres."""

    def applies_to(self, scan: ExpectedScan) -> bool:
        is_animal = (
            scan.series
            and max(scan.series.grid.voxel_mm * scan.series.grid.shape) < _ANIMAL_SCAN_MM
        )
        return not is_animal


class InStandardSpace(ImageWarning):
    """An image seems to lie in a template's space, and is taken to lie in the scan's."""

    def applies_to(self, scan: ExpectedScan) -> bool:
        if scan.series is not None and scan.series.in_template:
            return False
        return not any(space_of_grid(grid) for grid in scan.grids)


@dataclass(frozen=True, eq=False)
class ReferenceWarning(ImageWarning):
    """An image of an earlier run is used without that run's reference."""

    CODE = "roi_reference"

    origin: Origin

    def applies_to(self, scan: ExpectedScan) -> bool:
        if scan.reference is not None:
            return self.origin.differs_from(scan.reference)
        return scan.own_reference is None or not self.origin.is_volume(scan.own_reference)


def alerts_for(warnings: Iterable[ImageWarning], scan: ExpectedScan) -> list[Alert]:
    """Return an alert for each of the warnings that hold for a scan."""
    return [Alert("warning", each.CODE, each.text) for each in warnings if each.applies_to(scan)]

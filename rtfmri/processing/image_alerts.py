"""Telling a run's operator, once, of the study's image warnings that hold for that run."""

from rtfmri.core.image import Series, SpatialImage
from rtfmri.core.results import Alert
from rtfmri.inputs.study.image_warnings import (
    ExpectedScan,
    ImageWarning,
    ReferenceWarning,
    alerts_for,
)
from rtfmri.inputs.study.run_config import RunConfig


class ImageAlerts:
    """The alerts about one run's reference, mask and ROIs.

    Most are known from the run's header. But a run that is given no reference may be the very one
    that an ROI was made from, replayed, and only its first volume shows that.
    """

    def __init__(self, config: RunConfig, series: Series) -> None:
        now: list[ImageWarning] = []
        self._waiting: list[ImageWarning] = []
        for warning in config.image_warnings:
            if warning.setting == ("preprocess", "mask") and config.mask is None:
                continue
            waits = isinstance(warning, ReferenceWarning) and config.motion_reference is None
            (self._waiting if waits else now).append(warning)
        self.at_start = alerts_for(now, ExpectedScan(config.motion_reference, series))

    def with_reference(self, reference: SpatialImage) -> list[Alert]:
        """Return, the first time, those that had to wait for the run's own reference."""
        waiting, self._waiting = self._waiting, []
        return alerts_for(waiting, ExpectedScan(own_reference=reference))

"""Refusing, before any scan, a mask or an ROI that does not fit."""

from rtfmri.core.image import SpatialImage
from rtfmri.inputs.scanner.stored import StoredRun
from rtfmri.inputs.study.study import Plan
from rtfmri.processing.feedback.roi_placement import place_roi
from rtfmri.processing.preprocess.artefacts import first_with_signal
from rtfmri.processing.preprocess.mask import fitted_mask


def check_mask(plan: Plan, sample: StoredRun | None = None) -> None:
    """Compare with the study's reference, or else with a run. With neither, nothing is known."""
    if plan.mask is not None and (scan := scan_of(plan, sample)) is not None:
        what = "the model's reference" if plan.model else "the reference"
        fitted_mask(plan.mask, scan, what if plan.target else "the scan")


def check_rois(plan: Plan, sample: StoredRun | None = None) -> None:
    """As `check_mask`, for the ROIs and for where a localizer is to look for them."""
    regions = {name: region for name, region in {**plan.searches, **plan.rois}.items() if region}
    if regions and (scan := scan_of(plan, sample)) is not None:
        for name, region in regions.items():
            place_roi(name, region, scan)


def scan_of(plan: Plan, sample: StoredRun | None) -> SpatialImage | None:
    """Return the reference for motion, if it can be known."""
    if plan.target is None and sample is not None:
        return first_with_signal(sample.volumes(), plan.study.scanner.skip)
    return plan.target

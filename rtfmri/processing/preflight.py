"""Refusing, before any scan, a mask or an ROI that does not fit."""

from rtfmri.feedback.placing import place_roi
from rtfmri.preprocess.damage import first_with_signal
from rtfmri.preprocess.overlap import fitted_mask
from rtfmri.scanner.survey import StoredRun
from rtfmri.study.plan import Plan
from rtfmri.volume import Placed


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


def scan_of(plan: Plan, sample: StoredRun | None) -> Placed | None:
    """Return the reference for motion, if it can be known."""
    if plan.target is None and sample is not None:
        return first_with_signal(sample.volumes(), plan.study.scanner.skip)
    return plan.target

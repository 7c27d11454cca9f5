"""Refusing, before any scan, a mask or an ROI that does not fit.

Each is compared with the study's reference, or else with a `sample` run. With neither, nothing
can be known yet.
"""

from collections.abc import Iterator
from contextlib import contextmanager

from rtfmri.core.errors import UserError
from rtfmri.core.image import SpatialImage
from rtfmri.inputs.scanner.stored import StoredRun
from rtfmri.inputs.study.image_warnings import ExpectedScan, Setting, alerts_for
from rtfmri.inputs.study.images import MASK, REFERENCE
from rtfmri.inputs.study.study import Study
from rtfmri.processing.feedback.roi_placement import place_roi
from rtfmri.processing.preprocess.artefacts import first_with_signal
from rtfmri.processing.preprocess.mask import fitted_mask


def check_mask(study: Study, sample: StoredRun | None = None) -> None:
    """Raise `UserError` if the study's mask barely overlaps the scan."""
    given = study.resources
    if given.mask is None:
        return
    scan = _expected_reference(study, sample)
    if scan is None:
        return
    if given.model is not None:
        what = "the model's reference"
    elif given.reference is not None:
        what = "the reference"
    else:
        what = "the scan"
    with _explained(study, sample, MASK):
        fitted_mask(given.mask, scan, what)


def check_rois(study: Study, sample: StoredRun | None = None) -> None:
    """Raise `UserError` if an ROI, or a localizer's search mask, is outside the slab or head."""
    given = study.resources
    regions = {name: region for name, region in given.search_masks.items() if region is not None}
    regions.update(given.rois)
    scan = _expected_reference(study, sample) if regions else None
    if scan is not None:
        for name, region in regions.items():
            with _explained(study, sample, ("rois", name)):
                place_roi(name, region, scan)


@contextmanager
def _explained(study: Study, sample: StoredRun | None, setting: Setting) -> Iterator[None]:
    """Add to a refusal the warnings about that image and the reference, which may be its cause."""
    try:
        yield
    except UserError as error:
        scan = ExpectedScan(study.resources.motion_reference, sample.series if sample else None)
        warnings = [each for each in study.image_warnings if each.setting in (setting, REFERENCE)]
        causes = [alert.text for alert in alerts_for(warnings, scan)]
        raise UserError(" ".join([str(error), *causes])) from error


def _expected_reference(study: Study, sample: StoredRun | None) -> SpatialImage | None:
    reference = study.resources.motion_reference
    if reference is None and sample is not None:
        return first_with_signal(sample.volumes(), study.settings.scanner.skip)
    return reference

"""Checking a study: its events, images and model, its ROIs and signals, and its anatomy."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from rtfmri.cli.doctor import Finding
from rtfmri.cli.doctor.events import check_events
from rtfmri.compute.interface import Backend
from rtfmri.core.errors import UserError
from rtfmri.core.image import Grid, Series, Volume
from rtfmri.core.rois import Region, Sphere
from rtfmri.core.timeline import conditions_of
from rtfmri.inputs.scanner.stored import StoredRun
from rtfmri.inputs.study.image_warnings import ExpectedScan
from rtfmri.inputs.study.images import read_t1
from rtfmri.inputs.study.study import Study
from rtfmri.outputs.recording.gaps import donor_alerts
from rtfmri.processing.feedback.roi_placement import place_roi
from rtfmri.processing.preflight import check_mask
from rtfmri.processing.preprocess.brain_size import size_alerts
from rtfmri.processing.preprocess.head_search import HeadSearch
from rtfmri.processing.registration.template import check_in_brain

_SUBJECTS = {"rois": "ROI", "anatomy": "Anatomy"}

_TWO_HEADS = (
    "It does not show the head that the model was made for, so no run can match both. Give the "
    "same person's. If the reference is meant as a template, set preprocess.same_head = false."
)


def matrix_text(grid: Grid) -> str:
    """Describe a grid, as in "64 x 64 x 32 voxels of 3 x 3 x 4 mm"."""
    sizes = " x ".join(f"{size:.3g}" for size in grid.voxel_mm)
    return f"{' x '.join(map(str, grid.shape))} voxels of {sizes} mm"


def check_files(study: Study) -> Iterator[Finding]:
    """Describe the study's events, reference, model and mask, and check that they agree."""
    if events := study.task.events:
        conditions = ", ".join(conditions_of(events))
        contrasts = ", ".join(study.task.contrasts)
        yield Finding("ok", "Events", f"{len(events)} of {conditions}. Contrasts: {contrasts}.")
    yield from check_events(study)
    if study.resources.reference is not None:
        yield Finding("ok", "Reference", f"{matrix_text(study.resources.reference.grid)}.")
    if (model := study.resources.model) is not None:
        text = f"Tells apart {', '.join(model.classes)}. Trained at a TR of {model.params.tr_s:g} s"
        yield Finding("ok", "Model", f"{text} on {matrix_text(model.reference.grid)}.")
    if (mask := study.resources.mask) is not None:
        try:
            check_mask(without_image_warnings(study))
        except UserError as error:
            yield Finding("fail", "Mask", str(error))
            return
        text = f"{np.count_nonzero(mask.data > 0):,} of {matrix_text(mask.grid)}."
        if study.resources.motion_reference is None:
            text += " With no reference, only a scan can show that it fits."
        yield Finding("ok", "Mask", text)


def check_images(study: Study, runs: Sequence[StoredRun] = ()) -> Iterator[Finding]:
    """Give each warning about the study's images once, if it holds for any of a site's `runs`."""
    reference = study.resources.motion_reference
    scans = [ExpectedScan(reference, run.series) for run in runs] or [ExpectedScan(reference)]
    for warning in study.image_warnings:
        if any(warning.applies_to(scan) for scan in scans):
            section, key = warning.setting
            yield Finding("warn", _SUBJECTS.get(section, key.title()), warning.text)


def without_image_warnings(study: Study) -> Study:
    """Return a study for the checks that must not repeat what `check_images` says."""
    return replace(study, image_warnings=())


def check_heads(study: Study, backend: Backend) -> Iterator[Finding]:
    """Check that the reference and the model show one head, and that the settings suit it."""
    config = study.run_config()
    image = config.motion_reference
    if image is None:
        return
    try:
        search = HeadSearch(config, backend, image.grid)
        match = search.look(Volume(Series("reference", image.grid), 0, image.data))
    except UserError as error:
        yield Finding("fail", "Reference", str(error))
        return
    if match is None and config.model is not None and config.reference is not None:
        yield Finding("fail", "Reference", _TWO_HEADS)
    for alert in (*search.take_alerts(), *size_alerts(image, config)):
        yield Finding("warn", "Reference", alert.text)


def check_feedback(study: Study) -> Iterator[Finding]:
    """Check the study's ROIs, and describe its signals and sham recordings."""
    for name in study.settings.rois:
        yield _check_roi(study, name)
    for name, signal in study.settings.all_signals().items():
        source = ", ".join(signal.all_rois) or signal.label or signal.plugin
        timing = "at block ends" if signal.timing == "block_end" else "with each volume"
        yield Finding("ok", "Signal", f"{name!r}: {signal.kind} of {source}, {timing}.")
    for alert in donor_alerts(study.donors):
        yield Finding("warn", "Sham", alert.text)
    if study.donors:
        lengths = ", ".join(str(donor.span.stop) for donor in study.donors)
        yield Finding("ok", "Sham", f"The feedback is that of recordings of {lengths} volumes.")


def _check_roi(study: Study, name: str) -> Finding:
    """Describe an ROI, and place it on the reference if both are known before the scan."""
    if (pending := study.resources.pending_rois.get(name)) is not None:
        what = pending if isinstance(pending, str) else f"{_region_text(pending)} in MNI space"
        return Finding("ok", "ROI", f"{name!r} comes from {what}, once the anatomy is aligned.")
    region = study.resources.rois.get(name) or study.resources.search_masks[name]
    within = _region_text(region) if region else "the brain"
    text = f"{name!r} is {within}."
    if name in study.resources.search_masks:
        text = f"{name!r} will be the localizer's strongest voxels in {within}."
    if region is None:
        return Finding("ok", "ROI", text)
    if study.resources.motion_reference is None:
        return Finding("ok", "ROI", f"{text} With no reference, only a scan can show that it fits.")
    try:
        placed = place_roi(name, region, study.resources.motion_reference)
    except UserError as error:
        return Finding("fail", "ROI", str(error))
    if placed.warning:
        return Finding("warn", "ROI", placed.warning)
    return Finding(
        "ok", "ROI", f"{text} That is {len(placed.mask_indices):,} voxels of the reference."
    )


def _region_text(region: Region) -> str:
    if isinstance(region, Sphere):
        centre = ", ".join(f"{value:g}" for value in region.centre_mm)
        return f"a sphere of radius {region.radius_mm:g} mm at ({centre})"
    weights = region.data[region.data > 0]
    millilitres = len(weights) * region.grid.voxel_ml
    return f"a {'weighted' if np.ptp(weights) else 'binary'} mask of {millilitres:,.2f} ml"


def check_anatomy(study: Study) -> Iterator[Finding]:
    """Try the alignment that the server would make, if the study calls for one."""
    if study.settings.anatomy.t1 is not None or study.resources.pending_rois:
        try:
            check_in_brain(study.resources.pending_rois)
            yield from _try_alignment(study)
        except UserError as error:
            yield Finding("fail", "Anatomy", str(error))


def _try_alignment(study: Study) -> Iterator[Finding]:
    # Importing these compiles their kernels, so that the first session need not.
    from rtfmri.processing.registration.alignment import align
    from rtfmri.processing.registration.head import study_head

    settings, head = study.settings.anatomy, None
    if settings.t1 is None:
        yield Finding("warn", "Anatomy", "There is no T1 image, so the ROIs will be less exact.")
    else:
        head = study_head(read_t1(settings.t1))
        yield Finding("ok", "Anatomy", "The template fits the T1 image.")
    if study.resources.motion_reference is not None:
        failure = align(study.resources.motion_reference, head, settings.fit == "affine").failure
        if failure:
            yield Finding("fail", "Anatomy", failure)
        else:
            yield Finding("ok", "Anatomy", "It fits the reference.")
    elif study.resources.pending_rois and 1 not in study.runs:
        text = "With no reference, the first run lacks these ROIs. Begin with a short EPI scan."
        yield Finding("warn", "Anatomy", text)

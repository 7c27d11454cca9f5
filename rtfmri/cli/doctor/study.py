"""Checking a study's ROIs, signals, sham recordings and bridges."""

from collections.abc import Iterator

import numpy as np

from rtfmri.cli.doctor.findings import Finding
from rtfmri.core.errors import UserError
from rtfmri.core.rois import Region, Sphere
from rtfmri.inputs.study.study import Study
from rtfmri.outputs.bridges.host import Bridges
from rtfmri.processing.feedback.roi_placement import place_roi


def check_feedback(study: Study) -> Iterator[Finding]:
    for name in study.settings.rois:
        yield _check_roi(study, name)
    yield from (Finding("warn", "ROI", text) for text in study.roi_warnings)
    for name, signal in study.settings.all_signals().items():
        source = ", ".join(signal.all_rois) or signal.label or signal.plugin
        timing = "at block ends" if signal.timing == "block_end" else "with each volume"
        yield Finding("ok", "Signal", f"{name!r}: {signal.kind} of {source}, {timing}.")
    if study.donors:
        lengths = ", ".join(str(donor.span.stop) for donor in study.donors)
        yield Finding("ok", "Sham", f"The feedback is that of recordings of {lengths} volumes.")


def check_bridges(study: Study) -> Iterator[Finding]:
    if names := list(study.settings.bridges.chosen()):
        try:
            with Bridges(study.settings) as bridges:
                warnings = list(bridges.take_alerts())
        except UserError as error:
            yield Finding("fail", "Bridges", str(error))
            return
        yield Finding("ok", "Bridges", f"These can be opened: {', '.join(names)}.")
        yield from (Finding("warn", "Bridges", warning.text) for warning in warnings)


def _check_roi(study: Study, name: str) -> Finding:
    if (awaited := study.resources.pending_rois.get(name)) is not None:
        what = awaited if isinstance(awaited, str) else f"{_description(awaited)} in MNI space"
        return Finding("ok", "ROI", f"{name!r} comes from {what}, once the anatomy is aligned.")
    region = study.resources.rois.get(name) or study.resources.search_masks[name]
    within = _description(region) if region else "the brain"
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


def _description(region: Region) -> str:
    if isinstance(region, Sphere):
        centre = ", ".join(f"{value:g}" for value in region.centre_mm)
        return f"a sphere of radius {region.radius_mm:g} mm at ({centre})"
    weights = region.data[region.data > 0]
    millilitres = len(weights) * region.grid.voxel_ml
    return f"a {'weighted' if np.ptp(weights) else 'binary'} mask of {millilitres:,.2f} ml"

"""ROIs that wait for an alignment: those in MNI space, and tissues."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

from rtfmri.core.image import SpatialImage
from rtfmri.inputs.study.schema.study import StudySettings


@dataclass(frozen=True, eq=False)
class Placement:
    """What an alignment has made of such ROIs, and the reference that they lie on."""

    reference: SpatialImage
    rois: Mapping[str, SpatialImage]


def without_rois(study: StudySettings, absent: Collection[str]) -> StudySettings:
    """Return a study without some ROIs, and without the signals that need them."""
    if not absent:
        return study
    signals = {
        name: signal
        for name, signal in study.all_signals().items()
        if not set(signal.all_rois) & set(absent)
    }
    masks = [name for name in study.denoise.masks if name not in absent]
    # An ROI that has lost its partner must not become a signal of its own.
    used = {*masks, *(name for signal in signals.values() for name in signal.all_rois)}
    changes = {
        "rois": {name: roi for name, roi in study.rois.items() if name in used},
        "signals": signals,
        "denoise": study.denoise.model_copy(update={"masks": masks}),
    }
    return study.model_copy(update=changes)


def awaited_text(study: StudySettings, absent: Collection[str], sought: bool) -> str:
    """Say what a run does without some of the `study`'s ROIs."""
    text = f"No alignment has placed the ROI {' or '.join(map(repr, absent))} so far."
    if sought:
        return f"{text} The localizer will wait for one at its end."
    kept = without_rois(study, absent).signals
    if lost := [name for name in study.all_signals() if name not in kept]:
        text += f" This run has no signal {' or '.join(map(repr, lost))}."
    if kept and set(absent) & set(study.denoise.masks):
        text += " This run's feedback is not denoised by it."
    return text

"""What the operator and the clients are told of an alignment."""

from dataclasses import dataclass
from typing import Any

from rtfmri.core.messages import Message
from rtfmri.core.results import Alert, Publishable, RunRole
from rtfmri.inputs.study.run_config import RunConfig
from rtfmri.inputs.study.schema.study import StudySettings
from rtfmri.inputs.study.study import without_rois

ALIGNMENT_FAILED = "alignment_failed"
_LESS_EXACT = "With no T1 image, the template was fitted to the EPI itself, which is less exact."


@dataclass(frozen=True, eq=False)
class AlignmentDone(Publishable):
    """The announcement of an alignment whose files have been written."""

    TYPE = "alignment"
    name: str
    reference: str
    """The fingerprint of the volume that it is aligned to."""
    method: str
    agreement: Any
    rois: list[str]
    text: str


def failure_text(reason: str, page: str | None = None) -> str:
    """Say that an alignment has failed, and on which `page` its outlines can be seen."""
    outlines = f" The outlines are in {page}." if page else ""
    return f"The alignment has failed, and is not used. {reason}{outlines}"


def announcements(summary: Message, name: str, reference: str, page: str) -> list[Publishable]:
    """Return what is said of an alignment with this `summary`: `AlignmentDone`, then any alerts."""
    if summary["failure"]:
        text = "The files are written"
    else:
        text = f"The {'T1 image' if summary['method'] == 't1' else 'template'} is aligned"
    if summary["rois"]:
        sizes = [f"{roi!r} ({count} voxels)" for roi, count in summary["rois"].items()]
        text += f", with {', '.join(sizes)}"
    text += f". Check the outlines in {page}."
    method, rois = summary["method"], list(summary["rois"])
    results: list[Publishable] = [
        AlignmentDone(name, reference, method, summary["agreement"], rois, text)
    ]
    if summary["failure"]:
        text = f"The alignment has failed its checks. {summary['failure']}"
        results.append(Alert("warning", ALIGNMENT_FAILED, text))
    if method != "t1":
        results.append(Alert("warning", "alignment_without_t1", _LESS_EXACT))
    results += [Alert("warning", "roi_partial", text) for text in summary["doubts"]]
    results += [Alert("error", "roi_unplaced", text) for text in summary["refused_rois"].values()]
    return results


def awaited_alert(settings: StudySettings, config: RunConfig) -> Alert:
    """Say what a run does without the ROIs of a study that no alignment has placed yet."""
    absent = config.pending_rois
    text = f"No alignment has placed the ROI {' or '.join(map(repr, absent))} so far."
    if config.role is RunRole.LOCALIZER:
        text += " The localizer will wait for one at its end."
        return Alert("info", "alignment_awaited", text)
    kept = without_rois(settings, absent).signals
    if lost := [name for name in settings.all_signals() if name not in kept]:
        text += f" This run has no signal {' or '.join(map(repr, lost))}."
    if kept and set(absent) & set(settings.denoise.masks):
        text += " This run's feedback is not denoised by it."
    return Alert("warning", "alignment_awaited", text)

"""Assembling a run's report: its headline figures and tables, and the parts from elsewhere."""

import json
from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from rtfmri.core.messages import ENDINGS, Message
from rtfmri.outputs.recording.reading import Recording
from rtfmri.outputs.report import maps, plots
from rtfmri.outputs.report.methods import methods
from rtfmri.outputs.report.rendering import template
from rtfmri.outputs.report.run import ReportedRun

_SEVERITY = ("error", "warning", "info")
_TEMPLATE_CONSTANTS = {
    "MIN_CLUSTER_VOXELS": maps.MIN_CLUSTER_VOXELS,
    "MAX_CLUSTER_ROWS": maps.MAX_CLUSTER_ROWS,
    "CARPET_SD": maps.CARPET_SD,
    "COLOURS": plots.COLOURS,
    "SHADES": plots.SHADES,
    "DASHES": plots.DASHES,
}


def report_html(
    recording: Recording, run_end: Message | None = None, *, unblind: bool = False
) -> str:
    """Return a run's report, as one page of HTML that needs no other file.

    Parameters
    ----------
    recording : Recording
        The run, which may have been cut off by a crash.
    run_end : dict, optional
        The run's last message, if that has yet to be recorded.
    unblind : bool
        Say whether the feedback was sham, and add the true values. Without this, nothing in the
        page tells a sham run from a real one.
    """
    run = ReportedRun(recording, run_end)
    true_messages = recording.true_messages if unblind else []
    true_feedback = [message for message in true_messages if message["type"] == "feedback"]
    return template("rtfmri.outputs.report", "report.html").render(
        _TEMPLATE_CONSTANTS,
        run=run,
        ending=ENDINGS[run.end["reason"]] if run.end else "was cut off by a crash",
        is_sham=("sham" in run.settings["given"]) if unblind else None,
        figures=dict(_headline_figures(run)),
        maps=maps.map_views(run),
        rois=maps.roi_view(run),
        carpet=maps.carpet(run),
        never_yoked=run.never_yoked() if true_messages else [],
        motion=plots.motion_plots(run),
        feedback=plots.feedback_plots(run, true_feedback),
        means=_feedback_means(run, true_feedback),
        classes=plots.class_plots(run),
        accuracy=_accuracy(run),
        latency=plots.latency_plot(run),
        bands=plots.bands(run),
        ticks=plots.ticks(run.length),
        alerts=_grouped_alerts(run),
        methods=methods(run, unblind),
        settings=dict(_flat_settings(run.study)),
    )


def _headline_figures(run: ReportedRun) -> Iterator[tuple[str, str]]:
    """Yield the name and text of each figure at the top of the page."""
    yield "Usable volumes", f"{len(run.usable)} of {run.expected_count}"
    if later := run.usable[1:]:  # FD and DVARS compare a volume with the one before.
        fd = [volume["fd"] for volume in later]
        yield "Mean (largest) FD", f"{np.mean(fd):.2f} ({max(fd):.2f}) mm"
        yield "Median DVARS", f"{np.median([volume['dvars'] for volume in later]):.1f}"
        if tsnr := later[-1].get("tsnr"):
            yield "Temporal SNR", f"{tsnr:.0f}"
    if run.volumes:
        latencies = [volume["latency_ms"] for volume in run.volumes]
        yield "Median (largest) latency", f"{np.median(latencies):.0f} ({max(latencies):.0f}) ms"


def _feedback_means(
    run: ReportedRun, true_feedback: Sequence[Message]
) -> dict[str, dict[str, float]]:
    """Return each signal's mean by condition, over the values that were not held."""
    values: dict[str, dict[str, list[float]]] = {}
    for messages, suffix in ((run.messages["feedback"], ""), (true_feedback, " (true)")):
        for message in messages:
            if not message["held"]:
                by_condition = values.setdefault(message["name"] + suffix, {})
                by_condition.setdefault(message["condition"], []).append(message["value"])
    return {
        name: {condition: float(np.mean(each)) for condition, each in by_condition.items()}
        for name, by_condition in values.items()
    }


def _accuracy(run: ReportedRun) -> float | None:
    """Return the share of labels that match the cue, if the events are of the model's classes."""
    results = run.messages["classification"]
    if not (results and run.events and run.start["tr"]):
        return None
    if not set(run.start["conditions"]) <= set(run.start["classes"]):
        return None
    hits = [
        result["label"] == run.timeline.condition_of(result["index"], result["lag_s"])
        for result in results
    ]
    return float(np.mean(hits))


def _grouped_alerts(run: ReportedRun) -> list[list[Message]]:
    """Return the alerts in groups of one code, with the gravest first."""
    groups: defaultdict[tuple[str, str], list[Message]] = defaultdict(list)
    for message in run.messages["alert"]:
        groups[message["level"], message["code"]].append(message)
    return sorted(groups.values(), key=lambda group: _SEVERITY.index(group[0]["level"]))


def _flat_settings(table: Message, prefix: str = "") -> Iterator[tuple[str, str]]:
    """Yield the dotted name and the value, as JSON, of each setting that is not empty."""
    for key, value in table.items():
        if isinstance(value, dict) and value:
            yield from _flat_settings(value, f"{prefix}{key}.")
        elif value not in (None, [], {}):
            yield f"{prefix}{key}", json.dumps(value, ensure_ascii=False)

"""Assembling a run's report: its headline figures and tables, and the parts from elsewhere."""

import json
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from rtfmri.core.messages import ENDINGS, Message
from rtfmri.outputs.alert_groups import group_alerts
from rtfmri.outputs.block_values import block_values, condition_means
from rtfmri.outputs.recording.reading import Recording
from rtfmri.outputs.report import maps, plots
from rtfmri.outputs.report.methods import methods
from rtfmri.outputs.report.rendering import template
from rtfmri.outputs.report.run import ReportedRun

_TEMPLATE_CONSTANTS = {
    "MIN_CLUSTER_VOXELS": maps.MIN_CLUSTER_VOXELS,
    "MAX_CLUSTER_ROWS": maps.MAX_CLUSTER_ROWS,
    "CARPET_SD": maps.CARPET_SD,
    "MOST_ALERT_LINES": 20,
    "COLOURS": plots.COLOURS,
    "SHADES": plots.SHADES,
    "DASHES": plots.DASHES,
}


class _SignalMeans(NamedTuple):
    """A row of the feedback table."""

    name: str
    by_condition: dict[str, float]
    allowance: str
    """How the BOLD lag is allowed for, in words."""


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
    # Old recordings have no field "held".
    answers = [each for each in run.messages["classification"] if not each.get("held")]
    return template("rtfmri.outputs.report", "report.html").render(
        _TEMPLATE_CONSTANTS,
        run=run,
        ending=_ending(run),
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
        answers=answers,
        accuracy=_accuracy(run, answers),
        latency=plots.latency_plot(run),
        bands=plots.bands(run),
        ticks=plots.ticks(run.length),
        alerts=group_alerts(run.alerts()),
        methods=methods(run, unblind),
        settings=dict(_flat_settings(run.study)),
    )


def _ending(run: ReportedRun) -> str:
    """Say how the run ended, in words that follow "It"."""
    if run.end is None:
        return "was cut off by a crash"
    if run.recording.finished and (faults := run.recording.gaps.faults):
        return f"is not wholly recorded: {'; '.join(faults)}"
    return ENDINGS[run.end["reason"]]


def _headline_figures(run: ReportedRun) -> Iterator[tuple[str, str]]:
    """Yield the name and text of each figure that follows those of censoring."""
    if later := run.usable[1:]:  # FD and DVARS compare a volume with the one before.
        fd = [volume["fd"] for volume in later]
        yield "Mean (largest) FD", f"{np.mean(fd):.2f} ({max(fd):.2f}) mm"
        yield "Median DVARS", f"{np.median([volume['dvars'] for volume in later]):.1f}"
        if tsnr := later[-1].get("tsnr"):
            yield "Temporal SNR", f"{tsnr:.0f}"
    if run.volumes:
        latencies = [volume["latency_ms"] for volume in run.volumes]
        yield "Median (largest) latency", f"{np.median(latencies):.0f} ({max(latencies):.0f}) ms"


def _feedback_means(run: ReportedRun, true_feedback: Sequence[Message]) -> list[_SignalMeans]:
    """Return each signal's means by condition. An unblinded sham run has the true ones too."""
    settle_s = run.study["feedback"]["settle_s"]
    classifications = run.messages["classification"]
    rows = []
    for messages, suffix in ((run.messages["feedback"], ""), (true_feedback, " (true)")):
        for signal in run.start.get("signals", ()):
            own = [message for message in messages if message["name"] == signal["name"]]
            if all(message["held"] for message in own):
                continue
            lag_s = run.study["calibration"]["lag_s"]
            if signal["kind"] == "probability" and classifications:
                lag_s = classifications[0]["lag_s"]
            means = condition_means(block_values(run.start, signal, own, settle_s, lag_s))
            if signal["timing"] == "block_end":
                allowance = f"each block without its first {settle_s:g} s"
            else:
                allowance = f"{lag_s:g} s"
                if signal["window_volumes"] > 1:
                    allowance += f"; windows of {signal['window_volumes']} within one block"
            rows.append(_SignalMeans(signal["name"] + suffix, means, allowance))
    return rows


def _accuracy(run: ReportedRun, answers: Sequence[Message]) -> float | None:
    """Return the share of labels that match the cue, if the events are of the model's classes."""
    if not (answers and run.events and run.start["tr"]):
        return None
    if not set(run.start["conditions"]) <= set(run.start["classes"]):
        return None
    hits = [
        answer["label"] == run.timeline.condition_of(answer["index"], answer["lag_s"])
        for answer in answers
    ]
    return float(np.mean(hits))


def _flat_settings(table: Message, prefix: str = "") -> Iterator[tuple[str, str]]:
    """Yield the dotted name and the value, as JSON, of each setting that is not empty."""
    for key, value in table.items():
        if isinstance(value, dict) and value:
            yield from _flat_settings(value, f"{prefix}{key}.")
        elif value not in (None, [], {}):
            yield f"{prefix}{key}", json.dumps(value, ensure_ascii=False)

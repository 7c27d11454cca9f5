"""Putting the report together."""

import json
from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from rtfmri.core.messages import ENDINGS, Message
from rtfmri.outputs.recording.reading import Recording
from rtfmri.outputs.report import maps, plots
from rtfmri.outputs.report.methods import methods
from rtfmri.outputs.report.run import ReportedRun
from rtfmri.outputs.report.templates import template

_SEVERITY = ("error", "warning", "info")
_CONSTANTS = {
    **{name: getattr(maps, name) for name in ("FEWEST_VOXELS", "MOST_CLUSTERS", "CARPET_SD")},
    **{name: getattr(plots, name) for name in ("COLOURS", "SHADES", "DASHES")},
}


def report_html(
    recording: Recording, run_end: Message | None = None, *, unblind: bool = False
) -> str:
    """Return a run's report, as one page of HTML that needs no other file.

    `run_end` is the run's last message, if that has yet to be recorded. Unless `unblind` is set,
    nothing in the page tells a sham run from a real one.
    """
    run = ReportedRun(recording, run_end)
    true = recording.true_messages if unblind else []
    latencies = plots.course_of(run.volumes, "latency_ms")
    return template("rtfmri.outputs.report", "report.html").render(
        _CONSTANTS,
        run=run,
        ending=ENDINGS[run.end["reason"]] if run.end else "was cut off by a crash",
        is_sham="sham" in run.settings["given"] if unblind else None,
        figures=dict(_figures(run)),
        maps=maps.map_views(run),
        rois=maps.roi_view(run),
        carpet=maps.carpet(run),
        never_yoked=run.never_yoked() if true else [],
        motion=plots.motion_plots(run) if run.usable else [],
        feedback=plots.feedback_plots(run, true),
        means=_feedback_means(run, true),
        classes=plots.class_plots(run),
        accuracy=_accuracy(run),
        latency=latencies
        and plots.plot("From the file to its first result (ms)", {"": latencies}, [0]),
        bands=plots.bands(run),
        ticks=plots.ticks(run.length),
        alerts=_alerts(run),
        methods=methods(run, unblind),
        settings=dict(_settings(run.study)),
    )


def _figures(run: ReportedRun) -> Iterator[tuple[str, str]]:
    yield "Usable volumes", f"{len(run.usable)} of {run.due}"
    if later := run.usable[1:]:
        fd = [volume["fd"] for volume in later]
        yield "Mean (largest) FD", f"{np.mean(fd):.2f} ({max(fd):.2f}) mm"
        yield "Median DVARS", f"{np.median([volume['dvars'] for volume in later]):.1f}"
        if tsnr := later[-1].get("tsnr"):
            yield "Temporal SNR", f"{tsnr:.0f}"
    if run.volumes:
        latencies = [volume["latency_ms"] for volume in run.volumes]
        yield "Median (largest) latency", f"{np.median(latencies):.0f} ({max(latencies):.0f}) ms"


def _feedback_means(run: ReportedRun, true: Sequence[Message]) -> dict[str, dict[str, float]]:
    """Return each signal's mean by condition, over the values that were new."""
    values: defaultdict[str, defaultdict[str, list[float]]] = defaultdict(lambda: defaultdict(list))
    for messages, suffix in ((run.messages["feedback"], ""), (true, " (true)")):
        for message in messages:
            if message["type"] == "feedback" and not message["held"]:
                values[message["name"] + suffix][message["condition"]].append(message["value"])
    return {
        name: {condition: float(np.mean(each)) for condition, each in by_condition.items()}
        for name, by_condition in values.items()
    }


def _accuracy(run: ReportedRun) -> float | None:
    """Return the share of labels that match the cue, if the events are of the model's classes."""
    results, start = run.messages["classification"], run.start
    if not (
        results and run.events and start["tr"] and set(start["conditions"]) <= set(start["classes"])
    ):
        return None
    cues = [run.timeline.condition_of(each["index"], each["lag_s"]) for each in results]
    return float(np.mean([m["label"] == cue for m, cue in zip(results, cues, strict=True)]))


def _alerts(run: ReportedRun) -> list[list[Message]]:
    """Return the alerts in groups of one code, with the gravest first."""
    groups: defaultdict[tuple[str, str], list[Message]] = defaultdict(list)
    for message in run.messages["alert"]:
        groups[message["level"], message["code"]].append(message)
    return sorted(groups.values(), key=lambda group: _SEVERITY.index(group[0]["level"]))


def _settings(table: Message, prefix: str = "") -> Iterator[tuple[str, str]]:
    for key, value in table.items():
        if isinstance(value, dict) and value:
            yield from _settings(value, f"{prefix}{key}.")
        elif value not in (None, [], {}):
            yield f"{prefix}{key}", json.dumps(value, ensure_ascii=False)

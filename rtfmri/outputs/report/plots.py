"""The report's plots of time series, as the SVG paths and axes that its template draws.

Matplotlib is not used here, because the server makes the report on its main thread before it sends
``run_end``. For 100 volumes, Matplotlib takes about 0.4 s to draw these plots, and as long again to
import. The whole report takes under 0.2 s without it.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from rtfmri.core.messages import Message
from rtfmri.core.timeline import conditions_of
from rtfmri.outputs.report.run import ReportedRun

COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")
"""For lines: Okabe and Ito's palette, which suits colour-blind readers."""
SHADES = ("#56b4e9", "#e69f00", "#009e73", "#cc79a7", "#f0e442", "#d55e00", "#000000")
"""For conditions, in the dashboard's order."""
DASHES = ("none", "5 3", "1.5 2.5")

_MIN_BAND_VOLUMES = 0.3
"""An event with no duration must still be seen."""

TimeSeries = Sequence[tuple[int, float]]
"""Pairs of a volume's index and a value."""


@dataclass(frozen=True)
class Plot:
    """One plot, in SVG's coordinates: x is in volumes, and y runs from 0 at the top to 100."""

    title: str
    low: float
    """The value at the bottom."""
    high: float
    """The value at the top."""
    paths: dict[str, str]
    """Each line's SVG path, by its name in the legend. An empty name is left out of the legend."""
    thresholds: dict[str, float]
    """Each horizontal line's y, by its name in the legend."""
    marks: Sequence[int]
    """The volumes to point out as censored or held."""


def plot(
    title: str,
    lines: Mapping[str, TimeSeries],
    *,
    include: Iterable[float] = (),
    thresholds: Mapping[str, float] | None = None,
    marks: Sequence[int] = (),
) -> Plot:
    """Lay out a plot, with an axis that takes in the lines, the thresholds and `include`."""
    thresholds = thresholds or {}
    values = [*include, *thresholds.values()]
    for series in lines.values():
        values += [value for _, value in series]
    low, high = _round_outwards(min(values, default=0), max(values, default=1))

    def y_of(value: float) -> float:
        return round(100 * (high - value) / (high - low), 1)

    def path_of(series: TimeSeries) -> str:
        steps = []
        next_index = None
        for index, value in series:
            command = "L" if index == next_index else "M"  # A missing volume breaks the line.
            steps.append(f"{command}{index + 0.5} {y_of(value)}h0")  # h0 shows a lone point.
            next_index = index + 1
        return "".join(steps)

    paths = {name: path_of(series) for name, series in lines.items()}
    heights = {name: y_of(value) for name, value in thresholds.items()}
    return Plot(title, low, high, paths, heights, marks)


def motion_plots(run: ReportedRun) -> list[Plot]:
    """Return plots of translation, rotation, framewise displacement and DVARS."""
    if not run.usable:
        return []

    def parameter(column: int, scale: float = 1) -> TimeSeries:
        return [(volume["index"], scale * volume["motion"][column]) for volume in run.usable]

    to_degrees = 180 / math.pi
    translation = {"right": parameter(0), "forward": parameter(1), "up": parameter(2)}
    rotation = {
        "pitch": parameter(3, to_degrees),
        "roll": parameter(4, to_degrees),
        "yaw": parameter(5, to_degrees),
    }
    limit_mm = run.study["preprocess"]["fd_alert_mm"]
    thresholds = {f"alert at {limit_mm:g}": limit_mm}
    if (censor_mm := run.censoring.rule.fd_mm) != limit_mm:
        thresholds[f"censored above {censor_mm:g}"] = censor_mm
    dvars = _time_series(run.usable[1:], "dvars")
    return [
        plot("Translation (mm)", translation, include=(-0.1, 0.1)),
        plot("Rotation (degrees)", rotation, include=(-0.1, 0.1)),
        plot(
            "Framewise displacement (mm)",
            {"": _time_series(run.usable, "fd")},
            include=[0],
            thresholds=thresholds,
            marks=run.censored,
        ),
        plot("DVARS", {"": dvars}, include=[0], marks=run.censored),
    ]


def feedback_plots(run: ReportedRun, true_feedback: Sequence[Message]) -> list[Plot]:
    """Return a plot of each signal. In an unblinded sham run, it has the true values as well."""
    plots = []
    for signal in run.start.get("signals", ()):
        name = signal["name"]
        shown = [message for message in run.messages["feedback"] if message["name"] == name]
        true = [message for message in true_feedback if message["name"] == name]
        if true:
            lines = {"shown": _time_series(shown, "value"), "true": _time_series(true, "value")}
        else:
            lines = {"": _time_series(shown, "value")}
        unit = f", {signal['unit']}" if signal["unit"] else ""
        held = [each["index"] for each in shown if each["reason"] in ("motion", "unusable")]
        include = (0, 1) if signal["kind"] == "probability" else (0,)
        plots.append(plot(f"{name} ({signal['kind']}{unit})", lines, include=include, marks=held))
    return plots


def class_plots(run: ReportedRun) -> list[Plot]:
    """Return a plot of each class's probability, with a gap where it was held."""
    results = run.messages["classification"]
    if not results:
        return []
    answers = [result for result in results if not result.get("held")]
    held = [result["index"] for result in results if result.get("held")]
    plots = []
    for name in run.start["classes"]:
        series = [(result["index"], result["probabilities"][name]) for result in answers]
        plots.append(plot(f"Probability of {name}", {"": series}, include=(0, 1), marks=held))
    return plots


def latency_plot(run: ReportedRun) -> Plot | None:
    """Return a plot of each volume's latency, if there were any volumes."""
    if not run.volumes:
        return None
    series = _time_series(run.volumes, "latency_ms")
    return plot("From the file to its first result (ms)", {"": series}, include=[0])


def bands(run: ReportedRun) -> dict[str, list[tuple[float, float]]]:
    """Return the plots' shading: by condition, each event's start and width in volumes."""
    tr_s = run.start["tr"]
    if not tr_s:
        return {}
    by_condition: dict[str, list[tuple[float, float]]] = {
        name: [] for name in conditions_of(run.events)
    }
    for event in run.events:
        start = event.onset_s / tr_s
        width = max(event.duration_s / tr_s, _MIN_BAND_VOLUMES)
        by_condition[event.condition].append((round(start, 2), round(width, 2)))
    return by_condition


def ticks(length: int, most: int = 10) -> list[int]:
    """Return up to `most` round numbers for an axis, from zero to below `length`.

    >>> ticks(155)
    [0, 20, 40, 60, 80, 100, 120, 140]
    """
    steps = (factor * 10**power for power in range(12) for factor in (1, 2, 5))
    step = next(step for step in steps if length <= most * step)
    return list(range(0, length, step))


def _time_series(messages: Iterable[Message], key: str) -> TimeSeries:
    return [(message["index"], message[key]) for message in messages]


def _round_outwards(low: float, high: float) -> tuple[float, float]:
    """Widen a range to round numbers, which are never equal."""
    size = (high - low) or abs(high) or 1
    step = 10 ** math.floor(math.log10(size)) / 2
    low = float(np.floor(low / step + 1e-9) * step)
    high = float(np.ceil(high / step - 1e-9) * step)
    return low, max(high, low + step)

"""The report's time courses, as what its template needs to draw them in SVG."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from rtfmri.core.messages import Message
from rtfmri.core.timeline import conditions_of
from rtfmri.outputs.report.run import ReportedRun

COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")
"""Okabe and Ito's."""
SHADES = ("#56b4e9", "#e69f00", "#009e73", "#cc79a7", "#f0e442", "#d55e00", "#000000")
"""For conditions, in the dashboard's order."""
DASHES = ("none", "5 3", "1.5 2.5")

Course = Sequence[tuple[int, float]]


@dataclass(frozen=True)
class Plot:
    """Paths are in volumes along, and from 0 at the top to 100 at the bottom."""

    title: str
    low: float
    high: float
    paths: dict[str, str]
    rules: dict[str, float] = field(default_factory=dict)
    marks: Sequence[int] = ()
    """Volumes to point out."""


def plot(
    title: str,
    courses: Mapping[str, Course],
    span: Iterable[float] = (),
    rules: Mapping[str, float] | None = None,
    marks: Sequence[int] = (),
) -> Plot:
    """The axis takes in the `courses`, the values of `span`, and the level lines `rules`."""
    values = [*span, *(rules or {}).values(), *(v for each in courses.values() for _, v in each)]
    low, high = _round_outwards(min(values, default=0), max(values, default=1))

    def height(value: float) -> float:
        return round(100 * (high - value) / (high - low), 1)

    paths = {
        name: "".join(
            f"{'L' if n and index == course[n - 1][0] + 1 else 'M'}{index + 0.5} {height(value)}h0"
            for n, (index, value) in enumerate(course)
        )
        for name, course in courses.items()
    }
    return Plot(title, low, high, paths, {k: height(v) for k, v in (rules or {}).items()}, marks)


def motion_plots(run: ReportedRun) -> list[Plot]:
    def axes(names: Sequence[str], first: int, scale: float) -> dict[str, Course]:
        return {
            name: [(each["index"], scale * each["motion"][first + n]) for each in run.usable]
            for n, name in enumerate(names)
        }

    limit_mm = run.study["preprocess"]["fd_alert_mm"]
    unusable = [volume["index"] for volume in run.volumes if not volume["usable"]]
    fd = {"": course_of(run.usable, "fd")}
    return [
        plot("Translation (mm)", axes(("right", "forward", "up"), 0, 1), (-0.1, 0.1)),
        plot("Rotation (degrees)", axes(("pitch", "roll", "yaw"), 3, 180 / math.pi), (-0.1, 0.1)),
        plot(
            "Framewise displacement (mm)", fd, [0], {f"alert at {limit_mm:g}": limit_mm}, unusable
        ),
        plot("DVARS", {"": course_of(run.usable[1:], "dvars")}, [0], marks=unusable),
    ]


def feedback_plots(run: ReportedRun, true: Sequence[Message]) -> list[Plot]:
    plots = []
    for signal in run.start.get("signals", ()):
        shown, actual = (
            [m for m in messages if m["type"] == "feedback" and m["name"] == signal["name"]]
            for messages in (run.messages["feedback"], true)
        )
        courses = {"shown" if actual else "": course_of(shown, "value")}
        courses |= {"true": course_of(actual, "value")} if actual else {}
        unit = f", {signal['unit']}" if signal["unit"] else ""
        held = [m["index"] for m in shown if m["reason"] in ("motion", "unusable")]
        plots.append(plot(f"{signal['name']} ({signal['kind']}{unit})", courses, [0], marks=held))
    return plots


def class_plots(run: ReportedRun) -> list[Plot]:
    results = run.messages["classification"]
    return [
        plot(
            f"Probability of {name}",
            {"": [(m["index"], m["probabilities"][name]) for m in results]},
            (0, 1),
        )
        for name in (run.start["classes"] if results else ())
    ]


def bands(run: ReportedRun) -> dict[str, list[tuple[float, float]]]:
    """Return each condition's events as a start and a width, in volumes."""
    tr_s = run.start["tr"]
    return {
        name: [
            (round(event.onset_s / tr_s, 2), round(max(event.duration_s / tr_s, 0.3), 2))
            for event in run.events
            if event.condition == name
        ]
        for name in (conditions_of(run.events) if tr_s else ())
    }


def ticks(length: int, most: int = 10) -> list[int]:
    """Return round numbers from zero to below `length`.

    >>> ticks(155)
    [0, 20, 40, 60, 80, 100, 120, 140]
    """
    steps = (factor * 10**power for power in range(12) for factor in (1, 2, 5))
    return list(range(0, length, next(step for step in steps if length <= most * step)))


def course_of(messages: Iterable[Message], key: str) -> Course:
    return [(message["index"], message[key]) for message in messages]


def _round_outwards(low: float, high: float) -> tuple[float, float]:
    size = (high - low) or abs(high) or 1
    step = 10 ** math.floor(math.log10(size)) / 2
    low = float(np.floor(low / step + 1e-9) * step)
    return low, max(float(np.ceil(high / step - 1e-9) * step), low + step)

"""Finding head motion that follows the task, which maps and feedback cannot tell from activity.

A head's position drifts and jumps, so its correlation with a design is often high by chance. The
test therefore looks only at the *steps* where a condition begins or ends: the mean over the half
block inside, less that over the half block outside. No volume is in two steps, so they are close
to independent however slowly the head wanders. A steady drift cancels between beginnings and
ends, and a t-test over the steps is not swayed by one large jump.
"""

import math
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import special

from rtfmri.core.image import Floats, Mask
from rtfmri.core.results import Alert
from rtfmri.core.timeline import Event, Timeline
from rtfmri.processing.preprocess.transforms import FdMeasure, rigid_matrix

LEAST_SHIFT_MM = 0.2
"""In the units of FD. It is the strictest limit at which volumes are commonly censored."""
LEAST_FD_CHANGE_MM = 0.1
"""About the whole FD of an adult who keeps still."""
_FINAL_ALPHA = 0.02
_EARLY_ALPHA = 0.002
_EARLY_LOOKS_S = (90.0, 180.0, 360.0)
"""When a run is tested before its end. They are few and early, so that their work is bounded."""
_DELAYS_S = (0.0, 4.0)
"""A head may move with the cue, or as slowly as the BOLD response."""
_LONGEST_SIDE_S = 10.0
"""More of a long block would add more drift to a step than it takes noise away."""
_FEWEST_STEPS = 4
_PRECISION_MM = 0.01
"""Realignment is no more exact than this, so steps that agree better prove no more."""
_DIRECTIONS = (
    "mostly sideways",
    "mostly forwards or back",
    "mostly up or down",
    "mostly by nodding",
    "mostly by rolling",
    "mostly by turning",
)


@dataclass(frozen=True)
class TaskMotion:
    """One way in which motion may follow a condition."""

    condition: str | None
    """None for all the task's conditions together."""
    size_mm: float
    """The shift of position, in the units of FD, or the rise of FD. It is the steps' median."""
    direction: str | None
    """That of the largest part of a shift. None if it is FD that changes."""
    p: float
    """Corrected for all the ways that were tested."""

    @property
    def is_large(self) -> bool:
        return abs(self.size_mm) >= (LEAST_SHIFT_MM if self.direction else LEAST_FD_CHANGE_MM)

    def __str__(self) -> str:
        during = "the task" if self.condition is None else repr(self.condition)
        if self.direction:
            return f"the head shifts by {self.size_mm:.2f} mm with {during}, {self.direction}"
        change = "rises" if self.size_mm > 0 else "falls"
        return f"FD {change} by {abs(self.size_mm):.2f} mm with {during}"


class TaskMotionCheck:
    """Follows a run's motion, and raises ``motion_follows_task`` at most once.

    Parameters
    ----------
    timeline : Timeline
        The run's events. Without them, or without a TR, nothing is tested.
    baseline : collection of str
        The conditions that are no task.
    """

    def __init__(self, timeline: Timeline, baseline: Collection[str]) -> None:
        self._timeline = timeline
        self._baseline = baseline
        self._measure = FdMeasure()
        self._volumes: list[tuple[int, Floats, float]] = []
        self._looks_s = list(_EARLY_LOOKS_S)
        self._has_alerted = False

    def start(self, measure: FdMeasure) -> None:
        """Begin anew, with a reference whose movements are measured in this way."""
        self._measure = measure
        self._volumes = []

    def step(self, index: int, motion: Floats, fd_mm: float) -> Iterator[Alert]:
        """Take the next usable volume's six motion parameters and FD."""
        shift_mm, centre_mm = motion[:3], self._measure.centre_mm
        if centre_mm is not None:  # About a far origin, a slight turn would pass for a long shift.
            shift_mm = rigid_matrix(motion)[:3] @ [*centre_mm, 1] - centre_mm
        pose_mm = np.concatenate([shift_mm, self._measure.radius_mm * motion[3:]])
        self._volumes.append((index, pose_mm, fd_mm))
        elapsed_s = len(self._volumes) * self._timeline.assumed_tr_s
        if self._looks_s and elapsed_s >= self._looks_s[0]:
            del self._looks_s[0]
            yield from self._look(_EARLY_ALPHA, index)

    def end(self) -> Iterator[Alert]:
        """Test the whole run."""
        yield from self._look(_FINAL_ALPHA, None)

    def _look(self, alpha: float, index: int | None) -> Iterator[Alert]:
        events, tr_s = self._timeline.events, self._timeline.tr_s
        if self._has_alerted or not (events and tr_s and self._volumes):
            return
        indices, poses_mm, fds_mm = zip(*self._volumes, strict=True)
        position_mm = np.full((indices[-1] + 1, 6), np.nan)
        position_mm[list(indices)] = poses_mm
        fd_mm = np.full(len(position_mm), np.nan)
        fd_mm[list(indices[1:])] = fds_mm[1:]  # The first has no volume before it.
        tasks = [event for event in events if event.condition not in self._baseline]
        tested = task_motion(position_mm, fd_mm, tasks, tr_s)
        if found := [each for each in tested if each.is_large and each.p <= alpha]:
            self._has_alerted = True
            text = (
                f"Motion follows the task: {min(found, key=lambda each: each.p)}. "
                "Maps, feedback and classes may show that movement, and not brain activity."
            )
            yield Alert("warning", "motion_follows_task", text, index)


def task_motion(
    position_mm: Floats, fd_mm: Floats, events: Collection[Event], tr_s: float
) -> list[TaskMotion]:
    """Test whether position or FD changes with each condition, and with all of them together.

    Parameters
    ----------
    position_mm : (n, 6) array
        Three translations, and three rotations as arcs, from volume 0. NaN where not known.
    fd_mm : (n,) array
        Framewise displacement, likewise.
    events : collection of Event
        Those of the task, without the baseline's.
    tr_s : float

    Returns
    -------
    list of TaskMotion
        All that could be tested, however small or likely to be chance.
    """
    groups: dict[str | None, list[Event]] = {}
    for event in events:
        groups.setdefault(event.condition, []).append(event)
    if len(groups) > 1:
        groups[None] = list(events)
    # FD is so skewed that one cough would hide a steady difference, but for the logarithm.
    fd_and_log = np.column_stack([fd_mm, np.log(fd_mm + _PRECISION_MM)])
    longest_side = math.ceil(_LONGEST_SIDE_S / tr_s)

    tested: list[tuple[str | None, float, str | None, float]] = []
    for condition, own_events in groups.items():
        if 2 * len(own_events) < _FEWEST_STEPS:
            continue
        for delay_s in _DELAYS_S:
            during = _volumes_of(own_events, len(fd_mm), tr_s, delay_s)
            steps, _ = _steps(position_mm, during, longest_side)
            if len(steps) >= _FEWEST_STEPS:
                shift_mm = np.abs(np.median(steps, axis=0))
                p = float(_p_values(steps).min()) * len(shift_mm)
                tested.append((condition, shift_mm.sum(), _DIRECTIONS[shift_mm.argmax()], p))
        during = _volumes_of(own_events, len(fd_mm), tr_s, 0.0)
        steps, is_beginning = _steps(fd_and_log, during, longest_side)
        # A start at each cue shows only where the blocks begin.
        for chosen in (steps, steps[is_beginning]):
            if len(chosen) >= _FEWEST_STEPS:
                tested.append((condition, np.median(chosen[:, 0]), None, _p_values(chosen)[1]))
    return [
        TaskMotion(condition, float(size_mm), direction, min(float(p) * len(tested), 1.0))
        for condition, size_mm, direction, p in tested
    ]


def _volumes_of(events: Iterable[Event], length: int, tr_s: float, delay_s: float) -> Mask:
    """Mark the volumes whose middle is in an event. A brief event gets the volume that it is in."""
    during = np.zeros(length, bool)
    for event in events:
        start = (event.onset_s + delay_s) / tr_s
        end = start + event.duration_s / tr_s
        first, stop = math.ceil(start - 0.5), math.ceil(end - 0.5)
        if first == stop:
            first = math.floor((start + end) / 2)
            stop = first + 1
        during[max(first, 0) : max(stop, 0)] = True
    return during


def _steps(values: Floats, during: Mask, longest_side: int) -> tuple[Floats, Mask]:
    """Return (edges, k) steps of (n, k) values into a condition, and which edges are beginnings.

    An edge with no known value on one of its sides is left out.
    """
    edges = np.flatnonzero(np.diff(during)) + 1
    bounds = np.concatenate([[0], edges, [len(during)]])
    # The odd volume of a stretch goes to a beginning, so that one of a single volume has a step.
    middles = (bounds[:-1] + bounds[1:] + during[bounds[:-1]]) // 2
    middles[[0, -1]] = 0, len(during)
    starts = np.maximum(middles[:-1], edges - longest_side)
    stops = np.minimum(middles[1:], edges + longest_side)

    sums = np.cumsum(np.pad(np.nan_to_num(values), ((1, 0), (0, 0))), axis=0)
    counts = np.cumsum(np.pad(np.isfinite(values[:, :1]), ((1, 0), (0, 0))), axis=0)
    with np.errstate(invalid="ignore"):
        before = (sums[edges] - sums[starts]) / (counts[edges] - counts[starts])
        after = (sums[stops] - sums[edges]) / (counts[stops] - counts[edges])
    is_beginning = during[edges]
    steps = np.where(is_beginning[:, None], after - before, before - after)
    known = np.isfinite(steps[:, 0])
    return steps[known], is_beginning[known]


def _p_values(steps: Floats) -> Floats:
    """Return the two-sided p of a t-test of each column's mean against zero."""
    count = len(steps)
    error = np.maximum(steps.std(axis=0, ddof=1), _PRECISION_MM) / math.sqrt(count)
    return np.asarray(2 * special.stdtr(count - 1, -np.abs(steps.mean(axis=0)) / error))

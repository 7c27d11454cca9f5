"""Which class each volume belongs to."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import zip_longest

import numpy as np

from calibration.collecting import Examples
from rtfmri.core.errors import UserError
from rtfmri.core.image import Floats, Indices, Mask
from rtfmri.core.timeline import REST, Event
from rtfmri.inputs.study.condition_names import check_spelling

UNLABELLED = -1
_BRIDGED_GAP_S = 2.0
"""The BOLD response does not fall in a shorter pause, as between the pictures of a block."""
LEAST_VOLUMES = 3


@dataclass(frozen=True, eq=False)
class Labels:
    """The class of each of n volumes: those of all the runs, one run after another.

    Attributes:
        classes: The names of the classes. Rest, if it is one, comes first.
        codes: (n,) positions in `classes`, or `UNLABELLED`.
        runs: (n,) the number of each volume's run, from 0.
        times_s: (n,) the moment in its run that each volume reflects: its middle, less the lag.
    """

    classes: tuple[str, ...]
    codes: Indices
    runs: Indices
    times_s: Floats

    def of(self, volumes: Mask) -> "Labels":
        """Return the labels of only some `volumes`."""
        return Labels(self.classes, self.codes[volumes], self.runs[volumes], self.times_s[volumes])

    def blocks(self) -> Indices:
        """Number the stretches of one class within one run."""
        changes = (np.diff(self.codes) != 0) | (np.diff(self.runs) != 0)
        return np.concatenate([[0], np.cumsum(changes)])


def conditions_at(events: Sequence[Event], times_s: Floats, tr_s: float) -> list[str]:
    """Return the condition in force at each time. Of two events, the one that began later counts.

    An event shorter than a TR also takes idle time after it, so that it falls on a volume.

    >>> conditions_at([Event(1, 3, "tap"), Event(5, 0, "tap")], np.arange(0.5, 9, 2), tr_s=2)
    ['rest', 'tap', 'tap', 'tap', 'rest']
    """
    ordered = sorted(events, key=lambda event: event.onset_s)
    padded, exact = [], []
    for event, following in zip_longest(ordered, ordered[1:]):
        end_s = event.onset_s + event.duration_s
        exact.append((event, end_s))
        repeats = following is not None and following.condition == event.condition
        if repeats and following.onset_s - end_s < _BRIDGED_GAP_S:
            end_s = max(end_s, following.onset_s)
        padded.append((event, max(end_s, event.onset_s + tr_s)))
    names = np.full(len(times_s), REST, object)
    for event, end_s in padded + exact:  # Padding never takes time from another event.
        names[(times_s >= event.onset_s) & (times_s < end_s)] = _class_name(event)
    return names.tolist()


def label(runs: Sequence[Examples], lag_s: float) -> Labels:
    """Give each volume the condition in force `lag_s` before its middle."""
    times = [(run.indices + 0.5) * run.tr_s - lag_s for run in runs]
    conditions: list[str] = []
    for run, run_times_s in zip(runs, times, strict=True):
        conditions += conditions_at(run.events, run_times_s, run.tr_s)
    names = np.array(conditions, object)
    times_s = np.concatenate(times)
    classes = sorted({_class_name(event) for run in runs for event in run.events} - {REST})
    try:
        check_spelling(classes)
    except ValueError as error:
        raise UserError(f"The events files disagree: {error}.") from error
    for name in classes:
        if (count := np.count_nonzero(names == name)) < LEAST_VOLUMES:
            raise UserError(
                f"The class {name!r} is missing: it has {count} usable volumes, and needs at least "
                f"{LEAST_VOLUMES}. Its events lie beyond the run's end, among skipped or unusable "
                "volumes, or are too few. Scan it again, or take it out of the events."
            )
    # Where conditions fill the run, the few volumes before the first response make no class.
    if np.count_nonzero((names == REST) & (times_s >= 0)) >= LEAST_VOLUMES:
        classes.insert(0, REST)
    if len(classes) < 2:
        only = classes[0] if classes else REST
        raise UserError(
            f"A class is missing: every volume is {only!r}. A classifier needs "
            "two conditions, or one condition and some time with no event."
        )
    codes = np.array([classes.index(name) if name in classes else UNLABELLED for name in names])
    run_numbers = np.repeat(np.arange(len(runs)), [len(run.indices) for run in runs])
    return Labels(tuple(classes), codes, run_numbers, times_s)


def _class_name(event: Event) -> str:
    return REST if event.condition.casefold() == REST else event.condition

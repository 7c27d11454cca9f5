"""Telling that a table holds the events of several runs, one below the other."""

from bisect import bisect_left
from collections.abc import Collection, Sequence

from rtfmri.core.timeline import Event

_FEWEST_EVENTS_OF_A_RUN = 4
_SAME_MOMENT_S = 0.1


def about_joined_runs(events: Sequence[Event], runs: Collection[str]) -> str | None:
    """Describe the signs of several runs.

    `events` are in the table's order, and `runs` are the values of its column of runs.
    """
    if len(runs) > 1:
        sign = f"its column of runs has {len(runs)} values"
    elif restart := _restart(events):
        sign = f"its onsets start again at {restart.onset_s:g} s, and events then coincide"
    else:
        return None
    return (
        f"The table seems to hold several runs: {sign}. All its rows are used for each run. "
        "Give each run a file of its own."
    )


def _restart(events: Sequence[Event]) -> Event | None:
    """Return the first event of a second run, if there seems to be one."""
    laps = _laps(events)
    if len(laps) < 2 or min(map(len, laps)) < _FEWEST_EVENTS_OF_A_RUN:
        return None
    # Rows that are only sorted by another column start again too, but fill each other's gaps.
    shared = {each.condition for each in laps[0]} & {each.condition for each in laps[1]}
    first, second = ([each for each in lap if each.condition in shared] for lap in laps[:2])
    first.sort(key=lambda event: event.onset_s)
    onsets = [event.onset_s for event in first]
    coinciding = 0
    for event in second:
        place = bisect_left(onsets, event.onset_s)
        neighbours = first[max(place - 1, 0) : place + 1]
        coinciding += any(_coincide(event, other) for other in neighbours)
    return laps[1][0] if coinciding > max(1, len(second) / 4) else None


def _laps(events: Sequence[Event]) -> list[list[Event]]:
    """Split rows wherever time goes back within a condition, and not just for the next one."""
    laps: list[list[Event]] = [[]]
    latest_s: dict[str, float] = {}
    for event in events:
        repeats = event.condition in latest_s and event.onset_s <= latest_s[event.condition]
        if repeats and event.onset_s < laps[-1][-1].onset_s:
            laps.append([])
            latest_s.clear()
        laps[-1].append(event)
        latest_s[event.condition] = event.onset_s
    return laps


def _coincide(one: Event, other: Event) -> bool:
    apart_s = abs(one.onset_s - other.onset_s)
    is_modulator = not apart_s and one.modulation != other.modulation
    near_s = max(min(one.duration_s, other.duration_s) / 2, _SAME_MOMENT_S)
    return apart_s < near_s and not is_modulator

"""Telling from the events alone that their times are not in the unit that they should be."""

from collections.abc import Sequence
from itertools import pairwise
from statistics import median

from rtfmri.core.timeline import Event

_LONG_S = 100.0
"""Few events last so long, and few stimuli are shown for fewer milliseconds."""
_HOUR_S = 3600.0
_SHORTEST_SUSPECT = 10.0
"""About one frame of a display, in milliseconds."""


def check_onsets(events: Sequence[Event], advice: str) -> list[str]:
    """Refuse onsets that must be in milliseconds, and describe those that may be wrong."""
    onsets = sorted({event.onset_s for event in events})
    if onsets[-1] < _HOUR_S:
        return []
    step = median([later - earlier for earlier, later in pairwise(onsets)] or [0])
    text = f"the last onset is {onsets[-1]:g}, which in seconds is {onsets[-1] / _HOUR_S:.3g} hours"
    if onsets[-1] > 8 * _HOUR_S and step >= 2 * _LONG_S:
        raise ValueError(f"its onsets seem to be in milliseconds: {text}. {advice}")
    if step >= 10 * _LONG_S:
        return [f"The onsets may be in milliseconds: {text}. {advice}."]
    if onsets[0] >= _HOUR_S:
        return [
            f"The first onset is {onsets[0]:g}. Onsets are in seconds from the run's first "
            "volume, and not in milliseconds or by a computer's clock."
        ]
    return []


def check_not_seconds(events: Sequence[Event]) -> None:
    """Refuse events that were read as milliseconds, and then all lie within a moment."""
    onsets = {event.onset_s for event in events}
    if len(onsets) > 1 and max(onsets) < 1:
        raise ValueError(
            f"its times should be milliseconds, but the last onset is {1000 * max(onsets):g}. "
            "They seem to be in seconds or in volumes"
        )


def check_durations(events: Sequence[Event], advice: str) -> list[str]:
    """Refuse durations that must be in milliseconds, and describe those that may be."""
    by_condition: dict[str, dict[float, float]] = {}
    for event in events:
        by_condition.setdefault(event.condition, {})[event.onset_s] = event.duration_s
    suspect = None
    for condition, durations in by_condition.items():
        onsets = sorted(durations)
        # A trial may run into the next of its kind, but hardly through it and into a third.
        lasting = [
            durations[onset]
            for onset, third in zip(onsets, onsets[2:], strict=False)
            if durations[onset] > max(third - onset, _SHORTEST_SUSPECT)
        ]
        if 2 * len(lasting) > max(len(onsets) - 2, 0):
            suspect = f"events of {condition!r} last {median(lasting):g} and overlap each other"
            if median(lasting) >= 2 * _LONG_S:
                raise ValueError(f"its durations seem to be in milliseconds: {suspect}. {advice}")

    last_onset_s = max(event.onset_s for event in events)
    for event in sorted(events, key=lambda event: -event.duration_s):
        covers_others = event.onset_s < last_onset_s
        if event.duration_s >= max(_LONG_S if covers_others else _HOUR_S, 2 * last_onset_s):
            suspect = (
                f"an event of {event.condition!r} lasts {event.duration_s:g}, "
                f"and the last onset is {last_onset_s:g}"
            )
            if covers_others and event.duration_s >= max(_HOUR_S, 10 * last_onset_s):
                raise ValueError(f"its durations seem to be in milliseconds: {suspect}. {advice}")
            break
    return [f"The durations may be in milliseconds: {suspect}. {advice}."] if suspect else []

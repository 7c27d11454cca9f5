"""Telling from the events alone that their times are not in the unit that they should be."""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from statistics import median

from rtfmri.core.timeline import Event

_LONG_S = 100.0
"""Few events last so long, and few stimuli are shown for fewer milliseconds."""
_HOUR_S = 3600.0
_SHORTEST_SUSPECT = 10.0
"""About one frame of a display, in milliseconds."""
_MOST_OF_AN_EVENT = 0.8
"""An overlap of less than the remainder may come from rounding, or from a display's delays."""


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
    """Refuse durations that must be milliseconds or other times, and describe those that may."""
    suspect, is_certain = _too_long(events)
    if other := _as_offsets(events) or (suspect and _as_onsets(events)):
        if is_certain:
            raise ValueError(f"its durations seem to be {other}")
        return [f"The durations may be {other}."]
    if is_certain:
        raise ValueError(f"its durations seem to be in milliseconds: {suspect}. {advice}")
    return [f"The durations may be in milliseconds: {suspect}. {advice}."] if suspect else []


def check_offsets(events: Sequence[Event]) -> list[str]:
    """Describe durations that may be the times at which the events end, whatever their unit."""
    offsets = _as_offsets(events)
    return [f"The durations may be {offsets}."] if offsets else []


def _as_offsets(events: Sequence[Event]) -> str | None:
    """Describe durations that rise with their onsets, and so make events overlap."""
    durations = {event.onset_s: event.duration_s for event in events}
    onsets = sorted(durations)
    lengths = [event.duration_s - event.onset_s for event in events]
    if len(onsets) < 3 or min(lengths) < 0:
        return None
    follow_onsets = max(lengths) - min(lengths) < (onsets[-1] - onsets[0]) / 2
    overlap = any(onset + durations[onset] > later for onset, later in pairwise(onsets))
    if not (follow_onsets and overlap):
        return None
    return (
        f"offsets, the times at which events end: they rise with the onsets, to "
        f"{durations[onsets[-1]]:g} s at {onsets[-1]:g} s. Subtract its onset from each"
    )


def _as_onsets(events: Sequence[Event]) -> str | None:
    """Describe durations that rise from row to row, beside onsets that do not."""
    steps = list(pairwise(events))
    durations_rise = all(one.duration_s < later.duration_s for one, later in steps)
    onsets_rise = all(one.onset_s < later.onset_s for one, later in steps)
    if len(steps) < 4 or onsets_rise or not durations_rise:
        return None
    return "onsets: they rise from row to row, and the onsets do not. Swap the two columns"


def _too_long(events: Sequence[Event]) -> tuple[str | None, bool]:
    """Return a sign that durations are too long for their onsets, and whether it is certain."""
    by_condition: dict[str, dict[float, float]] = {}
    for event in events:
        by_condition.setdefault(event.condition, {})[event.onset_s] = event.duration_s
    suspect = _overlapping(by_condition)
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
                return suspect, True

    last_onset_s = max(event.onset_s for event in events)
    for event in sorted(events, key=lambda event: -event.duration_s):
        covers_others = event.onset_s < last_onset_s
        if event.duration_s >= max(_LONG_S if covers_others else _HOUR_S, 2 * last_onset_s):
            suspect = (
                f"an event of {event.condition!r} lasts {event.duration_s:g}, "
                f"and the last onset is {last_onset_s:g}"
            )
            return suspect, covers_others and event.duration_s >= max(_HOUR_S, 10 * last_onset_s)
    return suspect, False


def _overlapping(by_condition: Mapping[str, Mapping[float, float]]) -> str | None:
    """Describe long events that run well into the next of their own condition.

    Different conditions overlap by design, as a block does its trials.
    """
    pairs = [
        (durations[onset], later - onset)
        for durations in by_condition.values()
        for onset, later in pairwise(sorted(durations))
        if durations[onset] > _SHORTEST_SUSPECT
    ]
    lasting = [duration for duration, gap in pairs if gap < _MOST_OF_AN_EVENT * duration]
    # Among several conditions in random order, only some events are followed by their own.
    if len(lasting) <= max(1, len(pairs) / 10):
        return None
    return (
        f"{len(lasting)} events last about {median(lasting):g} and overlap the next of their kind"
    )

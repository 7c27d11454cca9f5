"""Events in seconds: reading and writing them, and comparing them with a run's length."""

import csv
import io
from collections.abc import Iterable, Sequence
from pathlib import Path

from rtfmri.core.errors import UserError
from rtfmri.core.results import Alert
from rtfmri.core.timeline import Event
from rtfmri.inputs.study.condition_names import escaped
from rtfmri.inputs.study.protocols.protocol import doubt
from rtfmri.inputs.study.protocols.reading import read_protocol

_COLUMNS = ("onset", "duration", "trial_type", "modulation")
_MIN_BEGUN_SHARE = 0.8
_LONGEST_CLOSING_REST_S = 60.0
_LARGER_UNITS_S = {"minutes": 60, "days": 86400}
"""A spreadsheet's time cells are in days, once they are formatted as numbers."""


def read_events(path: Path, tr_s: float | None = None) -> tuple[Event, ...]:
    """Read the events of a run with no study and no skipped volumes. Doubts are not reported."""
    protocol = read_protocol([path])
    if tr_s is None and protocol.needs_tr:
        raise UserError(f"The events in {path} are in volumes, so they need the TR.")
    return protocol.events_at(tr_s)


def events_text(events: Iterable[Event]) -> str:
    """Return the content of a BIDS events file. It has a column for modulation only if needed."""
    rows = [
        (
            f"{each.onset_s:.10g}",
            f"{each.duration_s:.10g}",
            escaped(each.condition),
            each.modulation,
        )
        for each in events
    ]
    width = len(_COLUMNS)
    if all(modulation == 1 for *_, modulation in rows):
        width -= 1
    text = io.StringIO()
    writer = csv.writer(text, delimiter="\t", lineterminator="\n")
    writer.writerows(row[:width] for row in [_COLUMNS, *rows])
    return text.getvalue()


def late_events(events: Iterable[Event], end_s: float) -> list[Event]:
    """Return the events that begin after a run's last volume, which ends at `end_s`."""
    return [event for event in events if event.onset_s >= end_s]


def beyond_the_end(events: Sequence[Event], volumes: int, tr_s: float) -> str | None:
    """Describe the events that begin after a run's last volume, if there are any."""
    late = [event.onset_s for event in late_events(events, volumes * tr_s)]
    if not late:
        return None
    return (
        f"{len(late)} of {len(events)} events lie beyond the run's end: it lasts "
        f"{volumes * tr_s:g} s ({volumes} volumes), and the last onset is {max(late):g}."
    )


def late_alert(events: Sequence[Event], volumes: int, tr_s: float) -> Alert | None:
    """Warn of events that begin after the last of a run's volumes."""
    if (text := beyond_the_end(events, volumes, tr_s)) is None:
        return None
    advice = (
        "Unless the scan was stopped early, check that they belong to this run, that onsets are "
        "in seconds, the TR (scanner.tr_s) and scanner.volumes."
    )
    return Alert("warning", "events_beyond_run", f"{text} {advice}")


def wrong_unit_alert(events: Sequence[Event], volumes: int, tr_s: float) -> Alert | None:
    """Warn of times that would fill a run as volumes or another unit, and do not as seconds."""
    return _in_larger_unit(events, volumes * tr_s) or _in_volumes(events, volumes, tr_s)


def _in_larger_unit(events: Sequence[Event], run_s: float) -> Alert | None:
    onsets = {event.onset_s for event in events}
    for unit, unit_s in _LARGER_UNITS_S.items():
        if len(onsets) > 2 and run_s / 2 <= max(onsets) * unit_s <= run_s:
            return doubt(
                f"The events may be in {unit}: the last begins at {max(onsets):g}, and the run "
                f"lasts {run_s:g} s. Give onsets and durations in seconds."
            )
    return None


def _in_volumes(events: Sequence[Event], volumes: int, tr_s: float) -> Alert | None:
    end = max((event.onset_s + event.duration_s for event in events), default=0)
    run_s = volumes * tr_s
    are_whole = len(events) > 1 and all(event.onset_s % 1 == 0 for event in events)
    fill_as_volumes = 0.8 * volumes <= end <= volumes + 1
    leave_much = run_s - end > max(_LONGEST_CLOSING_REST_S, 0.25 * run_s)
    if not (are_whole and fill_as_volumes and leave_much):
        return None
    return doubt(
        f"The events may be in volumes: they end at {end:g}, and the run's {volumes} volumes last "
        f"{run_s:g} s. Give onsets and durations in seconds, or check the TR (scanner.tr_s)."
    )


def was_aborted(events: Sequence[Event], end_s: float) -> bool:
    """Tell whether a run that ended at `end_s` missed so many events that it must be repeated."""
    begun = len(events) - len(late_events(events, end_s))
    return begun < _MIN_BEGUN_SHARE * len(events)

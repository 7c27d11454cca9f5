"""Reading and writing BIDS events files, and comparing events with a run's length.

The reader also takes what spreadsheets save: other separators, decimal commas, units in the header,
and lines of comment.
"""

import csv
import io
import math
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from rtfmri.core.errors import UserError
from rtfmri.core.text_files import read_text
from rtfmri.core.timeline import Event, conditions_of

_DELIMITERS = "\t;,| "
_MISSING = {"", "n/a", "na", "nan"}
_COLUMNS = ("onset", "duration", "trial_type", "modulation")
_SPREADSHEET_ERROR = re.compile(r"#(N/A|[A-Z/0]+[!?])")
_ONLY_CONDITION = "task"
"""The condition of every event, in a file with no trial_type."""
_MIN_BEGUN_SHARE = 0.8
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?", re.IGNORECASE)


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


def was_aborted(events: Sequence[Event], end_s: float) -> bool:
    """Tell whether a run that ended at `end_s` missed so many events that it must be repeated."""
    begun = len(events) - len(late_events(events, end_s))
    return begun < _MIN_BEGUN_SHARE * len(events)


def clean_name(name: str) -> str:
    """Give one spelling to names that look the same: in accents, spaces and invisible marks."""
    composed = unicodedata.normalize("NFC", name)
    visible = re.sub("[\u200b\0]", "", composed)
    return " ".join(visible.split())


def read_events(path: Path) -> tuple[Event, ...]:
    """Read a table with onset, duration and, optionally, trial_type and modulation.

    Rows whose trial_type is ``n/a`` are left out. A duration of ``n/a`` counts as 0.
    """
    what = f"the events file {path}"
    text = read_text(path, what)
    try:
        events = [event for line, row in _rows(text) if (event := _event(line, row))]
        if not events:
            raise ValueError("it lists no events")
        check_spelling(conditions_of(events))
    except (ValueError, csv.Error) as error:
        raise UserError(f"Cannot use {what}: {error}.") from error
    return tuple(sorted(events, key=lambda event: (event.onset_s, event.condition)))


def events_text(events: Iterable[Event]) -> str:
    """Return the content of a BIDS events file. It has a column for modulation only if needed."""
    rows = [
        (f"{event.onset_s:.10g}", f"{event.duration_s:.10g}", event.condition, event.modulation)
        for event in events
    ]
    width = len(_COLUMNS)
    if all(modulation == 1 for *_, modulation in rows):
        width -= 1
    text = io.StringIO()
    writer = csv.writer(text, delimiter="\t", lineterminator="\n")
    writer.writerows(row[:width] for row in [_COLUMNS, *rows])
    return text.getvalue()


def _rows(text: str) -> Iterator[tuple[int, dict[str, str]]]:
    """Yield each row's line number, and its cells by column."""
    lines = text.split("\n")
    start, delimiter, header = _find_header(lines)
    body = "\n".join(line.strip() if delimiter == " " else line for line in lines[start + 1 :])
    reader = csv.reader(io.StringIO(body), delimiter=delimiter, skipinitialspace=True, strict=True)
    width = max(n for n, name in enumerate(header, 1) if name)  # Up to the last named column.
    for raw_cells in reader:
        line = start + 1 + reader.line_num
        cells = [clean_name(cell) for cell in raw_cells]
        for name, cell in zip(header, cells, strict=False):
            if name in _COLUMNS and _SPREADSHEET_ERROR.fullmatch(cell):
                raise ValueError(f"line {line} holds the spreadsheet error {cell}")
        repeats_header = [_column_name(cell) for cell in cells] == header
        if not any(cells) or _is_comment(cells) or repeats_header:
            continue
        if any(cells[width:]):
            raise ValueError(
                f"line {line} has more cells than the header. "
                "Quote any cell that contains the separator, such as a decimal comma"
            )
        if "trial_type" in header[len(cells) :]:
            raise ValueError(f"line {line} has fewer cells than the header")
        yield line, dict(zip(header, cells + [""] * len(header), strict=False))


def _is_comment(cells: list[str]) -> bool:
    """Tell whether a row is a comment. A first cell such as ``#1``, beside others, is a name."""
    return cells[0].split(" ")[0] == "#" or (cells[0].startswith("#") and not any(cells[1:]))


def _find_header(lines: list[str]) -> tuple[int, str, list[str]]:
    """Return the header's place among the lines, its delimiter, and its column names."""
    for number, line in enumerate(lines):
        for delimiter in _DELIMITERS:
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
            header = [_column_name(cell) for cell in cells]
            if "onset" in header and "duration" in header:
                _check_header(header)
                return number, delimiter, header
    raise ValueError("no line names the columns 'onset' and 'duration'")


def _check_header(header: list[str]) -> None:
    for name in _COLUMNS:
        if header.count(name) > 1:
            raise ValueError(f"it has two columns named {name!r}")
    others = [name for name in header if name not in ("", "onset", "duration", "modulation")]
    if others and "trial_type" not in others:
        raise ValueError(
            f"it has no column 'trial_type', but has {', '.join(map(repr, others))}. "
            "Name the column of conditions 'trial_type'"
        )


def _column_name(cell: str) -> str:
    """Return the BIDS name for a header's cell, such as ``Onset (s)`` or ``Trial type``."""
    name = re.sub(r"\s*[(\[](s|sec|seconds)[)\]]$", "", clean_name(cell).casefold())
    return re.sub(r"^trial[ -]?type$", "trial_type", name)


def _event(line: int, row: dict[str, str]) -> Event | None:
    """Return a row's event, or None if it has no condition."""

    def number(column: str, default: float | None) -> float:
        cell = row.get(column, "").replace("\u2212", "-")
        if default is not None and cell.casefold() in _MISSING:
            return default
        if _NUMBER.fullmatch(cell) and math.isfinite(value := float(cell.replace(",", "."))):
            return value
        raise ValueError(f"on line {line}, the {column} {cell!r} is not a plain number")

    condition = row.get("trial_type", _ONLY_CONDITION)
    if condition.casefold() in ("", "n/a"):
        return None
    event = Event(number("onset", None), number("duration", 0), condition, number("modulation", 1))
    if event.duration_s < 0:
        raise ValueError(f"on line {line}, the duration {event.duration_s:g} is negative")
    return event


def check_spelling(conditions: Iterable[str]) -> None:
    """Raise `ValueError` if two names differ only in letter case."""
    seen: dict[str, str] = {}
    for name in conditions:
        other = seen.setdefault(name.casefold(), name)
        if other != name:
            raise ValueError(
                f"the conditions {other!r} and {name!r} differ only in letter case. "
                "Spell them alike if they are one condition, and rename one if not"
            )

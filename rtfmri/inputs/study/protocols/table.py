"""BIDS events tables, also as people type them and spreadsheets save them."""

import csv
import io
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

from rtfmri.core.errors import suggest
from rtfmri.core.limits import MAX_EVENTS, MAX_EVENTS_FILE_LINES
from rtfmri.core.timeline import Event
from rtfmri.inputs.study.condition_names import (
    AMBIGUOUS_WORDS,
    MISSING_WORDS,
    clean_name,
    unescaped,
)
from rtfmri.inputs.study.protocols import units
from rtfmri.inputs.study.protocols.joined_runs import about_joined_runs
from rtfmri.inputs.study.protocols.numbers import SPREADSHEET_ERROR, Cell, Column, read_columns
from rtfmri.inputs.study.protocols.protocol import RunProtocol, doubt

Row = tuple[int, Sequence[Cell]]
"""A line's number from 1, and its cells."""

NO_HEADER = "no line names the columns 'onset' and 'duration'"
UNCALCULATED = "#FORMULA!"
"""Stands for a workbook's formula whose value was never saved."""
_DELIMITERS = "\t;,| "
_MOST_HEADER_CHARACTERS = 2**16
_MOST_HEADERS_TRIED = 32
_NO_NUMBER = {"", "n/a", "na", "nan"}
_ONLY_CONDITION = "task"
"""The condition of every event, in a file with no column of conditions."""
_TIME_COLUMN = re.compile(r"(onset|duration)s?(?:[ _(\[]+(?:in )?([a-z]+)\.?[)\]]?)?")
_TRIAL_TYPE = re.compile("trial[ _-]?type", re.IGNORECASE)
_RUN = re.compile("run[ _.-]?(id|index|n[or]?|num|number)?", re.IGNORECASE)
_SECONDS = ("s", "sec", "secs", "seconds")
_MILLISECONDS = ("ms", "msec", "msecs", "milliseconds")
_VOLUMES = ("vol", "vols", "volume", "volumes", "scan", "scans", "tr", "trs")


@dataclass(frozen=True)
class TableOptions:
    """What a study says about its tables."""

    column: str | None = None
    """The column of conditions, in place of ``trial_type``."""
    is_named: Callable[[str], bool] = lambda name: False
    """Tells whether the study uses a name, which is then a condition even if it is ``NA``."""


def text_rows(text: str) -> Iterator[Row] | None:
    """Return a text's rows from its header on, or None if it has no header."""
    lines = text.split("\n")
    candidates = (
        (start, line)
        for start, line in enumerate(lines)
        if len(line) <= _MOST_HEADER_CHARACTERS and "onset" in line.casefold()
    )
    headers = []
    for start, line in islice(candidates, _MOST_HEADERS_TRIED):
        for delimiter in _DELIMITERS:
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
            if is_header(cells):
                # A title such as "Onsets and durations" passes too, but less well than the header.
                has_conditions = any(map(_TRIAL_TYPE.fullmatch, map(_as_text, cells)))
                headers.append((not has_conditions, delimiter == " ", start, delimiter))
                break
    if not headers:
        return None
    *_, start, delimiter = min(headers)
    return _split(lines, start, delimiter)


def is_header(cells: Iterable[Cell]) -> bool:
    """Tell whether a row names the columns of onsets and durations."""
    names = {_time_column(cell)[0] for cell in cells if cell}
    return {"onset", "duration"} <= names


def read_table(rows: Iterator[Row], options: TableOptions) -> RunProtocol:
    """Read a header and the rows below it."""
    doubts: list[str] = []
    header = _Header(next(rows)[1], options.column, doubts)
    onsets, durations, weights = columns = [
        Column(name, in_ms=header.units.get(name) in _MILLISECONDS)
        for name in ("onset", "duration", "modulation")
    ]
    conditions: dict[int, str] = {}
    left_out: dict[str, list[int]] = {}
    ambiguous: list[str] = []
    empty_durations = []
    for line, row in header.records(rows):
        name = _as_text(row.get("trial_type", _ONLY_CONDITION))
        if name.casefold() in ("", "n/a") or (name in MISSING_WORDS and not options.is_named(name)):
            if re.search(r"\d", str(row["onset"])):  # Not a row of units, or a note.
                left_out.setdefault(name, []).append(line)
            continue
        if name in AMBIGUOUS_WORDS and not options.is_named(name):
            ambiguous.append(name)
        conditions[line] = unescaped(name)
        if len(conditions) > MAX_EVENTS:
            raise ValueError(f"it has more than {MAX_EVENTS:,} events")
        for column in columns:
            cell = row.get(column.name, "")
            if column is onsets or str(cell).casefold() not in _NO_NUMBER:
                column.cells[line] = cell.replace("\u2212", "-") if isinstance(cell, str) else cell
        if row["duration"] == "":
            empty_durations.append(line)

    onset_of, duration_of, weight_of = read_columns(columns, conditions, doubts)
    events = []
    for line, condition in conditions.items():
        onset_s = onset_of[line] / (1000 if onsets.in_ms else 1)
        duration_s = duration_of.get(line, 0.0) / (1000 if durations.in_ms else 1)
        if duration_s < 0:
            raise ValueError(f"on line {line}, the duration {duration_of[line]:g} is negative")
        events.append(Event(onset_s, duration_s, condition, weight_of.get(line, 1.0)))
    if events:
        doubts += _about_times(events, header)
    doubts += _about_left_out(left_out)
    doubts += _about_ambiguous(ambiguous)
    doubts += _about_gaps(durations, empty_durations, conditions, "is taken as an instant")
    unweighted = [line for line in conditions if line not in weight_of]
    doubts += _about_gaps(weights, unweighted, conditions, "is taken as 1")
    return RunProtocol(tuple(events), alerts=tuple(map(doubt, doubts)))


class _Header:
    """Where a table's columns are, by their BIDS names, and the units that it states."""

    def __init__(self, cells: Sequence[Cell], column: str | None, doubts: list[str]) -> None:
        self._names = [_as_text(cell) for cell in cells]
        self._width = max(n for n, name in enumerate(self._names, 1) if name)
        self._places: dict[str, int] = {}
        self.units: dict[str, str] = {}
        self.runs: set[str] = set()
        """The values in the column of runs, of the records so far."""
        self._run_place = next(
            (n for n, name in enumerate(self._names) if _RUN.fullmatch(name) and name != column),
            None,
        )
        for name in ("onset", "duration"):
            self._find(name, lambda cell, name=name: _time_column(cell)[0] == name)  # type: ignore[misc]
            self.units[name] = _time_column(self._names[self._places[name]])[1]
            if self.units[name] in _VOLUMES:
                raise ValueError(
                    f"its {name}s are in volumes, which a table could count from 0 or from 1. "
                    "Give them in seconds, or as a BrainVoyager or OpenNFT protocol"
                )
        self._find("modulation", lambda cell: cell.casefold() == "modulation")
        others = [
            name for n, name in enumerate(self._names) if name and n not in self._places.values()
        ]
        if column is not None:
            wanted = clean_name(column)
            self._find("trial_type", lambda cell: cell.casefold() == wanted.casefold(), wanted)
        if "trial_type" in self._places:
            return
        self._find("trial_type", lambda cell: bool(_TRIAL_TYPE.fullmatch(cell)))
        has_conditions = "trial_type" in self._places
        if column is not None and others and not has_conditions:
            raise ValueError(f"it has no column {column!r}. {suggest(column, others[:50])[:-1]}")
        if column is not None and len(others) > 1:
            doubts.append(
                f"There is no column {column!r} (glm.events_column), so 'trial_type' is used."
            )
        elif others and not has_conditions:
            doubts.append(
                f"There is no column 'trial_type', so all events are one condition, "
                f"{_ONLY_CONDITION!r}. If one of {', '.join(map(repr, others[:12]))} holds the "
                "conditions, name it in glm.events_column."
            )

    def records(self, rows: Iterable[Row]) -> Iterator[tuple[int, dict[str, Cell]]]:
        """Yield the line and the cells that are used, by column, of each row that is no comment."""
        for line, raw in rows:
            if not any(cell != "" for cell in raw):
                continue
            if line > MAX_EVENTS_FILE_LINES:
                raise ValueError(f"it has more than {MAX_EVENTS_FILE_LINES:,} lines")
            row = {
                name: _cleaned(raw[n]) if n < len(raw) else "" for name, n in self._places.items()
            }
            for name, cell in row.items():
                _check_no_error(cell, name, line)
            repeats_header = is_header([row["onset"], row["duration"]])
            if not any(map(_as_text, raw)) or _is_comment(raw) or repeats_header:
                continue
            if any(map(_as_text, raw[self._width :])):
                raise ValueError(
                    f"line {line} has more cells than the header. "
                    "Quote any cell that contains the separator, such as a decimal comma"
                )
            if self._places.get("trial_type", 0) >= len(raw):
                raise ValueError(f"line {line} has fewer cells than the header")
            if self._run_place is not None and self._run_place < len(raw):
                self.runs |= {_as_text(raw[self._run_place]).casefold()} - _NO_NUMBER
            yield line, row

    def _find(self, name: str, fits: Callable[[str], bool], spelled: str | None = None) -> None:
        """Note a column's place. Of several that fit, the one that is spelled just so counts."""
        places = [n for n, cell in enumerate(self._names) if fits(cell)]
        for fold in (str, str.casefold):
            if exact := [n for n in places if fold(self._names[n]) == fold(spelled or name)]:
                places = exact
                break
        else:
            places = [n for n in places if _time_column(self._names[n])[1] in _SECONDS] or places
        if len(places) > 1:
            raise ValueError(f"it has two columns named {spelled or name!r}")
        if places:
            self._places[name] = places[0]


def _split(lines: list[str], start: int, delimiter: str) -> Iterator[Row]:
    body = "\n".join(line.strip() if delimiter == " " else line for line in lines[start + 1 :])
    yield start + 1, next(csv.reader([lines[start]], delimiter=delimiter, skipinitialspace=True))
    reader = csv.reader(io.StringIO(body), delimiter=delimiter, skipinitialspace=True, strict=True)
    for cells in reader:
        yield start + 1 + reader.line_num, cells


def _time_column(cell: Cell) -> tuple[str, str]:
    """Return the BIDS name and the unit of a header's cell, or two empty texts.

    >>> _time_column("Onset (s)"), _time_column("duration_ms"), _time_column("onset_cue")
    (('onset', 's'), ('duration', 'ms'), ('', ''))
    """
    match = _TIME_COLUMN.fullmatch(_as_text(cell).casefold())
    if match is None or (match[2] and match[2] not in (*_SECONDS, *_MILLISECONDS, *_VOLUMES)):
        return "", ""
    return match[1], match[2] or ""


def _cleaned(cell: Cell) -> Cell:
    return clean_name(cell) if isinstance(cell, str) else cell


def _as_text(cell: Cell) -> str:
    if not isinstance(cell, str):
        return f"{cell:.15g}"
    return cell and clean_name(cell)


def _is_comment(cells: Sequence[Cell]) -> bool:
    """Tell whether a row is a comment. A first cell such as ``#1``, beside others, is a name."""
    first = _as_text(cells[0])
    if not first.startswith("#"):
        return False
    return first.split(" ")[0] == "#" or not any(map(_as_text, cells[1:]))


def _check_no_error(cell: Cell, column: str, line: int) -> None:
    if cell == UNCALCULATED:
        raise ValueError(
            f"line {line} holds a formula with no value. Open it in a spreadsheet, and save it"
        )
    is_no_condition = column == "trial_type" and cell in MISSING_WORDS
    if isinstance(cell, str) and SPREADSHEET_ERROR.fullmatch(cell) and not is_no_condition:
        raise ValueError(f"line {line} holds the spreadsheet error {cell}")


def _about_times(events: Sequence[Event], header: _Header) -> list[str]:
    """Refuse times that cannot be one run's in their unit, and describe those that may not be."""
    advice = "Name the column '{0} (ms)', or else '{0} (s)'".format
    doubts = [] if header.units["onset"] else units.check_onsets(events, advice("onset"))
    if header.units["duration"]:
        of_durations = units.check_offsets(events)
    else:
        of_durations = units.check_durations(events, advice("duration"))
    if header.units["onset"] in _MILLISECONDS:
        units.check_not_seconds(events)
    # The events of joined runs overlap, whatever their durations.
    joined = about_joined_runs(events, header.runs)
    return doubts + ([joined] if joined else of_durations)


def _about_left_out(lines_by_name: dict[str, list[int]]) -> Iterator[str]:
    """Describe the rows that have an onset and no condition, unless they say so as BIDS does."""
    if lines := lines_by_name.get(""):
        yield (
            f"{len(lines)} row(s) have an empty trial_type, and are left out (first on line "
            f"{lines[0]}). If a condition is named only on a block's first row, as with merged "
            "cells, name it on every row. Write n/a for no event."
        )
    if words := [name for name in lines_by_name if name in MISSING_WORDS]:
        yield (
            f"{sum(len(lines_by_name[word]) for word in words)} row(s) with the trial_type "
            f"{' or '.join(words)} are left out, as missing values. Write n/a for no event, or "
            f"'{words[0]} with an apostrophe for a condition of that name."
        )


def _about_ambiguous(names: Sequence[str]) -> Iterator[str]:
    """Describe the rows whose condition may stand for a missing value."""
    if names:
        yield (
            f"{len(names)} row(s) with the trial_type {' or '.join(dict.fromkeys(names))} are read "
            f"as a condition, and not as missing values. Write n/a for no event, or '{names[0]} "
            "with an apostrophe if that is right."
        )


def _about_gaps(
    column: Column, empty: Sequence[int], conditions: dict[int, str], outcome: str
) -> Iterator[str]:
    """Describe the `empty` cells of conditions whose other rows have a number."""
    filled = {conditions[line] for line in column.cells}
    if lines := [line for line in empty if conditions[line] in filled]:
        yield (
            f"{len(lines)} row(s) lack the {column.name} that other rows of their condition have, "
            f"and it {outcome} (first on line {lines[0]}). Give it on every row."
        )

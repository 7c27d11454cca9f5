"""FSL's three-column files: one for each condition, with onsets, durations and weights."""

import re
from itertools import islice

from rtfmri.core.timeline import Event
from rtfmri.inputs.study.protocols import units
from rtfmri.inputs.study.protocols.numbers import SPREADSHEET_ERROR, Column, read_columns
from rtfmri.inputs.study.protocols.protocol import RunProtocol, doubt

_NUMBERS = re.compile(r"""[-+\d.,;eE\s"']+""")
_ADVICE = "FSL's files are in seconds"
NOT_AFNI = "AFNI's timing files are not read: give a run's events as a table"


def is_three_column(text: str) -> bool:
    """Tell whether one of a text's first lines holds numbers alone."""
    lines = (line for line in text.split("\n") if _has_content(line))
    return any(_NUMBERS.fullmatch(line) for line in islice(lines, 3))


def read_three_column(text: str, condition: str, alone: bool) -> RunProtocol:
    """Read one condition's file. An empty one, or FSL's ``0 0 0``, gives no events.

    `alone` says that no other file gives the run's events.
    """
    columns = [Column("onset"), Column("duration"), Column("weight")]
    for line, content in enumerate(text.split("\n"), 1):
        if _has_content(content):
            cells = _cells(content)
            if len(cells) != len(columns):
                raise ValueError(
                    f"line {line} has {len(cells)} cell(s). With no header that names 'onset' and "
                    "'duration', a file must have FSL's three: onset, duration and weight. "
                    f"{NOT_AFNI}"
                )
            for column, cell in zip(columns, cells, strict=True):
                column.cells[line] = cell
    doubts: list[str] = []
    conditions = dict.fromkeys(columns[0].cells, condition)
    onsets, durations, weights = read_columns(columns, conditions, doubts)
    # A row of AFNI's lists a run's onsets. In FSL's, hardly any event but a first one rises so.
    rises = all(onsets[n] < durations[n] < weights[n] and weights[n] > 1 for n in conditions)
    if rises and len(conditions) > 1:
        raise ValueError(
            f"each row seems to list three onsets, and not onset, duration and weight. {NOT_AFNI}"
        )
    events = []
    for line in conditions:
        if durations[line] < 0:
            raise ValueError(f"on line {line}, the duration {durations[line]:g} is negative")
        if durations[line] or weights[line]:
            events.append(Event(onsets[line], durations[line], condition, weights[line]))
    if not any(event.modulation for event in events):
        events = []
        doubts.append(f"{condition!r} has no events, and is left out.")
    elif rises:
        doubts.append(
            "A row of three rising numbers is read as FSL's onset, duration and weight, and may "
            f"be three onsets. {NOT_AFNI}."
        )
    else:
        doubts += units.check_onsets(events, _ADVICE) + units.check_durations(events, _ADVICE)
    codes = set(weights.values())
    if alone and len(codes) > 1 and all(code.is_integer() and code >= 0 for code in codes):
        doubts.append(
            "With no header, the third column is read as the weights of one condition, as in FSL. "
            "If it numbers the conditions, add the header: onset, duration, trial_type."
        )
    return RunProtocol(tuple(events), after_skip=True, alerts=tuple(map(doubt, doubts)))


def _has_content(line: str) -> bool:
    content = line.strip().strip(',;" \t')
    is_comment = content.startswith("#") and not SPREADSHEET_ERROR.match(content)
    return bool(content) and not is_comment


def _cells(line: str) -> list[str]:
    """Split a line at semicolons, else at two tabs, else at white space, else at commas."""
    line = line.replace("\u2212", "-").strip().rstrip(",; \t")
    if ";" in line:
        cells = line.split(";")
    elif line.count("\t") == 2:
        cells = line.split("\t")
    elif len(cells := [cell.rstrip(",") for cell in line.split()]) == 1:
        cells = re.findall(r'"[^"]*"|[^,]+', line)
    return [" ".join(cell.split()).strip('"') for cell in cells]

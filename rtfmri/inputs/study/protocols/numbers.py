"""Reading columns of numbers, whatever marks their decimals and thousands.

``1,058`` alone could be either of two numbers, so a column is read as a whole.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise

from rtfmri.core.limits import LARGEST_EVENT_NUMBER

Cell = str | float
"""Text, or a number that a workbook holds as one."""

SPREADSHEET_ERROR = re.compile(r"#(N/A|[A-Z/0]+[!?])")
_PLAIN = re.compile(r"[+-]?(\d+([.,]\d*)?|[.,]\d+)(e[+-]?\d+)?", re.IGNORECASE)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([., '\u2019])\d{3}(\1\d{3})*((?!\1)[.,]\d*)?")
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}")
"""What could be read both ways."""
_CLOCK_TIME = re.compile(r"(\d{4}-\d\d-\d\d )?\d+(:\d\d){1,2}([.,]\d+)?")
_OTHER_MARK = {".": ",", ",": "."}


@dataclass
class Column:
    """The cells of one column that should be numbers, by their line."""

    name: str
    cells: dict[int, Cell] = field(default_factory=dict)
    in_ms: bool = False

    def either(self, mark: str) -> dict[int, str]:
        """Return the cells in which `mark` could set off decimals or thousands."""
        return {
            line: cell
            for line, cell in self.cells.items()
            if isinstance(cell, str) and mark in cell and _EITHER.fullmatch(cell)
        }

    def decimal_marks(self) -> set[str]:
        """Return the marks that some cell shows to be decimal."""
        marks = set()
        for cell in self.cells.values():
            if isinstance(cell, str) and not _EITHER.fullmatch(cell):
                if grouped := _GROUPED.fullmatch(cell):
                    marks.add(grouped[3][0] if grouped[3] else _OTHER_MARK.get(grouped[1], ""))
                else:
                    marks.update(re.findall("[.,]", cell))
        return marks - {""}


def read_columns(
    columns: Sequence[Column], conditions: Mapping[int, str], doubts: list[str]
) -> list[dict[int, float]]:
    """Return each column's numbers by line. `conditions` are those of the lines."""
    in_file = set().union(*(column.decimal_marks() for column in columns))
    numbers = []
    for column in columns:
        values = {line: number(cell, column.name, line) for line, cell in column.cells.items()}
        for mark in ",.":
            either = column.either(mark)
            grouped = values | {
                line: float(cell.replace(mark, "")) for line, cell in either.items()
            }
            if either and _marks_thousands(
                column, mark, values, grouped, conditions, in_file, doubts
            ):
                values = grouped
        numbers.append(values)
    return numbers


def number(cell: Cell, name: str, line: int) -> float:
    """Read one number. A mark that could be either is taken as decimal.

    >>> [number(cell, "onset", 2) for cell in ("1,058", "1.058,5", "1 058")]
    [1.058, 1058.5, 1058.0]
    """
    if isinstance(cell, str):
        text = cell
        if _CLOCK_TIME.fullmatch(text):
            raise ValueError(
                f"on line {line}, the {name} {cell[:40]!r} is a clock time, and not a plain number "
                "of seconds. In a spreadsheet, multiply such cells by 86400 and format them as "
                "numbers. Onsets count from the run's first volume"
            )
        if not _PLAIN.fullmatch(text):
            if not (grouped := _GROUPED.fullmatch(text)):
                raise ValueError(f"on line {line}, the {name} {cell[:40]!r} is not a plain number")
            text = text.replace(grouped[1], "")
        cell = float(text.replace(",", "."))
    if not abs(cell) <= LARGEST_EVENT_NUMBER:
        raise ValueError(f"on line {line}, the {name} is beyond {LARGEST_EVENT_NUMBER:g}")
    return cell


def _marks_thousands(
    column: Column,
    mark: str,
    decimal: Mapping[int, float],
    grouped: Mapping[int, float],
    conditions: Mapping[int, str],
    in_file: set[str],
    doubts: list[str],
) -> bool:
    """Choose between two readings of a column. `in_file` are the file's certain decimal marks."""
    either, in_column = column.either(mark), column.decimal_marks()
    if mark in in_column:
        return False
    if any(_is_grouped_by(cell, mark) for cell in column.cells.values()):
        return True
    if column.in_ms:  # Onsets all within a second, or durations under 0.1 s to the microsecond?
        return column.name == "onset" or all(abs(decimal[line]) < 100 for line in either)
    others = sorted(value for line, value in decimal.items() if line not in either)
    if not _could_continue(others, [grouped[line] for line in either], column.name == "onset"):
        return False

    line, cell = next(iter(either.items()))
    what = f"the {column.name} {cell!r} on line {line}"
    thousands = None
    if column.name == "onset":
        thousands = _better_ordered(decimal, grouped, conditions)
    if thousands is None and len(in_file) == 1:
        thousands = mark not in in_file
    if mark == ",":
        if thousands is None:
            raise ValueError(
                f"{what} could be {decimal[line]:g} or {grouped[line]:g}. "
                "Write numbers with a decimal point, and with no mark for thousands"
            )
    elif thousands is not False:  # In BIDS a point is decimal, so any other sign of it is said.
        used, unused = (grouped, decimal) if thousands else (decimal, grouped)
        doubts.append(
            f"Beside {others[-1]:g}, {what} is read as {used[line]:g}, and not as "
            f"{unused[line]:g}. Write numbers with no mark for thousands."
        )
    return bool(thousands)


def _is_grouped_by(cell: Cell, mark: str) -> bool:
    if not isinstance(cell, str) or _EITHER.fullmatch(cell):
        return False
    grouped = _GROUPED.fullmatch(cell)
    return grouped is not None and grouped[1] == mark


def _could_continue(others: Sequence[float], thousands: Sequence[float], are_onsets: bool) -> bool:
    """Tell whether some thousands would carry on from a column's `others`, which are sorted."""
    if not others or not 100 <= others[-1] < 1000:
        return False
    if not are_onsets:
        return min(thousands) <= 10 * others[-1]
    steps = [later - earlier for each in (others, thousands) for earlier, later in pairwise(each)]
    usual_step = max((step for step in steps if step < 10_000), default=0)
    return min(thousands) - others[-1] <= max(3 * usual_step, others[-1])


def _better_ordered(
    decimal: Mapping[int, float], grouped: Mapping[int, float], conditions: Mapping[int, str]
) -> bool | None:
    """Tell whether only the `grouped` onsets rise, or only the `decimal`. Else return None."""
    by_condition: dict[str, list[int]] = {}
    for line in decimal:
        by_condition.setdefault(conditions[line], []).append(line)
    for groups in ([list(decimal)], by_condition.values()):
        steps = [step for lines in groups for step in pairwise(lines)]
        decimal_rises = all(decimal[one] <= decimal[other] for one, other in steps)
        grouped_rises = all(grouped[one] <= grouped[other] for one, other in steps)
        if decimal_rises != grouped_rises:
            return grouped_rises
    return None

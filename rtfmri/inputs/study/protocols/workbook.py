"""Events tables in Excel workbooks (.xlsx)."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from dataclasses import replace
from typing import IO, Any
from xml.etree import ElementTree

from rtfmri.core.limits import (
    MAX_EVENTS_FILE_LINES,
    MAX_WORKBOOK_COLUMNS,
    MAX_WORKBOOK_SHEETS,
    MAX_WORKBOOK_TAGS,
    MAX_WORKBOOK_UNPACKED_BYTES,
)
from rtfmri.inputs.study.protocols.numbers import Cell
from rtfmri.inputs.study.protocols.protocol import RunProtocol, doubt
from rtfmri.inputs.study.protocols.table import (
    NO_HEADER,
    UNCALCULATED,
    TableOptions,
    is_header,
    read_table,
)

_Sheet = dict[int, list[Cell]]
"""The rows that are not empty, by their number from 1."""
_SHEET_TAG = re.compile(rb"[<:]sheet\s")
_STYLE_TAG_COST = 10
"""openpyxl takes about so many times longer over a tag of the styles than over a cell's."""


class _TooLargeError(ValueError):
    """A workbook is past a limit."""


def read_workbook(content: bytes, options: TableOptions) -> RunProtocol:
    """Read the first visible sheet that has the columns 'onset' and 'duration'.

    A formula counts as the value that was saved with it, and merged cells all hold their value.
    """
    try:
        _check_size(content)
        sheets = dict(_sheets(content))
    except _TooLargeError as error:
        raise ValueError(f"{error}. Save the events alone, as .xlsx or as text") from error
    except Exception as error:  # Damage shows as any of a dozen kinds of error.
        raise ValueError(
            "it is not a readable .xlsx workbook. Save it as one, or as text"
        ) from error
    tables = {}
    for title, sheet in sheets.items():
        start = next((line for line, cells in sheet.items() if is_header(cells)), None)
        if start is not None:
            tables[title] = [(line, cells) for line, cells in sheet.items() if line >= start]
    if not tables:
        raise ValueError(NO_HEADER)
    rows = next(iter(tables.values()))
    # Unlike text, a sheet cannot have slipped by a cell: what lies beside the table is a note.
    width = len(rows[0][1])
    table = ((line, (cells + [""] * width)[:width]) for line, cells in rows)
    protocol = read_table(table, options)
    if len(tables) > 1:
        text = f"{len(tables)} sheets hold events, and only the first is read. Keep one to a file."
        protocol = replace(protocol, alerts=(*protocol.alerts, doubt(text)))
    return protocol


def _check_size(content: bytes) -> None:
    """Refuse what would take long to parse. `zipfile` unpacks no more than a member declares."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if sum(member.file_size for member in archive.infolist()) > MAX_WORKBOOK_UNPACKED_BYTES:
            raise _TooLargeError(f"it unpacks to over {MAX_WORKBOOK_UNPACKED_BYTES >> 20} MiB")
        tags = 0
        for member in archive.infolist():
            with archive.open(member) as file:
                part = file.read(member.file_size).replace(b"\0", b"")
            if b"<!ENTITY" in part:  # These expand without bound, and no spreadsheet writes them.
                raise ValueError("entities")
            if part.lstrip(b"\xef\xbb\xbf\xff\xfe \r\n\t").startswith(b"<"):
                cost = _STYLE_TAG_COST if b"styleSheet" in part[:1000] else 1
                tags += cost * (part.count(b"<") - part.count(b"</"))
                if len(_SHEET_TAG.findall(part)) > MAX_WORKBOOK_SHEETS:
                    raise _TooLargeError(f"it has more than {MAX_WORKBOOK_SHEETS} sheets")
        if tags > MAX_WORKBOOK_TAGS:
            raise _TooLargeError("it has too many cells or styles")


def _sheets(content: bytes) -> Iterator[tuple[str, _Sheet]]:
    import openpyxl  # It takes a third of a second, which other files need not wait for.

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # About styles and extensions, which do not matter here.
        # Only in this mode does it not make an object for each cell of a merged range.
        book = openpyxl.load_workbook(
            io.BytesIO(content), read_only=True, data_only=True, keep_links=False
        )
        if len({each._worksheet_path for each in book.worksheets}) < len(book.worksheets):
            raise ValueError("sheets share their cells, which were counted only once")
        lines = 0
        for worksheet in book.worksheets:
            if worksheet.sheet_state != "visible":
                continue
            worksheet.reset_dimensions()  # Some programs state them wrongly.
            sheet: _Sheet = {}
            rows = worksheet.iter_rows(max_col=MAX_WORKBOOK_COLUMNS, values_only=True)
            for line, values in enumerate(rows, 1):
                lines += 1
                if lines > MAX_EVENTS_FILE_LINES:
                    raise _TooLargeError(f"it has over {MAX_EVENTS_FILE_LINES:,} rows")
                if values.count(None) < len(values):
                    sheet[line] = _cells(values)
            with worksheet._get_source() as source:
                _fill_in(sheet, source)
            yield worksheet.title, dict(sorted(sheet.items()))


def _cells(values: tuple[Any, ...]) -> list[Cell]:
    width = max(n for n, value in enumerate(values, 1) if value is not None)
    return [
        float(value) if type(value) in (int, float) else "" if value is None else str(value)
        for value in values[:width]
    ]


def _fill_in(sheet: _Sheet, source: IO[bytes]) -> None:
    """Add what openpyxl's reading leaves empty: merged cells, and formulas with no value."""
    from openpyxl.utils import range_boundaries

    def put(line: int, column: int, cell: Cell) -> None:
        if column <= MAX_WORKBOOK_COLUMNS:
            cells = sheet.setdefault(line, [])
            cells += [""] * (column - len(cells))
            cells[column - 1] = cell

    merged_rows = 0
    for _, element in ElementTree.iterparse(source):
        tag = element.tag.rpartition("}")[2]
        if tag == "c" and element.find("{*}f") is not None:
            # A formula of the type "str" may really have given an empty text.
            if not element.findtext("{*}v") and element.get("t") != "str":
                column, line, _, _ = range_boundaries(element.attrib["r"])
                put(line, column, UNCALCULATED)
        elif tag == "mergeCell":
            column, first, _, last = range_boundaries(element.attrib["ref"])
            merged_rows += max(last - first, 0)
            if merged_rows > MAX_EVENTS_FILE_LINES:
                raise _TooLargeError(f"its merged cells span over {MAX_EVENTS_FILE_LINES:,} rows")
            cells = sheet.get(first, [])
            if column <= len(cells):
                for line in range(first + 1, last + 1):
                    put(line, column, cells[column - 1])
        elif tag == "row":
            element.clear()

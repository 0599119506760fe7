"""A sheet of an xlsx workbook as a table."""

import io
import re
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxl0._files import header
from jaxl0._files.table import Table
from jaxl0._files.typed import cell_number, cell_text
from jaxl0._runtime import memory
from jaxl0._runtime.extras import require_extra

WORKBOOK = b"PK\x03\x04"
_GROWTH_OF_XML = 4
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, KeyError, OSError, SyntaxError, IndexError)
_MERGED = re.compile(rb"<(?:\w+:)?mergeCell ")
_FORMULA = re.compile(rb"<(?:\w+:)?f[ >]")
_NEVER_CALCULATED = re.compile(rb'fullCalcOnLoad="(?:1|true)"')


def read_workbook(raw: bytes, source: str, sheet: str | None, header_line: int | None) -> Table:
    """Titles and headers are found as in a CSV file. A cell with a number stays that number."""
    try:
        grid, merged = _sheet(raw, source, sheet)
    except _DAMAGE:
        raise ValueError(
            f"{source} is a zip archive, but no whole xlsx workbook; save the table as CSV"
        ) from None
    width = max(map(len, grid), default=0)
    grid = [[*row, *[None] * (width - len(row))] for row in grid]

    def texts(first_line: int) -> list[header.Row]:
        rows = [(i + 1, list(map(cell_text, row))) for i, row in enumerate(grid)]
        return [row for row in rows[first_line - 1 :] if any(row[1])]

    head = header.find(texts(header_line or 1)[: header.SAMPLE_ROWS], header_line, source)
    for left, top, right, bottom in merged:
        is_title = top < head.first_line or (left == 1 and right >= len(head.names))
        if not is_title and top <= len(grid):
            for row in grid[top - 1 : bottom]:
                row[left - 1 : right] = [grid[top - 1][left - 1]] * len(row[left - 1 : right])

    body = texts(head.first_line)
    lines = [line for line, _ in body]
    columns = header.as_columns(iter(body), head, source)
    positions = header.named_positions(head.names, columns, source)
    numbers = {
        name: np.array([cell_number(grid[line - 1][j]) for line in lines])
        for name, j in positions.items()
    }
    return Table(
        source,
        {name: columns[j] for name, j in positions.items()},
        np.arange(len(lines)),
        "line",
        lambda: np.array(lines),
        delimiter=",",
        has_blank_rows=lines[-1] - lines[0] >= len(lines),
        has_header=head.line < head.first_line,
        typed_numbers={name: own for name, own in numbers.items() if not np.isnan(own).all()},
    )


def _sheet(raw: bytes, source: str, sheet: str | None) -> tuple[list[Any], list[Any]]:
    """Its rows of values, and the bounds of its merged cells."""
    openpyxl = require_extra("openpyxl", "all", "reading a workbook")
    archive = zipfile.ZipFile(io.BytesIO(raw))
    size = sum(member.file_size for member in archive.infolist())
    memory.require(_GROWTH_OF_XML * size, source, "save the sheet as CSV")
    xml = b"".join(archive.read(name) for name in archive.namelist() if name.endswith(".xml"))
    streams = not _MERGED.search(xml)  # the quick reader does not see merged cells

    def rows_of(page: Any) -> Iterator[Any]:
        if page.parent.read_only:
            page.reset_dimensions()  # some writers state them wrongly, and rows would be lost
        return page.iter_rows(min_row=1, min_col=1)

    book = openpyxl.load_workbook(io.BytesIO(raw), read_only=streams, data_only=True)
    page = book[_sheet_name([page.title for page in book.worksheets], sheet, source)]
    if _FORMULA.search(xml):
        written = openpyxl.load_workbook(io.BytesIO(raw), read_only=True)[page.title]
        _require_results(
            rows_of(written), rows_of(page), bool(_NEVER_CALCULATED.search(xml)), source
        )
    # A carriage return is stored as _x000D_.
    unescaped = require_extra("openpyxl.utils.escape", "all", "a workbook").unescape
    values = [
        [unescaped(cell.value) if isinstance(cell.value, str) else cell.value for cell in row]
        for row in rows_of(page)
    ]
    return values, [] if streams else [cells.bounds for cells in page.merged_cells.ranges]


def _sheet_name(names: list[str], sheet: str | None, source: str) -> str:
    if sheet is None and len(names) > 1:
        warnings.warn(
            f"{source} has {len(names)} sheets, and {names[0]!r} is read; see --sheet", stacklevel=2
        )
    by_name = {str(i + 1): name for i, name in enumerate(names)} | {name: name for name in names}
    if (sheet or names[0]) not in by_name:
        raise ValueError(f"{source} has no sheet {sheet!r}; its sheets are {', '.join(names)}")
    return by_name[sheet or names[0]]


def _require_results(
    written: Iterator[Any], results: Iterator[Any], pending: bool, source: str
) -> None:
    """A program that writes a formula stores nothing, or a zero and a request to calculate."""
    for line, (own, stored) in enumerate(zip(written, results, strict=False), start=1):
        for cell, result in zip(own, stored, strict=False):
            is_empty = result.value is None and result.data_type != "str"  # "" is a result
            is_zero = result.value == 0 and result.data_type == "n"
            if cell.data_type == "f" and (is_empty or (pending and is_zero)):
                raise ValueError(
                    f"{source}, line {line} has a formula with no stored result; "
                    "open the workbook in a spreadsheet program, recalculate it and save it"
                )

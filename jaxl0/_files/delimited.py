"""Delimited text as a table. Arrow parses it; this finds the delimiter."""

import collections
import contextlib
import csv
import functools
import itertools
import re
import unicodedata
import warnings
from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from jaxl0._files import header
from jaxl0._files.header import SAMPLE_ROWS, Row
from jaxl0._files.numbers import is_number
from jaxl0._files.table import Table, as_arrow

_DELIMITERS = "\t;|,"  # on a tie the comma loses, since it may be a decimal mark
_SAMPLE_CHARACTERS = 2**19
_ARFF = re.compile(r"(?i)(?:\s*%.*\n)*+\s*@relation\s")


@contextlib.contextmanager
def _cells_of_any_length() -> Iterator[None]:
    limit = csv.field_size_limit(2**31 - 1)
    try:
        yield
    finally:
        csv.field_size_limit(limit)


@_cells_of_any_length()
def parse_table(
    text: str, source: str, delimiter: str | None = None, header_line: int | None = None
) -> Table:
    """A `header_line` of 0 says that there is none."""
    if _ARFF.match(text):
        raise ValueError(f"{source} is in ARFF format, which is not read; convert it to CSV")
    text = unicodedata.normalize("NFC", text)
    if declared := re.match(r'"?sep=(.)"?[,;]*(?=\n)', text):  # as Excel reads it
        delimiter, text = delimiter or declared[1], text[declared.end() :]
    if header_line:
        text = "\n" * (header_line - 1) + text[_start_of_line(text, header_line) :]
    lines = max(text.count("\n", 0, _SAMPLE_CHARACTERS), (header_line or 0) + 12)
    sample = text[: _start_of_line(text, lines + 2)]
    delimiter = delimiter or _delimiter(sample)
    rows = list(itertools.islice(_rows(sample, delimiter), SAMPLE_ROWS))
    try:
        head = header.find(rows, header_line, source)
    except ValueError:  # an open quotation mark may have swallowed the rows
        _require_closed_quotes(text, 0, delimiter, source)
        raise
    _require_closed_quotes(text, _start_of_line(text, head.line), delimiter, source)
    first_line = head.first_line
    has_header = head.line < first_line
    from_r = delimiter == " " or text.startswith('"', _start_of_line(text, head.line))
    if has_header and from_r and header.has_row_names(head.names, head.body):
        head = head._replace(names=["", *head.names])
    width = len(head.names)

    def body_rows() -> Iterator[Row]:
        return (row for row in _rows(text, delimiter) if row[0] >= first_line)

    offset = _start_of_line(text, first_line)
    columns = _regular_columns(text, offset, delimiter, len(head.body[0][1]), width)
    # Python's reader is slower, but takes padding and uneven rows, and knows its line.
    columns = columns or header.as_columns(body_rows(), head, source)
    count, end = len(columns[0]), re.compile(r"[\s,;|]*\Z").search(text, max(len(text) - 4096, 0))
    spread_out = text.count("\n", offset, end.start() if end else None) >= count
    if spread_out and '"' in text:
        _check_for_hidden_rows(body_rows(), delimiter, width, source)

    @functools.cache
    @_cells_of_any_length()
    def line_numbers() -> np.ndarray:
        if not spread_out:
            return first_line + np.arange(count)
        return np.array([line for line, _ in body_rows()])

    positions = header.named_positions(head.names, columns, source)
    return Table(
        source,
        {name: columns[j] for name, j in positions.items()},
        np.arange(count),
        "line",
        line_numbers,
        delimiter,
        spread_out,
        has_header,
    )


def _start_of_line(text: str, line: int) -> int:
    position = 0
    for _ in range(line - 1):
        if not (position := text.find("\n", position) + 1):
            return len(text)
    return position


def _rows(text: str, delimiter: str) -> Iterator[Row]:
    """The rows that are not blank."""
    lines = (match[0] for match in re.finditer(r"[^\n]*\n|[^\n]+", text))
    reader, line = csv.reader(lines, delimiter=delimiter, skipinitialspace=True), 1
    for cells in reader:
        if any(cells := [cell.strip() for cell in cells]):
            yield line, cells
        line = reader.line_num + 1


def _well_quoted(text: str, start: int, delimiter: str) -> int:
    """How far the quotation marks follow RFC 4180, spaces around a quoted cell aside."""
    mark, after = re.escape(delimiter), "" if delimiter in " \t" else "[ \t]*"
    cell = rf' *"(?:[^"]++|"")*+"{after}|(?! *")[^{mark}\n]*+'
    unquoted_lines = r'(?<![^\n])[^"]*\n'  # the same again, but far quicker
    found = re.compile(rf"(?:{unquoted_lines}|(?:{cell})(?:[{mark}\n]|\Z))*+").match(text, start)
    return found.end() if found else start


def _require_closed_quotes(text: str, start: int, delimiter: str, source: str) -> None:
    if '"' in text and (end := _well_quoted(text, start, delimiter)) < len(text):
        line = text.count("\n", 0, end) + 1
        raise ValueError(
            f"{source}, line {line}: a quotation mark opens a cell, but none closes it at the "
            'cell\'s end; close it, and write "" for a mark within it'
        )


def _check_for_hidden_rows(rows: Iterator[Row], delimiter: str, width: int, source: str) -> None:
    """Two stray marks can pair up, and make the rows between them into one cell."""
    for line, cells in rows:
        if not any("\n" in cell for cell in cells):
            continue
        first, *others = (
            part.split(delimiter) for part in delimiter.join(cells[:width]).split("\n")
        )
        kinds = [is_number(cell) for cell in first[:-1]]
        if all(
            len(part) == width and [is_number(c.strip()) for c in part[:-1]] == kinds
            for part in [first, *others]
            if part != [""]
        ):
            problem = (
                f"{source}, line {line}: a quoted cell runs over several lines and may hide a row"
            )
            if "\n" in cells[width - 1]:
                raise ValueError(f"{problem}; remove the stray quotation marks")
            warnings.warn(f"{problem}; check its quotation marks", stacklevel=2)


def _regular_columns(
    text: str, start: int, delimiter: str, cells: int, width: int
) -> list[pa.Array]:
    """Empty unless every row has so many cells, of which only `width` are used."""
    padded = delimiter != " " and (f'{delimiter} "' in text or '  "' in text or '\n "' in text)
    if (
        cells < width
        or padded
        or not delimiter.isascii()
        or (delimiter == " " and ("  " in text or "\n " in text))
    ):
        return []
    names = [str(j) for j in range(cells)]
    try:
        parsed = pyarrow.csv.read_csv(
            pa.py_buffer(text.encode())[len(text[:start].encode()) :],
            pyarrow.csv.ReadOptions(column_names=names, block_size=2**24),
            pyarrow.csv.ParseOptions(delimiter=delimiter, newlines_in_values='"' in text),
            pyarrow.csv.ConvertOptions(
                column_types=dict.fromkeys(names, pa.string()), check_utf8=False
            ),
        ).columns
    except pa.ArrowInvalid:
        return []
    columns = [pc.utf8_trim_whitespace(parsed.pop(0).combine_chunks()) for _ in names]
    pa.default_memory_pool().release_unused()
    if any(header.is_filled(column).any() for column in columns[width:]):
        return []
    used = np.zeros(len(columns[0]), bool)
    for column in columns:
        if (used := used | header.is_filled(column)).all():
            return columns[:width]
    return [column.filter(as_arrow(used)) for column in columns[:width]]


def _delimiter(sample: str) -> str:
    def regularity(mark: str) -> tuple[int, bool]:
        """How many rows have the usual length, and whether quotation marks only frame cells."""
        rows = list(itertools.islice(_rows(sample, mark), SAMPLE_ROWS)) if mark in sample else []
        length = header.filled_length if mark == " " else len
        lengths = collections.Counter(length(cells) for _, cells in rows if length(cells) > 1)
        return max(lengths.values(), default=0), not any('"' in "".join(cells) for _, cells in rows)

    scores = {mark: regularity(mark) for mark in _DELIMITERS}
    best = max(scores, key=scores.__getitem__)
    first, *others = sample.strip().split("\n")[:SAMPLE_ROWS]
    # A single column of words may hold spaces too.
    spaced = len(first.split()) > 1 and any(map(is_number, " ".join(others[:10]).split()))
    least = max(scores[best][0], 1, sum(map(bool, others)) // 2)
    return " " if spaced and best not in first and regularity(" ")[0] > least else best

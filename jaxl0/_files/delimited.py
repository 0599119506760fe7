"""Delimited text as a table. Arrow parses it; this finds the delimiter and the header."""

import collections
import contextlib
import csv
import itertools
import re
import unicodedata
import warnings
from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from jaxl0._files.numbers import is_missing, is_number
from jaxl0._files.table import Table, as_arrow, as_floats

_DELIMITERS = "\t;|,"  # on a tie the comma loses, since it may be a decimal mark
_SAMPLE_ROWS, _SAMPLE_CHARACTERS = 200, 2**19
_TOTAL = r"(?i)^((grand )?totals?|sum):?$"

Row = tuple[int, list[str]]  # line number, cells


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
    text = unicodedata.normalize("NFC", text)
    if declared := re.match(r'"?sep=(.)"?[,;]*(?=\n)', text):  # as Excel reads it
        delimiter, text = delimiter or declared[1], text[declared.end() :]
    if header_line:
        text = "\n" * (header_line - 1) + text[_start_of_line(text, header_line) :]
    lines = max(text.count("\n", 0, _SAMPLE_CHARACTERS), (header_line or 0) + 12)
    sample = text[: _start_of_line(text, lines + 2)]
    delimiter = delimiter or _delimiter(sample)
    rows = list(itertools.islice(_rows(sample, delimiter), _SAMPLE_ROWS))
    start = 0 if header_line is not None or not rows else _header_position(rows, source)
    if rows:
        _require_closed_quotes(text, _start_of_line(text, rows[start][0]), delimiter, source)
    if len(rows) < start + 1 + (header_line != 0):
        raise ValueError(f"{source} has no rows of data below a header")

    (line, header), body = rows[start], rows[start + 1 :]
    if header_line == 0 or (header_line is None and _is_data(rows[start], body[0][1], source)):
        body = rows[start:]
        header = [str(j + 1) for j in range(max(_filled_length(cells) for _, cells in body))]
    elif delimiter == " " or text.startswith('"', _start_of_line(text, line)):
        header = [""] * _has_row_names(header, body) + header
    header, first_line = header[: _filled_length(header)], body[0][0]

    def body_rows() -> Iterator[Row]:
        return (row for row in _rows(text, delimiter) if row[0] >= first_line)

    offset = _start_of_line(text, first_line)
    columns = _regular_columns(text, offset, delimiter, len(body[0][1]), len(header))
    columns = columns or _ragged_columns(body_rows(), len(header), line, source)
    count, end = len(columns[0]), re.compile(r"[\s,;|]*\Z").search(text, max(len(text) - 4096, 0))
    spread_out = text.count("\n", offset, end.start() if end else None) >= count
    if spread_out and '"' in text:
        _check_for_hidden_rows(body_rows(), delimiter, len(header), source)

    @_cells_of_any_length()
    def describe_row(row: int) -> str:
        return f"line {next(itertools.islice(body_rows(), row, None))[0]}"

    table = Table(
        source,
        _named(header, columns, source),
        np.arange(count),
        describe_row,
        delimiter,
        spread_out,
    )
    _refuse_totals(table)
    return table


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
    if any(_filled(column).any() for column in columns[width:]):
        return []
    used = np.zeros(len(columns[0]), bool)
    for column in columns:
        if (used := used | _filled(column)).all():
            return columns[:width]
    return [column.filter(as_arrow(used)) for column in columns[:width]]


def _filled(column: pa.Array) -> np.ndarray:
    return as_floats(pc.binary_length(column)) > 0


def _ragged_columns(
    rows: Iterator[Row], width: int, header_line: int, source: str
) -> list[pa.Array]:
    """Python's reader is slower, but takes padding and uneven rows, and knows its line."""
    parts = []
    while some := list(itertools.islice(rows, max(1, 2**18 // width))):
        for line, cells in some:
            if len(cells) < width or any(cells[width:]):
                raise ValueError(
                    f"{source}, line {line} has "
                    f"{max(_filled_length(cells), min(len(cells), width))} "
                    f"cells, but line {header_line} has {width}; mend the line, or give the "
                    "--header-line"
                )
        parts.append([as_arrow([cells[j] for _, cells in some]) for j in range(width)])
    return [pa.concat_arrays(pieces) for pieces in zip(*parts, strict=True)]


def _named(header: list[str], columns: list[pa.Array], source: str) -> dict[str, pa.Array]:
    named: dict[str, pa.Array] = {}
    for i, (given, column) in enumerate(zip(header, columns, strict=True)):
        name = " ".join(given.split()) or f"Unnamed: {i}"
        if name in named:
            raise ValueError(f"{source} has two columns named {name!r}; rename one")
        if given or _filled(column).any():
            named[name] = column
    return named


def _refuse_totals(table: Table) -> None:
    if any(re.match(_TOTAL, column[-1].as_py()) for column in table.columns.values()):
        earlier = (
            pc.any(pc.match_substring_regex(c[:-1], _TOTAL)).as_py() for c in table.columns.values()
        )
        if not any(earlier):
            place = f"{table.source}, {table.describe_row(int(table.rows[-1]))}"
            raise ValueError(f"{place} looks like a row of totals; delete it")


def _filled_length(cells: list[str]) -> int:
    return next(i for i in range(len(cells), 0, -1) if cells[i - 1])


def _usual_length(rows: list[Row]) -> int:
    counts = collections.Counter(_filled_length(cells) for _, cells in rows)
    return max(counts, key=lambda length: (counts[length], length), default=0)


def _delimiter(sample: str) -> str:
    def regularity(mark: str) -> tuple[int, bool]:
        """How many rows have the usual length, and whether quotation marks only frame cells."""
        rows = list(itertools.islice(_rows(sample, mark), _SAMPLE_ROWS)) if mark in sample else []
        length = _filled_length if mark == " " else len
        lengths = collections.Counter(length(cells) for _, cells in rows if length(cells) > 1)
        return max(lengths.values(), default=0), not any('"' in "".join(cells) for _, cells in rows)

    scores = {mark: regularity(mark) for mark in _DELIMITERS}
    best = max(scores, key=scores.__getitem__)
    first, *others = sample.strip().split("\n")[:_SAMPLE_ROWS]
    # A single column of words may hold spaces too.
    spaced = len(first.split()) > 1 and any(map(is_number, " ".join(others[:10]).split()))
    least = max(scores[best][0], 1, sum(map(bool, others)) // 2)
    return " " if spaced and best not in first and regularity(" ")[0] > least else best


def _header_position(rows: list[Row], source: str) -> int:
    """The first row that is about as full as the rest. Titles and comments above it are passed."""
    width = _usual_length(rows)
    for position, (line, cells) in enumerate(rows):
        filled = sum(map(bool, cells))
        comment = cells[0].startswith("#") and _filled_length(cells) != width
        below = rows[min(position + 1, len(rows) - 1)][1]
        title = _filled_length(cells) < width and not any(map(is_number, below))
        if not (comment or title) and filled >= min(width, max(2, (width + 1) // 2)):
            if position:
                warnings.warn(f"{source}: the header is taken to be line {line}", stacklevel=3)
            return position
    return 0


def _has_row_names(header: list[str], body: list[Row]) -> bool:
    """R's write.table gives the column of row names no heading."""
    longer = all(_filled_length(cells) == _filled_length(header) + 1 for _, cells in body)
    return longer and len({cells[0] for _, cells in body}) == len(body)


def _is_data(row: Row, below: list[str], source: str) -> bool:
    """Whether the first row has only numbers and gaps above the numbers of the second."""
    above = [name for name, cell in zip(row[1], below, strict=False) if is_number(cell)]
    if not any(map(is_number, above)) or not all(is_number(n) or is_missing(n) for n in above):
        return False
    steps = np.diff([int(name) for name in above if name.isdecimal()])
    if 0 < steps.size == sum(map(bool, above)) - 1 and np.all(steps == steps[0]) and steps[0] > 0:
        raise ValueError(
            f"{source}, line {row[0]} holds numbers that could be column names, such as years; "
            f"pass --header-line {row[0]} if they are, or --no-header"
        )
    advice = f"if line {row[0]} is one, pass --header-line {row[0]}"
    warnings.warn(
        f"{source} has no header, so its columns are named 1, 2, ...; {advice}", stacklevel=2
    )
    return True

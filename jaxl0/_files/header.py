"""Finding the header among a table's rows, for delimited text and workbooks alike."""

import collections
import itertools
import re
import unicodedata
import warnings
from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxl0._files.numbers import is_missing, is_number
from jaxl0._files.table import Table, as_arrow, as_floats

SAMPLE_ROWS = 200
_TOTAL = r"(?i)^((grand )?totals?|sum):?$"

Row = tuple[int, list[str]]  # line number, cells


class Header(NamedTuple):
    names: list[str]
    line: int  # without a header, that of the first row
    body: list[Row]  # the first rows of data

    @property
    def first_line(self) -> int:
        return self.body[0][0]


def find(rows: list[Row], header_line: int | None, source: str) -> Header:
    """From the first rows that are not blank. They start at `header_line`; 0 says there is none."""
    start = _header_position(rows, source) if header_line is None and rows else 0
    if len(rows) < start + 1 + (header_line != 0):
        raise ValueError(f"{source} has no rows of data below a header")
    line, names = rows[start]
    body = rows[start + 1 :]
    if header_line == 0 or (header_line is None and _is_data(rows[start], body, source)):
        width = max(filled_length(cells) for _, cells in rows[start:])
        return Header([str(j + 1) for j in range(width)], line, rows[start:])
    return Header(names[: filled_length(names)], line, body)


def as_columns(rows: Iterator[Row], header: Header, source: str) -> list[pa.Array]:
    width = len(header.names)
    parts = []
    while some := list(itertools.islice(rows, max(1, 2**18 // width))):
        for line, cells in some:
            if len(cells) < width or any(cells[width:]):
                count = max(filled_length(cells), min(len(cells), width))
                raise ValueError(
                    f"{source}, line {line} has {count} cells, but line {header.line} has {width}; "
                    "mend the line, or give the --header-line"
                )
        parts.append([as_arrow([cells[j] for _, cells in some]) for j in range(width)])
    return [pa.concat_arrays(pieces) for pieces in zip(*parts, strict=True)]


def named_positions(names: list[str], columns: list[pa.Array], source: str) -> dict[str, int]:
    """Of the columns that have a heading or a cell."""
    positions: dict[str, int] = {}
    for j, (given, column) in enumerate(zip(names, columns, strict=True)):
        name = " ".join(unicodedata.normalize("NFC", given).split()) or f"Unnamed: {j}"
        if name in positions:
            raise ValueError(f"{source} has two columns named {name!r}; rename one")
        if given or is_filled(column).any():
            positions[name] = j
    return positions


def is_filled(column: pa.Array) -> np.ndarray:
    return as_floats(pc.binary_length(column)) > 0


def refuse_totals(table: Table, levels: Collection[tuple[str, str]]) -> None:
    """`levels` holds the pairs of a column and a word that a model knows to be categories."""
    last = {(name, column[-1].as_py()) for name, column in table.columns.items()}
    if any(re.match(_TOTAL, cell) for _, cell in last.difference(levels)):
        earlier = (
            pc.any(pc.match_substring_regex(c[:-1], _TOTAL)).as_py() for c in table.columns.values()
        )
        if not any(earlier):
            raise ValueError(f"{table.place_of_row(-1)} looks like a row of totals; delete it")


def filled_length(cells: list[str]) -> int:
    return next(i for i in range(len(cells), 0, -1) if cells[i - 1])


def _usual_length(rows: list[Row]) -> int:
    counts = collections.Counter(filled_length(cells) for _, cells in rows)
    return max(counts, key=lambda length: (counts[length], length), default=0)


def _header_position(rows: list[Row], source: str) -> int:
    """The first row that is about as full as the rest. Titles and comments above it are passed."""
    width = _usual_length(rows)
    for position, (line, cells) in enumerate(rows):
        filled = sum(map(bool, cells))
        comment = cells[0].startswith("#") and filled_length(cells) != width
        below = rows[min(position + 1, len(rows) - 1)][1]
        title = filled_length(cells) < width and not any(map(is_number, below))
        if not (comment or title) and filled >= min(width, max(2, (width + 1) // 2)):
            if position:
                warnings.warn(f"{source}: the header is taken to be line {line}", stacklevel=3)
            return position
    return 0


def has_row_names(header: list[str], body: list[Row]) -> bool:
    """R's write.table gives the column of row names no heading."""
    longer = all(filled_length(cells) == filled_length(header) + 1 for _, cells in body)
    return longer and len({cells[0] for _, cells in body}) == len(body)


def _is_data(row: Row, body: list[Row], source: str) -> bool:
    if not (_holds_numbers(row, body[0][1], source) or _recurs(row[1], body)):
        return False
    advice = f"if line {row[0]} is one, pass --header-line {row[0]}"
    warnings.warn(
        f"{source} has no header, so its columns are named 1, 2, ...; {advice}", stacklevel=2
    )
    return True


def _recurs(cells: list[str], body: list[Row]) -> bool:
    """Whether most of the first row's words come again in their own columns, as names would not."""
    others = [own for _, own in body if own != cells]  # a header may be repeated whole
    words = [(j, cell) for j, cell in enumerate(cells) if cell]
    again = sum(any(own[j : j + 1] == [cell] for own in others) for j, cell in words)
    return 2 * again > len(words)


def _holds_numbers(row: Row, below: list[str], source: str) -> bool:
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
    return True

"""Reading a column of text as numbers: its decimal mark, its gaps, and any % or currency sign."""

import contextlib
import re
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxl0._files.numbers import MISSING, fitting_marks, to_numbers
from jaxl0._files.table import as_arrow, as_floats

_SYMBOL = r"[%$\u20ac\u00a3\u00a5\u20b9]"
_DECORATED = re.compile(rf"([-+\u2212]?)\s*({_SYMBOL}?)\s*(.*?)\s*({_SYMBOL}?)")
_MISSING = as_arrow(sorted(MISSING))
_SAMPLE = 32


class Spelling(NamedTuple):
    marks: str  # the decimal marks with which every cell is a number: none, one or both
    symbol: str = ""
    ambiguous: bool = False  # whether the choice between two marks changes a value
    values: np.ndarray | None = None  # if finding the marks gave them


def gaps_in(column: pa.Array) -> np.ndarray:
    return as_floats(pc.is_in(pc.ascii_lower(column), _MISSING)) > 0


def plain_numbers(column: pa.Array) -> np.ndarray | None:
    """With NaN for gaps; None unless Arrow's own parser takes all the rest."""
    with contextlib.suppress(pa.ArrowInvalid):
        return as_floats(column)
    gaps = gaps_in(column)
    with contextlib.suppress(pa.ArrowInvalid):
        values = np.full(len(column), np.nan)
        values[~gaps] = as_floats(column.filter(as_arrow(~gaps)))
        return values
    return None


def undecorated(cell: str) -> tuple[str, str]:
    """The number and its symbol. Accountants put a negative amount in brackets."""
    bracketed = cell.startswith("(") and cell.endswith(")")
    found = _DECORATED.fullmatch(cell[1:-1] if bracketed else cell)
    if not found or bool(found[2]) == bool(found[4]):
        return cell, ""
    return "-" * bracketed + found[1] + found[3], found[2] or found[4]


def spelling(column: pa.Array) -> Spelling:
    first = [cell for cell in column[:_SAMPLE].to_pylist() if cell.lower() not in MISSING]
    likely = _spelling(first)
    if len(column) <= _SAMPLE or not likely.marks:
        return likely
    if (values := plain_numbers(column)) is not None:
        if likely.marks == ".":
            return likely._replace(values=values)
        if not pc.any(pc.match_substring(column, ".")).as_py():
            return Spelling(".,", values=values)
    return _spelling([cell for cell in column.unique().to_pylist() if cell.lower() not in MISSING])


def _spelling(cells: list[str]) -> Spelling:
    if not cells:
        return Spelling(".,")
    symbol = undecorated(cells[0])[1]
    if symbol:
        pairs = list(map(undecorated, cells))
        cells = [number if own == symbol else "" for number, own in pairs]
    marks = fitting_marks(cells)
    return Spelling(marks, symbol, len(marks) == 2 and bool(re.search("[.,]", "".join(cells))))


def read_numbers(column: pa.Array, mark: str, spelt: Spelling) -> np.ndarray:
    """`mark` is one of the spelling's. A percentage becomes a fraction."""
    if spelt.values is not None:
        return spelt.values
    symbol = spelt.symbol
    gaps, values = gaps_in(column), np.full(len(column), np.nan)
    if cells := column.filter(as_arrow(~gaps)).to_pylist():
        values[~gaps] = to_numbers([undecorated(c)[0] for c in cells] if symbol else cells, mark)
    return values / 100 if symbol == "%" else values

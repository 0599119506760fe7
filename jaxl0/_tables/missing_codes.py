"""Codes such as -99 or 999 that stand for a missing value."""

import contextlib
import warnings
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxl0._checks.labels import meaning
from jaxl0._files.numbers import is_number
from jaxl0._files.table import Table, as_arrow, is_text
from jaxl0._tables import dates, times
from jaxl0._tables.cells import Cells


def without_codes(cells: Cells, codes: Sequence[str]) -> tuple[Cells, list[str]]:
    """With gaps in their place, and a note for each column that held one; and the unused codes."""
    table, unused = cells.table, list(codes)
    for name in list(table.columns):
        found = np.zeros(table.rows.size, bool)
        # By the text first, since a word or a bare -99 keeps a column from reading as numbers.
        for matches in (_by_text, _by_value):
            alone = Cells(table._replace(columns=dict(table.columns)), cells.decimal)
            # The column may play no part, so nothing is said of what it holds.
            with warnings.catch_warnings(action="ignore"), contextlib.suppress(ValueError):
                for code, rows in matches(alone, name, codes).items():
                    unused = [other for other in unused if other != code or not rows.any()]
                    found |= rows
            table = _blanked(table, name, found)
        if found.any():
            remark = f"has {found.sum()} cells with a code of --na, taken as missing"
            cells.note(name, remark, "have codes of --na, taken as missing")
    return Cells(table, cells.decimal), unused


def _by_text(cells: Cells, name: str, codes: Sequence[str]) -> dict[str, np.ndarray]:
    column = cells.table.columns[name]
    if not pa.types.is_dictionary(column.type) and cells.is_wholly_numeric(name):
        codes = [code for code in codes if is_text(column) and not is_number(code, ".")]
    if not codes or pa.types.is_temporal(column.type):
        return {}
    levels, places = cells.words(name)
    meant = np.array([meaning(level) if level else None for level in levels], object)
    return {code: (meant == meaning(code))[places] for code in codes}


def _by_value(cells: Cells, name: str, codes: Sequence[str]) -> dict[str, np.ndarray]:
    column = cells.table.columns[name]
    if pa.types.is_temporal(column.type):
        if times.is_typed(column):
            return {}
        days = dates.typed_days(column)
        return {code: days == dates.days_in(code, "ymd") for code in codes if dates.is_plain(code)}
    values = cells.numbers(name)
    numbers = {code: float(code) for code in codes if is_number(code, ".")}
    # A file may have held its numbers in single precision.
    return {code: np.isin(values, [x, float(np.float32(x))]) for code, x in numbers.items()}


def _blanked(table: Table, name: str, rows: np.ndarray) -> Table:
    if not rows.any():
        return table
    column = table.columns[name]
    gap = as_arrow([""])[0] if is_text(column) else pa.nulls(len(column), column.type)
    table = table._replace(columns=table.columns | {name: pc.if_else(as_arrow(rows), gap, column)})
    if name in table.typed_numbers:
        numbers = np.where(rows, np.nan, table.typed_numbers[name])
        table = table._replace(typed_numbers={**table.typed_numbers, name: numbers})
    if name in table.codes:
        codes = table.codes[name]._replace(values=np.where(rows, np.nan, table.codes[name].values))
        table = table._replace(codes={**table.codes, name: codes})
    return table

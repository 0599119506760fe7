"""Codes such as -99 or 999 that stand for a missing value."""

import contextlib
import warnings
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxl0._checks.labels import meaning
from jaxl0._files.table import Table, as_arrow, is_text
from jaxl0._tables.cells import Cells


def without_codes(cells: Cells, codes: Sequence[str]) -> Cells:
    """With gaps in their place, and a note for each column that held one."""
    table, numbers = cells.table, _numbers_among(codes)
    for name in list(table.columns):
        if pa.types.is_temporal(table.columns[name].type):
            continue
        found = np.zeros(table.rows.size, bool)
        with warnings.catch_warnings(action="ignore"):  # the column may play no part
            # By the text first, since a word or a bare -99 keeps a column from reading as numbers.
            with contextlib.suppress(ValueError):
                found |= _spelt_as(Cells(table), name, codes)
            table = _blanked(table, name, found)
            with contextlib.suppress(ValueError):
                alone = Cells(table._replace(columns=dict(table.columns)), cells.decimal)
                found |= np.isin(alone.numbers(name), numbers)
        if found.any():
            table = _blanked(table, name, found)
            remark = f"has {found.sum()} cells with a code of --na, taken as missing"
            cells.note(name, remark, "have codes of --na, taken as missing")
    return Cells(table, cells.decimal)


def _numbers_among(codes: Sequence[str]) -> list[float]:
    numbers = []
    for code in codes:
        with contextlib.suppress(ValueError):
            numbers.append(float(code))
    return numbers


def _spelt_as(cells: Cells, name: str, codes: Sequence[str]) -> np.ndarray | bool:
    column = cells.table.columns[name]
    if not pa.types.is_dictionary(column.type) and cells.is_wholly_numeric(name):
        return False
    levels, places = cells.words(name)
    meant = set(map(meaning, codes))
    return np.array([bool(level) and meaning(level) in meant for level in levels])[places]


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

"""Deciding what a column is meant as. This happens once, at the fit."""

import re
from collections.abc import Callable

import pyarrow as pa

from jaxl0._files.numbers import is_missing, is_number
from jaxl0._files.table import is_text
from jaxl0._tables import dates, numeric, times
from jaxl0._tables.cells import Cells
from jaxl0._tables.terms import CATEGORY, DATE, DURATION, NUMBER, TIME_OF_DAY, WORDS

_SAMPLE = 2000
_FEW_LEVELS = 10
_SURELY_DATES = 0.8
_RATIO = re.compile(r"\d+:\d+")
_SLIP = re.compile(r"[-+]?(?=.*\d)[\d.,OoIl ]+")


def apparent_kind(cells: Cells, name: str) -> str:
    """What its type, or most of its text, says."""
    column = cells.table.columns[name]
    if name in cells.table.codes:
        return _of_labelled(cells, name)
    if not is_text(column):
        return _of_type(cells, name, column.type)
    if cells.is_wholly_numeric(name):
        return NUMBER
    sample = column[:: -(-len(column) // _SAMPLE)].to_pylist()
    sample = [cell for cell in sample if not is_missing(cell)]

    def mostly(test: Callable[[str], bool]) -> bool:
        return any(2 * sum(map(test, some)) >= len(some) for some in (sample, set(sample)))

    if mostly(_is_amount):
        return NUMBER
    # 10.11.12 could be either, but many times of that form are no dates.
    as_dates = sum(map(dates.looks_like_date, sample))
    if mostly(times.looks_like_time) and as_dates < _SURELY_DATES * len(sample):
        return _of_clock_text(cells.words(name)[0])
    return DATE if mostly(dates.looks_like_date) else WORDS


def _of_labelled(cells: Cells, name: str) -> str:
    """Labels on only some values mark the ends of a scale, or codes such as "refused"."""
    codes = cells.table.codes[name]
    if codes.are_all_labelled:
        return CATEGORY
    found = [code for code in codes.labels if not isinstance(code, str) and code in codes.values]
    if found:
        shown = ", ".join(f"{code:g} is {codes.labels[code]!r}" for code in found[:3])
        remedy = f"name any code for a missing value in --na, or {cells.declaring(name)}"
        cells.note(name, f"is read as numbers, since only some have labels ({shown}); {remedy}")
    return NUMBER


def _of_clock_text(levels: list[str]) -> str:
    levels = [level for level in levels if not is_missing(level)]
    clock = [level for level in levels if times.looks_like_time(level)]
    # A few texts such as 1:20 may be ratios, and "30 days" may stand beside "Cash".
    in_doubt = len(clock) < len(levels) or all(_RATIO.fullmatch(level) for level in levels)
    if in_doubt and len(levels) <= _FEW_LEVELS:
        return WORDS
    return TIME_OF_DAY if all(map(times.is_time_of_day, clock)) else DURATION


def _is_amount(cell: str) -> bool:
    return is_number(numeric.undecorated(cell)[0])


def _of_type(cells: Cells, name: str, dtype: pa.DataType) -> str:
    types = pa.types
    if types.is_dictionary(dtype):
        return CATEGORY
    if types.is_duration(dtype):
        return DURATION
    if types.is_time(dtype):
        return TIME_OF_DAY
    if types.is_date(dtype) or types.is_timestamp(dtype):
        return DATE
    cells.require_numeric_type(name)
    return NUMBER


def feature_kind(cells: Cells, name: str) -> str:
    """As `apparent_kind`, but a few recurring numbers beside other text are a category."""
    kind = apparent_kind(cells, name)
    if kind == NUMBER and not cells.is_wholly_numeric(name):
        levels, codes = cells.words(name)
        strays = [
            level
            for level in levels
            if not (is_missing(level) or _is_amount(level) or _SLIP.fullmatch(level))
        ]
        if strays and len(levels) <= min(_FEW_LEVELS, codes.size / 5):
            remark = f"is read as {len(levels)} categories, since it holds {strays[0]!r}"
            cells.note(name, f"{remark} among numbers", "hold numbers, but are read as categories")
            return CATEGORY
    if kind == DATE and cells.table.delimiter:
        levels = cells.words(name)[0]
        in_words = 2 * sum(bool(re.search("[A-Za-z]{3}", level)) for level in levels) > len(levels)
        if in_words and not is_identifier(len(levels), cells.table.rows.size):
            return WORDS
    return kind


def is_identifier(distinct: int, rows: int) -> bool:
    return distinct > max(rows / 2, _FEW_LEVELS) or distinct == rows > 4

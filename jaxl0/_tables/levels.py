"""Finding a category's levels in other rows, by value, whatever type they now come in."""

import math
import re
from typing import Any

import pyarrow as pa

from jaxl0._checks.labels import matching, meaning
from jaxl0._tables import dates, times
from jaxl0._tables.terms import BOOLEAN, MISSING_LEVEL, Term

_TRUTHS = {"true": 1, "t": 1, "yes": 1, "y": 1, "false": 0, "f": 0, "no": 0, "n": 0}
# A year, quarter, month or week, as pandas writes a period.
_PERIOD = re.compile(r"(\d{4})(?:Q([1-4])|-(\d\d)(?:-(\d\d)/[-\d]{10})?)?")


def as_in_training(levels: list[str], dtype: pa.DataType, term: Term) -> list[str]:
    """`levels` are the texts of a column of this type. One that training lacked is left."""

    def value(level: str) -> Any:
        if term.kind == BOOLEAN and level.casefold() in _TRUTHS:
            return _TRUTHS[level.casefold()]
        if level == "nan":  # as an earlier release named a float's gap
            return MISSING_LEVEL
        if pa.types.is_duration(dtype) and re.fullmatch(r"-?\d+", level):  # Arrow writes ticks
            return "seconds", round(int(level) / times.PER_SECOND[dtype.unit], 6)
        if not math.isnan(seconds := times.seconds(level)):
            return "seconds", round(seconds, 6)
        if pa.types.is_temporal(dtype) and (period := _PERIOD.fullmatch(level)):
            year, quarter, month, day = period.groups()
            level = f"{year}-{3 * int(quarter) - 2 if quarter else month or 1}-{day or 1}"
        if dates.is_plain(level) and not math.isnan(days := dates.days_in(level, "ymd")):
            return "date", round(days * times.DAY, 4)
        return meaning(level)

    return matching(levels, term.levels or (), value)

"""Dates as days since 1970."""

import contextlib
import datetime
import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxl0._files.table import as_floats

ORDERS = ("ymd", "dmy", "mdy")
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_PART = r"(\d{1,4}|[A-Za-z]{3,9})"
_DATE = re.compile(
    rf"{_PART}[-/. ]+{_PART}[-/., ]+(\d{{1,4}})"
    r"(?:[T ](\d{1,2}):(\d\d)(?::(\d\d(?:\.\d+)?))? ?([AaPp][Mm])? "
    r"?(?:Z|UTC|([-+]\d\d):?(\d\d)?)?)?"
)
_ENDS_IN_A_ZONE = r":\d\d[\d.]* ?([AaPp][Mm])? ?(Z|UTC|[-+]\d\d:?(\d\d)?)$"
_EPOCH = datetime.date(1970, 1, 1).toordinal()
_PER_DAY = {"s": 86_400, "ms": 86_400e3, "us": 86_400e6, "ns": 86_400e9}


def looks_like_date(cell: str) -> bool:
    if not (found := _DATE.fullmatch(cell)):
        return False
    parts = found.groups()[:3]
    if not all(part.isdecimal() or part[:3].lower() in _MONTHS for part in parts):
        return False
    if any(len(part) > 2 for part in parts):  # a year, or a month's name
        return True
    # With two digits for the year, some order must make a date: 1.2.3 and 18.00.00 are none.
    first, second, last = map(int, parts)
    day_and_month = min(first, second) in range(1, 13) and max(first, second) <= 31
    return len(parts[2]) == 2 and (day_and_month or (1 <= second <= 12 and 1 <= last <= 31))


def typed_days(column: pa.Array) -> np.ndarray:
    column = column.cast(pa.timestamp("s")) if pa.types.is_date(column.type) else column
    return as_floats(column.cast(pa.int64())) / _PER_DAY[column.type.unit]


def have_zones(distinct: pa.Array) -> np.ndarray:
    return as_floats(pc.match_substring_regex(distinct, _ENDS_IN_A_ZONE)) > 0


def is_plain(cell: str) -> bool:
    """Whether it shows its own order, by a month's name or a leading year."""
    found = _DATE.fullmatch(cell)
    return bool(found) and any(len(part) > 2 for part in found.groups()[:2])  # type: ignore[union-attr]


def days_in(cell: str, order: str) -> float:
    """In this order, unless the cell shows another. NaN if it is no such date."""
    for each in ORDERS if is_plain(cell) else [order]:
        with contextlib.suppress(ValueError):
            return _days(cell, each)
    return np.nan


def readings(distinct: pa.Array) -> dict[str, np.ndarray]:
    """For each order in which all are dates, their days. A year must have four digits."""
    with contextlib.suppress(pa.ArrowInvalid):  # ISO 8601, at Arrow's speed
        return {"ymd": typed_days(distinct.cast(pa.timestamp("us")))}
    found, cells = {}, distinct.to_pylist()
    for order in ORDERS:
        with contextlib.suppress(ValueError):
            found[order] = np.array([_days(cell, order) for cell in cells])
    if found:
        return found
    mixed = {order: np.array([days_in(cell, order) for cell in cells]) for order in ORDERS}
    return {order: days for order, days in mixed.items() if not np.isnan(days).any()}


def _days(cell: str, order: str) -> float:
    if not (match := _DATE.fullmatch(cell)):
        raise ValueError(cell)
    parts = dict(zip(order, match.groups(), strict=False))
    month = int(parts["m"]) if parts["m"].isdecimal() else _MONTHS.index(parts["m"][:3].lower()) + 1
    if len(parts["y"]) != 4:
        raise ValueError(cell)
    hours, minutes, seconds, half, zone, zone_minutes = (part or "0" for part in match.groups()[3:])
    hour = int(hours) if half == "0" else int(hours) % 12 + 12 * (half.lower() == "pm")
    hour_in_utc = hour - int(zone) - int(zone[0] + zone_minutes) / 60
    day = datetime.date(int(parts["y"]), month, int(parts["d"])).toordinal() - _EPOCH
    return day + (3600 * hour_in_utc + 60 * int(minutes) + float(seconds)) / 86_400

"""Durations and times of day, as seconds."""

import math
import re

import numpy as np
import pyarrow as pa

from jaxl0._files.table import as_floats

DAY = 86_400
HOUR = 3600
PER_SECOND = {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}
_CLOCK = re.compile(
    r"(?P<sign>[-+]?)(?P<hours>\d+)(?P<mark>[:.])(?P<minutes>[0-5]\d)"
    r"(?:(?P=mark)(?P<seconds>[0-5]\d(?:\.\d+)?))? ?(?P<half>[AaPp]\.?[Mm]\.?)?"
)
_DAYS = re.compile(r"(-?\d+(?:\.\d+)?) days?,? ?(.*)")
_ISO = re.compile(
    r"(-?)P(?=.*\d)(?:(\d+)D)?(?:T(?:(\d+)H)?(?:(\d+)M)?(?:(\d+(?:\.\d+)?)S)?)?",
)


def is_typed(column: pa.Array) -> bool:
    return pa.types.is_duration(column.type) or pa.types.is_time(column.type)


def typed_seconds(column: pa.Array) -> np.ndarray:
    ticks = column.cast(pa.int32() if pa.types.is_time32(column.type) else pa.int64())
    return as_floats(ticks) / PER_SECOND[column.type.unit]


def seconds(cell: str) -> float:
    """Of 18:30, 6:30:15 PM, 18.30.00, "2 days 03:00:00" or P2DT3H. NaN for any other text."""
    if found := _ISO.fullmatch(cell):
        parts = [float(part or 0) for part in found.groups()[1:]]
        return (-1 if found[1] else 1) * float(np.dot(parts, [DAY, HOUR, 60, 1]))
    if found := _DAYS.fullmatch(cell):
        return DAY * float(found[1]) + (_on_the_clock(found[2]) if found[2] else 0)
    return _on_the_clock(cell)


def _on_the_clock(cell: str) -> float:
    found = _CLOCK.fullmatch(cell)
    if not found or (found["mark"] == "." and not (found["seconds"] or found["half"])):
        return math.nan
    hours = int(found["hours"])
    if found["half"]:
        if not 1 <= hours <= 12:
            return math.nan
        hours = hours % 12 + 12 * (found["half"][0] in "Pp")
    total = HOUR * hours + 60 * int(found["minutes"]) + float(found["seconds"] or 0)
    return -total if found["sign"] == "-" else total


def looks_like_time(cell: str) -> bool:
    return not math.isnan(seconds(cell))


def is_time_of_day(cell: str) -> bool:
    return 0 <= _on_the_clock(cell) <= DAY

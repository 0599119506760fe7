"""Numbers as people write them: with a decimal point or comma, and grouped thousands."""

import re
from collections.abc import Sequence

import numpy as np

MISSING = {"", "na", "n/a", "#n/a", "<na>", "nan", "null", "?", ".", "-", "--", "\\n"}
_SPACERS = " '\u2019\u00a0\u202f\u2009"
_MINUS = "\u2212"


def _number(decimal: str, grouper: str) -> str:
    grouped = rf"[1-9][0-9]{{0,2}}(?:[{grouper}{_SPACERS}][0-9]{{3}})+"
    digits = rf"(?:{grouped}|[0-9]+)(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+"
    return rf"[-+{_MINUS}]?(?:{digits})(?:[eE][-+]?[0-9]+)?"


_CELL = {".": re.compile(_number(".", ",")), ",": re.compile(_number(",", "."))}
_COLUMN = {mark: re.compile(rf"(?:{cell.pattern}\n)*+") for mark, cell in _CELL.items()}


def is_missing(cell: str) -> bool:
    return cell.lower() in MISSING


def is_number(cell: str, marks: str = ".,") -> bool:
    return any(_CELL[mark].fullmatch(cell) for mark in marks)


def fitting_marks(cells: Sequence[str]) -> str:
    """The decimal marks with which every cell is a number: none, one or both."""
    joined = "\n".join(cells) + "\n"
    if joined.count("\n") != len(cells):
        return ""
    return "".join(mark for mark, column in _COLUMN.items() if column.fullmatch(joined))


def to_numbers(cells: Sequence[str], mark: str) -> np.ndarray:
    """`mark` is one of the `fitting_marks`."""
    plain = dict.fromkeys(_SPACERS + ".,", "") | {mark: ".", _MINUS: "-"}
    return np.array("\n".join(cells).translate(str.maketrans(plain)).split("\n"), float)

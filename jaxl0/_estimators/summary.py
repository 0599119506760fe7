"""A fitted model term by term, as dicts and as a table."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxl0._estimators.results import Importance, Report
from jaxl0._runtime.extras import require_extra

if TYPE_CHECKING:
    import pandas

_NAMES = ("term", "level", "reference", "stand_in")
_HEADINGS = {
    "rise": "rise if dropped",
    "stand_in": "best stand-in",
    "rise_with_stand_in": "rise with it",
}
_SHARES = {"rise": "share", "rise_with_stand_in": "share_with_stand_in"}
_LONGEST = {"term": 40, "stand_in": 30}
_WIDTH = 98


class Summary(list[dict[str, Any]]):
    """A dict for each term. It prints as a table."""

    def __repr__(self) -> str:
        return "\n".join(as_table(self))

    def to_frame(self) -> "pandas.DataFrame":
        """As a pandas frame, with a row for each dict."""
        pandas = require_extra("pandas", "all", "to_frame")
        frame = pandas.DataFrame(list(self), columns=None if self else ["term", "coefficient"])
        # A column of nothing but None would hold objects.
        empty = [key for key in frame if key not in _NAMES and frame[key].isna().all()]
        return frame.astype(dict.fromkeys(empty, float))


def as_table(rows: list[dict[str, Any]], outputs: list[Any] | None = None) -> list[str]:
    """Several coefficients get a column each, headed by `outputs` or else by their numbers."""
    if not rows:
        return ["(no features)"]
    columns = []
    for key in rows[0]:
        if key == "coefficient":
            values = np.array([np.atleast_1d(row[key]) for row in rows]).T
            headings = outputs or ([key] if len(values) == 1 else range(len(values)))
            for heading, own in zip(headings, values, strict=True):
                cells = [shortened(str(heading), 30), *(f"{value:.6g}" for value in own)]
                columns.append(aligned(cells, str.rjust))
        elif key != "exact" and key not in _SHARES.values():
            cells = [_HEADINGS.get(key, key), *(_text(row, key) for row in rows)]
            columns.append(aligned(cells, str.ljust if key in _LONGEST else str.rjust))
    return in_panels(columns)


def aligned(cells: list[str], align: Callable[[str, int], str]) -> list[str]:
    width = max(map(len, cells))
    return [align(cell, width) for cell in cells]


def in_panels(columns: list[list[str]]) -> list[str]:
    """Columns that do not fit go below, beside the names again."""
    names, *others = columns
    panels = [names]
    for column in others:
        if len(panels[-1][0]) + 2 + len(column[0]) > _WIDTH:
            panels.append(names)
        panels[-1] = [f"{left}  {cell}" for left, cell in zip(panels[-1], column, strict=True)]
    return [line.rstrip() for panel in panels for line in ["", *panel]][1:]


def shortened(name: str, most: int) -> str:
    """With any control code spelt out, and the middle left out if it is too long."""
    name = "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in name)
    half = (most - 3) // 2
    return name if len(name) <= most else f"{name[:half]}...{name[-half:]}"


def as_percentage(share: float) -> str:
    if 0 < abs(share) < 1e-4:
        return "<0.01%"
    decimals = 2 if 0 < abs(share) < 0.01 else 1 if 0 < abs(share) < 0.1 else 0
    return f"{share:,.{decimals}%}"


def _text(row: dict[str, Any], key: str) -> str:
    if row[key] is None:
        return ""
    if key == "output":
        return str(row[key])
    if key in _LONGEST:
        return shortened(row[key], _LONGEST[key])
    if key not in _SHARES:
        return f"{row[key]:.4g}"
    # A summary from an earlier release has no shares.
    text = as_percentage(row[_SHARES[key]]) if _SHARES[key] in row else f"{row[key]:.4g}"
    return text if row["exact"] or text.startswith("<") else f"~{text}"


def summarised(report: Report, name: Callable[[int], str]) -> list[dict[str, Any]]:
    """The terms of a group share its figures."""
    model = report.model
    gain = report.gain if report.gain > 0 else np.inf
    by_column = {j: importance for importance in report.importances for j in importance.columns}
    rows = []
    for j, coefficients in zip(model.support.tolist(), model.coefficients, strict=True):
        importance = by_column.get(j, Importance([j], 0.0, True, None, 0.0))
        known = importance.stand_in is not None
        rows.append(
            {
                "term": name(j),
                "coefficient": coefficients.tolist()
                if coefficients.size > 1
                else coefficients.item(),
                "rise": importance.rise,
                "exact": importance.exact,
                "stand_in": name(importance.stand_in or 0) if known else None,
                "rise_with_stand_in": importance.rise_with_stand_in if known else None,
                "share": importance.rise / gain,
                "share_with_stand_in": importance.rise_with_stand_in / gain if known else None,
            }
        )
    return rows

"""A fitted model term by term, as dicts and as a table."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxl0._modelling.results import Worth

_HEADINGS = {
    "rise": "rise if dropped",
    "stand_in": "best stand-in",
    "rise_with_stand_in": "rise with it",
}
_TEXTS = ("term", "stand_in")


class Summary(list[dict[str, Any]]):
    """A dict for each term. It prints as a table."""

    def __repr__(self) -> str:
        return "\n".join(as_table(self))


def as_table(rows: list[dict[str, Any]], outputs: list[Any] | None = None) -> list[str]:
    """Several coefficients get a column each, headed by `outputs` or else by their numbers."""
    if not rows:
        return ["(no features)"]
    columns = []
    for key in (key for key in rows[0] if key != "exact"):
        if key == "coefficient":
            values = np.array([np.atleast_1d(row[key]) for row in rows]).T
            headings = outputs or ([key] if len(values) == 1 else range(len(values)))
            parts = [
                [str(h), *(f"{v:.6g}" for v in own)]
                for h, own in zip(headings, values, strict=True)
            ]
        else:
            parts = [[_HEADINGS.get(key, key), *(_text(row, key) for row in rows)]]
        align = str.ljust if key in _TEXTS else str.rjust
        columns += [[align(cell, max(map(len, part))) for cell in part] for part in parts]
    return ["  ".join(cells).rstrip() for cells in zip(*columns, strict=True)]


def _text(row: dict[str, Any], key: str) -> str:
    if row[key] is None or key in _TEXTS:
        return row[key] or ""
    is_estimate = key.startswith("rise") and not row["exact"]
    return f"~{row[key]:.4g}" if is_estimate else f"{row[key]:.4g}"


def summarised(
    worths: list[Worth], support: np.ndarray, coefficients: np.ndarray, name: Callable[[int], str]
) -> list[dict[str, Any]]:
    """`coefficients` is (n, outputs). The terms of a group share its figures."""
    by_column = {j: worth for worth in worths for j in worth.columns}
    rows = []
    for j in support.tolist():
        worth = by_column.get(j, Worth([j], 0.0, True, None, 0.0))
        known = worth.stand_in is not None
        rows.append(
            {
                "term": name(j),
                "coefficient": coefficients[j].tolist()
                if coefficients.shape[1] > 1
                else coefficients[j].item(),
                "rise": worth.rise,
                "exact": worth.exact,
                "stand_in": name(worth.stand_in or 0) if known else None,
                "rise_with_stand_in": worth.rise_with_stand_in if known else None,
            }
        )
    return rows

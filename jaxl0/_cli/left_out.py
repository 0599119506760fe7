"""The rows and columns of a file that play no part in a fit."""

from typing import Any

import numpy as np

from jaxl0._files.table import Table

_MOST_LISTED = 100  # names, or runs of rows, for each reason


def rows_left_out(table: Table, mask: np.ndarray, reason: str) -> dict[str, Any]:
    numbers = table.row_numbers()[table.rows[mask]].tolist()
    return {"file": table.source, "reason": reason, "unit": table.row_word, "numbers": numbers}


def as_lines(left_out: dict[str, list[dict[str, Any]]]) -> list[str]:
    lines = []
    for rows in left_out["rows"]:
        count, plural = len(rows["numbers"]), "s" * (len(rows["numbers"]) > 1)
        places = f"{rows['unit']}{plural} {_listed(_runs(rows['numbers']))}"
        lines.append(f"  {count:,} row{plural} of {rows['file']} ({rows['reason']}): {places}")
    by_reason: dict[str, list[str]] = {}
    for column in left_out["columns"]:
        by_reason.setdefault(column["reason"], []).append(column["name"])
    for reason, names in by_reason.items():
        lines.append(f"  column{'s' * (len(names) > 1)} {_listed(names)} ({reason})")
    return ["", "left out:", *lines] if lines else []


def _runs(numbers: list[int]) -> list[str]:
    runs = np.split(numbers, np.flatnonzero(np.diff(numbers) > 1) + 1)
    return [f"{run[0]}-{run[-1]}" if run.size > 1 else str(run[0]) for run in runs]


def _listed(items: list[str]) -> str:
    return ", ".join(items[:_MOST_LISTED]) + " and more, which --json lists" * (
        len(items) > _MOST_LISTED
    )

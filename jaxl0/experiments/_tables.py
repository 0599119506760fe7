"""Records as text."""

from collections.abc import Sequence
from typing import Any

from jaxl0._files.writing import csv_text
from jaxl0.experiments._records import Record, as_records

_LEFT_OUT_OF_MARKDOWN = ("status", "test_metric")


def as_markdown(records: Sequence[Record], columns: Sequence[str] | None = None) -> str:
    """A Markdown table, with numbers to four digits.

    >>> print(as_markdown([{"method": "pg", "seconds": 0.123456}]))
    | method | seconds |
    |---|---|
    | pg | 0.1235 |
    """

    def shown(value: Any) -> str:
        if isinstance(value, bool):
            return "yes" if value else "no"
        return f"{value:.4g}" if isinstance(value, float) else str(value).replace("|", "\\|")

    records = as_records(records)
    columns = columns or [key for key in _keys(records) if key not in _LEFT_OUT_OF_MARKDOWN]
    lines = ["| " + " | ".join(map(shown, row)) + " |" for row in _rows(records, columns)]
    return "\n".join([lines[0], "|" + "---|" * len(columns), *lines[1:]])


def as_csv(records: Sequence[Record], columns: Sequence[str] | None = None) -> str:
    """CSV text with a header, and numbers in full.

    It takes the records of an experiment, and optionally the `columns` to write.

    >>> import jaxl0
    >>> jaxl0.experiments.as_csv([{"method": "pg", "s": 2}]).split()
    ['method,s', 'pg,2']
    """
    records = as_records(records)
    return csv_text(_rows(records, columns or _keys(records)))


def _keys(records: Sequence[Record]) -> list[str]:
    return list(dict.fromkeys(key for record in records for key in record))


def _rows(records: Sequence[Record], columns: Sequence[str]) -> list[Sequence[Any]]:
    if unknown := set(columns) - set(_keys(records)):
        raise ValueError(f"no record has {min(unknown)!r}; they have {', '.join(_keys(records))}")
    return [columns, *([record.get(key, "") for key in columns] for record in records)]

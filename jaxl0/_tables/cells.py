"""Reading a table's columns as numbers, dates or words, and saying where that fails."""

import functools
import re
import warnings
from collections.abc import Callable

import numpy as np
import pyarrow as pa

from jaxl0._files.numbers import is_missing, is_number
from jaxl0._files.table import Table, as_arrow, as_floats, is_text
from jaxl0._tables import dates, numeric

_SAMPLE = 2000


class Cells:
    def __init__(
        self, table: Table, decimal: str | None = None, on_command_line: bool = True
    ) -> None:
        self.table, self.decimal, self.on_command_line = table, decimal, on_command_line
        self._spelling = functools.cache(lambda name: numeric.spelling(self.table.columns[name]))

    def kind(self, name: str) -> str:
        """What the column is meant as, strays aside: "number", "date", "words" or "category"."""
        column = self.table.columns[name]
        if pa.types.is_dictionary(column.type):
            return "category"
        if not is_text(column):
            if (
                pa.types.is_nested(column.type)
                or pa.types.is_time(column.type)
                or "binary" in str(column.type)
            ):
                raise ValueError(
                    f"{self.about(name)} holds {column.type}; convert it, or {self.dropping(name)}"
                )
            return "date" if pa.types.is_temporal(column.type) else "number"
        if self._spelling(name).marks:
            return "number"
        cells = [
            cell
            for cell in column[:: -(-len(column) // _SAMPLE)].to_pylist()
            if not is_missing(cell)
        ]
        for kind, test in (
            ("number", lambda c: is_number(numeric.undecorated(c)[0])),
            ("date", dates.looks_like_date),
        ):
            if any(2 * sum(map(test, some)) >= len(some) for some in (cells, set(cells))):
                return kind
        return "words"

    def is_wholly_numeric(self, name: str) -> bool:
        return not is_text(self.table.columns[name]) or bool(self._spelling(name).marks)

    def gaps(self, name: str, declared: bool = False) -> np.ndarray:
        """Among words that are `declared` to be categories, only an empty cell is one."""
        column = self.table.columns[name]
        if pa.types.is_dictionary(column.type) or (declared and is_text(column)):
            levels, codes = self.words(name)
            return (np.array(levels, object) == "")[codes]
        return (
            numeric.gaps_in(column)
            if is_text(column)
            else as_floats(column.is_null(nan_is_null=True)) > 0
        )

    def refuse_gaps(self, name: str, remedy: str, declared: bool = False) -> None:
        if (gaps := self.gaps(name, declared)).any():
            self.refuse_row(name, int(gaps.argmax()), f"is a missing value; {remedy}")

    def numbers(self, name: str, remedy: str = "correct it") -> np.ndarray:
        """With NaN for gaps."""
        column = self.table.columns[name]
        if pa.types.is_dictionary(column.type):
            self.table.columns[name] = column = as_arrow(self.texts(name).tolist())
        if is_text(column):
            spelling = self._spelling(name)
            marks = (
                spelling.marks
                if not self.decimal
                else self.decimal * (self.decimal in spelling.marks)
            )
            if not marks:
                self._explain_non_number(name, remedy)
            values = numeric.read_numbers(column, self._settled(name, marks), spelling)
        else:
            values = as_floats(column)
        if np.isinf(values).any():
            self.refuse_row(
                name, int(np.isinf(values).argmax()), "is infinite or too large; correct it"
            )
        return values

    def complete_numbers(self, name: str, remedy: str = "correct it") -> np.ndarray:
        values = self.numbers(name, remedy)
        if np.isnan(values).any():
            self.refuse_gaps(name, "fill it in, or delete the row")
        return values

    def symbol(self, name: str) -> str:
        return self._spelling(name).symbol if is_text(self.table.columns[name]) else ""

    def _explain_non_number(self, name: str, remedy: str) -> None:
        pairs = {
            cell: numeric.undecorated(cell) for cell in self.words(name)[0] if not is_missing(cell)
        }
        self.refuse(
            name, lambda c: c in pairs and not is_number(pairs[c][0]), f"is not a number; {remedy}"
        )
        symbols = [symbol for _, symbol in pairs.values()]
        usual = max(sorted(set(symbols)), key=symbols.count)
        cause = f"is not in the column's usual unit ({usual or 'a plain number'}); correct it"
        self.refuse(name, lambda cell: cell in pairs and pairs[cell][1] != usual, cause)
        mark = self.decimal or max(
            ".,", key=lambda m: sum(is_number(n, m) for n, _ in pairs.values())
        )
        cause = f"does not have {mark!r} as its decimal mark, as the column should; correct it"
        self.refuse(name, lambda cell: cell in pairs and not is_number(pairs[cell][0], mark), cause)

    def _settled(self, name: str, marks: str) -> str:
        """In 1,234 and 1.234 the mark could be either kind, so the other columns must decide."""
        if marks == "," and len(self._marks_in_use) == 2 and not self.decimal:
            self.note(name, "is read with a decimal comma, though others have a decimal point")
        if len(marks) == 1 or not self._spelling(name).ambiguous:
            return marks[0]
        if len(self._marks_in_use) == 1:
            return self._marks_in_use
        if "," in "".join(self.words(name)[0]) or self.table.delimiter == ";" or self._marks_in_use:
            remedy = "pass --decimal . or ," if self.on_command_line else "convert it to numbers"
            cause = f"could hold a decimal mark or a thousands separator; {remedy}"
            self.refuse(name, lambda cell: bool(re.search(r"\d[.,]", cell)), cause)
        if self.table.delimiter not in (",", None):
            self.note(name, "is read with a decimal point; if it groups thousands, use --decimal ,")
        return "."

    @functools.cached_property
    def _marks_in_use(self) -> str:
        texts = (name for name, column in self.table.columns.items() if is_text(column))
        return "".join({marks for name in texts if len(marks := self._spelling(name).marks) == 1})

    def days(self, name: str, known_order: str | None = None) -> tuple[np.ndarray, str]:
        """With NaN for gaps; and the order of year, month and day, which may be known."""
        column = self.table.columns[name]
        if pa.types.is_temporal(column.type):
            return dates.typed_days(column), "ymd"
        levels, codes = self.words(name)
        filled = np.array([not is_missing(level) for level in levels])
        found = dates.readings(as_arrow([level for level in levels if not is_missing(level)]))
        if not found or (
            len(found) > 1 and known_order not in found and np.ptp([*found.values()], axis=0).any()
        ):
            remedy = f"write dates as 2024-02-01, or {self.dropping(name)}"
            self.refuse(
                name,
                lambda c: not (is_missing(c) or dates.looks_like_date(c)),
                f"is not a date; {remedy}",
            )
            cause = "does not show which is the day, the month and the year in every row"
            self.refuse(
                name,
                lambda cell: not is_missing(cell),
                f"is a date, but the column {cause}; {remedy}",
            )
        order, days = (
            known_order if known_order in found else next(iter(found)),
            np.full(len(levels), np.nan),
        )
        days[filled] = found[order]
        return days[codes], order

    def words(self, name: str) -> tuple[list[str], np.ndarray]:
        """The distinct texts in order, "" for an empty cell; and each row's place among them."""
        column = self.table.columns[name]
        if pa.types.is_dictionary(column.type):
            column = column.dictionary_decode()
        encoded = column.cast(pa.string()).dictionary_encode(null_encoding="encode")
        texts = np.array([text or "" for text in encoded.dictionary.to_pylist()], object)
        levels, places = np.unique(texts, return_inverse=True)
        return levels.tolist(), places[as_floats(encoded.indices).astype(int)]

    def texts(self, name: str) -> np.ndarray:
        levels, codes = self.words(name)
        return np.array(levels, object)[codes]

    def about(self, name: str) -> str:
        return f"{self.table.source}, column {name!r}"

    def dropping(self, name: str) -> str:
        return f"pass --drop {name!r}" if self.on_command_line else "drop the column"

    def declaring(self, name: str) -> str:
        return f"pass --categorical {name!r}" if self.on_command_line else "make it categorical"

    def note(self, name: str, remark: str) -> None:
        warnings.warn(f"{self.about(name)} {remark}", stacklevel=2)

    def refuse(self, name: str, bad: Callable[[str], object], cause: str) -> None:
        levels, codes = self.words(name)
        if (rows := np.array([bool(bad(level)) for level in levels])[codes]).any():
            self.refuse_row(name, int(rows.argmax()), cause)

    def refuse_row(self, name: str, row: int, cause: str) -> None:
        cell = self.table.columns[name][row].as_py()
        shown = "the empty cell" if cell in ("", None) else repr(cell)
        raise ValueError(f"{self.table.place(name, row)}: {shown} {cause}")

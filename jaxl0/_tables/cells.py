"""Reading a table's columns as numbers, dates or words, and saying where that fails."""

import functools
import re
import warnings
from collections.abc import Callable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxl0._checks.labels import label_text
from jaxl0._files.numbers import is_missing, is_number
from jaxl0._files.table import Table, as_arrow, as_floats, as_text, is_text
from jaxl0._tables import dates, numeric, times
from jaxl0._tables.terms import DURATION, ColumnNote

_BOOLEANS = {"true": "1", "false": "0"}


class Cells:
    def __init__(
        self, table: Table, decimal: str | None = None, on_command_line: bool = True
    ) -> None:
        self.table = table
        self.decimal = decimal
        self.on_command_line = on_command_line
        self.spelt_as_in_training = True
        self.filled: list[str] = []  # the columns whose gaps got a mean
        self.left_out: dict[str, str] = {}  # the columns that give no term, and why
        self._training_marks: dict[str, str] = {}
        self._spellings: dict[str, numeric.Spelling] = {}

    def _spelling(self, name: str) -> numeric.Spelling:
        if name not in self._spellings:
            self._spellings[name] = numeric.spelling(self._as_written(name))
        return self._spellings[name]

    def untyped(self, name: str) -> np.ndarray:
        """The rows whose cell is text in the source."""
        if name in self.table.typed_numbers:
            return np.isnan(self.table.typed_numbers[name])
        return np.full(self.table.rows.size, is_text(self.table.columns[name]))

    def _as_written(self, name: str) -> pa.Array:
        """With typed numbers blanked, so that they are neither guessed at nor taken as evidence."""
        column = self.table.columns[name]
        if name not in self.table.typed_numbers:
            return column
        return pc.if_else(as_arrow(self.untyped(name)), column, as_arrow([""])[0])

    def expect_marks(self, marks: dict[str, str]) -> None:
        """Those of training settle a cell such as 2.977, unless this file is spelt otherwise."""
        self._training_marks = {self.table.name_of(name): mark for name, mark in marks.items()}
        for name, mark in self._training_marks.items():
            if is_text(self.table.columns[name]) and mark not in (
                self._spelling(name).marks or mark
            ):
                self.spelt_as_in_training = False

    def mark(self, name: str) -> str | None:
        """The decimal mark that a column of numbers was read with, if anything showed one."""
        if not is_text(self.table.columns[name]):
            return None
        spelling = self._spelling(name)
        if self.decimal or len(spelling.marks) == 1:
            return self.decimal or spelling.marks
        if len(self._marks_in_use) == 1:
            return self._marks_in_use
        return "." if spelling.ambiguous else None

    def require_numeric_type(self, name: str) -> None:
        dtype = self.table.columns[name].type
        tests = (
            pa.types.is_integer,
            pa.types.is_floating,
            pa.types.is_decimal,
            pa.types.is_dictionary,
        )
        if not any(test(dtype) for test in tests):
            raise ValueError(
                f"{self.about(name)} holds {dtype}; convert it, or {self.dropping(name)}"
            )

    def count_booleans_as_numbers(self, name: str) -> None:
        column = self.table.columns[name]
        if name in self.table.codes:
            return
        if pa.types.is_dictionary(column.type) or not self.is_wholly_numeric(name):
            cells = [_BOOLEANS.get(text.casefold(), text) for text in map(str, self.texts(name))]
            self.table.columns[name] = as_arrow(cells)
            self._spellings.clear()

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

    def labels_by_code(self, name: str) -> dict[str, str]:
        """Empty unless the column has value labels."""
        labels = self.table.codes[name].labels if name in self.table.codes else {}
        return {label_text(code): label for code, label in labels.items()}

    def refuse_gaps(self, name: str, remedy: str, declared: bool = False) -> None:
        if (gaps := self.gaps(name, declared)).any():
            self.refuse_row(name, int(gaps.argmax()), f"is a missing value; {remedy}")

    def numbers(self, name: str, remedy: str = "correct it") -> np.ndarray:
        """With NaN for gaps."""
        column = self.table.columns[name]
        if name in self.table.codes:
            return self.table.codes[name].values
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
            values = numeric.read_numbers(
                self._as_written(name), self._settled(name, marks), spelling
            )
            if name in self.table.typed_numbers:
                values = np.where(self.untyped(name), values, self.table.typed_numbers[name])
        elif pa.types.is_duration(column.type):
            values = self.times(name, DURATION)
        else:
            self.require_numeric_type(name)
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
        if len(marks) == 1 and not self.decimal and self._training_marks.get(name, marks) != marks:
            topic = "have another decimal mark than in training"
            self.note(name, f"is read with the decimal mark {marks!r}, unlike in training", topic)
        if len(marks) == 1 or not self._spelling(name).ambiguous:
            return marks[0]
        trained = self._training_marks.get(name)
        if trained and self.spelt_as_in_training:
            return trained
        if len(self._marks_in_use) == 1:
            return self._marks_in_use
        hints = (trained == ",", self.table.delimiter == ";", self._marks_in_use)
        if any(hints) or "," in "".join(self.words(name)[0]):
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

    def times(self, name: str, kind: str) -> np.ndarray:
        """A duration in days, or a time of day in hours; with NaN for gaps."""
        column = self.table.columns[name]
        unit = times.DAY if kind == DURATION else times.HOUR
        if times.is_typed(column):
            return times.typed_seconds(column) / unit
        cause = f"is not a {kind}; write it as 18:30:00"
        self.refuse(name, lambda cell: not (is_missing(cell) or times.looks_like_time(cell)), cause)
        levels, codes = self.words(name)
        if kind == DURATION and any(level.count(":") == 2 for level in levels):
            cause = "could be minutes and seconds, or hours and minutes; write it as 0:18:30"
            self.refuse(name, lambda cell: cell.count(":") == 1, cause)
        return np.array([times.seconds(level) for level in levels])[codes] / unit

    def days(
        self, name: str, known_order: str | None = None, strict: bool = False
    ) -> tuple[np.ndarray, str]:
        """With NaN for gaps; and the order of year, month and day.

        If `strict`, a known order of day and month holds for every cell that does not show its own.
        """
        column = self.table.columns[name]
        if pa.types.is_temporal(column.type) and not (strict and times.is_typed(column)):
            return dates.typed_days(column), "ymd"
        if strict and known_order in ("dmy", "mdy"):
            levels, codes = self.words(name)
            read = {level: dates.days_in(level, known_order) for level in levels}
            cause = f"is not a date in the order {known_order}, as in training; write 2024-02-01"
            self.refuse(name, lambda cell: np.isnan(read[cell]) and not is_missing(cell), cause)
            return np.array(list(read.values()))[codes], known_order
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

    def has_zone(self, name: str) -> bool:
        """Whether any of its dates has a time zone."""
        column = self.table.columns[name]
        if pa.types.is_temporal(column.type):
            return bool(getattr(column.type, "tz", None))
        known = [level for level in self.words(name)[0] if not is_missing(level)]
        zones = dates.have_zones(as_arrow(known))
        if zones.any() and not zones.all():
            self.note(name, "has times with a zone, and others without, which are taken as UTC")
        return bool(zones.any())

    def words(self, name: str) -> tuple[list[str], np.ndarray]:
        """The distinct texts in order, "" for an empty cell; and each row's place among them."""
        column = self.table.columns[name]
        if pa.types.is_dictionary(column.type):
            column = column.dictionary_decode()
        if pa.types.is_nested(column.type) or isinstance(column.type, pa.BaseExtensionType):
            self.require_numeric_type(name)
        encoded = as_text(column).dictionary_encode(null_encoding="encode")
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

    def note(self, name: str, remark: str, topic: str | None = None) -> None:
        note = ColumnNote(f"{self.about(name)} {remark}")
        note.column = name
        note.topic = topic
        warnings.warn(note, stacklevel=2)

    def refuse(self, name: str, bad: Callable[[str], object], cause: str) -> None:
        levels, codes = self.words(name)
        if (rows := np.array([bool(bad(level)) for level in levels])[codes]).any():
            self.refuse_row(name, int(rows.argmax()), cause)

    def refuse_row(self, name: str, row: int, cause: str) -> None:
        cell = self.table.columns[name][row].as_py()
        shown = "the empty cell" if cell in ("", None) else repr(cell)
        raise ValueError(f"{self.table.place(name, row)}: {shown} {cause}")

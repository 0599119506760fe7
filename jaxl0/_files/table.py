"""Named columns, from a file of any format or from a data frame."""

import unicodedata
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxl0._checks.labels import without_escapes


class Codes(NamedTuple):
    """The numbers behind a column of value labels."""

    values: np.ndarray  # NaN for a gap
    labels: Mapping[float, str]

    @property
    def are_all_labelled(self) -> bool:
        return set(np.unique(self.values[~np.isnan(self.values)]).tolist()) <= self.labels.keys()


class Table(NamedTuple):
    source: str
    columns: dict[str, pa.Array]  # text is trimmed, and an empty cell is "", not null
    rows: np.ndarray  # the position that each row had when the table was read
    row_word: str  # "line" or "row"
    row_numbers: Callable[[], np.ndarray]  # for each position, the number that a user would see
    delimiter: str | None = None  # None if the source has typed columns
    has_blank_rows: bool = False
    has_header: bool = True
    # For a column of text, the cells that the source held as numbers; NaN for the others.
    typed_numbers: Mapping[str, np.ndarray] = {}
    unnamed: tuple[
        str, ...
    ] = ()  # columns that were passed over, as the source would point to them
    codes: Mapping[str, Codes] = {}

    def place_of_row(self, row: int) -> str:
        return f"{self.source}, {self.row_word} {self.row_numbers()[self.rows[row]]}"

    def place(self, column: str, row: int) -> str:
        return f"{self.place_of_row(row)}, column {column!r}"

    def only(self, wanted: np.ndarray) -> "Table":
        mask = as_arrow(wanted)
        columns = {name: column.filter(mask) for name, column in self.columns.items()}
        numbers = {name: values[wanted] for name, values in self.typed_numbers.items()}
        codes = {name: own._replace(values=own.values[wanted]) for name, own in self.codes.items()}
        return self._replace(
            columns=columns, rows=self.rows[wanted], typed_numbers=numbers, codes=codes
        )

    def name_of(self, wanted: str) -> str:
        """The column's name as this table spells it."""
        if wanted in self.columns:
            return wanted
        wanted = unicodedata.normalize("NFC", without_escapes(wanted).strip())
        matches = [name for name in self.columns if name.casefold() == wanted.casefold()]
        if wanted in self.columns or len(matches) == 1:
            return wanted if wanted in self.columns else matches[0]
        shown = ", ".join([*self.columns][:25]) + ", ..." * (len(self.columns) > 25)
        raise ValueError(f"{self.source} has no column {wanted!r}; its columns are {shown}")


def as_arrow(values: np.ndarray | list[str]) -> pa.Array:
    """Booleans or strings. Arrow's own conversions import pandas, which takes longer than a fit."""
    if isinstance(values, np.ndarray):
        bits = pa.py_buffer(np.packbits(values, bitorder="little"))
        return pa.Array.from_buffers(pa.bool_(), values.size, [None, bits])
    encoded = [value.encode() for value in values]
    ends = np.cumsum([0, *map(len, encoded)], dtype=np.int64)
    buffers = [None, pa.py_buffer(ends), pa.py_buffer(b"".join(encoded))]
    return pa.Array.from_buffers(pa.large_string(), len(encoded), buffers).cast(pa.string())


def as_floats(array: pa.Array) -> np.ndarray:
    """Numbers or booleans, with NaN for null."""
    floats = array.cast(pa.float64(), safe=False)
    values = np.frombuffer(floats.buffers()[1] or b"", float, len(floats), 8 * floats.offset)
    return np.where(as_floats(floats.is_null()), np.nan, values) if floats.null_count else values


def as_text(array: pa.Array) -> pa.Array:
    """A float's NaN is null, and whole floats get all their digits, as integers do."""
    if pa.types.is_floating(array.type):
        values = as_floats(array)
        array = pc.if_else(as_arrow(np.isnan(values)), pa.nulls(len(array), array.type), array)
        known = values[~np.isnan(values)]
        if np.all((known == np.round(known)) & (np.abs(known) <= 2**53)):
            array = array.cast(pa.int64(), safe=False)
    return array.cast(pa.string())


def is_text(array: pa.Array) -> bool:
    return array.type == pa.string()

"""Tables whose columns have types already: Parquet, workbooks and data frames."""

import csv
import datetime
import io
import warnings
import zipfile
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxl0 import _memory
from jaxl0._extras import require_extra
from jaxl0._files.delimited import parse_table
from jaxl0._files.table import Table, as_arrow

PARQUET, WORKBOOK = b"PAR1", b"PK\x03\x04"
_BYTES_PER_CELL = 32
_GROWTH_OF_XML = 4


def from_frame(frame: Any) -> Table:
    """pandas, or anything that Arrow can take, such as Polars."""
    if not hasattr(frame, "iloc"):
        return _from_arrow(pa.table(frame), "X", first_row=0)
    arrays = []
    for _, column in frame.items():
        try:
            arrays.append(pa.array(column, from_pandas=True))
        except (pa.ArrowException, TypeError):  # objects of several types
            arrays.append(pa.array(column.astype(str), mask=column.isna().to_numpy()))
    return _from_arrow(pa.table(arrays, names=list(map(str, frame.columns))), "X", first_row=0)


def read_parquet(raw: bytes, source: str) -> Table:
    import pyarrow.parquet

    try:
        file = pyarrow.parquet.ParquetFile(pa.BufferReader(raw))
        cells = file.metadata.num_rows * file.metadata.num_columns
        _memory.require(_BYTES_PER_CELL * cells, source, "use fewer rows or columns")
        table = file.read()
    except (pa.ArrowException, OSError) as error:
        raise ValueError(f"{source} is damaged or cut short: {error}") from None
    if not table.num_rows:
        raise ValueError(f"{source} has no rows of data")
    unnamed = [name for name in table.column_names if name.startswith("__index_level_")]
    if unnamed:
        warnings.warn(f"{source}: the row names that pandas stored are left out", stacklevel=2)
    return _from_arrow(table.drop_columns(unnamed), source, first_row=1)


def _from_arrow(table: pa.Table, source: str, first_row: int) -> Table:
    columns: dict[str, pa.Array] = {}
    for name, chunks in zip(table.column_names, table.columns, strict=True):
        if name in columns:
            raise ValueError(f"{source} has two columns named {name!r}; rename one")
        column = chunks.combine_chunks()
        if pa.types.is_dictionary(column.type):
            column = _as_text(column.dictionary).take(column.indices).dictionary_encode()
        elif pa.types.is_boolean(column.type):
            column = as_arrow(["False", "True"]).take(column.cast(pa.int8())).dictionary_encode()
        elif "string" in str(column.type).partition("<")[0] or pa.types.is_null(column.type):
            column = pc.coalesce(_as_text(column), as_arrow([""])[0])
        columns[name] = column
    return Table(source, columns, np.arange(table.num_rows), lambda row: f"row {row + first_row}")


def _as_text(column: pa.Array) -> pa.Array:
    return pc.utf8_trim_whitespace(column.cast(pa.string()))


def read_workbook(raw: bytes, source: str, sheet: str | None, header_line: int | None) -> Table:
    """A sheet is read as its CSV would be, so that titles and headers are found alike."""
    openpyxl = require_extra("openpyxl", "all", "reading a workbook")
    try:
        size = sum(member.file_size for member in zipfile.ZipFile(io.BytesIO(raw)).infolist())
        _memory.require(_GROWTH_OF_XML * size, source, "save the sheet as CSV")
        book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
    except (zipfile.BadZipFile, KeyError, OSError, SyntaxError):
        raise ValueError(
            f"{source} is a zip archive, but no whole xlsx workbook; save the table as CSV"
        ) from None
    names = [page.title for page in book.worksheets]
    if sheet is None and len(names) > 1:
        warnings.warn(
            f"{source} has {len(names)} sheets, and {names[0]!r} is read; see --sheet", stacklevel=2
        )
    by_name = {str(i + 1): name for i, name in enumerate(names)} | {name: name for name in names}
    if (sheet or names[0]) not in by_name:
        raise ValueError(f"{source} has no sheet {sheet!r}; its sheets are {', '.join(names)}")
    page = book[by_name[sheet or names[0]]]
    page.reset_dimensions()  # some writers state them wrongly, and rows would be lost
    rows = [list(map(_cell_text, row)) for row in page.iter_rows(values_only=True)]
    text, width = io.StringIO(), max(map(len, rows), default=0)
    csv.writer(text, lineterminator="\n").writerows(row + [""] * (width - len(row)) for row in rows)
    return parse_table(text.getvalue(), source, ",", header_line)


def _cell_text(value: Any) -> str:
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ", "seconds")
    return "" if value is None else " ".join(str(value).splitlines())

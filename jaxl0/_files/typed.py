"""Tables whose columns have types already: Parquet files and data frames."""

import datetime
import decimal
import math
import numbers
import warnings
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from jaxl0._files.table import Table, as_arrow, as_text
from jaxl0._runtime import memory
from jaxl0._runtime.extras import require_extra

PARQUET = b"PAR1"
BYTES_PER_CELL = 32


def cell_text(value: Any) -> str:
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ")
    return "" if value is None else " ".join(str(value).splitlines()).strip()


def cell_number(value: Any) -> float:
    """NaN unless the cell has the type of a number."""
    is_number = isinstance(value, numbers.Real | decimal.Decimal)
    return float(value) if is_number and not isinstance(value, bool | np.timedelta64) else math.nan


def from_frame(frame: Any) -> Table:
    """pandas, or anything that Arrow can take, such as Polars."""
    if not hasattr(frame, "iloc"):
        return from_arrow(arrow_table(frame), "X", first_row=0)
    arrays = []
    mixed = {}
    for name, column in frame.items():
        try:
            arrays.append(_from_pandas(column))
        except (pa.ArrowException, TypeError, OverflowError):
            if column.dtype != object:
                raise _unreadable("X", name, column.dtype) from None
            cells = column.where(column.notna(), None).tolist()  # of several types
            arrays.append(as_arrow(list(map(cell_text, cells))))
            mixed[str(name)] = np.array(list(map(cell_number, cells)))
    table = pa.table(arrays, names=list(map(str, frame.columns)))
    return from_arrow(table, "X", first_row=0)._replace(typed_numbers=mixed)


def arrow_table(frame: Any) -> pa.Table:
    try:
        return pa.table(frame)
    except pa.ArrowException:  # Polars has types that Arrow lacks
        for name, dtype in frame.schema.items():
            try:
                pa.table(frame.select(name))
            except pa.ArrowException:
                raise _unreadable("X", name, dtype) from None
        raise


def _unreadable(source: str, name: Any, dtype: Any) -> ValueError:
    return ValueError(f"{source}, column {name!r} holds {dtype}; convert it, or drop the column")


def _from_pandas(column: Any) -> pa.Array:
    import pandas as pd

    if isinstance(column.dtype, pd.SparseDtype):
        column = column.sparse.to_dense()
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.start_time
    if isinstance(column.dtype, pd.IntervalDtype):
        column = column.astype("category")
    if not isinstance(column.dtype, pd.CategoricalDtype):
        array = pa.array(column, from_pandas=True)
        is_doubtful = column.dtype == object and pa.types.is_temporal(array.type)
        return _of_temporal_objects(column, array) if is_doubtful else array
    levels = column.cat.categories
    are_numbers = levels.dtype.kind in "iuf"
    names = pa.array(levels) if are_numbers else as_arrow(list(map(str, levels)))
    codes = column.cat.codes.to_numpy()
    return pa.DictionaryArray.from_arrays(pa.array(codes, mask=codes < 0), names)


def _of_temporal_objects(column: Any, array: pa.Array) -> pa.Array:
    """Arrow goes by the first cell. It reads a later number as ticks, and drops a later time."""
    cells = column.where(column.notna(), None).tolist()
    known = [cell for cell in cells if cell is not None]
    zones = {getattr(cell, "tzinfo", None) is None for cell in known}
    if len(zones) > 1 or not all(math.isnan(cell_number(cell)) for cell in known):
        raise TypeError("cells of several types")
    if not pa.types.is_date(array.type):
        return array
    midnight = datetime.time()
    return pa.array(
        [
            datetime.datetime.combine(cell, midnight) if type(cell) is datetime.date else cell
            for cell in cells
        ],
        pa.timestamp("us"),
    )


def read_parquet(raw: bytes, source: str) -> Table:
    import pyarrow.parquet

    try:
        file = pyarrow.parquet.ParquetFile(pa.BufferReader(raw))
        cells = file.metadata.num_rows * file.metadata.num_columns
        memory.require(BYTES_PER_CELL * cells, source, "use fewer rows or columns")
        table = file.read()
    except (pa.ArrowException, OSError) as error:
        raise ValueError(f"{source} is damaged or cut short: {error}") from None
    if not table.num_rows:
        raise ValueError(f"{source} has no rows of data")
    # Of periods, intervals and categories that are not text, only pandas's own notes tell.
    for about in (table.schema.pandas_metadata or {}).get("columns", []):
        j = table.schema.get_field_index(about.get("field_name") or "")
        if about.get("pandas_type") == "categorical" and j >= 0:
            table = table.set_column(j, table.column_names[j], table[j].dictionary_encode())
        elif str(about.get("numpy_type")).startswith(("period", "interval")) and j >= 0:
            require_extra("pandas", "all", "reading periods and intervals")
            series = table.select([j]).to_pandas().reset_index().iloc[:, -1]
            table = table.set_column(j, table.column_names[j], _from_pandas(series))
    unnamed = [name for name in table.column_names if name.startswith("__index_level_")]
    if unnamed:
        warnings.warn(f"{source}: the row names that pandas stored are left out", stacklevel=2)
    return from_arrow(table.drop_columns(unnamed), source, first_row=1)._replace(
        unnamed=tuple(unnamed)
    )


def from_arrow(table: pa.Table, source: str, first_row: int) -> Table:
    columns: dict[str, pa.Array] = {}
    for name, chunks in zip(table.column_names, table.columns, strict=True):
        if name in columns:
            raise ValueError(f"{source} has two columns named {name!r}; rename one")
        try:
            columns[name] = _plain(chunks.combine_chunks())
        except pa.ArrowException:
            raise _unreadable(source, name, chunks.type) from None
    rows = np.arange(table.num_rows)
    return Table(source, columns, rows, "row", lambda: rows + first_row)


def _plain(column: pa.Array) -> pa.Array:
    """Text as trimmed strings, and categories and booleans as dictionaries of them."""
    if pa.types.is_run_end_encoded(column.type):
        column = pc.run_end_decode(column)
    if getattr(column.type, "extension_name", "") == "arrow.bool8":
        column = column.storage.cast(pa.bool_())
    if pa.types.is_float16(column.type):  # older Arrow has few functions for it
        return column.cast(pa.float32())
    if pa.types.is_dictionary(column.type):
        return _as_text(column.dictionary).take(column.indices).dictionary_encode()
    if pa.types.is_boolean(column.type):
        return _as_text(column).dictionary_encode()
    is_string = column.type in (pa.string(), pa.large_string(), pa.string_view())
    if is_string or pa.types.is_null(column.type):
        return pc.coalesce(_as_text(column), as_arrow([""])[0])
    return column


def _as_text(column: pa.Array) -> pa.Array:
    if pa.types.is_boolean(column.type):
        return as_arrow(["False", "True"]).take(column.cast(pa.int8()))
    return pc.utf8_trim_whitespace(as_text(column))

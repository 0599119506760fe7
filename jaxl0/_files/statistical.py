"""The data files of Stata, SPSS and SAS as tables. pyreadstat parses them."""

import codecs
import datetime
import io
import re
import sys
from collections import Counter
from typing import Any

import pyarrow as pa

from jaxl0._checks.labels import label_text, meaning
from jaxl0._files.numbers import is_number
from jaxl0._files.table import Codes, Table, as_floats, is_text
from jaxl0._files.typed import BYTES_PER_CELL, from_arrow
from jaxl0._runtime import memory
from jaxl0._runtime.extras import require_extra

# How a file begins, by the name of pyreadstat's reader. Stata's before release 13 begin with their
# version, their byte order and a 1.
_BEGINNINGS = {
    "read_dta": re.compile(rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01"),
    "read_sav": re.compile(rb"\$FL[23]@\(#\)"),
    "read_sas7bdat": re.compile(rb"\x00{12}\xc2\xea\x81\x60"),
    "read_xport": re.compile(rb"HEADER RECORD\*{7}LIB"),
}
_XPT_RECORD = 80  # bytes
_XPT_DATA = re.compile(rb"HEADER RECORD\*{7}OBS(?:V8)? +HEADER RECORD!{7}(.{32})", re.DOTALL)
_XPT_MEMBER = re.compile(rb"HEADER RECORD\*{7}MEMB")
# pyreadstat knows only the commonest spellings of these.
_DATE_FORMAT = re.compile(r"%-?t?d|MONYY|YYMM|YYMON|YYQ|MMYY|WORDDAT|MOYR|QYR|WKYR")
_DATETIME_FORMAT = re.compile(r"%-?t[cC].*(YY|yy|DD|dd)|%-?t[cC]$")
_NO_STATED_ENCODING = re.compile(rb"[\x68-\x73]|<stata_dta><header><release>117|HEADER")
_SECONDS_IN_A_DAY = 86_400


def reader_of(raw: bytes) -> str | None:
    return next((name for name, start in _BEGINNINGS.items() if start.match(raw)), None)


def states_its_encoding(raw: bytes) -> bool:
    return not _NO_STATED_ENCODING.match(raw)


def read_statistical(raw: bytes, source: str, reader: str, encoding: str | None) -> Table:
    """Values that the file declares missing are null, and labelled values are their labels."""
    pyreadstat = require_extra("pyreadstat", "readstat", "reading Stata, SPSS or SAS files")

    parser = sys.modules[pyreadstat.ReadstatError.__module__]  # old releases export only one error
    encoding = encoding and codecs.lookup(encoding).name  # a name that iconv knows too

    def read(**options: Any) -> tuple[dict[str, list[Any]], Any]:
        try:
            return getattr(pyreadstat, reader)(
                io.BytesIO(raw), output_format="dict", encoding=encoding, **options
            )
        except (parser.ReadstatError, parser.PyreadstatError, ValueError, OverflowError) as error:
            if re.search("encod|codec|byte sequence|character set", str(error)):
                raise ValueError(
                    f"{source} has text that cannot be read ({error}); give its --encoding"
                ) from None
            raise ValueError(f"{source} is damaged or cut short: {error}") from None

    if reader == "read_xport" and len(_XPT_MEMBER.findall(raw)) > 1:
        raise ValueError(f"{source} holds several data sets; save each in a file of its own")
    outline = read(metadataonly=True)[1]
    cells = max(outline.number_rows or 0, 0) * outline.number_columns or len(raw) / 8
    memory.require(2 * BYTES_PER_CELL * cells, source, "use fewer rows or columns")
    formats = set(filter(None, outline.original_variable_types.values()))
    values, about = read(
        extra_date_formats=list(filter(_DATE_FORMAT.match, formats)),
        extra_datetime_formats=list(filter(_DATETIME_FORMAT.match, formats)),
    )
    rows = len(next(iter(values.values()), ()))
    if not _is_whole(raw, reader, rows, sum(about.variable_storage_width.values())):
        raise ValueError(f"{source} is damaged or cut short: it does not end as it should")
    if not rows:
        raise ValueError(f"{source} has no rows of data")

    columns = {name: pa.array(values.pop(name), from_pandas=True) for name in list(values)}
    clocks = [name for name, column in columns.items() if pa.types.is_time(column.type)]
    if clocks and reader != "read_dta":  # pyreadstat would show 30 hours as 6 o'clock
        for name, seconds in read(usecols=clocks, disable_datetime_conversion=True)[0].items():
            if not all(0 <= each < _SECONDS_IN_A_DAY for each in seconds if each is not None):
                spans = [each if each is None else datetime.timedelta(0, each) for each in seconds]
                columns[name] = pa.array(spans)
    table = from_arrow(pa.table(columns), source, first_row=1)
    return _labelled(table, about.variable_value_labels)


def _is_whole(raw: bytes, reader: str, rows: int, row_length: int) -> bool:
    """pyreadstat passes over the loss of Stata's value labels, and of a transport file's rows."""
    if raw.startswith(b"<stata_dta>"):
        return raw.rstrip().endswith(b"</stata_dta>")
    if reader != "read_xport":
        return True
    if len(raw) % _XPT_RECORD or not (header := _XPT_DATA.search(raw)):
        return False
    stated = header[1][:15].strip()  # version 8 gives the number of rows, and version 5 zeros
    is_padding = not raw[header.end() + rows * row_length :].strip(b" \0")
    return is_padding and (not stated.isdigit() or int(stated) <= rows or b"V8" not in header[0])


def _labelled(table: Table, labels: dict[str, dict[Any, str]]) -> Table:
    """A column of labels keeps its codes beside it, for whatever needs numbers or an order."""
    columns, codes = dict(table.columns), {}
    for name, given in labels.items():
        column = columns.get(name)
        if column is None or pa.types.is_temporal(column.type):
            continue
        given = {code: label.strip() for code, label in given.items() if label.strip()}
        times = Counter(given.values())
        texts = {
            code: label if times[label] == 1 else f"{label} ({label_text(code)})"
            for code, label in given.items()
        }
        encoded = column.dictionary_encode()
        found = encoded.dictionary.to_pylist()
        # Labels that are other numerals are the true values, as where pandas saved a categorical.
        are_values = all(is_number(label, ".") for label in texts.values()) and any(
            meaning(label) != code for code, label in texts.items()
        )
        if not (is_text(column) or are_values):
            codes[name] = Codes(as_floats(column), texts)
        words = pa.array([texts.get(code, label_text(code)) for code in found], pa.string())
        columns[name] = words.take(encoded.indices).dictionary_encode()
    return table._replace(columns=columns, codes=codes)

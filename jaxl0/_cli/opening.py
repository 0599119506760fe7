"""Opening a data file of any format: as it shows itself, or as the training file was laid out."""

import contextlib
import sys
import warnings
from argparse import Namespace

from jaxl0._cli.libsvm_file import LibsvmFile
from jaxl0._cli.model import Layout, SavedModel
from jaxl0._cli.table_file import TableFile
from jaxl0._files import statistical, typed, workbook
from jaxl0._files.delimited import parse_table
from jaxl0._files.header import refuse_totals
from jaxl0._files.libsvm import looks_like_libsvm
from jaxl0._files.table import Table
from jaxl0._files.text import decoded, is_unicode, read_bytes


def open_data(
    path: str, args: Namespace, model: SavedModel | None = None
) -> TableFile | LibsvmFile:
    """The format is told from the content. The path "-" is standard input.

    For a model, its layout is tried first. Options on the command line win over both.
    """
    source = "standard input" if path == "-" else path
    raw = read_bytes(source, sys.stdin.buffer if path == "-" else None)
    na = list(dict.fromkeys([*(model.na if model else ()), *args.na]))
    is_workbook = raw.startswith(workbook.WORKBOOK)
    if args.sheet and path == args.file and not is_workbook:
        raise ValueError(f"--sheet is for workbooks, and {source} is not one")
    if raw.startswith(typed.PARQUET) and b"\0" in raw:
        return TableFile(typed.read_parquet(raw, source), args, na)

    given = _given(args)
    stored = model.layout if model else Layout(delimiter=None)
    if reader := statistical.reader_of(raw):
        encoding = given.encoding or (
            None if statistical.states_its_encoding(raw) else stored.encoding
        )
        return TableFile(statistical.read_statistical(raw, source, reader, encoding), args, na)
    text = ""
    if not is_workbook:
        encoding = given.encoding
        if stored.encoding and not encoding and not is_unicode(raw):
            encoding = stored.encoding
        text = decoded(raw, source, encoding)
        raw = b""
        if args.format == "libsvm" or (args.format is None and looks_like_libsvm(text)):
            if na:
                raise ValueError(f"--na is for tables, and {source} is in LIBSVM format")
            return LibsvmFile(text, source)

    def table_in(layout: Layout) -> Table:
        if is_workbook:
            table = workbook.read_workbook(raw, source, layout.sheet, layout.header_line)
        else:
            table = parse_table(text, source, layout.delimiter, layout.header_line)
        terms = model.features if model else []
        refuse_totals(
            table, {(term.column, level) for term in terms for level in term.levels or ()}
        )
        return table

    if model and model.layout != Layout():
        options = {name: value for name, value in given._asdict().items() if value is not None}
        with contextlib.suppress(ValueError):
            with warnings.catch_warnings(record=True) as notes:  # those of a misfit would mislead
                table = table_in(stored._replace(**options))
                _require_columns(table, model)
            for note in notes:
                warnings.warn(note.message, stacklevel=1)
            return TableFile(table, args, na)
    table = table_in(given)
    if model:
        _require_positions(table, model)
    return TableFile(table, args, na)


def _given(args: Namespace) -> Layout:
    header_line = 0 if args.no_header else args.header_line
    return Layout(args.delimiter, header_line, args.encoding, args.sheet)


def layout_of(file: TableFile | LibsvmFile, args: Namespace) -> Layout:
    """What a model needs to remember of its training file."""
    if not isinstance(file, TableFile):
        return Layout()
    layout = _given(args)._replace(delimiter=file.table.delimiter or ",")
    if file.table.has_header:
        return layout
    return layout._replace(header_line=0, columns=len(file.table.columns))


def _require_columns(table: Table, model: SavedModel) -> None:
    """Raises unless the table shows that it has the training file's layout."""
    for name in [term.column for term in model.features] or model.targets:
        table.name_of(name)
    _require_positions(table, model)
    worded = [term for term in model.features if term.levels]
    if worded and not table.has_header and table.rows.size > 1:
        firsts = [(table.columns[term.column][0].as_py(), term.levels or ()) for term in worded]
        if all(cell and cell not in levels for cell, levels in firsts):
            raise ValueError("the first row may be a header")


def _require_positions(table: Table, model: SavedModel) -> None:
    """Without a header, a column left out would shift the others. Only a last target may go."""
    expected = model.layout.columns
    if table.has_header or expected is None or len(table.columns) == expected:
        return
    if len(table.columns) != expected - 1 or str(expected) not in model.targets:
        raise ValueError(
            f"{table.source} has no header and {len(table.columns)} columns, but the training file "
            f"had {expected}; keep every column in its place"
        )

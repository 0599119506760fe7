"""A file's text, whatever its compression, encoding and line ends."""

import bz2
import codecs
import contextlib
import gzip
import io
import lzma
import os
import re
import warnings
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, BinaryIO

from jaxl0._runtime import memory

PathLike = str | os.PathLike[str]

_DECOMPRESSORS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"\xfd7zXZ\x00": lzma.open,
    **{b"BZh%d" % level: bz2.open for level in range(1, 10)},
}
_GROWTH = 6  # bytes of memory that a byte of text comes to need
_PIECE = 2**24
_MARKS = {  # longest first: the mark of UTF-32 begins with that of UTF-16
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CONTROLS = re.compile("[\x01-\x08]")  # as binary files have
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def read_text(path: PathLike, encoding: str | None = None) -> str:
    return decoded(read_bytes(path), path, encoding)


def decoded(raw: bytes, path: PathLike, encoding: str | None) -> str:
    """With lines that end in a line feed, and no byte-order mark."""
    if raw.startswith(_WORKBOOKS):
        raise ValueError(
            f"{path} is an old workbook or a zip archive; save the table as xlsx or CSV"
        )
    encoding = encoding or _marked_encoding(raw)
    try:
        text = raw.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"{encoding!r} is not an encoding; try utf-8 or cp1252") from None
    except UnicodeDecodeError as error:
        place = f"{path}, line {raw.count(10, 0, error.start) + 1}"
        if encoding:
            raise ValueError(f"{place} is not valid {encoding}; give its --encoding") from None
        lenient = raw.decode("utf-8", "replace")
        damaged = lenient.count("\ufffd")
        if len(lenient) - len(lenient.encode("ascii", "ignore")) > 2 * damaged:
            raise ValueError(
                f"{place} has a byte that is not UTF-8, though most text is; mend it, or give the "
                "file's --encoding"
            ) from None
        text = raw.decode("cp1252", "replace")
        if "\0" not in text:
            warnings.warn(
                f"{place} is not UTF-8, so the file is read as Windows-1252; if names look wrong, "
                "give its --encoding",
                stacklevel=2,
            )
    text = text.lstrip("\ufeff").rstrip("\x1a\0")
    if "\0" in text and 20 * text.count("\0") < len(text) and not _CONTROLS.search(text):
        line = text.count("\n", 0, text.index("\0")) + 1
        raise ValueError(f"{path}, line {line} holds a NUL character; delete it")
    if "\0" in text:
        raise ValueError(f"{path} is not a text file; save it as CSV, TSV or LIBSVM")
    if not text or text.isspace():
        raise ValueError(f"{path} is empty")
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text


def read_bytes(path: PathLike, stream: BinaryIO | None = None) -> bytes:
    """Decompressed. What would not fit in memory is refused before it is read."""
    with contextlib.nullcontext(stream) if stream else Path(path).open("rb") as file:
        size = os.fstat(file.fileno()).st_size if not stream else 0
        raw = _in_pieces(file, path, lambda read: max(read, size))
    for magic, decompressor in _DECOMPRESSORS.items():
        if raw.startswith(magic):
            try:
                return _unpacked(raw, decompressor, path)
            except (OSError, EOFError, lzma.LZMAError, zlib.error) as error:
                raise ValueError(f"{path} is damaged or cut short: {error}") from None
    return raw


def _unpacked(raw: bytes, decompressor: Callable[..., Any], path: PathLike) -> bytes:
    """The rest is taken to expand as the part so far did."""
    packed = io.BytesIO(raw)
    return _in_pieces(decompressor(packed), path, lambda read: read * len(raw) / packed.tell())


def _in_pieces(stream: Any, path: PathLike, expected: Callable[[int], float]) -> bytes:
    whole = io.BytesIO()
    while piece := stream.read(_PIECE):
        whole.write(piece)
        memory.require(_GROWTH * expected(whole.tell()), str(path), "use fewer rows or columns")
    return whole.getvalue()


def is_unicode(raw: bytes) -> bool:
    """Whether it shows its own encoding, by a mark or by being valid UTF-8."""
    return bool(_marked_encoding(raw)) or raw.decode("utf-8", "ignore").encode() == raw


def _marked_encoding(raw: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if raw.startswith(mark):
            return encoding
    # Digits in UTF-16 leave every other byte zero.
    head = raw[:4096]
    for offset, encoding in ((1, "utf-16-le"), (0, "utf-16-be")):
        if head[offset::2].count(0) > len(head) / 4 > 10 * head[1 - offset :: 2].count(0):
            return encoding
    return None

"""Writing files whole or not at all, and CSV that is safe to open in a spreadsheet."""

import contextlib
import os
import re
import stat
import uuid
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from jaxl0._files.text import PathLike

_MOST_LINKS = 40
_PLAIN_NUMBER = re.compile(r"-?[0-9]+(\.[0-9]+)?")
_DIGITS_KEPT = 15  # by a spreadsheet
# What a spreadsheet would run as a formula, or turn into a number or a date.
_MONTH = "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)(?:r?uary|ch|il|e|y|ust|t|[a-z]*ber)?"
_NOT_LEFT_AS_TEXT = re.compile(
    r"\s*[-=+@].*|[\t\r].*|\s*(?:true|false|#[\w/]+[!?]?)\s*"
    r"|[\s($\u20ac\u00a3\u00a5]*[.\d][-+\d\s.,/:%e)$\u20ac\u00a3\u00a5]*(?:[ap]m)?"
    rf"|\s*{_MONTH}[-\s./]*\d[-\d\s.,/]*|\s*\d+[-\s./]*{_MONTH}[-\d\s.,/]*",
    re.DOTALL | re.IGNORECASE,
)


def write_atomically(path: PathLike, content: bytes) -> None:
    if (descriptor := _descriptor_named_by(Path(path))) is not None:
        with open(descriptor, "wb", closefd=False) as stream:  # opened anew, it would be emptied
            stream.write(content)
        return
    if Path(path).exists() and not Path(path).is_file():  # a pipe or a device must not be replaced
        Path(path).write_bytes(content)
        return
    target = Path(path).resolve()
    temporary = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        old = target.stat() if target.exists() else None
        mode = 0o600 if old else 0o666
        with open(temporary, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            if old:
                _take_over(temporary, old)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(target)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        temporary.unlink(missing_ok=True)


def _descriptor_named_by(path: Path) -> int | None:
    """As /dev/stdout and /dev/fd/3 name one."""
    for _ in range(_MOST_LINKS):
        if path.name.isdecimal() and path.parent.resolve() == Path("/dev/fd").resolve():
            return int(path.name)
        if not path.is_symlink():
            break
        path = path.parent / path.readlink()
    return None


def _take_over(file: Path, old: os.stat_result) -> None:
    """The old file's group and owner, as far as this user may give them, and then its mode."""
    for owner, group in ((-1, old.st_gid), (old.st_uid, -1)) if hasattr(os, "chown") else ():
        with contextlib.suppress(OSError):
            os.chown(file, owner, group)
    file.chmod(stat.S_IMODE(old.st_mode))


def number_or_text(cell: str) -> int | float | str:
    """A number if that loses nothing, as it would for 007 or 1.10."""
    if not _PLAIN_NUMBER.fullmatch(cell) or len(cell) > _DIGITS_KEPT:
        return cell
    number = float(cell) if "." in cell else int(cell)
    return number if str(number) == cell else cell


def write_csv(path: PathLike, text: str) -> None:
    """Without the byte order mark, a spreadsheet takes UTF-8 for a code page."""
    write_atomically(path, text.encode("utf-8" if text.isascii() else "utf-8-sig"))


def csv_text(rows: Iterable[Sequence[Any]]) -> str:
    """Strings that a spreadsheet would not leave as text get a leading apostrophe."""

    def written(cell: Any) -> str:
        if not isinstance(cell, str):
            return "" if cell is None else str(cell)
        if _NOT_LEFT_AS_TEXT.fullmatch(cell):
            cell = f"'{cell}"
        # Before Python 3.13, the csv module leaves a carriage return unquoted.
        return '"' + cell.replace('"', '""') + '"' if re.search('[,"\r\n]', cell) else cell

    return "".join(",".join(map(written, row)) + "\n" for row in rows)

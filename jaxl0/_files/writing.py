"""Writing files whole or not at all, and CSV that is safe to open in a spreadsheet."""

import contextlib
import csv
import io
import os
import re
import stat
import uuid
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from jaxl0._files.text import PathLike

_MOST_LINKS = 40
# What a spreadsheet would run as a formula, or turn into a number or a date.
_NOT_LEFT_AS_TEXT = re.compile(r"\s*[-=+@].*|[\t\r].*|[.\d][-+\d\s.,/:%eE]*", re.DOTALL)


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


def csv_text(rows: Iterable[Sequence[Any]]) -> str:
    """Strings that a spreadsheet would not leave as text get a leading apostrophe."""

    def guarded(cell: Any) -> Any:
        return f"'{cell}" if isinstance(cell, str) and _NOT_LEFT_AS_TEXT.fullmatch(cell) else cell

    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(guarded, row) for row in rows)
    return text.getvalue()

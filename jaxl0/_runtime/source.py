"""Telling which code this process runs. Modules load late, so the files may change meanwhile."""

import functools
import hashlib
import os
from pathlib import Path


def _stamps() -> dict[str, tuple[int, int]]:
    folders = os.walk(Path(__file__).parents[1])
    files = [os.path.join(folder, name) for folder, _, names in folders for name in names]
    statuses = {file: os.stat(file) for file in sorted(files) if file.endswith(".py")}
    return {file: (status.st_size, status.st_mtime_ns) for file, status in statuses.items()}


_AT_IMPORT = _stamps()


def digest() -> str | None:
    """Of the package's source, or None if that is no longer what was imported."""
    try:
        return _digest() if _AT_IMPORT and _stamps() == _AT_IMPORT else None
    except OSError:
        return None


@functools.cache
def _digest() -> str:
    return hashlib.sha256(b"".join(Path(file).read_bytes() for file in _AT_IMPORT)).hexdigest()

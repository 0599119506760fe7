"""Compiled programs on disk.

An entry is a pickle of machine code, so it is read only from a folder and a file that are the
user's alone. Its name covers all that the code depends on, and a digest covers its content. On
any doubt the program is compiled again.
"""

import contextlib
import copyreg
import functools
import hashlib
import os
import pickle
import platform
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np
from jax.experimental import serialize_executable

from jaxl0 import __version__
from jaxl0._runtime import source

MOST_BYTES = 2**28
_OURS = ("*.program", "*.partial", "jit*-cache")  # the last is what JAX's own cache leaves
_CPU_FIELDS = ("vendor_id", "model name", "flags", "Features", "CPU implementer", "CPU part")

# JAX 0.12 compares this marker by identity, yet pickles a copy of it. A loaded program's results
# would then have types that match no others, and a loop over them could not be traced.
with contextlib.suppress(KeyError, AttributeError):
    copyreg.pickle(sys.modules["jax._src.layout"].AutoLayoutSingleton, lambda _: "AutoLayout")


def entry(description: str) -> Path | None:
    """The file for a program, or None if there is no folder or no source to trust."""
    if (code := source.digest()) is None:
        return None
    name = hashlib.sha256(f"{code}{_environment()}{description}".encode()).hexdigest()
    return (folder := _folder()) and folder / f"{name}.program"


def load(file: Path | None) -> Any:
    with contextlib.suppress(Exception):  # a foreign pickle can raise anything
        return file and _read(file)
    return None


def save(file: Path | None, program: Any) -> Any:
    """Returns the program, whether or not it could be written."""
    if file:
        with contextlib.suppress(
            OSError, ValueError, AttributeError, pickle.PicklingError, jax.errors.JaxRuntimeError
        ):
            _write(file, program)
            _prune(file.parent)
    return program


def _folder() -> Path | None:
    if not jax.config.values["jax_enable_compilation_cache"]:
        return None
    try:
        base = Path(os.environ.get("XDG_CACHE_HOME", ""))
        folder = (base if base.is_absolute() else Path.home() / ".cache") / "jaxl0"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        return folder if _is_private(folder.stat()) else None
    except (OSError, RuntimeError):
        return None


def _is_private(status: os.stat_result) -> bool:
    """Windows has no such bits, and keeps a user's home private by itself."""
    return os.name != "posix" or (status.st_uid == os.getuid() and not status.st_mode & 0o022)


@functools.cache
def _environment() -> str:
    versions = (__version__, sys.version, jax.__version__, jaxlib.__version__, np.__version__)
    machine = (platform.system(), platform.machine(), _processor(), os.cpu_count())
    return repr((versions, machine, jax.local_devices(), os.getenv("XLA_FLAGS")))


def _processor() -> list[str]:
    """Its kind and instruction sets; or where the system does not tell, the host's name."""
    with contextlib.suppress(OSError):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        if found := {line for line in lines if line.startswith(_CPU_FIELDS)}:
            return sorted(found)
    if sys.platform == "darwin":  # where the host's name changes with the network
        with contextlib.suppress(OSError, subprocess.SubprocessError):
            asked = ["/usr/sbin/sysctl", "machdep.cpu", "hw.optional"]
            return subprocess.check_output(asked, text=True, timeout=5).splitlines()
    return [platform.node(), platform.processor()]


def _digest(file: Path, content: bytes) -> bytes:
    return hashlib.sha256(file.name.encode() + content).digest()


def _read(file: Path) -> Any:
    with file.open("rb") as stream:
        digest, content = stream.read(32), stream.read()
        if not _is_private(os.fstat(stream.fileno())) or digest != _digest(file, content):
            raise ValueError(f"{file} cannot be trusted")
    if b"lapack_" in content:
        # JAX binds LAPACK only while lowering. Without this, the program would call a null pointer.
        jax.jit(jax.lax.linalg.cholesky).lower(np.eye(1, dtype=np.float32))
    code, inputs, outputs = pickle.loads(content)
    program = serialize_executable.deserialize_and_load(
        code, inputs, outputs, execution_devices=jax.local_devices()[:1]
    )
    with contextlib.suppress(OSError):
        os.utime(file)
    return program


def _write(file: Path, program: Any) -> None:
    content = pickle.dumps(serialize_executable.serialize(program))
    descriptor, partial = tempfile.mkstemp(".partial", dir=file.parent)
    try:
        with open(descriptor, "wb") as stream:
            stream.write(_digest(file, content) + content)
        os.replace(partial, file)
    finally:
        Path(partial).unlink(missing_ok=True)


def _prune(folder: Path) -> None:
    """Delete the entries that have gone unused for longest."""
    entries = [(file, file.stat()) for pattern in _OURS for file in folder.glob(pattern)]
    total = 0
    for file, status in sorted(entries, key=lambda entry: -entry[1].st_mtime):
        total += status.st_size
        if total > MOST_BYTES:
            file.unlink(missing_ok=True)

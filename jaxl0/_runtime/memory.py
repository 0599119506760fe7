"""Refusing, before anything is allocated, work that cannot fit."""

import contextlib
import ctypes
import math
import os
import struct
import sys
from collections.abc import Iterator
from pathlib import Path

from jaxl0._runtime.threads import imported


class InsufficientMemoryError(MemoryError, ValueError):
    """The request is too large for this machine."""


def capacity() -> float:
    """Bytes of the host's memory that this process may use, or infinity if nothing says."""
    limit = _on_windows() if sys.platform == "win32" else math.inf
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limit = min(limit, os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with contextlib.suppress(ImportError):
        import resource

        if (address_space := resource.getrlimit(resource.RLIMIT_AS)[0]) > 0:
            limit = min(limit, address_space)
    return min([limit, *_control_group_limits(Path("/"))])


def _on_windows() -> float:
    """MEMORYSTATUSEX is 64 bytes. The first four give that length, and the ninth on the total."""
    status = ctypes.create_string_buffer(struct.pack("<I", 64), 64)
    succeeded = ctypes.windll.kernel32.GlobalMemoryStatusEx(status)  # type: ignore[attr-defined]
    return struct.unpack_from("<Q", status.raw, 8)[0] if succeeded else math.inf


def _of_the_device() -> float:
    """A CPU reports no limit of its own."""
    jax = imported("jax")
    device = jax.default_device.value
    if device is None or isinstance(device, str):
        device = jax.local_devices(backend=device)[0]
    return (device.memory_stats() or {}).get("bytes_limit") or capacity()


def _control_group_limits(root: Path) -> Iterator[int]:
    """Of this process's group and of those above it, in versions 1 and 2."""
    lines = []
    with contextlib.suppress(OSError):
        lines = (root / "proc/self/cgroup").read_text().splitlines()
    for _, controllers, group in (line.split(":", 2) for line in lines):
        if controllers and "memory" not in controllers.split(","):
            continue
        name = "memory.limit_in_bytes" if controllers else "memory.max"
        for folder in (Path(group), *Path(group).parents):
            with contextlib.suppress(ValueError, OSError):  # "max", or hidden from a container
                yield int(
                    (
                        root / "sys/fs/cgroup" / controllers / folder.relative_to("/") / name
                    ).read_text()
                )


def require(needed: float, task: str, remedy: str, on_device: bool = False) -> None:
    if needed > 2**27 and needed > (available := _of_the_device() if on_device else capacity()):
        raise InsufficientMemoryError(
            f"{task} needs about {needed / 1e9:,.1f} GB of memory, and there are "
            f"{available / 1e9:,.1f} GB; {remedy}"
        )

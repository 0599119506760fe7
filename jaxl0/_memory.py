"""Refusing, before anything is allocated, work that cannot fit."""

import contextlib
import math
import os
import sys
from collections.abc import Iterator
from pathlib import Path


class InsufficientMemoryError(MemoryError, ValueError):
    """The request is too large for this machine."""


def capacity() -> float:
    """Bytes of memory on the default device, or infinity if the platform does not say."""
    jax = sys.modules.get("jax")
    if jax and (device_limit := (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit")):
        return device_limit
    limit = math.inf
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limit = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    with contextlib.suppress(ImportError):
        import resource

        if (address_space := resource.getrlimit(resource.RLIMIT_AS)[0]) > 0:
            limit = min(limit, address_space)
    return min([limit, *_control_group_limits(Path("/"))])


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


def require(needed: float, task: str, remedy: str) -> None:
    if needed > 2**27 and needed > (available := capacity()):
        raise InsufficientMemoryError(
            f"{task} needs about {needed / 1e9:,.1f} GB of memory, and there are "
            f"{available / 1e9:,.1f} GB; {remedy}"
        )

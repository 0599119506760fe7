"""Refusing, before anything is allocated, work that cannot fit."""

import contextlib
import math
import os
import sys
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
    with contextlib.suppress(ValueError, OSError):
        limit = min(limit, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return limit


def require(needed: float, task: str, remedy: str) -> None:
    if needed > 2**27 and needed > (available := capacity()):
        raise InsufficientMemoryError(
            f"{task} needs about {needed / 1e9:,.1f} GB of memory, and there are "
            f"{available / 1e9:,.1f} GB; {remedy}"
        )

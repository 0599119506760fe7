"""Refusing to work in a process forked after JAX started, where its threads no longer exist."""

import os
import sys

_orphaned = False


def _jax_has_started() -> bool:
    bridge = sys.modules.get("jax._src.xla_bridge")
    return bool(getattr(bridge, "_backends", None))


def _after_fork() -> None:
    global _orphaned
    _orphaned = _jax_has_started()


def require_no_fork() -> None:
    if _orphaned:
        raise RuntimeError(
            "this process was forked after JAX had started, and JAX would hang in it; use "
            "multiprocessing.get_context('spawn'), or joblib's default backend"
        )


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
    # The fork may have come before this import. A running JAX always has threads.
    if os.path.isdir("/proc/self/task") and len(os.listdir("/proc/self/task")) == 1:
        _after_fork()

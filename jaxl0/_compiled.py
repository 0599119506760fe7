"""`jax.jit` for the solver's programs, with compiler settings and an optional store on disk."""

import contextlib
import contextvars
import functools
import os
import re
import threading
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax

from jaxl0 import _store

_storing = contextvars.ContextVar("storing", default=False)


@contextlib.contextmanager
def stored_programs(wanted: bool = True) -> Iterator[None]:
    """Within this, programs are kept on disk for later processes.

    A program is known by its name and the types of its arguments, so these must hold no function
    of the caller's.
    """
    token = _storing.set(wanted)
    try:
        yield
    finally:
        _storing.reset(token)


def compiled(*static: str) -> Callable[[Callable[..., Any]], "Program"]:
    """Decorate a function of a problem, a design or a loss. Static arguments go by keyword."""
    return lambda function: Program(function, static)


class Program:
    def __init__(self, function: Callable[..., Any], static: tuple[str, ...]) -> None:
        functools.update_wrapper(self, function)
        self._name = f"{function.__module__}.{function.__name__}"
        self._stored: dict[Hashable, Future] = {}
        self._lock = threading.Lock()

        @functools.cache
        def jitted(*settings: tuple[str, Any]) -> Any:
            options = {name: value for name, value in settings if _is_ours_to_set(name, value)}
            return jax.jit(function, static_argnames=static, compiler_options=options or None)

        self._jitted = jitted

    def __call__(self, *args: Any, **static: Any) -> Any:
        # Only an outermost jit may carry settings.
        if is_tracing(args):
            return self._jitted()(*args, **static)
        stored = self.prepare(*args, **static)
        if stored is None:
            return self._jitted(*getattr(args[0], "compiler_settings", ()))(*args, **static)
        return stored.result()(*args)

    def prepare(self, *args: Any, **static: Any) -> Future | None:
        """Load the stored program, or begin to compile it on another thread."""
        if not (_storing.get() and _store.applies()):
            return None
        leaves, structure = jax.tree.flatten(args)
        types = tuple((a.shape, a.dtype.char, a.weak_type) for a in map(jax.typeof, leaves))
        key = (structure, types, tuple(static.items()), _store.mode())
        with self._lock:
            if key not in self._stored:
                self._stored[key] = self._load_or_compile(f"{self._name}{key}", args, static)
            return self._stored[key]

    def _load_or_compile(self, description: str, args: Any, static: dict[str, Any]) -> Future:
        entry = _store.entry(re.sub(" at 0x[0-9a-f]+", "", description))
        future: Future = Future()
        if program := _store.load(entry):
            future.set_result(program)
            return future
        lowered = self._jitted(*getattr(args[0], "compiler_settings", ())).lower(*args, **static)
        thread = ThreadPoolExecutor(1)
        future = thread.submit(lambda: _store.save(entry, lowered.compile()))
        thread.shutdown(wait=False)
        return future


def is_tracing(*values: Any) -> bool:
    """Whether a transformation sees these values. Inside `jit`, it sees even a constant."""
    leaves = jax.tree.leaves((values, jax.lax.stop_gradient(0.0)))
    return any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)


@functools.cache
def _is_ours_to_set(name: str, value: Any) -> bool:
    """The user's own flags win, and XLA's settings come and go between releases."""
    if name in os.environ.get("XLA_FLAGS", ""):
        return False
    try:
        jax.jit(lambda: ()).lower().compile({name: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True

"""`jax.jit` for the solver's programs, with compiler settings and an optional store on disk."""

import collections
import contextlib
import contextvars
import functools
import os
import re
import sys
import threading
from collections.abc import Callable, Hashable, Iterator
from typing import Any, TypeVar

import jax

from jaxl0 import _store

T = TypeVar("T")

# Of each function. A program takes about 1,000 of the 65,530 memory maps that Linux allows.
_PROGRAMS_KEPT = 20
_SAFE_FROM = {"xla_cpu_experimental_ynn_fusion_type": (0, 10, 2)}  # before, setting it crashes
_WITHOUT_FLOAT64 = ("tpu", "metal")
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


@contextlib.contextmanager
def in_float64() -> Iterator[None]:
    """On the CPU if the default device is of a kind that refuses 64 bits."""
    device = jax.default_device.value
    if getattr(device, "platform", device or jax.default_backend()).lower() in _WITHOUT_FLOAT64:
        device = jax.local_devices(backend="cpu")[0]
    with jax.enable_x64(True), jax.default_device(device):
        yield


def compiled(*static: str) -> Callable[[Callable[..., Any]], "Program"]:
    """Decorate a function of a problem, a design or a loss. Static arguments go by keyword."""
    return lambda function: Program(function, static)


class _Recent:
    """The values used last. A compiled program holds tens of megabytes until it is dropped."""

    def __init__(self, most: int) -> None:
        self._most = most
        self._values: collections.OrderedDict[Hashable, Any] = collections.OrderedDict()
        self._lock = threading.RLock()
        with contextlib.suppress(AttributeError):  # so that `jax.clear_caches` empties it too
            sys.modules["jax._src.util"].register_cache(self, "jaxl0")

    def get(self, key: Hashable, make: Callable[[], T]) -> T:
        with self._lock:
            if key not in self._values:
                self._values[key] = make()
            self._values.move_to_end(key)
            if len(self._values) > self._most:
                self._values.popitem(last=False)
            return self._values[key]

    def cache_clear(self) -> None:
        with self._lock:
            self._values.clear()


_loaded = _Recent(24)  # enough for the programs of several tables


class Program:
    def __init__(self, function: Callable[..., Any], static: tuple[str, ...]) -> None:
        functools.update_wrapper(self, function)
        self._function = function
        self._static = static
        self._name = f"{function.__module__}.{function.__name__}"
        self._within_a_trace = jax.jit(function, static_argnames=static)
        self._jitted = _Recent(_PROGRAMS_KEPT)

    def __call__(self, *args: Any, **static: Any) -> Any:
        leaves, structure = jax.tree.flatten(args)
        if is_tracing(leaves):  # only an outermost jit may carry settings
            return self._within_a_trace(*args, **static)
        if _storing.get() and _store.applies():
            return self._stored(args, static, leaves, structure)(*args)
        settings = _settings_of(args)
        shapes = tuple(getattr(leaf, "shape", ()) for leaf in leaves)
        key = (structure, shapes, tuple(static.items()), settings)
        return self._jitted.get(key, lambda: self._jit(settings))(*args, **static)

    def _jit(self, settings: tuple[tuple[str, Any], ...]) -> Any:
        """Of a new function, since JAX keeps what it compiles for as long as the function lives."""

        @functools.wraps(self._function)
        def function(*args: Any, **static: Any) -> Any:
            return self._function(*args, **static)

        options = {name: value for name, value in settings if _is_ours_to_set(name, value)}
        return jax.jit(function, static_argnames=self._static, compiler_options=options or None)

    def _stored(self, args: Any, static: Any, leaves: list[Any], structure: Any) -> Any:
        types = tuple((a.shape, a.dtype.char, a.weak_type) for a in map(jax.typeof, leaves))
        key = (self._name, structure, types, tuple(static.items()), _store.mode())
        return _loaded.get(key, lambda: self._load_or_compile(str(key), args, static))

    def _load_or_compile(self, description: str, args: Any, static: dict[str, Any]) -> Any:
        entry = _store.entry(re.sub(" at 0x[0-9a-f]+", "", description))
        if program := _store.load(entry):
            return program
        return _store.save(entry, self._jit(_settings_of(args)).lower(*args, **static).compile())


def _settings_of(args: Any) -> tuple[tuple[str, Any], ...]:
    return getattr(args[0], "compiler_settings", ())


def is_tracing(*values: Any) -> bool:
    """Whether a transformation sees these values. Inside `jit`, it sees even a constant."""
    leaves = jax.tree.leaves((values, jax.lax.stop_gradient(0.0)))
    return any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)


@functools.cache
def _is_ours_to_set(name: str, value: Any) -> bool:
    """The user's own flags win, and XLA's settings come and go between releases."""
    if name in os.environ.get("XLA_FLAGS", ""):
        return False
    if jax.__version_info__ < _SAFE_FROM.get(name, ()):
        return False
    try:
        jax.jit(lambda: ()).lower().compile({name: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True

"""`jax.jit` for the solver's programs, which keeps them on disk for later processes."""

import contextlib
import functools
import os
import re
from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxl0 import _store

CompilerSettings = tuple[tuple[str, Any], ...]

# A program takes up to 1,000 of the 65,530 memory maps that Linux allows.
_PROGRAMS_KEPT = 48
_SAFE_FROM = {"xla_cpu_experimental_ynn_fusion_type": (0, 10, 2)}  # before, setting it crashes
_WITHOUT_FLOAT64 = ("tpu", "metal")
_CHANGE_A_PROGRAM = (
    "jax_enable_x64",
    "jax_default_matmul_precision",
    "jax_disable_most_optimizations",
)


@contextlib.contextmanager
def in_float64() -> Iterator[None]:
    """On the CPU if the default device is of a kind that refuses 64 bits."""
    device = jax.default_device.value
    if getattr(device, "platform", device or jax.default_backend()).lower() in _WITHOUT_FLOAT64:
        device = jax.local_devices(backend="cpu")[0]
    with jax.enable_x64(True), jax.default_device(device):
        yield


def compiled(
    *static: str, settings: CompilerSettings = ()
) -> Callable[[Callable[..., Any]], "Program"]:
    """Decorate a function of pytrees. Static arguments go by keyword. Without `settings`, the
    compiler gets any that the first argument has."""
    return lambda function: Program(function, static, settings)


class Program:
    def __init__(
        self, function: Callable[..., Any], static: tuple[str, ...], settings: CompilerSettings
    ) -> None:
        functools.update_wrapper(self, function)
        self.function, self.settings = function, settings
        self._jitted = jax.jit(function, static_argnames=static)

    def __call__(self, *args: Any, **static: Any) -> Any:
        leaves, structure = jax.tree.flatten(args)
        # Only an outermost program may carry settings, and JAX's debugging needs its own `jit`.
        if is_tracing(leaves) or jax.config.jax_disable_jit or jax.config.jax_debug_nans:
            return self._jitted(*args, **static)
        call = _Call(
            self,
            structure,
            tuple(map(_type_of, leaves)),
            tuple(static.items()),
            tuple(getattr(jax.config, name, None) for name in _CHANGE_A_PROGRAM),
            jax.default_device.value,
        )
        return _executable(call)(*leaves)


class _Call(NamedTuple):
    """All that tells one compiled program from another."""

    program: Program
    structure: Any
    types: tuple[tuple[Any, ...], ...]
    static: tuple[tuple[str, Hashable], ...]
    mode: tuple[Any, ...]
    device: Any


def _type_of(leaf: Any) -> tuple[Any, ...]:
    """Its shape, its dtype, whether that is weak, and its sharding if it must stay where it is."""
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.shape, leaf.dtype, False, None
    own, placement = jax.typeof(leaf), None
    if getattr(leaf, "committed", False):
        is_default = leaf.devices() == {jax.local_devices()[0]} and not jax.default_device.value
        placement = None if is_default else leaf.sharding
    return own.shape, own.dtype, own.weak_type, placement


@functools.lru_cache(_PROGRAMS_KEPT)
def _executable(call: _Call) -> Callable[..., Any]:
    """It takes the leaves of the arguments."""
    entry = _store.entry(_description(call)) if _may_be_stored(call) else None
    return _store.load(entry) or _store.save(entry, _compile(call))


def _compile(call: _Call) -> Any:
    # It is a new function, since JAX keeps what it compiles for as long as the function lives.
    def of_leaves(*leaves: Any) -> Any:
        return call.program.function(*call.structure.unflatten(leaves), **dict(call.static))

    of_leaves.__name__ = call.program.function.__name__
    leaves = [
        jax.ShapeDtypeStruct(
            shape, jax.dtypes.canonicalize_dtype(dtype), weak_type=is_weak, sharding=placement
        )
        for shape, dtype, is_weak, placement in call.types
    ]
    first = call.structure.unflatten(leaves)[0]
    # The user's own flags win over the settings that come with the data.
    flags, settings = os.environ.get("XLA_FLAGS", ""), getattr(first, "compiler_settings", ())
    settings = call.program.settings or [each for each in settings if each[0] not in flags]
    options = {
        name: value for name, value in settings if jax.__version_info__ >= _SAFE_FROM.get(name, ())
    }
    lowered = jax.jit(of_leaves).lower(*leaves)
    while True:
        try:
            return lowered.compile(options or None)
        except jax.errors.JaxRuntimeError as error:  # XLA's settings come and go between releases
            if not (refused := [name for name in options if name in str(error)]):
                raise
            del options[refused[0]]


def _description(call: _Call) -> str:
    function = call.program.function
    types = [own[:-1] for own in call.types]
    described = (
        function.__module__,
        function.__name__,
        call.structure,
        types,
        call.static,
        call.mode,
    )
    return re.sub(" at 0x[0-9a-f]+", "", repr(described))


def _may_be_stored(call: _Call) -> bool:
    """A description names a function but does not hold its code, so it must hold none of the
    user's. If the user has given JAX a cache of its own, programs are left to JAX."""
    is_on_first_cpu = jax.default_backend() == "cpu" and not (
        call.device or any(own[-1] for own in call.types)
    )
    is_left_to_jax = bool(jax.config.jax_compilation_cache_dir)
    return is_on_first_cpu and not is_left_to_jax and _is_ours((call.structure, call.static))


def _is_ours(value: Any) -> bool:
    if isinstance(value, jax.tree_util.PyTreeDef):
        return _is_ours((value.node_data(), *value.children()))
    if isinstance(value, tuple | list):
        return all(map(_is_ours, value))
    if isinstance(value, type):
        return value.__module__.partition(".")[0] in ("jaxl0", "builtins")
    is_plain = value is None or isinstance(value, int | float | str | np.dtype)
    return is_plain or getattr(value, "holds_no_users_code", False)


def is_tracing(*values: Any) -> bool:
    """Whether a transformation sees these values. Inside `jit`, it sees even a constant."""
    leaves = jax.tree.leaves((values, jax.lax.stop_gradient(0.0)))
    return any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)

"""`jax.jit` for the solver's programs, which keeps them on disk for later processes."""

import contextlib
import functools
import os
import re
import threading
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextvars import ContextVar
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxl0._runtime import store

CompilerSettings = tuple[tuple[str, Any], ...]
_Type = tuple[tuple[int, ...], np.dtype, bool]  # the last says whether the dtype is weak

# A program takes up to 1,000 of the 65,530 memory maps that Linux allows.
_PROGRAMS_KEPT = 48
_SAFE_FROM = {"xla_cpu_experimental_ynn_fusion_type": (0, 10, 2)}  # before, setting it crashes
_WITHOUT_FLOAT64 = ("tpu", "metal")
_CHANGE_A_PROGRAM = (
    "jax_enable_x64",
    "jax_default_matmul_precision",
    "jax_disable_most_optimizations",
)

_rehearsal: ContextVar[ThreadPoolExecutor | None] = ContextVar("rehearsal", default=None)
_rehearsed: set[int] = set()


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
        if not _runs_directly(leaves):
            return self._jitted(*args, **static)
        call = _Call(
            self,
            structure,
            tuple(map(_type_of, leaves)),
            tuple(static.items()),
            tuple(getattr(jax.config, name, None) for name in _CHANGE_A_PROGRAM),
            _is_on_first_cpu(leaves),
        )
        executable = _executable(call)
        if compilers := _rehearsal.get():
            return executable.rehearsed(compilers)
        return executable.compiled()(*leaves)


def rehearse(function: Callable[..., Any], *args: Any) -> None:
    """Have the programs that the function calls compile side by side, while the next is traced.
    They are not run, and return zeros. For the same types of arguments this is done only once."""
    leaves, structure = jax.tree.flatten(args)
    key = hash((function.__qualname__, structure, tuple(map(_type_of, leaves))))
    if key in _rehearsed or not _runs_directly(leaves):
        return
    _rehearsed.add(key)
    with ThreadPoolExecutor() as compilers:
        token = _rehearsal.set(compilers)
        try:
            function(*args)
        finally:
            _rehearsal.reset(token)


def _runs_directly(leaves: list[Any]) -> bool:
    """Only an outermost program may carry settings, and JAX's debugging needs its own `jit`."""
    return not (inside_transform(leaves) or jax.config.jax_disable_jit or jax.config.jax_debug_nans)


class _Call(NamedTuple):
    """All that tells one compiled program from another."""

    program: Program
    structure: Any
    types: tuple[_Type, ...]
    static: tuple[tuple[str, Hashable], ...]
    mode: tuple[Any, ...]
    is_on_first_cpu: bool


def _type_of(leaf: Any) -> _Type:
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.shape, leaf.dtype, False
    own = jax.typeof(leaf)
    return own.shape, own.dtype, own.weak_type


def _is_on_first_cpu(leaves: list[Any]) -> bool:
    first = {jax.local_devices()[0]}
    placed = (leaf.devices() for leaf in leaves if getattr(leaf, "committed", False))
    is_default = jax.default_backend() == "cpu" and not jax.default_device.value
    return is_default and all(devices == first for devices in placed)


class _Executable:
    """One program, which takes the leaves of the arguments. It is traced by the thread that calls
    it, whose settings apply, and any thread may then compile it."""

    def __init__(self, call: _Call) -> None:
        # It is a new function, since JAX keeps what it compiles for as long as the function lives.
        def of_leaves(*leaves: Any) -> Any:
            return call.program.function(*call.structure.unflatten(leaves), **dict(call.static))

        of_leaves.__name__ = call.program.function.__name__
        self._leaves = [
            jax.ShapeDtypeStruct(shape, jax.dtypes.canonicalize_dtype(dtype), weak_type=is_weak)
            for shape, dtype, is_weak in call.types
        ]
        self._compiling, self._is_queued = threading.Lock(), False
        self._entry = store.entry(_description(call)) if _may_be_stored(call) else None
        self._program = store.load(self._entry)
        if self._program is None:
            options = _options(call.program, call.structure.unflatten(self._leaves)[0])
            jitted = jax.jit(of_leaves, compiler_options=options or None)
            self._program = jitted.lower(*self._leaves) if self._entry else jitted

    def rehearsed(self, compilers: ThreadPoolExecutor) -> Any:
        """Zeros in place of the results. If compiling fails, the first true call will raise."""
        program = self._program
        if isinstance(program, jax.stages.Lowered) and not self._is_queued:
            self._is_queued = True
            with contextlib.suppress(RuntimeError):  # Python has no new threads once it is ending
                compilers.submit(self.compiled)
        results = program.out_info if self._entry else program.eval_shape(*self._leaves)
        return jax.tree.map(lambda each: np.zeros(each.shape, each.dtype), results)

    def compiled(self) -> Callable[..., Any]:
        with self._compiling:
            if isinstance(self._program, jax.stages.Lowered):
                self._program = store.save(self._entry, self._program.compile())
        return self._program


_executable = functools.lru_cache(_PROGRAMS_KEPT)(_Executable)


def _options(program: Program, first: Any) -> dict[str, Any]:
    """The user's own flags win over the settings that come with the first argument."""
    flags, settings = os.environ.get("XLA_FLAGS", ""), getattr(first, "compiler_settings", ())
    settings = program.settings or [each for each in settings if each[0] not in flags]
    return {name: value for name, value in settings if _is_offered(name, value)}


@functools.cache
def _is_offered(name: str, value: Any) -> bool:
    """XLA's settings come and go between releases."""
    if jax.__version_info__ < _SAFE_FROM.get(name, ()):
        return False
    try:
        jax.jit(lambda: ()).lower().compile({name: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True


def _description(call: _Call) -> str:
    function = call.program.function
    return re.sub(" at 0x[0-9a-f]+", "", repr((function.__module__, function.__name__, *call[1:])))


def _may_be_stored(call: _Call) -> bool:
    """A description names a function but does not hold its code, so it must hold none of the
    user's. If the user has given JAX a cache of its own, programs are left to JAX."""
    is_left_to_jax = bool(jax.config.jax_compilation_cache_dir) or not call.is_on_first_cpu
    return not is_left_to_jax and _is_ours((call.structure, call.static))


def _is_ours(value: Any) -> bool:
    if isinstance(value, jax.tree_util.PyTreeDef):
        return _is_ours((value.node_data(), *value.children()))
    if isinstance(value, tuple | list):
        return all(map(_is_ours, value))
    if isinstance(value, type):
        return value.__module__.partition(".")[0] in ("jaxl0", "builtins")
    is_plain = value is None or isinstance(value, int | float | str | np.dtype)
    return is_plain or getattr(value, "holds_no_users_code", False)


def inside_transform(*values: Any) -> bool:
    """Whether a transformation sees these values. Inside `jit`, it sees even a constant."""
    leaves = jax.tree.leaves((values, jax.lax.stop_gradient(0.0)))
    return any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)

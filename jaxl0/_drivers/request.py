"""The arguments that all drivers share, checked once and packed as a pytree."""

import operator
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxl0 import _fork
from jaxl0._drivers.solution import Solution
from jaxl0._problem import inputs
from jaxl0._problem.blocks import Groups
from jaxl0._problem.lipschitz import lipschitz as estimate_lipschitz
from jaxl0._problem.problem import Problem, require_problem
from jaxl0._pytree import PyTree, static
from jaxl0._search.auto import AUTO
from jaxl0._steps.methods import NAMED_METHODS
from jaxl0._steps.options import Options, as_options

METHODS = {"auto": AUTO, **NAMED_METHODS}
_MOST_ITERATIONS = 2**30


class Request(PyTree):
    keep: Array
    w0: Array | None
    intercept0: Array | None
    tol: Array
    max_iter: Array
    lipschitz: Array | None  # None: backtrack
    method: str = static()
    options: Options = static()
    max_s: int = static()
    trace_length: int | None = static()

    @property
    def searches(self) -> bool:
        return self.method == "auto" and self.options.effort > 0


def prepare(
    problem: Problem,
    sizes: Any,
    *,
    many: bool = False,
    method: str = "auto",
    max_s: int | None = None,
    keep: Any = None,
    w0: Any = None,
    tol: Any = None,
    max_iter: Any = 10_000,
    lipschitz: Any = None,
    trace: bool = False,
    options: Options | Mapping[str, Any] | None = None,
) -> tuple[Any, Request]:
    """The size, or the vector of sizes if `many`, and everything else as a `Request`."""
    require_problem(problem)
    require_method(method)
    _fork.require_no_fork()
    n, dtype, outputs = problem.shape[1], problem.dtype, problem.loss.outputs
    keep = kept_blocks(problem, keep)
    sizes, max_s = checked_sizes(sizes, max_s, keep, many)
    options = as_options(options)

    intercept0 = None
    if isinstance(w0, Solution):
        w0, intercept0 = w0.w, w0.intercept.astype(dtype).reshape(-1)
    if w0 is not None:
        w0 = inputs.as_outputs("w0", w0, n, outputs > 1, "features").astype(dtype).T
        if len(w0) != outputs:
            raise ValueError(f"w0 must have shape {(n, outputs)}, with a column for each output")
    if tol is None:
        eps = float(np.finfo(dtype).eps)
        tol = eps**0.5 if method == "auto" else max(1e-6, 16 * eps)
    tol = inputs.as_scalar("tol", tol, dtype)
    if inputs.is_traced(max_iter):
        if trace:
            raise TypeError("max_iter cannot be traced with trace=True: it is the trace's length")
    else:
        max_iter = min(_whole_number("max_iter", max_iter), _MOST_ITERATIONS)
    if lipschitz is not None:
        lipschitz = inputs.as_scalar("lipschitz", lipschitz, dtype, positive=True)
    if method == "auto":
        lipschitz = None  # it describes the unscaled columns
    elif lipschitz is None and problem.loss.curvature_bound is not None:
        lipschitz = estimate_lipschitz(problem)
    length = max_iter if trace else None
    limit = inputs.as_scalar("max_iter", max_iter, np.int32)
    return sizes, Request(
        keep, w0, intercept0, tol, limit, lipschitz, method, options, max_s, length
    )


def require_method(method: Any) -> None:
    if not isinstance(method, str) or method not in METHODS:
        raise ValueError(f"method must be one of {', '.join(METHODS)}; got {method!r}")


def _whole_number(name: str, value: Any) -> int:
    if inputs.is_traced(value):
        raise TypeError(f"{name} sets an array's length, so it cannot be traced; make it static")
    try:
        number = (
            int(value) if isinstance(value, float) and value.is_integer() else operator.index(value)
        )
    except TypeError:
        raise TypeError(f"{name} must be a whole number; got {value!r}") from None
    if number < 0:
        raise ValueError(f"{name} cannot be negative; got {number}")
    return number


def checked_keep(keep: Any, n: int) -> Any:
    """`keep` as indices, each once if it is concrete."""
    if keep is None:
        return np.zeros(0, np.int32)
    keep = inputs.as_numbers("keep", sorted(keep) if isinstance(keep, set) else keep)
    if keep.ndim > 1:
        raise ValueError(f"keep must be a list of feature indices, but its shape is {keep.shape}")
    if keep.size and keep.dtype.kind not in "iu":
        raise TypeError(
            f"keep must hold integer indices, not {keep.dtype}; for a mask use np.flatnonzero(mask)"
        )
    if inputs.is_traced(keep):
        return keep.reshape(-1).astype(jnp.int32)
    keep = np.asarray(keep).reshape(-1)
    inputs.require("keep", keep, (keep >= 0) & (keep < n), f"features run from 0 to {n - 1}")
    return np.unique(keep).astype(np.int32)


def kept_blocks(problem: Problem, keep: Any) -> Any:
    """A column from each block that `keep` touches."""
    keep = checked_keep(keep, problem.shape[1])
    if not isinstance(problem.blocks, Groups):
        return keep
    if inputs.is_traced(keep, problem.blocks):
        return jnp.add(keep, 0)  # traced too, since how many blocks it names is not yet known
    return keep[np.unique(np.asarray(problem.blocks.labels)[keep], return_index=True)[1]]


def checked_sizes(sizes: Any, max_s: Any, keep: Any, many: bool) -> tuple[Any, int]:
    """Sizes as int32, and `max_s`. A traced size that is not a whole number becomes -1."""
    name = "sizes" if many else "s"
    sizes = inputs.as_numbers(name, sizes)
    if sizes.dtype == bool:
        raise TypeError(f"{name} must be a number of features, not a boolean")
    if many:
        sizes = sizes.reshape(1) if sizes.ndim == 0 else sizes
        if sizes.ndim != 1 or not sizes.size:
            raise ValueError(f"sizes must list at least one size, but its shape is {sizes.shape}")
    elif sizes.ndim:
        raise TypeError("s must be a single number; for several sizes use jaxl0.path or sweep")
    if max_s is not None:
        max_s = _whole_number("max_s", max_s)
    if inputs.is_traced(sizes):
        if max_s is None:
            raise ValueError(
                f"{name} is traced, so max_s must be given: it is the support's length"
            )
        whole = sizes.astype(jnp.int32)
        return jnp.where(whole.astype(sizes.dtype) == sizes, whole, -1), max_s

    sizes = np.asarray(sizes)

    def require(good: np.ndarray, remedy: str) -> None:
        inputs.require(name, sizes, good, remedy)

    require(np.isfinite(sizes) & (sizes == np.round(sizes)), "it must be a whole number")
    require(sizes >= 0, "it cannot be negative")
    require(sizes < 2**31, "that is too large; the number of features has the same effect")
    if max_s is not None:
        require(sizes <= max_s, f"that is above max_s={max_s}; raise max_s")
    if not inputs.is_traced(keep):
        require(
            sizes >= keep.size, f"keep has {keep.size} features or groups, which count towards s"
        )
    return sizes.astype(np.int32), int(sizes.max()) if max_s is None else max_s

"""The arguments that all drivers share, checked once and packed as a pytree."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxl0._checks import inputs
from jaxl0._checks.sizes import checked_keep, checked_sizes, whole_number
from jaxl0._drivers.methods import MethodLike, as_method
from jaxl0._drivers.solution import Solution, added_constant
from jaxl0._linear_model import LinearModel
from jaxl0._problem.blocks import Groups
from jaxl0._problem.lipschitz import estimate as estimate_lipschitz
from jaxl0._problem.pattern import require_room_in
from jaxl0._problem.problem import Problem, require_problem
from jaxl0._runtime import fork
from jaxl0._runtime.compiled import inside_transform
from jaxl0._runtime.pytree import PyTree, static
from jaxl0._search.sizes import round_up
from jaxl0._steps.method import Method
from jaxl0._steps.options import Options, as_options

_MOST_ITERATIONS = 2**30
_LEAST_SHARED_MAX_S = 32


class Request(PyTree):
    keep: Array
    w0: Array | None
    intercept0: Array | None  # NaN: the best constant
    tol: Array
    max_iter: Array
    lipschitz: Array | None  # None: backtrack
    unrecorded: Array  # what fills the rest of a trace
    method: Method = static()
    options: Options = static()
    max_s: int = static()
    trace_length: int | None = static()

    @property
    def searches(self) -> bool:
        return self.method.searches(self.options)

    def starting_from(self, problem: Problem, model: LinearModel) -> "Request":
        w0 = model.dense(problem.shape[1]).T.astype(problem.dtype)
        intercept = problem.loss.family.added(model.intercept).astype(problem.dtype)
        return self.replace(w0=w0, intercept0=intercept)


def shared_max_s(problem: Problem, s: int) -> int:
    """One of a few values that hold s, so that sizes share compiled programs."""
    least = _LEAST_SHARED_MAX_S if problem.blocks.widest == 1 else 1
    return max(s, min(round_up(max(s, least), 2), problem.blocks.count))


def prepare(
    problem: Problem,
    sizes: Any,
    *,
    many: bool = False,
    method: MethodLike = "auto",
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
    method = as_method(method)
    if (problem.bounds.limits or problem.total is not None) and not method.takes_bounds:
        raise ValueError(f"{method.name} does not take bounds or a total; choose another method")
    fork.require_no_fork()
    n, dtype, outputs = problem.shape[1], problem.dtype, problem.loss.outputs
    keep = kept_blocks(problem, keep)
    sizes, max_s = checked_sizes(sizes, max_s, keep, many)
    require_feasible(problem, sizes, keep)
    options = as_options(options)

    intercept0 = None
    if isinstance(w0, Solution):
        w0, intercept0 = w0.w, added_constant(w0).astype(dtype).reshape(-1)
    if w0 is not None:
        w0 = inputs.as_outputs("w0", w0, n, outputs > 1, "features").astype(dtype).T
        if len(w0) != outputs:
            raise ValueError(f"w0 must have shape {(n, outputs)}, with a column for each output")
    if tol is None:
        eps = float(np.finfo(dtype).eps)
        tol = eps**0.5 if method.standardises else max(1e-6, 16 * eps)
    tol = inputs.as_scalar("tol", tol, dtype)
    if inputs.has_tracer(max_iter):
        if trace:
            raise TypeError("max_iter cannot be traced with trace=True: it is the trace's length")
    else:
        max_iter = min(whole_number("max_iter", max_iter), _MOST_ITERATIONS)
    if lipschitz is not None:
        lipschitz = inputs.as_scalar("lipschitz", lipschitz, dtype, positive=True)
    if method.standardises:
        lipschitz = None  # it describes the unscaled columns
    elif lipschitz is None and problem.loss.curvature_bound is not None:
        lipschitz = estimate_lipschitz(problem, standardised=method.rescales(problem))
    length = max_iter if trace else None
    limit = inputs.as_scalar("max_iter", max_iter, np.int32)
    unrecorded: Any = dtype.type(np.inf if jax.config.jax_debug_nans else np.nan)  # type: ignore[attr-defined]
    return sizes, Request(
        keep, w0, intercept0, tol, limit, lipschitz, unrecorded, method, options, max_s, length
    )


def require_feasible(problem: Problem, sizes: Any, keep: Any) -> None:
    """Under a trace, `loop.begin` sets a status instead."""
    if not problem.constraint or inside_transform(problem.total, problem.pattern, sizes, keep):
        return
    if problem.total is not None and np.min(sizes) < (fewest := int(problem.total.fewest)):
        raise ValueError(
            f"s={np.min(sizes)} is too few for total={float(problem.total.value):g}, which within "
            f"the bounds needs s of {fewest} or more"
        )
    require_room_in(problem.pattern, problem.blocks.numbers(keep) if keep.size else keep, sizes)


def kept_blocks(problem: Problem, keep: Any) -> Any:
    """A column from each block that `keep` touches."""
    keep = checked_keep(keep, problem.shape[1])
    if not isinstance(problem.blocks, Groups):
        return keep
    if inputs.has_tracer(keep, problem.blocks):
        return jnp.add(keep, 0)  # traced too, since how many blocks it names is not yet known
    return keep[np.unique(np.asarray(problem.blocks.labels)[keep], return_index=True)[1]]

"""Solving for one size, or for many sizes independently."""

import itertools
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxl0._drivers import loop, searches
from jaxl0._drivers.footprint import require_room, solves_at_a_time
from jaxl0._drivers.methods import MethodLike
from jaxl0._drivers.models import with_thresholds
from jaxl0._drivers.request import Request, prepare, shared_max_s
from jaxl0._drivers.solution import Solution
from jaxl0._linear_model import LinearModel
from jaxl0._problem.problem import Problem
from jaxl0._runtime.compiled import compiled
from jaxl0._runtime.progress import Progress, progress_bar
from jaxl0._search.batch import Lanes
from jaxl0._status import Status
from jaxl0._steps.options import Options

_ITERATIONS_AT_A_TIME = 50


def solve(
    problem: Problem,
    s: ArrayLike,
    *,
    method: MethodLike = "auto",
    max_s: int | None = None,
    keep: Any = None,
    w0: Any = None,
    tol: ArrayLike | None = None,
    max_iter: ArrayLike = 10_000,
    lipschitz: ArrayLike | None = None,
    trace: bool = False,
    options: Options | Mapping[str, Any] | None = None,
) -> Solution:
    """Minimise the problem's objective over coefficients with at most `s` nonzeros.

    Args:
        problem: from `least_squares`, `logistic` or any other builder.
        s: the most features to use, or groups if the problem has `feature_groups`.
            It may be traced if `max_s` is given.
        method: "auto" searches for a good subset. "pg", "apg", "pg+", "apg+", "pg-ll", "apg-ll+"
            and "grasp" are the methods of Alcantara and Lee (NeurIPS 2022) and their rivals.
            A `Method`, or its bare step, is one of your own.
        max_s: the length of the support array, by default `s`. Every `s` up to it shares one
            compiled program.
        keep: indices of features that are always in the model. They count towards `s`.
        w0: n starting coefficients, or a `Solution`. They are projected to `s` nonzeros.
        tol: the bound on `Solution.residual`. The default follows the method and the dtype.
        max_iter: the most iterations; for "auto", rounds of the search.
        lipschitz: L for the named methods. If omitted it is estimated for least squares and
            classes; for other problems the step backtracks. "auto" does not use it.
        trace: whether to record each iteration in `Solution.trace`.
        options: an `Options`, or a dict of its fields.

    Returns:
        A `Solution`. Its coefficients, intercept and objective can be differentiated with respect
        to the problem's data. Concrete bad input raises; traced bad input sets its `status`.

    >>> import jaxl0, numpy as np
    >>> X = np.random.default_rng(0).normal(size=(50, 20))
    >>> solution = jaxl0.solve(jaxl0.least_squares(X, 2 * X[:, 3] - X[:, 11]), 2)
    >>> solution.support.tolist(), [round(v, 3) for v in solution.values.tolist()]
    ([3, 11], [2.0, -1.0])
    """
    s, request = prepare(
        problem,
        s,
        method=method,
        max_s=max_s,
        keep=keep,
        w0=w0,
        tol=tol,
        max_iter=max_iter,
        lipschitz=lipschitz,
        trace=trace,
        options=options,
    )
    require_room(problem, request)
    if request.searches:
        return searches.delivered(problem, searches.alone(problem, s, request))
    return _solve(problem, s, request)


def sweep(problem: Problem, sizes: Any, **settings: Any) -> Solution:
    """`solve` for each of `sizes`, independently, with a leading axis on every field.

    It takes the keywords of `solve`. The sizes run side by side, so that one pass over X serves
    many of them, in batches that bound the memory. For the paper's methods that is a `vmap`, if X
    is large and dense; on any other X their sizes run in turn.

    >>> import jaxl0, numpy as np
    >>> problem = jaxl0.least_squares(np.eye(3), np.array([1.0, 3.0, 2.0]))
    >>> jaxl0.sweep(problem, [1, 2], method="pg").size.tolist()
    [1, 2]
    """
    sizes, request = prepare(problem, sizes, many=True, **settings)
    require_room(problem, request, sizes.size)
    if request.searches:
        return searches.delivered(problem, searches.each_alone(problem, Lanes(), sizes, request))
    return _sweep(problem, sizes, request)


def solve_in_steps(
    problem: Problem,
    s: int,
    settings: dict[str, Any],
    progress: Progress,
    start: LinearModel | None = None,
) -> Solution:
    """`solve` a few iterations at a time, so that progress and Ctrl-C are seen."""
    settings = {**settings, "max_s": shared_max_s(problem, s)}
    request = prepare(problem, s, **settings)[1]
    if start is not None:
        request = request.starting_from(problem, start)
    require_room(problem, request)
    with progress_bar(None, "fitting", progress) as advance:
        if request.searches:
            return with_thresholds(problem, searches.watched(problem, s, request, advance))
        state = loop.initial_state(problem, np.int32(s), request)
        for until in itertools.count(_ITERATIONS_AT_A_TIME, _ITERATIONS_AT_A_TIME):
            state, solution = loop.resume(problem, state, np.int32(until))
            advance()
            if np.asarray(solution.status) != Status.RUNNING:
                break
    return with_thresholds(problem, jax.device_get(solution))


@compiled()
def _solve(problem: Problem, s: Array, request: Request) -> Solution:
    return loop.differentiable(problem, loop.solved(loop.frozen(problem, request), s, request))


@compiled()
def _sweep(problem: Problem, sizes: Array, request: Request) -> Solution:
    frozen = loop.frozen(problem, request)
    batch = solves_at_a_time(problem, request, sizes.size)
    # An invalid size ends at once, so it is a free filler for the last batch.
    padded = jnp.pad(sizes, (0, -sizes.size % batch), constant_values=-1)
    solutions = lax.map(
        lambda s: loop.solved(frozen, s, request), padded, batch_size=batch if batch > 1 else None
    )
    return loop.differentiable(problem, solutions[: sizes.size])

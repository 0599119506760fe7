"""Least squares for many targets over one X, each with a subset of its own."""

from collections.abc import Mapping
from typing import Any

import jax
from jax import Array

from jaxl0._checks import inputs
from jaxl0._drivers import loop, searches
from jaxl0._drivers.every_column import on_every_column
from jaxl0._drivers.footprint import require_room
from jaxl0._drivers.request import Request, prepare
from jaxl0._drivers.solution import Solution
from jaxl0._problem.assemble import with_target, without_targets
from jaxl0._problem.losses import SquaredLoss
from jaxl0._problem.problem import Problem, require_problem
from jaxl0._runtime.arrays import namespace
from jaxl0._search import budget
from jaxl0._search.batch import Lanes
from jaxl0._search.flow import PerLane, readable, staged, when
from jaxl0._status import Status
from jaxl0._steps.options import Options


def solve_each(
    problem: Problem,
    s: Any,
    *,
    keep: Any = None,
    max_s: int | None = None,
    options: Options | Mapping[str, Any] | None = None,
) -> Solution:
    """A subset for each output of a least-squares problem, where `solve` finds one for all.

    Args:
        problem: from `least_squares`, with a y of shape (m, k).
        s: one size, or one for each of the k outputs.
        keep, max_s: as in `solve`.
        options: as in `solve`. An `effort` of 0 takes forward steps alone, the default of 1 adds
            swaps, and above 1 each target gets the whole search of `solve`.

    Returns:
        A batch of k `Solution`s, so its `w` has shape (k, n). Each has its own `status`.

    >>> import jaxl0, numpy as np
    >>> Y = np.array([[3.0, 0.0], [0.5, 1.0], [0.0, -2.0]])
    >>> jaxl0.solve_each(jaxl0.least_squares(np.eye(3), Y), 1).support.tolist()
    [[0], [2]]
    """
    require_problem(problem)
    if not isinstance(problem.loss, SquaredLoss):
        raise TypeError(
            "solve_each takes a problem from least_squares; for another loss, map solve over y "
            "with jax.vmap"
        )
    s = inputs.as_numbers("s", s)
    if s.shape not in ((), (problem.loss.outputs,)):
        raise ValueError(
            f"s must be one size, or one for each of the {problem.loss.outputs} outputs, but its "
            f"shape is {s.shape}"
        )
    sizes, request = prepare(problem, s, many=s.ndim > 0, keep=keep, max_s=max_s, options=options)
    count = problem.loss.outputs
    require_room(problem.replace(loss=problem.loss.replace(y=problem.loss.y[:1])), request, count)
    solutions = _solve_each(problem, sizes, request)
    if inputs.has_tracer(problem, solutions):
        return _differentiable(problem, solutions)
    return jax.device_put(solutions)


@staged
def _solve_each(problem: Problem, sizes: PerLane, request: Request) -> Solution:
    assert isinstance(problem.loss, SquaredLoss)
    xp, targets = namespace(sizes), inputs.on_host_unless_traced(problem.loss.y)
    problem, sizes = without_targets(problem), xp.broadcast_to(sizes, len(targets))

    def by_lanes(sizes: PerLane) -> Solution:
        budgeting = budget.single_fit_budget if request.options.effort > 1 else budget.target_budget
        return searches.side_by_side(problem, Lanes(y=targets), sizes, request, budgeting)

    if request.options.effort > 1 or not problem.is_quadratic or problem.blocks.widest > 1:
        return by_lanes(sizes)
    is_large = xp.minimum(sizes, problem.blocks.count) > budget.max_swap_size(problem)
    found = readable(on_every_column(problem, targets, xp.where(is_large, -1, sizes), request))
    # Among nearly dependent columns the tableau's inverse is too worn to finish a fit.
    is_left = is_large | (found.status == int(Status.STALLED))
    return when(is_left, lambda: by_lanes(xp.where(is_left, sizes, -1)), found)


@jax.jit
def _differentiable(problem: Problem, solutions: Solution) -> Solution:
    def of_target(y: Array, solution: Solution) -> Solution:
        return loop.differentiable(with_target(without_targets(problem), y), solution)

    assert isinstance(problem.loss, SquaredLoss)
    return jax.vmap(of_target)(problem.loss.y, solutions)

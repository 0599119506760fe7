"""Least squares for many targets over one X, each with a subset of its own."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxl0._checks import inputs
from jaxl0._compiled import compiled
from jaxl0._drivers import loop
from jaxl0._drivers.footprint import even_batch, require_room, solves_at_a_time
from jaxl0._drivers.request import Request, prepare
from jaxl0._drivers.solution import Solution
from jaxl0._problem.assemble import with_target, without_targets
from jaxl0._problem.losses import SquaredLoss
from jaxl0._problem.problem import Problem, require_problem
from jaxl0._search import budget
from jaxl0._search.auto import ended, scores_every_swap, with_fit
from jaxl0._search.growth import grow
from jaxl0._search.model import neighbourhood
from jaxl0._search.pool import screening_products
from jaxl0._search.proposals import Outcome, improve
from jaxl0._search.refit import Fit
from jaxl0._search.rounds import search_round
from jaxl0._steps.options import Options
from jaxl0._steps.state import State

_BATCH_ENTRIES = 2**22
_MOST_TARGETS = 256
_MOST_ROUNDS = 8
_LARGEST_GRAM = 4096  # columns
_COLUMNS_PER_TARGET = 96  # a Gram matrix of so many costs about what one target's rows of it do

# From a batch of targets, shaped (targets, m), and their sizes.
Batch = Callable[[Array, Array], Solution]
Round = Callable[[Problem, State, Fit], Outcome]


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
    return _solve_each(problem, sizes, request)


@compiled()
def _solve_each(problem: Problem, sizes: Array, request: Request) -> Solution:
    assert isinstance(problem.loss, SquaredLoss)
    targets = problem.loss.y
    count = len(targets)
    problem = without_targets(problem)
    require_room(problem, request, count)
    solve_batch, size = _plan(loop.frozen(problem, request), request, count)

    def of_batch(batch: tuple[Array, Array]) -> Solution:
        solutions = solve_batch(*lax.stop_gradient(batch))
        return jax.vmap(lambda y, one: loop.differentiable(with_target(problem, y), one))(
            batch[0], solutions
        )

    # An invalid size ends at once, so it is a free filler for the last batch.
    spare = -count % size
    sizes = jnp.pad(jnp.broadcast_to(sizes, count), (0, spare), constant_values=-1)
    targets = jnp.pad(targets, ((0, spare), (0, 0)))
    found = lax.map(
        of_batch, (targets.reshape(-1, size, targets.shape[1]), sizes.reshape(-1, size))
    )
    return jax.tree.map(lambda field: lax.collapse(field, 0, 2)[:count], found)


def _plan(problem: Problem, request: Request, count: int) -> tuple[Batch, int]:
    """How a batch is solved, and how many targets it holds."""
    if request.options.effort > 1:
        searched = jax.vmap(lambda y, s: loop.solved(with_target(problem, y), s, request))
        return searched, solves_at_a_time(problem, request, count)

    is_plain = problem.is_quadratic and problem.blocks.widest == 1
    one_round = _on_every_column(problem, count) if is_plain else _on_a_pool

    def of_target(each: tuple[Array, Array]) -> Solution:
        own = with_target(problem, each[0])
        state = loop.start(own, each[1], request)
        outcome = _rounds_or_growth(own, state, one_round, is_plain)
        state = ended(with_fit(state, outcome.fit).counting(iterations=1), condition=True)
        solution = loop.conclude(own, state, trace=None)
        scored = outcome.exhausted & (is_plain | scores_every_swap(own, state))
        scored &= own.pattern.is_explicit
        return solution.replace(swap_optimal=scored & solution.converged)

    size = even_batch(count, min(_BATCH_ENTRIES // sum(problem.shape), _MOST_TARGETS))
    return lambda targets, sizes: lax.map(of_target, (targets, sizes)), size


def _on_a_pool(problem: Problem, state: State, fit: Fit) -> Outcome:
    allowance = budget.for_a_target(problem, state.s, state.options.effort)
    return search_round(problem, state, fit, screening_products(problem, fit.point), allowance)


def _on_every_column(problem: Problem, targets: int) -> Round:
    """With no screening. The targets share one Gram matrix where it is quicker than its rows."""
    n = problem.shape[1]
    pool = problem.restrict(jnp.arange(n, dtype=jnp.int32))
    hessian = None
    if n <= min(_LARGEST_GRAM, _COLUMNS_PER_TARGET * targets):
        assert isinstance(problem.loss, SquaredLoss)
        hessian = pool.hessian(problem.curvature(problem.loss.y))

    def one_round(problem: Problem, state: State, fit: Fit) -> Outcome:
        none = fit.point.support[:0]
        own = pool.replace(loss=problem.loss)
        near = neighbourhood(problem, state, fit.point, own, none, hessian)
        allowance = budget.for_a_target(problem, state.s, state.options.effort)
        return improve(problem, state, fit.counting(gradients=1), near, allowance, barred=none)

    return one_round


def _rounds_or_growth(problem: Problem, state: State, one_round: Round, exact: bool) -> Outcome:
    """A round that is `exact` sees every column, so it is repeated only if the objective fell so
    far that what passed for rounding may now matter."""
    resolution = float(jnp.finfo(problem.dtype).eps) ** 0.4

    def another(carry: tuple[Outcome, Array, Array]) -> tuple[Outcome, Array, Array]:
        before, rounds, _ = carry
        outcome = one_round(problem, state, before.fit)
        unresolved = outcome.threshold > resolution * outcome.fit.point.objective
        return outcome, rounds - 1, outcome.improved & (unresolved | (not exact)) & (rounds > 1)

    def by_rounds() -> Outcome:
        first = (Outcome.before(Fit.unfitted(state.point)), jnp.int32(_MOST_ROUNDS), ~state.done)
        return lax.while_loop(lambda carry: carry[2], another, first)[0]

    if problem.blocks.limit(state.max_s) <= budget.window(problem):
        return by_rounds()
    large = state.s > budget.window(problem)
    return lax.cond(large, lambda: Outcome.before(grow(problem, state)), by_rounds)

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
from jaxl0._search.auto import ended, with_fit
from jaxl0._search.ladder import climb
from jaxl0._search.refit import Fit
from jaxl0._search.stepwise import Gram, step_from_nothing
from jaxl0._search.tableau import at
from jaxl0._steps.options import Options
from jaxl0._steps.state import State

_BATCH_ENTRIES = 2**22
_MOST_TARGETS = 256

# From a batch of targets, shaped (targets, m), and their sizes.
Batch = Callable[[Array, Array], Solution]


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
    effort = request.options.effort
    size = even_batch(count, min(_BATCH_ENTRIES // sum(problem.shape), _MOST_TARGETS))
    if effort <= 1 and budget.shares_gram(problem, request.max_s, count):
        return _from_one_gram(problem, request), size
    if effort == 0:
        return _by_lanes(problem, request), size
    return _by_the_search(problem, request), solves_at_a_time(problem, request, count)


def _started(problem: Problem, request: Request, y: Array, s: Array) -> tuple[Problem, State]:
    own = with_target(problem, y)
    return own, loop.start(own, s, request)


def _concluded(problem: Problem, state: State, fit: Fit) -> Solution:
    state = with_fit(state, fit).counting(iterations=1)
    return loop.conclude(problem, ended(state, condition=True), trace=None)


def _from_one_gram(problem: Problem, request: Request) -> Batch:
    blank = loop.start(problem, jnp.int32(request.max_s), request)
    gram = Gram.at(problem, blank, blank.point)

    def products_at_start(y: Array, s: Array) -> Array:
        own, state = _started(problem, request, y, s)
        return own.correlate(own.loss.slope(state.point.z))

    def of_target(each: tuple[Array, Array, Array]) -> Solution:
        y, s, products = each
        own, state = _started(problem, request, y, s)
        fit, settled = step_from_nothing(own, state, gram, products)
        solution = _concluded(own, state, fit)
        all_scored = (problem.blocks.widest == 1) | (s <= budget.GROUPS_TO_SWAP)
        return solution.replace(swap_optimal=settled & all_scored & solution.converged)

    def of_batch(targets: Array, sizes: Array) -> Solution:
        return lax.map(of_target, (targets, sizes, jax.vmap(products_at_start)(targets, sizes)))

    return of_batch


def _by_lanes(problem: Problem, request: Request) -> Batch:
    def of_batch(targets: Array, sizes: Array) -> Solution:
        def lane(number: Array) -> tuple[Problem, State]:
            return _started(problem, request, at(targets, number), at(sizes, number))

        numbers = jnp.arange(sizes.size, dtype=jnp.int32)
        fits = jax.vmap(lambda number: Fit.unfitted(lane(number)[1].point))(numbers)
        largest = jnp.clip(sizes.max(), 0, problem.blocks.limit(request.max_s))
        fits = climb(lane, fits, reached=jnp.int32(-1), s=largest)
        return jax.vmap(lambda number, fit: _concluded(*lane(number), fit))(numbers, fits)

    return of_batch


def _by_the_search(problem: Problem, request: Request) -> Batch:
    return jax.vmap(lambda y, s: loop.solved(with_target(problem, y), s, request))

"""Solving for many sizes, each started from a neighbour."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxl0._compiled import compiled
from jaxl0._drivers import loop
from jaxl0._drivers.footprint import require_room
from jaxl0._drivers.request import Request, prepare
from jaxl0._drivers.solution import Solution
from jaxl0._problem.problem import Point, Problem
from jaxl0._pytree import choose, when
from jaxl0._search import budget
from jaxl0._search.auto import Search, ended, moved_to, with_fit
from jaxl0._search.ladder import climb_alone, size_reached
from jaxl0._search.refit import Fit
from jaxl0._steps.state import State

_FEW_SIZES = 3
_CHEAP_ROUND = 2**21
_CHEAP_EXACT_ROUND = 2**25


def path(problem: Problem, sizes: Any, **settings: Any) -> Solution:
    """A solution for each of `sizes`, in the order given, with a leading axis on every field.

    It takes the keywords of `solve`. Sizes start from each other's solutions, and the objective
    never rises with s. `w0` starts the smallest size, `max_iter` limits each visit to a size, and
    `stats` adds the visits up. On a large problem, "auto" grows the support by projected
    gradient and Newton steps, without the search.

    >>> import jaxl0, numpy as np
    >>> problem = jaxl0.least_squares(np.eye(4), np.array([3.0, 0.0, -2.0, 1.0]))
    >>> [round(f, 3) for f in jaxl0.path(problem, [0, 1, 2]).objective.tolist()]
    [7.0, 2.5, 0.5]
    """
    sizes, request = prepare(problem, sizes, many=True, **settings)
    return run_path(problem, sizes, request)


def run_path(problem: Problem, sizes: Array, request: Request) -> Solution:
    require_room(problem, request, sizes.size)
    return _path(problem, sizes, request)


def grows_by_steps(problem: Problem, request: Request, count: int) -> bool:
    """Whether a full search at each of `count` sizes would cost too much."""
    effort = request.options.effort
    cheap = _CHEAP_EXACT_ROUND if budget.model_is_exact(problem) else _CHEAP_ROUND
    costly = count > _FEW_SIZES * effort and budget.round_work(problem, effort) > cheap * effort
    return request.searches and costly


@compiled()
def _path(original: Problem, sizes: Array, request: Request) -> Solution:
    problem, request = loop.frozen(original, request), lax.stop_gradient(request)
    ordered = jnp.sort(sizes)
    state = loop.start(problem, ordered[0], request)
    blank = loop.conclude(problem, state, loop.empty_trace(request))
    fits = jax.tree.map(lambda field: jnp.zeros((sizes.size, *field.shape), field.dtype), blank)
    fill = _by_steps if grows_by_steps(problem, request, sizes.size) else _up_and_down
    fits = fill(problem, request, state, ordered, fits)
    last_of_equals = jnp.sum(ordered[None, :] <= sizes[:, None], axis=1) - 1
    return loop.differentiable(original, fits[last_of_equals])


def _put(fits: Solution, position: Array, fit: Solution) -> Solution:
    return jax.tree.map(lambda every, one: every.at[position].set(one), fits, fit)


def _up_and_down(
    problem: Problem, request: Request, first: State, sizes: Array, fits: Solution
) -> Solution:
    """Three passes: up, down, and up again wherever the smaller neighbour has improved."""
    count = sizes.size

    def one_pass(number: Array, carry: tuple[Solution, Array]) -> tuple[Solution, Array]:
        opening, down = number == 0, number == 1
        fits, after_first_pass = carry

        def visit(i: Array, fits: Solution) -> Solution:
            here = jnp.where(down, count - 1 - i, i)
            origin = jnp.where(down, here + 1, here - 1)
            source, held = fits[origin], fits[here]
            usable = (i > 0) & jnp.isfinite(source.objective)
            renewed = source.objective < jnp.maximum(after_first_pass[origin], held.objective)

            def solve() -> Solution:
                point = choose(usable, _point_of(problem, first, source, sizes[here]), first.point)
                state = loop.begin(problem, first, sizes[here], point)
                if isinstance(state.memory, Search):  # later, the neighbour's subset is the restart
                    restarts = jnp.where(opening, state.memory.restarts, 0)
                    state = state.replace(memory=state.memory._replace(restarts=restarts))
                found = loop.conclude(problem, *loop.run(problem, state, loop.empty_trace(request)))
                # A smaller size's solution is feasible here, so it stands unless it was matched.
                stands = usable & ~down & (source.objective < found.objective)
                return found.replace(**choose(stands, _model_of(source), _model_of(found)))

            repeated = (i > 0) & (sizes[here] == sizes[origin])
            wanted = ~repeated & (opening | (usable & (down | renewed)))
            found = when(wanted, solve, choose(repeated, source, held))
            best = choose(opening | repeated | (found.objective < held.objective), found, held)
            stats = choose(wanted, held.stats.plus(**found.stats._asdict()), best.stats)
            return _put(fits, here, best.replace(stats=stats))

        fits = lax.fori_loop(jnp.int32(0), jnp.int32(count), visit, fits)
        return fits, jnp.where(opening, fits.objective, after_first_pass)

    return lax.fori_loop(0, 3, one_pass, (fits, fits.objective))[0]


def _model_of(solution: Solution) -> dict[str, Array]:
    return {k: getattr(solution, k) for k in ("support", "values", "intercept", "objective")}


def _point_of(problem: Problem, state: State, source: Solution, s: Array) -> Point:
    """`source` in the solver's coordinates, cut down to s unless the search can do that better."""
    most = problem.blocks.limit(state.max_s)
    point = problem.point_at(*loop.coefficients(source, state.point.support.size))
    if isinstance(state.memory, Search) and most <= budget.window(problem):
        return point
    return moved_to(problem, point, problem.strongest(point, s, most, state.keep))


def _by_steps(
    problem: Problem, request: Request, first: State, sizes: Array, fits: Solution
) -> Solution:
    """One pass up the sizes, as a single lane."""

    def visit(position: Array, carry: tuple[Fit, Array, Solution]) -> tuple[Fit, Array, Solution]:
        fit, reached, fits = carry
        state = loop.begin(problem, first, sizes[position], fit.point)
        repeated = (position > 0) & (sizes[position] == sizes[position - 1])
        fit = when(
            ~repeated & ~state.done,
            lambda: climb_alone(problem, state, Fit.unfitted(fit.point), reached, exchanges=0),
            fit,
        )
        state = with_fit(state, fit).counting(iterations=1)
        trace = loop.recorded(loop.empty_trace(request), state)
        solution = loop.conclude(problem, ended(state, True), trace)
        return fit, jnp.where(state.done, reached, state.s), _put(fits, position, solution)

    start = (Fit.unfitted(first.point), size_reached(problem, first.point), fits)
    return lax.fori_loop(jnp.int32(0), jnp.int32(sizes.size), visit, start)[2]

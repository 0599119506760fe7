"""Solving for many sizes, each started from a neighbour."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxl0._drivers import loop, searches
from jaxl0._drivers.climbed_path import climbed_path
from jaxl0._drivers.footprint import require_room
from jaxl0._drivers.request import Request, prepare
from jaxl0._drivers.solution import Solution
from jaxl0._problem.columns import carried_over
from jaxl0._problem.problem import Point, Problem
from jaxl0._runtime.compiled import compiled
from jaxl0._runtime.pytree import tree_where, when
from jaxl0._steps.state import State


def path(problem: Problem, sizes: Any, **settings: Any) -> Solution:
    """A solution for each of `sizes`, in the order given, with a leading axis on every field.

    It takes the keywords of `solve`. Sizes start from each other's solutions, and the objective
    never rises with s. `w0` starts the smallest size, `max_iter` limits each visit to a size, and
    `stats` adds the visits up. "auto" climbs through sizes of its own, listed or not, so that a
    size's fit hardly depends on the others listed.

    >>> import jaxl0, numpy as np
    >>> problem = jaxl0.least_squares(np.eye(4), np.array([3.0, 0.0, -2.0, 1.0]))
    >>> [round(f, 3) for f in jaxl0.path(problem, [0, 1, 2]).objective.tolist()]
    [7.0, 2.5, 0.5]
    """
    sizes, request = prepare(problem, sizes, many=True, **settings)
    return run_path(problem, sizes, request)


def run_path(problem: Problem, sizes: Array, request: Request) -> Solution:
    require_room(problem, request, sizes.size)
    if request.searches:
        return searches.delivered(problem, climbed_path(problem, sizes, request))
    return _path(problem, sizes, request)


@compiled()
def _path(original: Problem, sizes: Array, request: Request) -> Solution:
    problem, request = loop.frozen(original, request), lax.stop_gradient(request)
    ordered = jnp.sort(sizes)
    state = loop.start(problem, ordered[0], request)
    blank = loop.conclude(problem, state, loop.empty_trace(request))
    fits = jax.tree.map(lambda field: jnp.zeros((sizes.size, *field.shape), field.dtype), blank)
    fits = _up_and_down(problem, request, state, ordered, fits)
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
                point = tree_where(
                    usable, _point_of(problem, first, source, sizes[here]), first.point
                )
                state = loop.begin(problem, first, sizes[here], point)
                found = loop.conclude(problem, *loop.run(problem, state, loop.empty_trace(request)))
                # A smaller size's solution is feasible here, so it stands unless it was matched.
                stands = usable & ~down & (source.objective < found.objective)
                return found.replace(**tree_where(stands, _model_of(source), _model_of(found)))

            repeated = (i > 0) & (sizes[here] == sizes[origin])
            wanted = ~repeated & (opening | (usable & (down | renewed)))
            found = when(wanted, solve, tree_where(repeated, source, held))
            best = tree_where(opening | repeated | (found.objective < held.objective), found, held)
            stats = tree_where(wanted, held.stats.plus(**found.stats._asdict()), best.stats)
            passes = jnp.where(wanted, held.passes + found.passes, best.passes)
            return _put(fits, here, best.replace(stats=stats, passes=passes))

        fits = lax.fori_loop(jnp.int32(0), jnp.int32(count), visit, fits)
        return fits, jnp.where(opening, fits.objective, after_first_pass)

    return lax.fori_loop(0, 3, one_pass, (fits, fits.objective))[0]


def _model_of(solution: Solution) -> dict[str, Array]:
    return {k: getattr(solution, k) for k in ("support", "values", "intercept", "objective")}


def _point_of(problem: Problem, state: State, source: Solution, s: Array) -> Point:
    """`source` in the solver's coordinates, cut down to s."""
    most = problem.blocks.limit(state.max_s)
    point = problem.point_at(*loop.coefficients(source, state.point.support.size))
    support = problem.largest_allowed(problem.sizes_at(point), s, most, state.keep)
    return problem.restrict(support).nearest(carried_over(point.support, point.values, support))

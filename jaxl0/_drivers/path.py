"""Solving for many sizes, each started from a neighbour."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxl0._compiled import compiled
from jaxl0._drivers import loop
from jaxl0._drivers.footprint import require_room
from jaxl0._drivers.request import Request, prepare
from jaxl0._drivers.solution import Solution
from jaxl0._problem.columns import carried_over
from jaxl0._problem.problem import Point, Problem
from jaxl0._pytree import tree_where, when
from jaxl0._search import budget
from jaxl0._search.auto import ended, moved_to, with_fit
from jaxl0._search.growth import ROUGH_TOLERANCE, scaled_step
from jaxl0._search.refit import Fit
from jaxl0._search.sizes import next_size
from jaxl0._steps.state import State

_SIZES_PER_RESTART = 4  # a size gets fewer restarts than a lone solve, since it inherits theirs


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
    return _path(problem, sizes, request)


@compiled()
def _path(original: Problem, sizes: Array, request: Request) -> Solution:
    problem, request = loop.frozen(original, request), lax.stop_gradient(request)
    ordered = jnp.sort(sizes)
    state = loop.start(problem, ordered[0], request)
    blank = loop.conclude(problem, state, loop.empty_trace(request))
    fits = jax.tree.map(lambda field: jnp.zeros((sizes.size, *field.shape), field.dtype), blank)
    fill = _search_and_grow if request.searches else _up_and_down
    fits = fill(problem, request, state, ordered, fits)
    last_of_equals = jnp.sum(ordered[None, :] <= sizes[:, None], axis=1) - 1
    return loop.differentiable(original, fits[last_of_equals])


def _put(fits: Solution, position: Array, fit: Solution) -> Solution:
    return jax.tree.map(lambda every, one: every.at[position].set(one), fits, fit)


def _put_where(mask: Array, fits: Solution, fit: Solution) -> Solution:
    return jax.vmap(tree_where, (0, None, 0))(mask, fit, fits)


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
    return moved_to(
        problem, point, problem.largest_allowed(problem.sizes_at(point), s, most, state.keep)
    )


def _search_and_grow(
    problem: Problem, request: Request, first: State, sizes: Array, fits: Solution
) -> Solution:
    """Up through sizes that do not depend on the list: every small one, and then a grid."""
    most = problem.blocks.limit(request.max_s)
    valid = (sizes >= problem.fewest(first.keep)) & (sizes <= request.max_s)
    sizes = jnp.where(valid, jnp.minimum(sizes, most), -1)
    refused = loop.begin(problem, first, jnp.int32(-1), first.point)
    refusal = loop.conclude(problem, refused, loop.empty_trace(request))
    fits = jax.tree.map(lambda every, one: jnp.broadcast_to(one, every.shape), fits, refusal)

    start = loop.start(problem, jnp.min(sizes, where=valid, initial=most), request)
    lowest = problem.blocks.size(start.point.support)  # of `keep`, or of what is left of `w0`
    small, window = budget.reach(problem, request.keep.size), budget.window(problem)
    ascent = _Ascent(start.point, lowest - 1, fits)
    ascent = _search_up_to(small, lambda size: size + 1, problem, request, start, sizes, ascent)
    if most > small:
        ascent = _search_up_to(window, next_size, problem, request, start, sizes, ascent)
    return ascent.fits if most <= window else _grow_to_each(problem, request, start, sizes, ascent)


class _Ascent(NamedTuple):
    point: Point  # from which larger sizes start
    grid_size: Array  # its size
    fits: Solution


def _with_room(problem: Problem, point: Point, like: Point) -> Point:
    """With a support as long as that of `like`."""
    extra = max(like.support.size - point.support.size, 0)
    support = jnp.pad(point.support, (0, extra), constant_values=problem.shape[1])
    support = support[: like.support.size]
    return point._replace(support=support, values=carried_over(*point[:2], support))


def _following(sizes: Array, size: Array | int) -> Array:
    """The next larger size in the list, or -1."""
    return jnp.where(size < sizes.max(), jnp.where(sizes > size, sizes, sizes.max()).min(), -1)


class _Visits(NamedTuple):
    ascent: _Ascent
    latest: Point
    size: Array  # of the latest
    again: Array  # whether the last search ended above the latest, and must start from it instead


def _search_up_to(
    top: int,
    next_on_grid: Callable[[Array], Array],
    problem: Problem,
    request: Request,
    start: State,
    sizes: Array,
    ascent: _Ascent,
) -> _Ascent:
    """The whole search at each grid size and each listed size, from the grid size below."""
    narrow = request.replace(max_s=min(request.max_s, top), w0=None, intercept0=None)
    first = loop.start(problem, ascent.grid_size + 1, narrow)
    first = first.replace(length=start.length, status=start.status)

    def visit(before: _Visits) -> _Visits:
        point, grid_size, fits = before.ascent
        above = jnp.minimum(next_on_grid(grid_size), top)
        size = jnp.minimum(above, _following(sizes, before.size))
        state = loop.begin(problem, first, size, tree_where(before.again, before.latest, point))
        restarts = (state.memory.restarts + _SIZES_PER_RESTART - 1) // _SIZES_PER_RESTART
        state = state.replace(memory=state.memory._replace(restarts=restarts))
        state, trace = loop.run(problem, state, loop.empty_trace(request))
        fits = _put_where(sizes == size, fits, loop.conclude(problem, state, trace))

        again = (
            (before.size > grid_size) & ~before.again & (state.objective > before.latest.objective)
        )
        latest = tree_where(again, (before.latest, before.size), (state.point, size))
        point, grid_size = tree_where(latest[1] == above, latest, (point, grid_size))
        return _Visits(_Ascent(point, grid_size, fits), *latest, again)

    point = _with_room(problem, ascent.point, first.point)
    visits = _Visits(ascent._replace(point=point), point, ascent.grid_size, jnp.array(False))
    last = jnp.minimum(sizes.max(), top)
    point, grid_size, fits = lax.while_loop(lambda visits: visits.size < last, visit, visits).ascent
    point = tree_where(
        ascent.grid_size >= top, ascent.point, _with_room(problem, point, ascent.point)
    )
    return _Ascent(point, grid_size, fits)


def _grow_to_each(
    problem: Problem, request: Request, start: State, sizes: Array, ascent: _Ascent
) -> Solution:
    """Each size beyond the window by one step from the grid size below, so supports nest."""

    def step(carry: tuple[Point, Array, Array, Solution]) -> tuple[Point, Array, Array, Solution]:
        point, grid_size, size, fits = carry
        ascends = next_size(grid_size) < size
        state = loop.begin(problem, start, jnp.minimum(next_size(grid_size), size), point)
        own = state.replace(tol=jnp.where(ascends, ROUGH_TOLERANCE, state.tol))
        products = problem.correlate(problem.loss.slope(point.z))
        fit = scaled_step(problem, own, Fit.unfitted(point), products)
        state = with_fit(state, fit).counting(iterations=1)
        trace = loop.recorded(loop.empty_trace(request), state)
        fits = _put_where(sizes == size, fits, loop.conclude(problem, ended(state, True), trace))
        following = _following(sizes, size)
        return *tree_where(ascends, (fit.point, state.s, size), (point, grid_size, following)), fits

    carry = (ascent.point, ascent.grid_size, _following(sizes, budget.window(problem)), ascent.fits)
    return lax.while_loop(lambda carry: carry[2] >= 0, step, carry)[3]

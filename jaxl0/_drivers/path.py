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
from jaxl0._search import budget, stepwise
from jaxl0._search.auto import Search, ended, moved_to
from jaxl0._search.refit import COUNTED, Fit
from jaxl0._steps.state import State

_FEW_SIZES = 3
_CHEAP_ROUND = 2**21
_CHEAP_EXACT_ROUND = 2**25


def path(problem: Problem, sizes: Any, **settings: Any) -> Solution:
    """A solution for each of `sizes`, in the order given, with a leading axis on every field.

    It takes the keywords of `solve`. Sizes start from each other's solutions, and the objective
    never rises with s. `w0` starts the smallest size, `max_iter` limits each visit to a size, and
    `stats` adds the visits up. On a large problem, "auto" goes through the sizes stepwise.

    >>> import jaxl0, numpy as np
    >>> problem = jaxl0.least_squares(np.eye(4), np.array([3.0, 0.0, -2.0, 1.0]))
    >>> [round(f, 3) for f in jaxl0.path(problem, [0, 1, 2]).objective.tolist()]
    [7.0, 2.5, 0.5]
    """
    sizes, request = prepare(problem, sizes, many=True, **settings)
    require_room(problem, request, sizes.size)
    return _path(problem, sizes, request)


def is_stepwise(problem: Problem, request: Request, count: int) -> bool:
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
    fill = _stepwise if is_stepwise(problem, request, sizes.size) else _up_and_down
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
    support, w, intercept = loop.coefficients(source, state.point.support.size)
    subspace = problem.restrict(support)
    point = subspace.point(subspace.feasible(problem.from_user(support, w, intercept)))
    if isinstance(state.memory, Search) and most <= budget.window(problem):
        return point
    return moved_to(problem, point, problem.strongest(point, s, most, state.keep))


def _stepwise(
    problem: Problem, request: Request, first: State, sizes: Array, fits: Solution
) -> Solution:
    effort = request.options.effort

    def record(fits: Solution, position: Array, fit: Fit) -> Solution:
        state = loop.begin(problem, first, sizes[position], fit.point).replace(
            residual=fit.residual
        )
        state = state.counting(iterations=1, **dict(zip(COUNTED, fit.counts, strict=True)))
        trace = loop.recorded(loop.empty_trace(request), state)
        return _put(fits, position, loop.conclude(problem, ended(state, True), trace))

    def one_stage(carry: tuple[Fit, Solution], stage: Array) -> tuple[tuple[Fit, Solution], None]:
        fit, fits = carry

        def run() -> tuple[Fit, Solution]:
            products = problem.correlate(problem.loss.slope(fit.point.z))
            return stepwise.run_stage(
                problem, first, fit, products, sizes, stage, effort, record, fits, polish=True
            )

        return when(stage[0] < jnp.maximum(sizes[-1], 0), run, carry), None

    stages = stepwise.stages(problem, request.max_s, effort)
    return lax.scan(one_stage, (Fit.unfitted(first.point), fits), jnp.asarray(stages))[0][1]

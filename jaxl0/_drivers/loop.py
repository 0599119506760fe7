"""Starting, stepping and finishing: the one loop that serves every method."""

from typing import Any, cast

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxl0._design.support import outputs_last
from jaxl0._drivers.implicit import attach_derivatives, undefined_if
from jaxl0._drivers.methods import as_method, reference_to
from jaxl0._drivers.request import Request, prepare
from jaxl0._drivers.solution import Solution, Trace, added_constant
from jaxl0._problem.columns import append, ratio
from jaxl0._problem.losses import Loss
from jaxl0._problem.ordinal import OrdinalLoss
from jaxl0._problem.problem import Point, Problem
from jaxl0._runtime.arrays import namespace
from jaxl0._runtime.compiled import compiled
from jaxl0._runtime.pytree import tree_where
from jaxl0._search.auto import is_swap_optimal
from jaxl0._search.batch import resized
from jaxl0._status import Status
from jaxl0._steps import pruning
from jaxl0._steps.method import Composed, Method
from jaxl0._steps.projected_gradient import best_support, projected_step
from jaxl0._steps.state import State, Stats, coordinates

_NEARLY_STATIONARY = 1e-4  # a loop of the user's own may stop a little short of `tol`


def init(problem: Problem, s: Any, **settings: Any) -> State:
    """The state from which `solve` starts. It takes the keywords of `solve`, except `trace`.

    It returns a `State`, for `step` and the other steps.

    >>> import jaxl0, numpy as np
    >>> problem = jaxl0.least_squares(np.eye(3), np.array([1.0, 3.0, 2.0]))
    >>> state = jaxl0.init(problem, 1, method="pg")
    >>> while not state.done:
    ...     state = jaxl0.step(problem, state)
    >>> jaxl0.finish(problem, state).support.tolist()
    [1]
    """
    if "trace" in settings:
        raise TypeError("init takes no trace; read what you need from the state after each step")
    return _init(problem, *prepare(problem, s, **settings))


@compiled()
def initial_state(problem: Problem, s: Array, request: Request) -> State:
    return start(frozen(problem, request), s, request)


@compiled()
def _init(problem: Problem, s: Array, request: Request) -> State:
    """For a user's eyes. The step size keeps its derivative, so that `finish` can refuse it."""
    problem = frozen(problem, request)
    state = start(problem, s, request).showing(problem)
    return state.replace(step_size=_first_step_size(problem, request))


def step(problem: Problem, state: State) -> State:
    """One iteration of the state's method, with its stopping tests. A state that is done stays.

    It takes the problem and a state, and returns the next state.

    >>> import jaxl0, numpy as np
    >>> problem = jaxl0.least_squares(np.eye(3), np.array([1.0, 3.0, 2.0]))
    >>> state = jaxl0.init(problem, 1, method="pg")
    >>> int(jaxl0.step(problem, state).stats.iterations)
    1
    """
    after = _step(problem, state)
    return after if state.backtracks else after.replace(step_size=state.step_size)


@compiled()
def _step(problem: Problem, state: State) -> State:
    problem, state = lax.stop_gradient((problem, state))  # `finish` attaches the derivatives
    problem = state.view(problem)
    state = state.showing(problem)
    return tree_where(state.done, state, iterate(problem, state).showing(problem))


@compiled()
def resume(problem: Problem, state: State, until: Array) -> tuple[State, Solution]:
    """Iterations up to the count `until`, for a caller that looks up between them."""
    problem = state.view(problem)
    state = run(problem, state, None, until)[0]
    return state, conclude(problem, state, None)


@jax.jit
def finish(problem: Problem, state: State) -> Solution:
    """The state as a `Solution`, in the units of the problem.

    Its derivatives are those of the minimiser on its support. If the state is not done, and its
    residual shows that it is far from that minimiser, they are NaN.

    >>> import jaxl0, numpy as np
    >>> problem = jaxl0.least_squares(np.eye(3), np.array([1.0, 3.0, 2.0]))
    >>> state = jaxl0.init(problem, 1, method="pg")
    >>> jaxl0.finish(problem, jaxl0.step(problem, state)).support.tolist()
    [1]
    """
    solution = differentiable(problem, conclude(state.view(problem), state, None))
    unfinished = ~state.done & ~(state.residual <= jnp.maximum(state.tol, _NEARLY_STATIONARY))
    fields = {name: getattr(solution, name) for name in ("values", "intercept", "objective")}
    return solution.replace(
        **undefined_if(unfinished, fields, solution.objective + state.step_size)
    )


def frozen(problem: Problem, request: Request) -> Problem:
    """The problem as the iterations see it. Derivatives are attached to their result alone."""
    return coordinates(lax.stop_gradient(problem), request.method.rescales(problem))


def start(problem: Problem, s: Array, request: Request) -> State:
    return _begun(problem, without_memory(problem, s, request))


def without_memory(problem: Problem, s: Array, request: Request) -> State:
    """At the first point, and refused if the request is bad, but not yet seen by its method."""
    request = lax.stop_gradient(request)
    state = _at_zero(problem, s, request)
    if request.w0 is not None:
        point = _warm_start(problem, state, request.w0, request.intercept0)
    else:
        point = _first_point(problem, state)
        state = state.counting(gradients=int(problem.total is not None))
    valid = problem.valid & _settings_valid(request, problem.shape[1])
    return _placed(problem, state.ending(~valid, Status.INVALID_INPUT), s, point)


def _first_point(problem: Problem, state: State) -> Point:
    """From `_at_zero`. Zero lacks a total, so a projected gradient step is then taken from it."""
    if problem.total is None:
        return state.point
    gradient = problem.gradient(state.point)
    return projected_step(problem, state, state.point, gradient, state.step_size)


def _at_zero(problem: Problem, s: Array, request: Request) -> State:
    """A state with no features yet, and no memory."""
    (m, n), dtype = problem.shape, problem.dtype
    most, outputs = problem.blocks.limit(request.max_s), problem.loss.outputs
    capacity = problem.blocks.columns_in(most)
    keep = problem.blocks.whole(request.keep) if request.keep.size else request.keep
    kept = keep[:capacity]

    zero = jnp.zeros((outputs, m), dtype)
    level, z, objective, unit = null_model(
        problem.loss, problem.offset, zero, problem.has_intercept
    )
    values = append(jnp.zeros((outputs, capacity), dtype), ratio(level, problem.constant))
    support = jnp.pad(kept, (0, capacity - kept.size), constant_values=n)
    point = Point(support, values, z, objective)

    return State(
        point=point,
        anchor=point,
        previous=point,
        unchanged=jnp.int32(0),
        step_size=_first_step_size(problem, request),
        residual=jnp.full((), jnp.inf, dtype),
        status=jnp.int32(Status.RUNNING),
        stats=Stats(*[jnp.int32(0)] * len(Stats._fields)),
        s=_usable_size(problem, s, request.max_s),
        keep=keep,
        tol=request.tol,
        max_iter=request.max_iter,
        unit=unit if request.method.standardises else jnp.ones_like(unit),
        memory=None,
        method=reference_to(request.method),
        options=request.options,
        backtracks=request.lipschitz is None,
        max_s=request.max_s,
        length=problem.blocks.columns_in(request.max_s),
        standardised=request.method.rescales(problem),
    )


def null_model(loss: Loss, offset: Array | None, zero: Any, has_intercept: bool) -> tuple[Any, ...]:
    """With no features: the intercepts, the predictor, the loss, and the scale of its slope.
    `zero` is a predictor of zeros."""
    xp = namespace(zero)
    level = loss.best_constant(offset) if has_intercept else zero[:, 0]
    z = (zero if offset is None else offset) + level[:, None]
    unit = xp.sqrt(2 * loss.magnitude(z) + jnp.finfo(z.dtype).tiny)
    return level, z, loss.value(z), xp.where(xp.isfinite(unit), unit, 1)


def _usable_size(problem: Problem, s: Array, max_s: int) -> Array:
    least = 0 if problem.total is None else problem.total.fewest
    return problem.pattern.attainable(jnp.clip(s, least, problem.blocks.limit(max_s)))


def begin(problem: Problem, state: State, s: Array, point: Point) -> State:
    """A state from `start`, set to begin at this size and point."""
    return _begun(problem, _placed(problem, state, s, point))


def _placed(problem: Problem, state: State, s: Array, point: Point) -> State:
    refused = state.status == int(Status.INVALID_INPUT)
    state = state.replace(
        point=point,
        anchor=point,
        previous=point._replace(support=jnp.full_like(point.support, -1)),
        s=_usable_size(problem, s, state.max_s),
        status=jnp.where(refused, state.status, int(Status.RUNNING)),
    )
    out_of_range = (s < problem.fewest(state.keep)) | (s > state.max_s)
    state = state.ending(out_of_range, Status.INVALID_SIZE)
    if problem.pattern.restricts:
        kept = problem.pattern.admits(problem.blocks.held(state.keep), state.s)
        state = state.ending(~(kept & problem.pattern.is_sound(state.s)), Status.INVALID_INPUT)
    return state


def _begun(problem: Problem, state: State) -> State:
    return _with_limits(_method_of(state).begin(problem, state))


def _method_of(state: State) -> Method:
    return as_method(cast(str | Method, state.method))


def _settings_valid(request: Request, n: int) -> Array:
    valid = (request.tol >= 0) & jnp.all((request.keep >= 0) & (request.keep < n))
    if request.lipschitz is not None:
        valid &= request.lipschitz >= 0
    return valid if request.w0 is None else valid & jnp.isfinite(request.w0).all()


def _first_step_size(problem: Problem, request: Request) -> Array:
    bound = request.lipschitz
    if bound is None and problem.scales is None and problem.statistics.norms is not None:
        bound = problem.statistics.norms.max() + problem.ridge
    if bound is None:
        return jnp.ones((), problem.dtype)
    return request.options.step_fraction / jnp.where(bound > 0, bound, 1)


def _warm_start(problem: Problem, state: State, w0: Array, intercept: Array | None) -> Point:
    w0 = jnp.pad(w0, ((0, 0), (0, problem.design.width - w0.shape[1])))
    w0 = problem.loss.identified(w0)
    scaled = w0 if problem.scales is None else ratio(w0, problem.scales[None, :])
    support = best_support(problem, state, scaled)
    level = state.point.values[:, -1]
    if intercept is not None:  # keep the mean prediction, even if features had to go
        offset = 0 if problem.means is None else jnp.sum(problem.means[None, :] * w0, axis=1)
        level = jnp.where(jnp.isnan(intercept), level, ratio(intercept + offset, problem.constant))
    return problem.restrict(support).nearest(append(problem.design.take(scaled, support), level))


def _with_limits(state: State) -> State:
    state = state.ending(
        ~jnp.isfinite(state.objective) | jnp.isnan(state.residual), Status.NON_FINITE
    )
    return state.ending(state.stats.iterations >= state.max_iter, Status.MAX_ITER)


def iterate(problem: Problem, state: State) -> State:
    return _counted(_method_of(state).iterate(problem, state))


def _counted(state: State) -> State:
    return _with_limits(state.counting(iterations=1))


def empty_trace(request: Request) -> Trace | None:
    if request.trace_length is None:
        return None
    missing = jnp.full(request.trace_length, request.unrecorded)
    absent = jnp.full(request.trace_length, -1, jnp.int32)
    return Trace(missing, missing, absent, absent, absent)


def recorded(trace: Trace | None, state: State, made: Array | bool = True) -> Trace | None:
    """With the iteration that `state` has just made, if it has."""
    if trace is None or not trace.objective.size:
        return trace
    stats = state.stats
    row = (state.objective, state.residual, stats.gradients, stats.cg_steps, state.unchanged)
    at = jnp.where(made, stats.iterations - 1, trace.objective.size)
    return Trace(*(log.at[at].set(x, mode="drop") for log, x in zip(trace, row, strict=True)))


def run(
    problem: Problem, state: State, trace: Trace | None, until: Array | None = None
) -> tuple[State, Trace | None]:
    """To the end, or to the count of iterations `until`."""
    method = _method_of(state)
    if pruning.watched_columns(problem, method, state.options, state.max_s, state.backtracks):
        driver = pruning.Driver(_counted, recorded)
        return pruning.run_pruned(problem, cast(Composed, method), state, trace, until, driver)

    def body(carry: tuple[State, Trace | None]) -> tuple[State, Trace | None]:
        state = iterate(problem, carry[0])
        return state, recorded(carry[1], state)

    return lax.while_loop(lambda carry: ~carry[0].done_by(until), body, (state, trace))


def solved(problem: Problem, s: Array, request: Request) -> Solution:
    """From start to finish, on a `frozen` problem."""
    state = start(problem, s, request)
    return conclude(problem, *run(problem, state, empty_trace(request)))


def conclude(problem: Problem, state: State, trace: Trace | None) -> Solution:
    n, point = problem.shape[1], state.point
    w, intercept = problem.coefficients(point)
    refused = (state.status == int(Status.INVALID_INPUT)) | (
        state.status == int(Status.INVALID_SIZE)
    )
    return Solution(
        support=resized(jnp.where(refused, n, point.support), state.length, n),
        **as_given(
            resized(jnp.where(refused, 0, w), state.length, 0),
            jnp.where(refused, jnp.nan, intercept),
        ),
        objective=jnp.where(refused, jnp.nan, point.objective),
        residual=state.residual,
        status=state.status,
        swap_optimal=is_swap_optimal(problem, state) & (state.status == int(Status.CONVERGED)),
        stats=state.stats,
        trace=trace,
        n=n,
        passes=state.stats.gradients - state.spared,
    )


def differentiable(problem: Problem, solution: Solution) -> Solution:
    """A solution, or a batch with one leading axis, that derivatives can flow through."""
    if solution.status.ndim:
        return lax.map(lambda one: differentiable(problem, one), solution)
    solution = lax.stop_gradient(solution)
    w, intercept, objective = attach_derivatives(
        problem, *coefficients(solution), solution.objective
    )
    fields = as_given(resized(w, solution.support.size, 0), intercept)
    if isinstance(problem.loss, OrdinalLoss):  # the iterations leave its thresholds implicit
        thresholds = problem.loss.thresholds(problem.predictor(solution.support, fields["values"]))
        fields["intercept"] = jnp.where(jnp.isnan(objective), jnp.nan, thresholds)
    return solution.replace(**fields, objective=objective)


def coefficients(solution: Solution, length: int | None = None) -> tuple[Array, Array, Array]:
    """Support, coefficients and intercepts as the solver lays them out, by default 1 to n long."""
    length = length or max(1, min(solution.support.size, solution.n))
    w = resized(jnp.atleast_2d(solution.values.T), length, 0)
    return resized(solution.support, length, solution.n), w, added_constant(solution).reshape(-1)


def as_given(w: Any, intercept: Any) -> dict[str, Any]:
    """A solution's fields from the solver's: outputs go last, and a single one has no axis."""
    return {"values": outputs_last(w), "intercept": outputs_last(intercept)}

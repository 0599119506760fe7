"""The projection onto sparse vectors, the PG operator and its residual."""

import jax.numpy as jnp
from jax import Array, lax

from jaxl0._design.support import among
from jaxl0._problem.columns import append, carried_over
from jaxl0._problem.problem import Gradient, Point, Problem
from jaxl0._problem.projection import nearest_support
from jaxl0._status import Status
from jaxl0._steps.state import State

_GROWTH = 1.5  # tried on a backtracked step at each iteration, since curvature can fall too
_MOST_HALVINGS = 100


def best_support(problem: Problem, state: State, w: Array) -> Array:
    return nearest_support(problem, w, state.s, problem.blocks.limit(state.max_s), state.keep)


def trial_of(problem: Problem, start: Point, gradient: Gradient, step_size: Array) -> Array:
    """The features of `start - step_size * gradient`."""
    return problem.add_at(-step_size * gradient.features, start.support, start.values[:, :-1])


def first_trial(state: State) -> Array:
    """The step size that the next step tries first."""
    return _GROWTH * state.step_size if state.backtracks else state.step_size


def projected_step(
    problem: Problem, state: State, start: Point, gradient: Gradient, step_size: Array
) -> Point:
    """The projection of `start - step_size * gradient`."""
    trial = trial_of(problem, start, gradient, step_size)
    support = best_support(problem, state, trial)
    level = start.values[:, -1] - step_size * gradient.intercept
    return problem.restrict(support).nearest(append(problem.design.take(trial, support), level))


def _movement(
    problem: Problem, start: Point, end: Point, gradient: Gradient
) -> tuple[Array, Array]:
    """`||end - start||**2` and `gradient . (end - start)`, from the two supports alone."""
    dropped = jnp.where(among(end.support, start.support)[None, :], 0, start.values[:, :-1])
    change = end.values - carried_over(start.support, start.values, end.support)
    on_end = append(problem.design.take(gradient.features, end.support), gradient.intercept)
    on_start = problem.design.take(gradient.features, start.support)
    return (
        jnp.vdot(change, change) + jnp.vdot(dropped, dropped),
        jnp.vdot(on_end, change) - jnp.vdot(on_start, dropped),
    )


def residual_scale(
    state: State, gradient: Gradient, step_size: Array, unseen: Array | float = 0.0
) -> Array:
    """The residual's denominator. `unseen` is the squared gradient on any other columns."""
    steepness = jnp.sqrt(jnp.sum(gradient.features**2) + jnp.sum(gradient.intercept**2) + unseen)
    return state.unit + jnp.linalg.norm(state.point.values) + step_size * steepness


def relative_movement(
    problem: Problem, state: State, end: Point, gradient: Gradient, step_size: Array
) -> Array:
    distance = jnp.sqrt(_movement(problem, state.point, end, gradient)[0])
    scale = residual_scale(state, gradient, step_size)
    return jnp.where(jnp.isfinite(scale), distance / scale, jnp.nan)


def gradient_step(problem: Problem, state: State, gradient: Gradient) -> tuple[Point, State]:
    """The PG operator's result at `state.point`, and the state with its residual and step size."""
    start = state.point
    if state.backtracks:
        rounding = 8 * jnp.finfo(problem.dtype).eps * jnp.abs(start.objective)

        def attempt(carry: tuple) -> tuple:
            halvings, step_size, _, _ = carry
            step_size = step_size / 2
            end = projected_step(problem, state, start, gradient, step_size)
            distance, slope = _movement(problem, start, end, gradient)
            bound = start.objective + slope + state.options.step_fraction * distance / step_size / 2
            return halvings + 1, step_size, end, end.objective <= bound + rounding

        _, step_size, end, found = lax.while_loop(
            lambda c: ~c[-1] & (c[0] < _MOST_HALVINGS) & ((c[0] == 0) | ~state.done),
            attempt,
            (jnp.int32(0), 2 * first_trial(state), start, jnp.array(False)),
        )
        state = state.replace(step_size=step_size).ending(~found, Status.NON_FINITE)
    else:
        end = projected_step(problem, state, start, gradient, state.step_size)
    residual = relative_movement(problem, state, end, gradient, state.step_size)
    return end, state.replace(residual=residual).counting(gradients=1)


def pg_step(problem: Problem, state: State) -> State:
    """One projected gradient step, `w <- project(w - step_size * grad f(w), s)`.

    It costs one pass over X, and sets `state.residual` for the point that it started from. Without
    a Lipschitz constant, the step is halved until the objective lies under its quadratic bound.

    It takes the problem and a state, and returns the next state.

    >>> import jaxl0, numpy as np
    >>> problem = jaxl0.least_squares(np.eye(3), np.array([1.0, 3.0, 2.0]))
    >>> state = jaxl0.init(problem, 1, method="pg")
    >>> jaxl0.pg_step(problem, state).support.tolist()
    [1]
    """
    problem = state.view(problem)
    return pg_step_along(problem, state, problem.gradient(state.point)).refreshed(problem)


def pg_step_along(problem: Problem, state: State, gradient: Gradient) -> State:
    end, state = gradient_step(problem, state, gradient)
    return state.advanced_to(end)


def residual(problem: Problem, state: State) -> Array:
    """The paper's measure of stationarity, `||w - T(w)|| / (1 + ||w|| + step * ||grad f(w)||)`.

    T is the PG operator. This costs one pass over X; `pg_step` gives the same number for free.

    >>> import jaxl0, numpy as np
    >>> problem = jaxl0.least_squares(np.eye(3), np.array([1.0, 3.0, 2.0]))
    >>> state = jaxl0.init(problem, 1, method="pg")
    >>> round(float(jaxl0.residual(problem, state)), 1)
    0.6
    """
    problem = state.view(problem)
    return gradient_step(problem, state, problem.gradient(state.point))[1].residual

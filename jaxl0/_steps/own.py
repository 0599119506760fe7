"""The two steps from which users write a method. They take and give all n coefficients."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxl0._design.support import outputs_last
from jaxl0._problem.columns import append, ratio
from jaxl0._problem.problem import Point, Problem, Subspace
from jaxl0._problem.total import NoPlane
from jaxl0._steps.newton import newton_update
from jaxl0._steps.projected_gradient import best_support
from jaxl0._steps.state import State

_MOST_INTERCEPT_STEPS = 50


def gradient(problem: Problem, state: State, *, at: ArrayLike | None = None) -> tuple[Array, State]:
    """The objective's gradient at `state.w`, shaped like it, and the state with that counted.

    `at` is any other n coefficients, sparse or not, which costs a second pass over X. An intercept
    is then the best one for them.

    >>> import jaxl0, numpy as np
    >>> problem = jaxl0.least_squares(np.eye(3), np.array([1.0, 3.0, 2.0]))
    >>> state = jaxl0.init(problem, 1, method="pg")
    >>> g, state = jaxl0.gradient(problem, state)
    >>> g.tolist()
    [-1.0, -3.0, -2.0]
    """
    problem = _view(problem, state)
    if at is None:
        features = problem.gradient(state.point).features
    else:
        features = _gradient_at(problem, state, _in_solver(problem, state, "at", at))
    if problem.scales is not None:
        features = ratio(features, problem.scales[None, :])
    return outputs_last(features[:, : problem.shape[1]]), state.counting(gradients=1)


def move_to(problem: Problem, state: State, w: ArrayLike, *, memory: Any = None) -> State:
    """The state at the projection of w: the nearest point that meets every constraint.

    An intercept is refitted. The residual becomes `||new - old|| / (1 + ||old|| + ||w - old||)`,
    which for a gradient step is the paper's. `memory` replaces `state.memory`.

    >>> import jaxl0, numpy as np
    >>> problem = jaxl0.least_squares(np.eye(3), np.array([1.0, 3.0, 2.0]))
    >>> state = jaxl0.init(problem, 1, method="pg")
    >>> jaxl0.move_to(problem, state, np.array([4.0, 1.0, 2.0])).w.tolist()
    [4.0, 0.0, 0.0]
    """
    problem = _view(problem, state)
    target = _in_solver(problem, state, "w", w)
    support = best_support(problem, state, target)
    subspace = problem.restrict(support)
    values = append(problem.design.take(target, support), state.point.values[:, -1])
    point = subspace.nearest(values)
    if problem.has_intercept:
        values = point.values.at[:, -1].add(_intercept_shift(problem, state, point.z)[0])
        point = subspace.point(values)

    old, new = _dense(problem, state.point), _dense(problem, point)
    scale = state.unit + jnp.linalg.norm(old) + jnp.linalg.norm(target - old)
    residual = jnp.where(jnp.isfinite(scale), jnp.linalg.norm(new - old) / scale, jnp.nan)
    memory = state.memory if memory is None else memory
    return state.advanced_to(point).replace(residual=residual, memory=memory).showing(problem)


def _view(problem: Problem, state: State) -> Problem:
    if not (isinstance(problem, Problem) and isinstance(state, State)):
        raise TypeError(
            f"expected a Problem and a State, but got {type(problem).__name__} and "
            f"{type(state).__name__}; note that gradient returns the pair (g, state)"
        )
    return state.view(problem)


def _in_solver(problem: Problem, state: State, name: str, w: Any) -> Array:
    """From the user's layout and units to the solver's."""
    n, outputs = problem.shape[1], problem.loss.outputs
    if isinstance(w, tuple) and isinstance(w[-1], State):
        raise TypeError(f"{name} must be an array; note that gradient returns the pair (g, state)")
    w = jnp.asarray(w, problem.dtype)
    if w.shape != (shape := (n,) if outputs == 1 else (n, outputs)):
        raise ValueError(f"{name} must have the shape of state.w, {shape}, but has {w.shape}")
    w = jnp.pad(w.reshape(n, outputs).T, ((0, 0), (0, problem.design.width - n)))
    w = problem.loss.identified(w)
    return w if problem.scales is None else ratio(w, problem.scales[None, :])


def _dense(problem: Problem, point: Point) -> Array:
    zeros = jnp.zeros((problem.loss.outputs, problem.design.width), problem.dtype)
    return problem.add_at(zeros, point.support, point.values[:, :-1])


def _gradient_at(problem: Problem, state: State, values: Array) -> Array:
    scales = 1 if problem.scales is None else problem.scales[None, :]
    w = values * scales
    z = lax.map(problem.design.matvec, w) + problem.constant * state.point.values[:, -1:]
    if problem.means is not None:
        z -= jnp.sum(w * problem.means[None, :], axis=1, keepdims=True)
    if problem.offset is not None:
        z += problem.offset
    if problem.has_intercept:
        z = _intercept_shift(problem, state, z)[1]
    return problem.correlate(problem.loss.slope(z)) + problem.penalties() * w * scales


def _intercept_shift(problem: Problem, state: State, z: Array) -> tuple[Array, Array]:
    """The change in the intercept that minimises the loss from this predictor, and the new one."""
    no_columns = jnp.full(1, problem.shape[1], jnp.int32)
    alone: Subspace = problem.restrict(no_columns).replace(offset=z, plane=NoPlane())
    rounding = 8 * jnp.finfo(problem.dtype).eps * problem.loss.magnitude(z)

    def newton(carry: tuple[Array, Point, Array]) -> tuple[Array, Point, Array]:
        steps, point, going = carry
        curvature = problem.loss.curvature(point.z, damped=True)
        step = newton_update(
            alone, point, curvature, None, state.options, state.unit**2, rounding, going
        )
        unfinished = step.moved & (step.decrement > rounding) & (steps < _MOST_INTERCEPT_STEPS)
        return steps + 1, step.point, unfinished

    start = alone.point(jnp.zeros((problem.loss.outputs, 2), problem.dtype))
    point = lax.while_loop(lambda carry: carry[2], newton, (jnp.int32(0), start, ~state.done))[1]
    return point.values[:, -1], point.z

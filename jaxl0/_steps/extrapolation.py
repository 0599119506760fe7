"""Extrapolation along the last move, while the support stays the same."""

import jax.numpy as jnp
from jax import Array

from jaxl0._problem.losses import RowLoss
from jaxl0._problem.problem import Problem
from jaxl0._runtime.pytree import when
from jaxl0._steps.line_search import backtrack
from jaxl0._steps.state import State


def extrapolate(problem: Problem, state: State, *, where: Array | bool = True) -> State:
    """Move to `w + t * d`, where d is the last PG move, if that move kept its support.

    The first trial t minimises a quadratic model along d, within the paper's safeguard, and is
    shortened until `f(w + t d) <= f(w) - sigma * t**2 * ||d||**2`. It reads only the support's
    columns. Nothing changes if d does not descend, or if `where` is false.

    It takes the problem and a state, and returns the next state.

    >>> import jaxl0, numpy as np
    >>> problem = jaxl0.least_squares(np.eye(3), np.array([1.0, 3.0, 2.0]))
    >>> state = jaxl0.init(problem, 1, method="pg")
    >>> state = jaxl0.pg_step(problem, jaxl0.pg_step(problem, state))
    >>> bool(jaxl0.extrapolate(problem, state).objective <= state.objective)
    True
    """
    problem = state.view(problem)
    active = where & ~state.done & jnp.all(state.point.support == state.previous.support)
    return when(active, lambda: _extrapolate(problem, state, active), state).refreshed(problem)


def _extrapolate(problem: Problem, state: State, active: Array) -> State:
    options, point, previous = state.options, state.point, state.previous
    subspace = problem.restrict(point.support)
    gradient = subspace.reduced_gradient(point)
    direction = point.values - previous.values
    direction = subspace.plane.inward(subspace.box, point.values, direction)
    # Not point.z - previous.z: t can be in the millions, and would magnify its rounding error.
    z_direction = subspace.columns.matvec(direction)

    default = "exact" if isinstance(problem.loss, RowLoss) else "spectral"
    if (options.initial_step or default) == "exact":
        slope_change = problem.curvature(point.z).apply(z_direction)
    else:
        slope_change = problem.loss.slope(point.z) - problem.loss.slope(previous.z)
    curvature = jnp.vdot(z_direction, slope_change) + jnp.sum(subspace.ridge * direction**2)

    descent = -jnp.vdot(gradient, direction)
    length, steepness = jnp.linalg.norm(direction), jnp.linalg.norm(gradient)
    cosine = descent / (length * steepness)
    unit = steepness / (cosine * length)
    first = jnp.clip(
        jnp.where(curvature > 0, descent / curvature, jnp.inf),
        unit * options.min_extrapolation,
        unit * options.max_extrapolation,
    )
    point, moved = backtrack(
        subspace,
        point,
        direction,
        z_direction,
        first,
        options.extrapolation_shrink,
        lambda t: options.extrapolation_decrease * (t * length) ** 2,
        active & (cosine >= options.min_cosine) & jnp.isfinite(first),
    )
    return state.replace(point=point).counting(extrapolations=moved)

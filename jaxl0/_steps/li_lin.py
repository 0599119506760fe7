"""The monotone accelerated step of Li and Lin (NeurIPS 2015), as a base map."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxl0._problem.columns import append
from jaxl0._problem.problem import Gradient, Point, Problem
from jaxl0._runtime.pytree import tree_where
from jaxl0._steps.projected_gradient import gradient_step, projected_step
from jaxl0._steps.state import State


class Momentum(NamedTuple):
    lookahead: Point
    t: Array
    t_before: Array


def start_momentum(problem: Problem, state: State) -> Momentum:
    """With both weights at one, `state.previous`, which has no support yet, counts for nothing."""
    return Momentum(state.point, jnp.ones_like(state.unit), jnp.ones_like(state.unit))


def li_lin_starts(state: State) -> tuple[Point, Point]:
    """The point, and an extrapolated one."""
    lookahead, t, t_before = state.memory
    towards, onwards = t_before / t, (t_before - 1) / t
    return state.point, _combine(
        (1 - towards + onwards, state.point), (towards, lookahead), (-onwards, state.previous)
    )


def li_lin_step(problem: Problem, state: State, at_point: Gradient, ahead: Gradient) -> State:
    """A PG step from each of its starts; the better result is kept."""
    start, t = li_lin_starts(state)[1], state.memory.t
    plain, state = gradient_step(problem, state, at_point)
    lookahead = projected_step(problem, state, start, ahead, state.step_size)
    better = tree_where(lookahead.objective <= plain.objective, lookahead, plain)
    lookahead = tree_where(jnp.isfinite(lookahead.objective), lookahead, plain)
    momentum = Momentum(lookahead, (1 + jnp.sqrt(1 + 4 * t**2)) / 2, t)
    return state.advanced_to(better).replace(memory=momentum).counting(gradients=1)


def _combine(*terms: tuple[Array, Point]) -> Point:
    """A linear combination, on the supports laid end to end. Its objective is not needed."""
    features = jnp.concatenate([weight * point.values[:, :-1] for weight, point in terms], axis=1)
    return Point(
        jnp.concatenate([point.support for _, point in terms]),
        append(features, sum(weight * point.values[:, -1] for weight, point in terms)),
        jnp.asarray(sum(weight * point.z for weight, point in terms)),
        jnp.array(jnp.nan),
    )

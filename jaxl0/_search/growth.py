"""Growing a large support by the paper's steps alone: a scaled gradient step, then Newton-CG.

A step costs one product with X however many blocks it adds, so sizes can grow geometrically.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxl0._problem.columns import carried_over
from jaxl0._problem.curvature import Curvature, ProbedCurvature
from jaxl0._problem.problem import Point, Problem
from jaxl0._pytree import tree_where
from jaxl0._search.refit import Fit, minimise, precision_at, without_zeros
from jaxl0._search.sizes import next_size
from jaxl0._steps.conjugate_gradient import LinearMap
from jaxl0._steps.scaled_gradient import scaled_support
from jaxl0._steps.state import State

ROUGH_TOLERANCE = 0.1  # Newton's method ends after a step that gains under 1% of the objective
_LEAST_GAIN = 1e-3  # of the objective, for a step to be followed by another
_EXCHANGES = 30


class _Growth(NamedTuple):
    fit: Fit
    size: Array
    exchanges: Array  # still allowed
    done: Array


def grow(problem: Problem, state: State) -> Fit:
    """From the state's point to its size. Growing steps keep every member; at s, further steps may
    replace some. Only the last step is fitted to the state's `tol`."""
    kept = problem.blocks.size(state.keep)

    def step(before: _Growth) -> _Growth:
        size = jnp.minimum(jnp.maximum(next_size(before.size), kept), state.s)
        exchanging = (before.size >= state.s) & (before.exchanges > 0)
        last = (size == state.s) & (before.exchanges == 0)
        own = state.replace(s=size, tol=jnp.where(last, state.tol, ROUGH_TOLERANCE))
        products = problem.correlate(problem.loss.slope(before.fit.point.z))
        fit = scaled_step(problem, own, before.fit, products, exchanging)

        fall = before.fit.point.objective - fit.point.objective
        left = jnp.where(fall > _LEAST_GAIN * jnp.abs(fit.point.objective), before.exchanges - 1, 0)
        return _Growth(fit, size, jnp.where(exchanging, left, before.exchanges), last)

    started = jnp.any(state.point.values[:, :-1] != 0)  # if not, the start is fitted first
    reached = jnp.where(started, problem.blocks.size(state.point.support), -1)
    start = _Growth(Fit.unfitted(state.point), reached, jnp.int32(_EXCHANGES), jnp.array(False))
    return lax.while_loop(lambda growth: ~growth.done, step, start).fit


def scaled_step(
    problem: Problem, state: State, fit: Fit, products: Array, exchanging: Array | None = None
) -> Fit:
    """One step to the state's size. `products` is the loss's gradient at the fit.

    A step that is `exchanging` may drop members, and is undone unless the objective falls. None
    leaves all of that out of the compiled program.
    """
    point = fit.point
    threshold = precision_at(problem, state, point, problem.curvature(point.z)).threshold
    only_adds = jnp.array(True) if exchanging is None else ~exchanging
    support = scaled_support(problem, state, point, products, threshold, only_adds)
    subspace = problem.restrict(support)
    values = carried_over(point.support, point.values, support)
    if exchanging is None:
        start = point._replace(support=support, values=values)
    else:
        start = subspace.nearest(values)

    def preconditioner(point: Point, curvature: Curvature) -> LinearMap | None:
        if isinstance(curvature, ProbedCurvature):  # its diagonal costs a product for each entry
            return lambda r: r
        return None

    to_beat = jnp.where(only_adds, jnp.inf, point.objective - threshold)
    found = Fit.unfitted(start)._replace(counts=fit.counts).counting(gradients=1)
    found = minimise(problem, state, subspace, found, preconditioner, to_beat)
    found = found._replace(point=without_zeros(problem, state, found.point))
    stands = only_adds | (found.point.objective < to_beat)
    return tree_where(stands, found, fit._replace(counts=found.counts))

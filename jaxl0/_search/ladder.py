"""Growing a support by the paper's steps alone: a scaled projected gradient step, then Newton-CG.

A step costs one product with X however many blocks it adds, so sizes can grow geometrically. A lane
is one of several problems over the same X, such as a fold. The product serves all the lanes.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxl0._problem.columns import carried_over
from jaxl0._problem.curvature import Curvature, ProbedCurvature
from jaxl0._problem.problem import Point, Problem
from jaxl0._pytree import choose
from jaxl0._search.growth import next_size
from jaxl0._search.refit import Fit, minimise, precision_at, without_zeros
from jaxl0._steps.conjugate_gradient import LinearMap
from jaxl0._steps.scaled_gradient import scaled_support
from jaxl0._steps.state import State

ROUGH_TOLERANCE = 0.1  # Newton's method ends after a step that gains under 1% of the objective
_LEAST_GAIN = 1e-3  # of the objective, for an exchange to be followed by another

# From a lane's number, its standardised problem, and a state that holds its settings.
Lane = Callable[[Array], tuple[Problem, State]]


class _Climb(NamedTuple):
    fits: Fit  # with a leading axis of lanes
    size: Array
    exchanges: Array  # still allowed
    done: Array


def climb(lane: Lane, fits: Fit, reached: Array, s: Array, exchanges: int = 0) -> Fit:
    """Take each lane's fit from the size `reached` to s. With -1, the start is fitted first.

    Growing steps keep every member. At s, up to `exchanges` more steps may replace members. Only
    the last step is fitted to the state's `tol`. A lane whose own s is smaller stops there.
    """
    numbers = jnp.arange(len(fits.residual), dtype=jnp.int32)
    any_problem, any_state = lane(numbers[0])
    design = any_problem.design
    kept = any_problem.blocks.size(any_state.keep)

    def step(before: _Climb) -> _Climb:
        size = jnp.minimum(jnp.maximum(next_size(before.size), kept), s)
        exchanging = (before.size >= s) & (before.exchanges > 0)
        last = (size == s) & (before.exchanges == 0)

        def slope_of(each: tuple[Array, Array]) -> Array:
            number, z = each
            return lane(number)[0].loss.slope(z)

        def step_of(each: tuple[Array, Fit, Array, Array]) -> Fit:
            number, fit, slope, raw = each
            problem, state = lane(number)
            tol = jnp.where(last, state.tol, ROUGH_TOLERANCE)
            state = state.replace(s=jnp.minimum(size, state.s), tol=tol)
            products = problem.correlate(slope, raw)
            return scaled_step(problem, state, fit, products, exchanging if exchanges else None)

        slopes = lax.map(slope_of, (numbers, before.fits.point.z))
        raw = design.rmatmat(slopes.reshape(-1, design.shape[0]))
        raw = raw.reshape(*slopes.shape[:2], -1)
        fits = lax.map(step_of, (numbers, before.fits, slopes, raw))

        fall = before.fits.point.objective - fits.point.objective
        gained = jnp.any(fall > _LEAST_GAIN * jnp.abs(fits.point.objective))
        left = jnp.where(gained, before.exchanges - 1, 0)
        return _Climb(fits, size, jnp.where(exchanging, left, before.exchanges), last)

    start = _Climb(fits, reached, jnp.int32(exchanges), jnp.array(False))
    return lax.while_loop(lambda climbing: ~climbing.done, step, start).fits


def size_reached(problem: Problem, point: Point) -> Array:
    """For `climb`: -1 if the point has no coefficient yet."""
    started = jnp.any(point.values[:, :-1] != 0)
    return jnp.where(started, problem.blocks.size(point.support), -1)


def climb_alone(problem: Problem, state: State, fit: Fit, reached: Array, exchanges: int) -> Fit:
    """`climb` with one lane, to the state's size."""
    fits = jax.tree.map(lambda field: field[None], fit)
    fits = climb(lambda number: (problem, state), fits, reached, state.s, exchanges)
    return jax.tree.map(lambda field: field[0], fits)


def scaled_step(
    problem: Problem, state: State, fit: Fit, products: Array, exchanging: Array | None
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
        start = subspace.point(values)

    def preconditioner(curvature: Curvature) -> LinearMap | None:
        if isinstance(curvature, ProbedCurvature):  # its diagonal costs a product for each entry
            return lambda r: r
        return None

    to_beat = jnp.where(only_adds, jnp.inf, point.objective - threshold)
    found = Fit.unfitted(start)._replace(counts=fit.counts).counting(gradients=1)
    found = minimise(problem, state, subspace, found, preconditioner, to_beat)
    found = found._replace(point=without_zeros(problem, state, found.point))
    stands = only_adds | (found.point.objective < to_beat)
    return choose(stands, found, fit._replace(counts=found.counts))

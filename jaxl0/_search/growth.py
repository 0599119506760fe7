"""Growing a large support by the paper's steps alone: a scaled gradient step, then Newton-CG.

A step costs one product with X however many blocks it adds, so sizes can grow geometrically.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxl0 import _rules as rules
from jaxl0._problem.columns import carried_over
from jaxl0._problem.curvature import Curvature, ProbedCurvature
from jaxl0._problem.problem import Point
from jaxl0._runtime.pytree import tree_where
from jaxl0._search.batch import Batch, Fit, Lane
from jaxl0._search.flow import PerLane, repeat, stage
from jaxl0._search.newton import Stopping, minimise, precision_at
from jaxl0._search.refit import as_fit
from jaxl0._search.sizes import next_size
from jaxl0._steps.conjugate_gradient import LinearMap
from jaxl0._steps.scaled_gradient import scaled_sizes


class _Growth(NamedTuple):
    fit: Fit
    size: PerLane
    exchanges: PerLane  # still allowed
    going: PerLane


def grow(batch: Batch, active: PerLane, fit: Fit, s: PerLane, tol: PerLane) -> Fit:
    """From the fit to size s. Growing steps keep every member; at s, further steps may replace
    some. Only the last step is fitted to `tol`."""
    xp, blocks = batch.xp, batch.problem.blocks

    def step(before: _Growth, active: PerLane) -> _Growth:
        size = xp.minimum(xp.maximum(next_size(before.size), batch.facts.fewest), s)
        exchanging = (before.size >= s) & (before.exchanges > 0)
        is_last = (size == s) & (before.exchanges == 0)
        own_tol = xp.where(is_last, tol, rules.ROUGH_TOLERANCE)
        fit = scaled_step(batch, active, before.fit, size, own_tol, exchanging)

        fall = before.fit.objective - fit.objective
        left = xp.where(fall > rules.EXCHANGE_GAIN * abs(fit.objective), before.exchanges - 1, 0)
        return _Growth(fit, size, xp.where(exchanging, left, before.exchanges), ~is_last)

    started = (fit.values[..., :-1] != 0).any((1, 2))  # if not, the start is fitted first
    reached = xp.where(started, blocks.size(fit.support), -1)
    start = _Growth(fit, reached, batch.full(rules.EXCHANGES, "int32"), active)
    return repeat(lambda growth: growth.going, step, start).fit


def scaled_step(
    batch: Batch, active: PerLane, fit: Fit, s: PerLane, tol: PerLane, exchanging: PerLane = None
) -> Fit:
    """One step to size s. One product with X serves all the lanes.

    A step that is `exchanging` may drop members, and is undone unless the objective falls. None
    leaves all of that out of the compiled program.
    """
    found = _scaled_step(batch, active, fit, s, tol, exchanging)
    return found._replace(counts=fit.counts + found.counts).counting(gradients=active)


@stage
def _scaled_step(
    batch: Batch, active: Array, fit: Fit, s: Array, tol: Array, exchanging: Array | None
) -> Fit:
    def slope_at(lane: Lane, fit: Fit) -> tuple[Point, Array]:
        point = lane.point_at(fit)
        return point, lane.problem.loss.slope(point.z)

    points, slopes = batch.map(slope_at, active, fit)
    raw = batch.problem.design.rmatmat(slopes.reshape(-1, slopes.shape[-1]))
    raw = raw.reshape(*slopes.shape[:2], -1)

    def of_lane(
        lane: Lane,
        fit: Fit,
        point: Point,
        slope: Array,
        raw: Array,
        s: Array,
        tol: Array,
        exchanging: Array | None,
    ) -> Fit:
        problem = lane.problem
        noise = precision_at(problem, lane.unit, point, problem.curvature(point.z)).threshold
        only_adds = jnp.array(True) if exchanging is None else ~exchanging
        sizes = scaled_sizes(problem, point, problem.correlate(slope, raw), noise, only_adds)
        # Ranking needs few digits, and float32 is much the quicker.
        sizes = (sizes / lane.unit).astype(jnp.float32)
        support = problem.largest_allowed(sizes, s, batch.room, batch.keep)

        subspace = problem.restrict(support)
        values = carried_over(point.support, point.values, support)
        start = point._replace(support=support, values=values)
        if exchanging is not None:
            start = subspace.nearest(values)
        to_beat = jnp.where(only_adds, jnp.inf, point.objective - noise)
        stopping = Stopping(tol, lane.unit, to_beat)
        found = minimise(problem, subspace, start, _by_the_diagonal, stopping, batch.options)
        new = as_fit(lane, batch.keep, found)
        if exchanging is None:
            return new
        stands = only_adds | (new.objective < to_beat)
        return tree_where(stands, new, fit._replace(counts=new.counts))

    return batch.map(of_lane, active, fit, points, slopes, raw, s, tol, exchanging, loops=True)


def _by_the_diagonal(point: Point, curvature: Curvature) -> LinearMap | None:
    """A probed diagonal would cost a product for each entry, so that curvature gets none."""
    return (lambda r: r) if isinstance(curvature, ProbedCurvature) else None

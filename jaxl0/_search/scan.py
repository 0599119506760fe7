"""Scoring the swap of every member with every column of X, by one matrix product."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxl0 import _rules as rules
from jaxl0._design.base import dot
from jaxl0._problem.columns import append
from jaxl0._search.batch import Batch, Fit, Lane, resized, resized_values
from jaxl0._search.budget import Budget
from jaxl0._search.flow import PerLane, stage
from jaxl0._search.model import Neighbourhood, proposals
from jaxl0._search.pool import Places, Pool, padded, places_for, pool_from
from jaxl0._search.proposals import Aim, goal_of
from jaxl0._search.tableau import NONE, entry_gains_after_flip, independent


class _Members(NamedTuple):
    """What the tableau knows of a fit's own subset. The intercept is last."""

    columns: PerLane  # a support
    inverse: PerLane  # of the Hessian; zero for padding, and for a column that the others span
    values: PerLane
    movable: PerLane
    has_room: PerLane
    stiffness: PerLane
    threshold: PerLane


def scan(
    batch: Batch, active: PerLane, near: Neighbourhood, fit: Fit, aim: Aim, budget: Budget
) -> tuple[Pool, PerLane]:
    """A pool of the columns whose swaps gain most, and whether it holds a promising new one.

    Each active lane is fitted, and has at most `budget.scanned` members.
    """
    xp, most, stay = batch.xp, min(budget.scanned, batch.room), batch.full(NONE, "int32")
    goal = goal_of(batch, near, aim, budget)._replace(swaps=stay, tries_pair=active & False)
    ridges = xp.full(batch.tasks, batch.problem.ridge, near.threshold.dtype)
    found = proposals(batch, near, fit, aim.s, goal, ridges, active.astype("int32"), active & False)

    positions, inverse = found.positions[:, 0], found.inverse[:, 0]
    is_swept = xp.diagonal(inverse, axis1=1, axis2=2) > 0
    inverse = resized_values(xp.where(is_swept[:, None], inverse, 0), most).swapaxes(1, 2)
    movable = is_swept & xp.take_along_axis(near.roles.movable, positions, -1)
    values = xp.take_along_axis(found.values[:, 0], positions[:, None], -1)
    n = batch.problem.shape[1]
    members = _Members(
        resized(near.columns_at(found.positions, n)[:, 0], most, n),
        resized_values(inverse, most),
        resized_values(values, most),
        resized_values(movable, most),
        movable.sum(-1, dtype="int32") < goal.quota,
        found.stiffness[:, 0],
        near.threshold,
    )
    places = places_for(batch, fit, aim.s, parts=1)
    pool, ratios = _scan(batch, active, fit, members, places, aim.s)
    is_new = (pool.columns[:, :, None] != near.pool.columns[:, None]).all(-1)
    return padded(batch, pool), (is_new & ~(ratios < rules.PROMISING)).any(-1)


@stage
def _scan(
    batch: Batch, active: Array, fit: Fit, members: _Members, places: Places, s: Array
) -> tuple[Pool, Array]:
    def of_lane(
        lane: Lane, fit: Fit, members: _Members, places: Places, s: Array
    ) -> tuple[Pool, Array]:
        problem, point = lane.problem, lane.point_at(fit)
        assert problem.scales is not None
        n, outputs = problem.shape[1], len(point.z)
        curvature = problem.curvature(point.z).shared()
        bent = curvature.apply(problem.restrict(members.columns).columns.dense_rows())
        products = problem.correlate(jnp.concatenate([problem.loss.slope(point.z), bent]))
        sides, cross = -problem.reduced(point, products[:outputs]), products[outputs:]
        diagonal = problem.statistics.norms
        if diagonal is None or not problem.loss.quadratic:
            diagonal = curvature.along_every_column(problem.design, problem.means)
        diagonal = (diagonal + problem.penalties()) * problem.scales**2
        if problem.total is not None:
            cross += jnp.where(append(members.columns < n, False), members.stiffness, 0)[:, None]
            diagonal += members.stiffness
        coupling = dot(members.inverse, cross)
        pivots = diagonal - dot(jnp.ones_like(members.inverse[0]), cross * coupling)

        # Each ratio is of a gain to the cost of making room, so above 1 the move gains.
        box, own_pivots, values = problem.box(), -jnp.diagonal(members.inverse), members.values
        gains = entry_gains_after_flip(own_pivots, values, coupling, pivots, sides, diagonal, box)
        costs = members.threshold - 0.5 * jnp.sum(values**2, axis=0) / own_pivots
        swapped = jnp.where(members.movable[:, None], gains / costs[:, None], 0)
        added = box.gains(sides, pivots[None, :]).sum(axis=0) / members.threshold
        added = jnp.where(members.has_room & independent(pivots, diagonal), added, 0)

        def best_allowed(ratios: Array, leaving: Array) -> Array:
            every = jnp.arange(problem.design.width, dtype=jnp.int32)
            ratios = problem.pattern.masked(ratios, point.support, leaving, every, s)
            return ratios.max(axis=0, initial=0)

        leaving = append(members.columns, n)
        best = jnp.maximum(best_allowed(swapped, leaving), best_allowed(added[None], leaving[-1:]))
        best = jnp.where(problem.scales > 0, best, 0)
        pool = pool_from(batch, lane, point, places, [best])
        return pool, problem.design.take(best, pool.columns)

    return batch.map(of_lane, active, fit, members, places, s, loops=True)

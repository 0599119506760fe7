"""The pool: the columns among which a round looks for a better subset."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxl0 import _rules as rules
from jaxl0._design.support import among
from jaxl0._problem.columns import append, magnitudes, ratio
from jaxl0._problem.problem import Point, Problem
from jaxl0._search import budget
from jaxl0._search.batch import Batch, Fit, Lane, resized
from jaxl0._search.flow import PerLane, stage
from jaxl0._steps.scaled_gradient import steepness


class Pool(NamedTuple):
    columns: PerLane  # a support, of the batch's `padded_pool_length`
    fixed: PerLane  # the support's columns outside the pool; of length zero unless s may be large


def screen(batch: Batch, active: PerLane, fit: Fit, s: PerLane) -> Pool:
    """Each lane's pool for a subset of size s. One product with X serves them all."""
    xp, n = batch.xp, batch.problem.shape[1]
    if budget.pools_every_column(batch.problem):
        every = np.minimum(np.arange(batch.padded_pool_length, dtype=np.int32), n)
        return Pool(xp.tile(every, (active.size, 1)), fit.support[:, :0])
    # In the members' sum, each is turned the way that it is used: by its largest coefficient.
    w = fit.values[..., :-1]
    signs = append(xp.sign(w.max(axis=1) + w.min(axis=1)) * fit.scales, 0)[:, None]
    both = xp.concatenate([fit.values, signs], axis=1)
    return padded(batch, _screen(batch, active, fit, both, s, places_for(batch, fit, s, parts=2)))


def padded(batch: Batch, pool: Pool) -> Pool:
    n = batch.problem.shape[1]
    return pool._replace(columns=resized(pool.columns, batch.padded_pool_length, n))


class Places(NamedTuple):
    """Counts of blocks."""

    fixed: PerLane
    pooled: tuple[PerLane, ...]  # after each ranking has filled its part of the free places


def places_for(batch: Batch, fit: Fit, s: PerLane, parts: int) -> Places:
    xp, window = batch.xp, budget.max_swap_size(batch.problem)
    held = batch.problem.blocks.size(fit.support)
    fixed = xp.maximum(held + xp.minimum(xp.maximum(s - held, 0), window // 2) - window, 0)
    free = xp.maximum(budget.pool_size(batch.problem, s) - (held - fixed), 0)
    return Places(fixed, tuple(held - fixed + free * part // parts for part in range(1, parts + 1)))


@stage
def _screen(batch: Batch, active: Array, fit: Fit, both: Array, s: Array, places: Places) -> Pool:
    """`both` holds the fit's values, and then the coefficients of its members' sum."""

    def screening_rows(lane: Lane, support: Array, both: Array) -> tuple[Array, Array]:
        """The predictor; and the rows whose products with X rank the columns: the loss's slope,
        and then one that shows which columns resemble a member."""
        problem, predictors = lane.problem, lane.problem.centred(support).matvec(both)
        z = predictors[:-1] if problem.offset is None else predictors[:-1] + problem.offset
        likeness = problem.curvature(z).shared().apply(predictors[-1:])
        return z, jnp.concatenate([problem.loss.slope(z), likeness])

    def of_lane(
        lane: Lane, fit: Fit, z: Array, rows: Array, raw: Array, s: Array, places: Places
    ) -> Pool:
        problem = lane.problem
        values = ratio(fit.values, append(problem.scales_of(fit.support), problem.constant)[None])
        point = Point(fit.support, values, z, fit.objective)
        steep, boosted = _rankings(problem, point, problem.correlate(rows, raw))
        usable = _usable_first(problem, point, steep, s, batch.keep)
        return pool_from(batch, lane, point, places, [usable / lane.unit, boosted / lane.unit])

    z, rows = batch.map(screening_rows, active, fit.support, both)
    raw = batch.problem.design.rmatmat(rows.reshape(-1, rows.shape[-1]))
    return batch.map(of_lane, active, fit, z, rows, raw.reshape(*rows.shape[:2], -1), s, places)


def _rankings(problem: Problem, point: Point, products: Array) -> tuple[Array, Array]:
    """Adding a column gains its squared slope over the share of it that the members leave
    unexplained. So one that resembles a member can gain much though it is not steep."""
    steep = steepness(problem, problem.reduced(point, products[:-1]))
    whitened = problem.blocks.whitened(problem.design, problem.statistics.whiteners, products[-1:])
    likeness = magnitudes(whitened) / problem.rough_diagonal(point.z)
    # The other members blur the likeness, so a column half explained may be wholly so.
    unexplained = jnp.maximum(1 - 2 * likeness**2, 1 / rules.MOST_BOOST)
    return steep, steep / jnp.sqrt(unexplained)


def pool_from(
    batch: Batch, lane: Lane, point: Point, places: Places, rankings: Sequence[Array]
) -> Pool:
    """The support, or its weakest if it is large, and the best other blocks by each ranking."""
    problem, taken, fixed = lane.problem, point.support, point.support[:0]
    if batch.room > budget.max_swap_size(problem):
        fixed = problem.largest(problem.sizes_at(point), places.fixed, batch.room, batch.keep)
        taken = jnp.where(among(fixed, taken), problem.shape[1], taken)

    most, info = int(budget.pool_size(problem, batch.room)), jnp.finfo(jnp.float32)
    for ranking, count in zip(rankings, places.pooled, strict=True):
        # Ranking needs few digits, and float32 is much the quicker. Every column keeps some score,
        # since one with no gradient can still gain in a swap.
        ranking = jnp.fmin(ranking.astype(jnp.float32) + info.tiny, info.max)
        if fixed.size:
            ones = jnp.ones(fixed.shape, jnp.float32)
            ranking *= 1 - problem.design.add_at(0 * ranking, fixed, ones)
        taken = problem.largest(ranking, count, most, taken)
    return Pool(taken, fixed)


def _usable_first(problem: Problem, point: Point, ranking: Array, s: Array, keep: Array) -> Array:
    """Under a pattern, the steepest columns may all be rivals for one place. So those lead that
    could join the members, and those that could stand together in their stead."""
    if not problem.pattern.restricts:
        return ranking
    joining, instead = (problem.allowed(ranking, s, held) for held in (point.support, keep))
    usable = jnp.maximum(joining, instead)
    return jnp.where(usable > 0, usable + ranking.max(), ranking)

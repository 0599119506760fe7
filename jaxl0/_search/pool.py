"""The pool: the columns among which a round looks for a better subset."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxl0._design.support import among
from jaxl0._problem.columns import append, magnitudes, ratio
from jaxl0._problem.problem import Point, Problem
from jaxl0._search import budget
from jaxl0._search.batch import Batch, Fit, Lane, resized
from jaxl0._search.flow import PerLane, stage
from jaxl0._search.sizes import round_up
from jaxl0._steps.scaled_gradient import steepness

_MOST_BOOST = 100  # in the gain; as for a column of which the members explain 99%


class Pool(NamedTuple):
    columns: PerLane  # a support, of `padded_length`
    fixed: PerLane  # the support's columns outside the pool; of length zero unless s may be large


def pool_length(batch: Batch) -> int:
    problem = batch.problem
    return problem.blocks.columns_in(int(budget.pool_size(problem, batch.room)))


def padded_length(batch: Batch, length: int, least: int) -> int:
    """One of a few values, so that tables share the program that proposes subsets. A trace has a
    program of its own anyway, and the moves of groups cost too much to pad them far."""
    if batch.is_traced:
        return length
    return round_up(length if batch.problem.blocks.widest > 1 else max(length, least), 2)


def padded_pool_length(batch: Batch) -> int:
    return padded_length(batch, pool_length(batch), budget.LEAST_POOL)


def screen(batch: Batch, active: PerLane, fit: Fit, s: PerLane) -> Pool:
    """Each lane's pool for a subset of size s. One product with X serves them all."""
    if not budget.pools_every_column(batch.problem):
        return _screen(batch, active, fit, s)
    n = batch.problem.shape[1]
    every = np.minimum(np.arange(padded_pool_length(batch), dtype=np.int32), n)
    return Pool(batch.xp.tile(every, (active.size, 1)), fit.support[:, :0])


@stage
def _screen(batch: Batch, active: Array, fit: Fit, s: Array) -> Pool:
    points, rows = batch.map(_screening_rows, active, fit)
    raw = batch.problem.design.rmatmat(rows.reshape(-1, rows.shape[-1]))

    def of_lane(lane: Lane, point: Point, rows: Array, raw: Array, s: Array) -> Pool:
        steep, boosted = _rankings(lane.problem, point, lane.problem.correlate(rows, raw))
        usable = _usable_first(lane.problem, point, steep, s, batch.keep)
        return pool_from(batch, lane, point, s, [usable / lane.unit, boosted / lane.unit])

    return batch.map(of_lane, active, points, rows, raw.reshape(*rows.shape[:2], -1), s)


def _screening_rows(lane: Lane, fit: Fit) -> tuple[Point, Array]:
    """The fit's point, and the rows whose products with X rank the columns: the loss's slope, and
    then one that shows which columns resemble a member."""
    problem = lane.problem
    subspace = problem.restrict(fit.support)
    values = ratio(fit.values, subspace.columns.scales)
    # Each member is turned the way that it is used; with several outputs, by its largest entry.
    w = values[:, :-1]
    signs = jnp.sign(w if len(w) == 1 else (w.max(axis=0) + w.min(axis=0))[None])
    both = subspace.columns.matvec(jnp.concatenate([values, append(signs, 0)]))
    z = both[:-1] if problem.offset is None else both[:-1] + problem.offset
    likeness = problem.curvature(z).shared().apply(both[-1:])
    rows = jnp.concatenate([problem.loss.slope(z), likeness])
    return Point(fit.support, values, z, fit.objective), rows


def _rankings(problem: Problem, point: Point, products: Array) -> tuple[Array, Array]:
    """Adding a column gains its squared slope over the share of it that the members leave
    unexplained. So one that resembles a member can gain much though it is not steep."""
    steep = steepness(problem, problem.reduced(point, products[:-1]))
    whitened = problem.blocks.whitened(problem.design, problem.statistics.whiteners, products[-1:])
    likeness = magnitudes(whitened) / problem.rough_diagonal(point.z)
    # The other members blur the likeness, so a column half explained may be wholly so.
    unexplained = jnp.maximum(1 - 2 * likeness**2, 1 / _MOST_BOOST)
    return steep, steep / jnp.sqrt(unexplained)


def pool_from(batch: Batch, lane: Lane, point: Point, s: Array, rankings: Sequence[Array]) -> Pool:
    """The support, or its weakest if it is large, and the best other blocks. Each ranking of the
    columns fills an equal part of the free places."""
    problem, window = lane.problem, budget.window(lane.problem)
    n, taken, fixed = problem.shape[1], point.support, point.support[:0]
    if batch.room > window:
        held = problem.blocks.size(taken)
        count = jnp.maximum(held + jnp.clip(s - held, 0, window // 2) - window, 0)
        fixed = problem.largest(problem.sizes_at(point), count, batch.room, batch.keep)
        taken = jnp.where(among(fixed, taken), n, taken)

    held = problem.blocks.size(taken)
    free = jnp.maximum(budget.pool_size(problem, s) - held, 0)
    most, info = int(budget.pool_size(problem, batch.room)), jnp.finfo(jnp.float32)
    for part, ranking in enumerate(rankings, start=1):
        # Ranking needs few digits, and float32 is much the quicker. Every column keeps some score,
        # since one with no gradient can still gain in a swap.
        ranking = jnp.fmin(ranking.astype(jnp.float32) + info.tiny, info.max)
        if fixed.size:
            ones = jnp.ones(fixed.shape, jnp.float32)
            ranking *= 1 - problem.design.add_at(0 * ranking, fixed, ones)
        taken = problem.largest(ranking, held + free * part // len(rankings), most, taken)
    return Pool(resized(taken, padded_pool_length(batch), n), fixed)


def _usable_first(problem: Problem, point: Point, ranking: Array, s: Array, keep: Array) -> Array:
    """Under a pattern, the steepest columns may all be rivals for one place. So those lead that
    could join the members, and those that could stand together in their stead."""
    if not problem.pattern.restricts:
        return ranking
    joining, instead = (problem.allowed(ranking, s, held) for held in (point.support, keep))
    usable = jnp.maximum(joining, instead)
    return jnp.where(usable > 0, usable + ranking.max(), ranking)

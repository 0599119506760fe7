"""The pool: the columns among which a round looks for a better subset."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxl0._design.support import among
from jaxl0._problem.columns import append, magnitudes
from jaxl0._problem.problem import Point, Problem
from jaxl0._search import budget
from jaxl0._steps.scaled_gradient import steepness
from jaxl0._steps.state import State

_MOST_BOOST = 100  # in the gain; as for a column of which the members explain 99%


class Pool(NamedTuple):
    columns: Array  # a support
    fixed: Array  # the support's columns outside the pool; of length zero unless s may be large


class ColumnScores(NamedTuple):
    """Two rankings of all the columns. Each fills half of the pool's free places."""

    first: Array
    second: Array


def signs(values: Array) -> Array:
    """Coefficients for the sum of a point's members, each turned the way that it is used."""
    w = values[:, :-1]
    largest = w if len(w) == 1 else (w.max(axis=0) + w.min(axis=0))[None]  # it gives the sign
    return append(jnp.sign(largest), 0)


def screening_rows(problem: Problem, z: Array, members_sum: Array) -> Array:
    """The rows whose products with X rank the columns: the loss's slope, and then one that shows
    which columns resemble a member. `members_sum` is the predictor of the point's `signs`."""
    curvature = problem.curvature(z).shared()
    return jnp.concatenate([problem.loss.slope(z), curvature.apply(members_sum)])


def screening_products(problem: Problem, point: Point) -> Array:
    """For a lone fit. A matrix product with two rows would cost more than one with each."""
    members_sum = problem.restrict(point.support).columns.matvec(signs(point.values))
    rows = screening_rows(problem, point.z, members_sum)
    return jnp.concatenate([problem.correlate(rows[:-1]), problem.correlate(rows[-1:])])


def scores_from(problem: Problem, point: Point, products: Array) -> ColumnScores:
    """Adding a column gains its squared slope over the share of it that the members leave
    unexplained. So one that resembles a member can gain much though it is not steep."""
    steep = steepness(problem, problem.reduced(point, products[:-1]))
    whitened = problem.blocks.whitened(problem.design, problem.statistics.whiteners, products[-1:])
    likeness = magnitudes(whitened) / problem.rough_diagonal(point.z)
    # The other members blur the likeness, so a column half explained may be wholly so.
    unexplained = jnp.maximum(1 - 2 * likeness**2, 1 / _MOST_BOOST)
    return ColumnScores(steep, steep / jnp.sqrt(unexplained))


def screen(problem: Problem, state: State, point: Point, scores: ColumnScores) -> Pool:
    """The support, or its weakest if it is large, and the best-scoring other blocks."""
    n, most, window = problem.shape[1], problem.blocks.limit(state.max_s), budget.window(problem)
    members, fixed = point.support, point.support[:0]
    if budget.pools_every_column(problem):
        return Pool(jnp.arange(n, dtype=jnp.int32), fixed)

    if most > window:
        held = problem.blocks.size(members)
        room = jnp.clip(state.s - held, 0, window // 2)
        count = jnp.maximum(held + room - window, 0)
        fixed = problem.largest(problem.sizes_at(point), count, most, state.keep)
        members = jnp.where(among(fixed, members), n, members)

    def filled(taken: Array, ranking: Array, size: Array) -> Array:
        # Ranking needs few digits, and float32 is much the quicker. Every column keeps some score,
        # since one with no gradient can still gain in a swap.
        info = jnp.finfo(jnp.float32)
        ranking = jnp.fmin((ranking / state.unit).astype(jnp.float32) + info.tiny, info.max)
        if fixed.size:
            ones = jnp.ones(fixed.shape, jnp.float32)
            ranking *= 1 - problem.design.add_at(0 * ranking, fixed, ones)
        return problem.largest(ranking, size, int(budget.pool_size(problem, most, np)), taken)

    held = problem.blocks.size(members)
    size = jnp.maximum(budget.pool_size(problem, state.s), held)
    half = filled(members, _usable_first(problem, state, point, scores.first), (size + held) // 2)
    return Pool(filled(half, scores.second, size), fixed)


def _usable_first(problem: Problem, state: State, point: Point, ranking: Array) -> Array:
    """Under a pattern, the steepest columns may all be rivals for one place. So those lead that
    could join the members, and those that could stand together in their stead."""
    if not problem.pattern.restricts:
        return ranking
    joining, instead = (problem.allowed(ranking, state.s, k) for k in (point.support, state.keep))
    usable = jnp.maximum(joining, instead)
    return jnp.where(usable > 0, usable + ranking.max(), ranking)

"""Scoring the swap of every member with every column of X, by one matrix product."""

import jax.numpy as jnp
from jax import Array, lax

from jaxl0._design.base import dot
from jaxl0._problem.columns import append
from jaxl0._problem.problem import Point, Problem
from jaxl0._search.model import Neighbourhood
from jaxl0._search.tableau import entry_gains_after_flip, independent, settle


def scan(
    problem: Problem, point: Point, near: Neighbourhood, products: Array, quota: Array, most: int
) -> Array:
    """Per column, the best ratio of its gain to the cost of making room. Above 1, it gains.

    `point` is fitted and has at `most` members, and `products` is its loss's gradient.
    """
    assert problem.scales is not None
    model, n = near.model, problem.shape[1]
    t = settle(model, near.empty, near.members)
    present, positions = lax.top_k(t.swept[:-1].astype(jnp.float32), most)
    members = jnp.where(present > 0, near.pool.columns.indices[positions], n)
    present, positions = append(present > 0, t.swept[-1]), append(positions, t.swept.size - 1)
    inverse = jnp.where(
        present[:, None] & present[None, :], -t.rows[t.slot[positions]][:, positions], 0
    )

    curvature = problem.curvature(point.z).shared()
    cross = problem.correlate(curvature.apply(problem.restrict(members).columns.dense_rows()))
    if problem.total is not None:
        products = problem.reduced(point, products)
        cross += jnp.where(append(members < n, False), model.stiffness, 0)[:, None]
    coupling = dot(inverse, cross)
    diagonal = problem.statistics.norms
    if diagonal is None or not problem.loss.quadratic:
        diagonal = curvature.along_every_column(problem.design, problem.means)
    diagonal = (diagonal + problem.penalties()) * problem.scales**2 + model.stiffness
    pivots = diagonal - dot(jnp.ones_like(inverse[0]), cross * coupling)

    box = problem.box()
    own_pivots, values = -jnp.diagonal(inverse), t.sides[:, positions]
    gains = entry_gains_after_flip(own_pivots, values, coupling, pivots, -products, diagonal, box)
    costs = model.threshold - 0.5 * jnp.sum(values**2, axis=0) / own_pivots
    movable = present & model.movable[positions]
    ratios = jnp.where(movable[:, None], gains / costs[:, None], 0)
    has_room = movable.sum(dtype=jnp.int32) < quota
    alone = box.gains(-products, pivots[None, :]).sum(axis=0) / model.threshold
    alone = jnp.where(has_room & independent(pivots, diagonal), alone, 0)

    def best_allowed(ratios: Array, leaving: Array) -> Array:
        every = jnp.arange(problem.design.width, dtype=jnp.int32)
        ratios = problem.pattern.masked(ratios, point.support, leaving, every, model.allowed.s)
        return ratios.max(axis=0, initial=0)

    leaving = append(members, n)
    best = jnp.maximum(best_allowed(ratios, leaving), best_allowed(alone[None, :], leaving[-1:]))
    return jnp.where(problem.scales > 0, best, 0)

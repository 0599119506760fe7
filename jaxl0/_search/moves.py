"""The best move on the model: adding or dropping a block, swapping two, or adding a pair."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxl0 import _rules as rules
from jaxl0._design.base import dot
from jaxl0._design.support import pick
from jaxl0._runtime.pytree import when
from jaxl0._search.tableau import (
    NONE,
    QuadraticModel,
    Tableau,
    at,
    collinearity_limit,
    entry_gains_after_flip,
    first_largest,
    flip_gains,
    flipped,
    independent,
    sweep_to_subset,
)


class Move(NamedTuple):
    """The leaders of the two blocks that flip. Either may be NONE."""

    first: Array
    second: Array
    gain: Array


def _favouring_the_first(model: QuadraticModel, gains: Array) -> Array:
    """So that gains which differ by rounding, or by too little to count, go to the lower index."""
    position = lax.broadcasted_iota(gains.dtype, gains.shape, gains.ndim - 1)
    rounding = float(jnp.finfo(gains.dtype).eps) ** 0.75
    return gains * (1 - rounding * position) - model.threshold * position / gains.shape[-1]


def _best_entry(gains: Array) -> Move:
    """The row and the column of the largest gain. One of minus infinity is not allowed."""
    row = first_largest(gains.max(axis=1), -jnp.inf)
    column = first_largest(at(gains, row), -jnp.inf)
    return Move(row, column, at(at(gains, row), column))


def best_flip(
    model: QuadraticModel,
    t: Tableau,
    alone: Array,
    quota: Array,
    barred: Array,
    drops_wrong_signs: Array,
) -> Array:
    """The block to add or drop on the way to `quota` movable ones. The `barred` enter last.

    `alone` is `flip_gains`. A block that gains nothing does not enter, and one that costs nothing
    leaves. If it `drops_wrong_signs`, so does one whose sign on the model is against its bounds.
    """
    members = model.movable & t.chosen
    excess = members.sum(dtype=jnp.int32) - quota
    costs = -alone * model.drop_cost_correction
    leaves = members & ((excess > 0) | (costs <= model.worthless))
    if model.bins is None:
        wrong = drops_wrong_signs & members & model.box.forbids_sign(t.sides)
        leaves |= wrong
        costs = jnp.where(wrong, -jnp.inf, costs)
    enters = model.movable & ~t.chosen & (excess < 0) & (alone > model.threshold)
    enters &= t.gain < model.ceiling
    gains = _favouring_the_first(model, alone) * jnp.where(barred, 1e-9, 1).astype(alone.dtype)
    gains = model.allowed.entries(jnp.where(enters, gains, -jnp.inf), t.chosen)
    return first_largest(jnp.where(leaves, -costs, gains), -jnp.inf)


def best_swap(
    model: QuadraticModel,
    t: Tableau,
    alone: Array,
    promising: Array | float,
    above: Array,
    below: Array,
) -> Move:
    """The swap with the largest gain between the bounds. `alone` is `flip_gains`.

    The entry must regain the share `promising` of the exit's cost.
    """
    if model.bins is None:
        rows = t.members
        own_pivots, own_sides = pick(t.pivots, rows), pick(t.sides, rows, 1)
        entries = entry_gains_after_flip(
            own_pivots, own_sides, t.rows, t.pivots, t.sides, model.diagonal, model.box
        )
        present, costs = (rows != NONE) & pick(model.movable, rows), -pick(alone, rows)
    else:
        members = model.movable & t.chosen
        cheapness = jnp.where(members, alone * model.drop_cost_correction, -jnp.inf)
        rows = lax.top_k(cheapness, min(members.size, rules.GROUPS_TO_SWAP))[1]
        present = members[rows]

        def without(row: Array) -> tuple[Array, Array]:
            def score() -> tuple[Array, Array]:
                rest = sweep_to_subset(model, t, flipped(model, t.chosen, row))
                return flip_gains(model, rest), t.gain - rest.gain

            return when(members[row], score, (alone, t.gain))

        entries, costs = lax.map(without, rows)

    # Two large terms cancel here. Without the margin, their rounding errors would pass for gains.
    margin = 1 + collinearity_limit(alone.dtype) / 16
    gains = _favouring_the_first(model, entries) - margin * costs[:, None]
    excess = pick(model.drop_cost_correction, rows) - 1
    gains -= excess[:, None] * jnp.maximum(alone[None, :] - gains, 0)
    present &= t.gain < model.ceiling
    allowed = present[:, None] & (model.movable & ~t.chosen)[None, :]
    allowed &= (entries > jnp.maximum(promising * costs, 0)[:, None]) & (gains < below)
    # A column that the members span, such as a copy of one, leaves the fit as it is.
    allowed &= (gains > model.threshold) | (alone != 0)[None, :] | model.box.limits
    gains = jnp.where(allowed & (gains > above), gains, -jnp.inf)
    row, entering, gain = _best_entry(model.allowed.swaps(gains, t.chosen, rows))
    return Move(jnp.where(row == NONE, NONE, at(rows, row)), entering, gain)


def best_pair(model: QuadraticModel, t: Tableau) -> Move:
    """The blocks of the two columns that gain most together, as x and its square may where
    neither gains alone."""
    assert model.hessian is not None
    unexplained = t.rows
    if model.bins is None:
        unexplained = model.hessian - dot(pick(model.hessian, t.members, 1), t.rows)
    free = model.of_block(model.movable) & ~t.chosen & independent(t.pivots, model.diagonal)
    first = 0.5 * jnp.sum(t.sides**2, axis=0) / t.pivots
    second = entry_gains_after_flip(
        t.pivots, t.sides, unexplained, t.pivots, t.sides, model.diagonal, model.box
    )
    gains = _favouring_the_first(model, _favouring_the_first(model, first)[:, None] + second)
    allowed = free[:, None] & free[None, :] & (gains > model.threshold)
    allowed &= model.leaders[:, None] != model.leaders[None, :]
    row, column, gain = _best_entry(jnp.where(allowed, gains, -jnp.inf))
    one, other = (jnp.where(j == NONE, NONE, at(model.leaders, j)) for j in (row, column))
    return Move(one, other, gain)

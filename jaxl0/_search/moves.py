"""Local search on the model: adding, dropping and swapping blocks, and restarting."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxl0._design.support import pick
from jaxl0._pytree import choose, when
from jaxl0._search.budget import GROUPS_TO_SWAP
from jaxl0._search.tableau import (
    NONE,
    Model,
    Tableau,
    at,
    collinearity_limit,
    entry_gains_after_exit,
    first_largest,
    flip,
    flip_gains,
    settle,
)

_SHARES_DISCARDED = (1 / 2, 1 / 3, 2 / 3, 1 / 2, 1)


class Swap(NamedTuple):
    leaving: Array  # NONE if there is none
    entering: Array
    gain: Array


def _favouring_the_first(gains: Array) -> Array:
    """So that gains which differ only by rounding go to the lower index."""
    position = lax.broadcasted_iota(gains.dtype, gains.shape, gains.ndim - 1)
    return gains * (1 - float(jnp.finfo(gains.dtype).eps) ** 0.75 * position)


def resize(model: Model, t: Tableau, quota: Array, barred: Array | None = None) -> Tableau:
    """Add or drop greedily until `quota` blocks are movable. The `barred` enter last.

    A block that gains nothing does not enter, and one that costs nothing leaves.
    """

    def with_best_flip(t: Tableau, flips: Array) -> tuple[Tableau, Array, Array]:
        members = model.movable & t.chosen
        excess, gains = members.sum(dtype=jnp.int32) - quota, flip_gains(model, t)
        costs = -gains * model.understatement
        leaves = members & ((excess > 0) | (costs <= model.worthless))
        if model.bins is None:  # a member of the wrong sign leaves first
            wrong = members & model.box.forbids_sign(t.sides)
            leaves |= wrong
            costs = jnp.where(wrong, -jnp.inf, costs)
        enters = model.eligible & ~t.chosen & (excess < 0) & (gains > model.threshold)
        enters &= t.gain < model.ceiling
        if barred is not None:
            gains = jnp.where(barred, 1e-9 * gains, gains)
        scores = jnp.where(leaves, -costs, jnp.where(enters, _favouring_the_first(gains), -jnp.inf))
        return t, flips, first_largest(scores, above=-jnp.inf)

    return lax.while_loop(
        lambda c: (c[2] != NONE) & (c[1] < 2 * t.chosen.size),
        lambda c: with_best_flip(flip(model, c[0], c[2]), c[1] + 1),
        with_best_flip(t, jnp.int32(0)),
    )[0]


def best_swap(model: Model, t: Tableau, above: Array, below: Array | None = None) -> Swap:
    """The swap with the largest gain between the bounds."""
    alone = flip_gains(model, t)
    if model.bins is None:
        rows = t.members
        own_pivots, own_sides = pick(t.pivots, rows), pick(t.sides, rows, 1)
        entries = entry_gains_after_exit(
            own_pivots, own_sides, t.rows, t.pivots, t.sides, model.diagonal, model.box
        )
        present, costs = (rows != NONE) & pick(model.movable, rows), -pick(alone, rows)
    else:
        members = model.movable & t.chosen
        cheapness = jnp.where(members, alone * model.understatement, -jnp.inf)
        rows = lax.top_k(cheapness, min(members.size, GROUPS_TO_SWAP))[1]
        present = members[rows]

        def without(row: Array) -> tuple[Array, Array]:
            def score() -> tuple[Array, Array]:
                rest = flip(model, t, row)
                return flip_gains(model, rest), t.gain - rest.gain

            return when(members[row], score, (alone, t.gain))

        entries, costs = lax.map(without, rows)

    # Two large terms cancel here. Without the margin, their rounding errors would pass for gains.
    margin = 1 + collinearity_limit(alone.dtype) / 16
    gains = _favouring_the_first(entries) - margin * costs[:, None]
    gains -= (pick(model.understatement, rows) - 1)[:, None] * jnp.maximum(
        alone[None, :] - gains, 0
    )
    present &= t.gain < model.ceiling
    allowed = present[:, None] & (model.eligible & ~t.chosen)[None, :]
    allowed &= entries > jnp.maximum(model.promising * costs, 0)[:, None]
    if below is not None:
        allowed &= gains < below
    gains = jnp.where(allowed & (gains > above), gains, -jnp.inf)
    row = first_largest(gains.max(axis=1), -jnp.inf)
    entering = first_largest(at(gains, row), -jnp.inf)
    leaving = jnp.where(row == NONE, NONE, at(rows, row))
    return Swap(leaving, jnp.where(row == NONE, NONE, entering), at(at(gains, row), entering))


def swap_while_gaining(
    model: Model, t: Tableau, swaps: Array | int, above: Array, below: Array | None = None
) -> tuple[Tableau, Array]:
    """Make the best swap, up to `swaps` times. Also returns the gain of the last one scored."""

    def swap_once(carry: tuple) -> tuple:
        t, left, _ = carry
        swap = best_swap(model, t, above, below)
        left = jnp.where(swap.leaving == NONE, 0, left - 1)
        return flip(model, t, swap.leaving, swap.entering), left, swap.gain

    start = (t, jnp.asarray(swaps, jnp.int32), jnp.zeros_like(t.gain))
    t, _, gain = lax.while_loop(lambda carry: carry[1] > 0, swap_once, start)
    return t, gain


def discarded(leaders: Array, seed: Array) -> Array:
    """From a third to all of the blocks, by a hash of their first columns and the seed."""
    seed = seed.astype(jnp.uint32)
    keys = (leaders.astype(jnp.uint32) + 1) * jnp.uint32(0x9E3779B1) + seed * jnp.uint32(0x7FEB352D)
    for multiplier in (0x85EBCA6B, 0xC2B2AE35):
        keys = (keys ^ (keys >> 15)) * jnp.uint32(multiplier)
    share = at(jnp.array(_SHARES_DISCARDED, jnp.float32), seed % len(_SHARES_DISCARDED))
    return keys.astype(jnp.float32) <= share * 2.0**32


def local_search(
    model: Model,
    t: Tableau,
    quota: Array,
    barred: Array,
    restarts: Array,
    returns: int,
    seed: Array,
) -> Tableau:
    """Resize and swap to a local optimum; then `restarts` times from part of the best so far.

    It ends early once `returns` descents have come back to that best subset.
    """

    def descend(carry: tuple[Tableau, Array, Array]) -> tuple[Tableau, Array, Array]:
        best, attempt, returned = carry
        again = attempt > 0
        leaving = again & best.chosen & pick(model.movable, model.leader)
        leaving &= discarded(model.leader, seed + attempt)
        t = settle(model, best, best.chosen & ~leaving)
        t = resize(model, t, quota, jnp.where(again, leaving, barred))
        t = swap_while_gaining(model, t, 2 * t.chosen.size, model.threshold)[0]
        if model.box.limits:  # a swap may have turned another member's sign
            t = resize(model, t, quota)
        same = jnp.all(t.chosen == best.chosen)
        better = ~again | (~same & (t.gain > best.gain + model.threshold))
        returned = jnp.where(better, 0, returned + same.astype(jnp.int32))
        return choose(better, t, best), attempt + 1, returned

    def going(carry: tuple[Tableau, Array, Array]) -> Array:
        best, attempt, returned = carry
        unfinished = (attempt <= restarts) & (returned < returns) & (best.gain < model.ceiling)
        return (attempt == 0) | unfinished

    first = (t, jnp.int32(0), jnp.int32(0))
    return lax.while_loop(going, descend, first)[0]

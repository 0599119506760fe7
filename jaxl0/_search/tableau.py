"""The quadratic model minimised on a subset of the pool, by the sweep operator.

With H the Hessian and S the swept columns, the swept matrix holds -inv(H[S, S]) among them, the
regression of each other column on them, and the Schur complement among the others. One rank-one
update brings a column in or takes it out. Only the diagonal and the swept rows are stored, since
the rest follows from those and H; but groups read blocks of the rest, so for them it is stored
whole. The intercept is the last column.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxl0._design.base import dot
from jaxl0._design.support import pick
from jaxl0._problem.blocks import whiten
from jaxl0._problem.box import Bounds
from jaxl0._problem.pattern import Pattern

NONE = -1


class Allowed(NamedTuple):
    """The pattern, asked in terms of positions in the pool."""

    pattern: Pattern
    numbers: Array  # of the block that each position leads; padding for the others
    fixed: Array  # of the members outside the pool
    s: Array

    def held(self, chosen: Array) -> Array:
        return jnp.append(jnp.where(chosen, self.numbers, self.numbers[-1]), self.fixed)

    def admits(self, chosen: Array) -> Array:
        return self.pattern.admits(self.held(chosen), self.s)

    def swaps(self, gains: Array, chosen: Array, leaving: Array) -> Array:
        """With minus infinity where a position cannot take the place of one that is `leaving`."""
        held, leaving = self.held(chosen), pick(self.numbers, leaving)
        return self.pattern.masked(gains, held, leaving, self.numbers, self.s)

    def entries(self, gains: Array, chosen: Array) -> Array:
        nothing = jnp.full(1, self.numbers.size - 1, jnp.int32)  # the intercept leads no block
        return self.swaps(gains[None, :], chosen, nothing)[0]


class QuadraticModel(NamedTuple):
    """What stays the same while the tableau changes. Vectors have an entry per column."""

    hessian: Array | None  # groups and pairs need it whole
    row: Callable[[Array], Array]  # of the Hessian
    diagonal: Array
    leader: Array | None  # the position of its group's first column, which stands for the group
    movable: Array  # stands for a block that may enter and leave
    drop_cost_correction: Array  # the true cost of dropping the block, over the model's
    threshold: Array  # gains up to this are rounding error
    ceiling: Array  # a fall of this much is an exact fit, and more would be rounding error
    worthless: Array  # a block that costs no more than this leaves
    bins: Array | None  # rows of positions, padded with NONE, with each group in one row
    box: Bounds  # it limits what a column gains on entering; only a refit holds members to it
    allowed: Allowed
    stiffness: Array | float  # what a total adds to the Hessian between any two columns

    def of_block(self, per_column: Array) -> Array:
        """For each column, its leader's entry."""
        return per_column if self.leader is None else pick(per_column, self.leader)

    @property
    def leaders(self) -> Array:
        if self.leader is None:
            return jnp.arange(self.movable.size, dtype=jnp.int32)
        return self.leader


class Tableau(NamedTuple):
    chosen: Array  # (p + 1,)
    slot: Array  # (p + 1,): the column's row, or NONE if it is not chosen or others span it
    members: Array  # (slots,): the column in each row, or NONE
    rows: Array  # (slots, p + 1): zero where the slot is free; with groups, a row for each column
    pivots: Array  # (p + 1,): the diagonal, which is negative where swept
    sides: Array  # (outputs, p + 1): the minimiser where swept, and minus the gradient elsewhere
    gain: Array  # the fall of the model so far

    @staticmethod
    def empty(model: QuadraticModel, sides: Array, slots: int) -> "Tableau":
        slot = jnp.full(model.movable.shape, NONE, jnp.int32)
        rows = jnp.zeros((slots, slot.size), sides.dtype) if model.bins is None else model.hessian
        assert rows is not None
        members, gain = jnp.full(len(rows), NONE, jnp.int32), jnp.zeros((), sides.dtype)
        return Tableau(slot > 0, slot, members, rows, model.diagonal, sides, gain)

    @property
    def swept(self) -> Array:
        return self.slot != NONE


def collinearity_limit(dtype: jnp.dtype) -> float:
    """A column with less than this share of its squared norm outside a span lies in that span."""
    return float(jnp.finfo(dtype).eps) ** (2 / 3)


def independent(pivots: Array, diagonal: Array) -> Array:
    return pivots > collinearity_limit(pivots.dtype) * diagonal + jnp.finfo(pivots.dtype).tiny


def at(array: Array, index: Array, axis: int = 0) -> Array:
    return lax.dynamic_index_in_dim(array, index, axis, False, allow_negative_indices=False)


def first_largest(scores: Array, above: Array | float) -> Array:
    """The first position of the largest score, or NONE if it is not above the bound."""
    best = lax.argmax(scores, 0, jnp.int32)
    return jnp.where(at(scores, best) > above, best, NONE)


def sweep_column(model: QuadraticModel, t: Tableau, j: Array) -> Tableau:
    """Column j enters, or if it is swept, leaves."""
    here, members = jnp.arange(t.slot.size, dtype=jnp.int32) == j, t.members
    leaves = at(t.swept, j)
    if model.bins is None:
        slot = jnp.where(leaves, at(t.slot, j), lax.argmin(members, 0, jnp.int32))
        own, given = jnp.arange(members.size, dtype=jnp.int32) == slot, model.row(j)
        mixture = jnp.where(leaves, own.astype(given.dtype), -pick(given, members))
        row = dot(mixture, t.rows) + jnp.where(leaves, 0, given)
        # The product would pass through the inverse here, and lose digits that the column holds.
        row = jnp.where(t.swept, pick(at(t.rows, j, axis=1), t.slot), row)
    else:
        # Were the row read inside the update, XLA would first copy the whole tableau.
        slot, own, row = j, here, lax.optimization_barrier(at(t.rows, j))

    pivot, side = at(t.pivots, j), at(t.sides, j, axis=1)
    lever = jnp.where(here, -jnp.sign(pivot), row)[None, :]
    members = jnp.where(own, jnp.where(leaves, NONE, j), members)
    stored = (
        lever[0]
        if model.bins is not None
        else jnp.where(members == NONE, 0, pick(lever[0], members))
    )
    levers = (stored / pivot)[:, None]
    return Tableau(
        t.chosen,
        jnp.where(here, jnp.where(leaves, NONE, slot), t.slot),
        members,
        jnp.where(own[:, None] | here[None, :], 0, t.rows) - levers * lever,
        jnp.where(here, 0, t.pivots) - lever[0] ** 2 / pivot,
        jnp.where(here[None, :], 0, t.sides) - side[:, None] / pivot * lever,
        t.gain + 0.5 * jnp.sum(side**2) / pivot,
    )


def sweep_to_subset(model: QuadraticModel, t: Tableau, chosen: Array) -> Tableau:
    """The tableau for another subset. Columns leave first; those that cannot leave enter first."""
    priority = jnp.where(model.of_block(model.movable), jnp.int32(1), 2)

    def with_next(t: Tableau) -> tuple[Tableau, Array]:
        enters = chosen & ~t.swept & independent(t.pivots, model.diagonal)
        urgency = jnp.where(t.swept & ~chosen, 3, jnp.where(enters, priority, 0))
        return t, first_largest(urgency, above=0)

    start = with_next(t._replace(chosen=chosen))
    return lax.while_loop(
        lambda c: c[1] != NONE, lambda c: with_next(sweep_column(model, *c)), start
    )[0]


def flipped(model: QuadraticModel, chosen: Array, *leaders: Array) -> Array:
    """The subset with these blocks in if they were out, and out if they were in."""
    for leader in leaders:
        chosen ^= model.leaders == leader
    return chosen


def unresolved(model: QuadraticModel, t: Tableau) -> Array:
    """Whether some column passes for a combination of the members, yet has a slope of its own. Its
    gain is then lost in the Hessian's rounding."""
    spanned = model.of_block(model.movable) & ~t.chosen & ~independent(t.pivots, model.diagonal)
    least_gain = 0.5 * jnp.sum(t.sides**2, axis=0) / collinearity_limit(t.sides.dtype)
    return jnp.any(spanned & (least_gain > model.threshold * model.diagonal))


def flip_gains(model: QuadraticModel, t: Tableau) -> Array:
    """The fall of the model when a block alone flips: `c' inv(T) c / 2` on its part of the tableau.

    It stands at the block's leader, and is negative for leaving.
    """
    usable = jnp.where(t.chosen, t.swept, independent(t.pivots, model.diagonal))
    bounded = model.box.usable(t.sides, t.pivots[None, :])
    sides = jnp.where((t.chosen | ~usable)[None, :], t.sides, bounded)
    if model.bins is None:
        return jnp.where(usable, 0.5 * jnp.sum(sides**2, axis=0) / t.pivots, 0)
    scales = jnp.where(t.chosen, -t.pivots, model.diagonal)

    def of_bin(positions: Array) -> Array:
        live = (positions != NONE) & pick(usable, positions)
        leader, inside = pick(model.leaders, positions), pick(t.chosen, positions)
        block = pick(pick(t.rows, positions), positions, 1)
        block = jnp.where(inside[None, :], -block, block)
        together = live[:, None] & live[None, :] & (leader[:, None] == leader[None, :])
        right = jnp.where(live[:, None], pick(sides.T, positions), 0)
        white = whiten(
            jnp.where(together, block, 0), jnp.where(live, pick(scales, positions), 1), right
        )
        halves = 0.5 * jnp.sum(white**2, axis=1)
        return jnp.where(inside, -halves, halves)

    parts = jnp.nan_to_num(jax.vmap(of_bin)(model.bins))
    return jnp.zeros_like(t.pivots).at[pick(model.leaders, model.bins)].add(parts)


def entry_gains_after_flip(
    own_pivots: Array,
    own_sides: Array,
    rows: Array,
    pivots: Array,
    sides: Array,
    diagonal: Array,
    box: Bounds,
) -> Array:
    """What each single column (second axis) gains once another (first axis) has been flipped."""
    lever = rows * (1 / own_pivots)[:, None]
    pivots = pivots[None, :] - lever * rows
    if box.limits:
        each = jax.vmap(lambda side, own: box.gains(side[None, :] - lever * own[:, None], pivots))
        squares = 2 * pivots * each(sides, own_sides).sum(axis=0)
    elif len(sides) == 1:
        squares = (sides - lever * own_sides.T) ** 2
    else:
        own, other = jnp.sum(own_sides**2, axis=0)[:, None], jnp.sum(sides**2, axis=0)[None, :]
        squares = other + lever * (lever * own - 2 * dot(own_sides.T, sides))
    return jnp.where(independent(pivots, diagonal[None, :]), 0.5 * squares / pivots, 0)

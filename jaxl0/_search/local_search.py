"""Local search on the model: moves to a local optimum, and again from near the best subset."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxl0._problem.columns import magnitudes
from jaxl0._runtime.arrays import namespace
from jaxl0._runtime.pytree import tree_where, when
from jaxl0._search.moves import Move, best_flip, best_pair, best_swap
from jaxl0._search.tableau import (
    NONE,
    QuadraticModel,
    Tableau,
    flip_gains,
    flipped,
    sweep_to_subset,
)

_GOLDEN = 0.618034


class Goal(NamedTuple):
    quota: Array  # of movable blocks
    barred: Array  # a mask of the columns that enter last
    above: Array  # swaps must gain more than this
    below: Array  # and less than this
    promising: Array  # as in `best_swap`
    swaps: Array  # the most in one descent; with NONE, there is no move at all
    tries_pair: Array  # without it, there are no restarts either
    restarts: Array
    returns: Array  # restarts end once so many have come back to the best subset
    seed: Array
    drops_wrong_signs: Array  # as in `best_flip`


class Descent(NamedTuple):
    tableau: Tableau
    swap_gain: Array  # of the last swap scored; minus infinity if none was left to make


def discarded(values: Array, seed: Array) -> Array:
    """A random third or more of the entries. They are drawn by a hash of their relative sizes, so
    that the order of the columns does not matter."""
    xp, sizes = namespace(values), abs(values)
    turn = _GOLDEN * (seed % 256 + 1).astype(sizes.dtype)[..., None]
    keys = (11 * turn * (1 - xp.log(sizes / sizes.max(axis=-1, keepdims=True)))) % 1
    return ~(keys > 1 / 3 + (turn % 1) ** 2 * 0.8)


def descend(model: QuadraticModel, t: Tableau, start: Array, goal: Goal) -> Descent:
    """From the subset `start`, add or drop to the quota, and swap while that gains.

    It ends if it comes back to the subset of `t`, whose swaps have been tried. There is one turn
    for every kind of move, so that the sweep is compiled once.
    """
    is_empty, tried = ~t.chosen.any(), t.chosen

    def turn(carry: tuple[Descent, Array, Array, Array]) -> tuple[Descent, Array, Array, Array]:
        (t, swap_gain), chosen, swaps, turns = carry
        t = sweep_to_subset(model, t, chosen)
        t = t._replace(gain=jnp.where(is_empty & (turns == 0), 0, t.gain))
        alone = flip_gains(model, t)
        flip = best_flip(model, t, alone, goal.quota, goal.barred, goal.drops_wrong_signs)
        swapping = (flip == NONE) & (swaps > 0) & jnp.any(t.chosen != tried)
        move = when(
            swapping,
            lambda: best_swap(model, t, alone, goal.promising, goal.above, goal.below),
            Move(flip, jnp.int32(NONE), swap_gain),
        )
        going = (move.first != NONE) & (swaps != NONE) & (turns < 4 * t.chosen.size)
        chosen = flipped(model, t.chosen, move.first, move.second)
        swaps -= swapping.astype(jnp.int32)
        return Descent(t, move.gain), chosen, swaps, jnp.where(going, turns + 1, NONE)

    first = (Descent(t, goal.below), start, goal.swaps, jnp.int32(0))
    return lax.while_loop(lambda carry: carry[-1] != NONE, turn, first)[0]


class _Attempt(NamedTuple):
    best: Descent
    start: Array
    barred: Array
    number: Array  # 0, then 1 from the best pair for as long as that gains, then the restarts
    returned: Array  # restarts in a row that came back to the best subset


def local_search(model: QuadraticModel, empty: Tableau, members: Array, goal: Goal) -> Descent:
    """`descend` from the members; then from the best subset with its best pair of columns added;
    then from random parts of it."""
    last = jnp.where(goal.tries_pair, goal.restarts + 1, 0)

    def attempt(now: _Attempt) -> _Attempt:
        before = now.best.tableau
        found = descend(model, before, now.start, goal._replace(barred=now.barred))
        same = jnp.all(found.tableau.chosen == before.chosen)
        # A return to the members can gain only by rounding, since the first descent left them.
        is_new = ~same & jnp.any(found.tableau.chosen != members)
        better = (now.number == 0) | (is_new & (found.tableau.gain > before.gain + model.threshold))
        best = tree_where(better, found, now.best)
        returned = jnp.where(better, 0, now.returned + same.astype(jnp.int32))
        number = jnp.where(better & (now.number == 1), 1, now.number + 1)
        t = best.tableau
        finished = (returned >= goal.returns) | ~(t.gain < model.ceiling)
        number = jnp.where(finished, last + 1, number)

        def with_the_best_pair() -> Array:
            larger = flipped(model, t.chosen, *best_pair(model, t)[:2])
            return jnp.where(model.allowed.admits(larger), larger, t.chosen)

        movable = t.chosen & model.of_block(model.movable)
        values = jnp.where(movable, model.of_block(magnitudes(t.sides)), 0)
        leaving = movable & discarded(values, goal.seed + number) & (number > 1)
        start = when((number == 1) & (last >= 1), with_the_best_pair, t.chosen & ~leaving)
        return _Attempt(best, start, leaving, number, returned)

    first = _Attempt(Descent(empty, goal.below), members, goal.barred, jnp.int32(0), jnp.int32(0))
    return lax.while_loop(lambda now: now.number <= last, attempt, first).best

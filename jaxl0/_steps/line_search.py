"""Backtracking along a direction within one support, at O(m) a trial."""

from collections.abc import Callable
from math import ceil, log

import jax.numpy as jnp
from jax import Array, lax

from jaxl0._problem.problem import Point, Subspace
from jaxl0._runtime.pytree import tree_where

_SHORTEST = 1e-30  # of the first trial


def backtrack(
    subspace: Subspace,
    start: Point,
    direction: Array,
    z_direction: Array,
    first: Array,
    shrink: float,
    decrease: Callable[[Array], Array],
    active: Array,
) -> tuple[Point, Array]:
    """The first of the steps `first * shrink**i` that gains `decrease(step)`, and if one did.

    With bounds, `first` is cut to the step at which a coefficient meets its bound.
    """
    first = subspace.box.shortened(first, start.values, direction)
    most_trials = min(ceil(log(_SHORTEST) / log(shrink)), 1000)

    def attempt(carry: tuple) -> tuple:
        trials, step, _, _ = carry
        step = jnp.where(trials == 0, step, step * shrink)
        objective = subspace.objective(
            start.values + step * direction, start.z + step * z_direction
        )
        return trials + 1, step, objective, start.objective - objective >= decrease(step)

    _, step, objective, found = lax.while_loop(
        lambda c: active & ~c[-1] & (c[0] < most_trials),
        attempt,
        (jnp.int32(0), first, start.objective, jnp.array(False)),
    )
    values = subspace.box.moved(step, start.values, direction)
    end = Point(start.support, values, start.z + step * z_direction, objective)
    return tree_where(found, end, start), found

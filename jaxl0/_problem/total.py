"""Coefficients that sum to a total.

All columns then share one scale and one pair of bounds. So the constraint treats them alike, and
the nearest sparse point takes its entries from the two ends of the sorted vector.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxl0._problem.box import Bounds
from jaxl0._problem.columns import ratio
from jaxl0._runtime.pytree import PyTree, static

_SPLITS_AT_A_TIME = 64


class Total(PyTree):
    value: Array  # in the units of X
    fewest: Array  # columns that can reach it within their bounds
    signed: bool = static()  # whether a coefficient may be negative


def _shift(values: Array, lower: Any, upper: Any, free: Array, total: Array | float) -> Array:
    """The number to take from the `free` values so that, clipped, they sum to the total.

    Each turn fixes the values beyond one bound, on the side where they overshoot the more (Bitran
    and Hax, 1981). Values that meet the total within rounding are not moved.
    """
    eps = jnp.finfo(values.dtype).eps

    def turn(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        free, rest, _, _ = carry
        surplus = jnp.sum(values, where=free) - rest
        rounding = 2 * eps * (jnp.sum(jnp.abs(values), where=free) + jnp.abs(total))
        surplus = jnp.where(jnp.abs(surplus) <= rounding, 0, surplus)
        shift = ratio(surplus, free.sum(dtype=values.dtype))
        clipped = jnp.clip(values - shift, lower, upper)
        overshoot = jnp.where(free, clipped - (values - shift), 0)
        fixed = overshoot * jnp.sign(overshoot.sum()) > 0
        free &= ~fixed
        return free, rest - jnp.sum(clipped, where=fixed), shift, fixed.any() & free.any()

    first = free, jnp.asarray(total, values.dtype), jnp.zeros((), values.dtype), jnp.array(True)
    return lax.while_loop(lambda carry: carry[3], turn, first)[2]


class Plane(NamedTuple):
    """The points of a subspace that have the total."""

    members: Array  # (1, k + 1): false for padding and the intercept
    total: Array  # in the solver's coordinates
    fewest: Array

    @property
    def is_within_reach(self) -> Array:
        return self.members.sum(dtype=jnp.int32) >= self.fewest

    def nearest(self, box: Bounds, values: Array) -> Array:
        """It falls short of a total that is not within reach."""
        shift = _shift(values, box.lower, box.upper, self.members, self.total)
        values = box.clip(values - jnp.where(self.members, shift, 0))
        # A long shift leaves its rounding error in the sum.
        return box.clip(self.restored(values, box.touches(values)))

    def restored(self, values: Array, pinned: Array) -> Array:
        """With what the sum lacks shared out among the values that are not pinned."""
        free = self.members & ~pinned
        lack = self.total - jnp.sum(values, where=self.members)
        return values + jnp.where(free, ratio(lack, free.sum(dtype=values.dtype)), 0)

    def tangent(self, direction: Array, pinned: Array) -> Array:
        """The nearest direction that keeps the sum, and leaves the pinned values alone."""
        level = self._replace(total=jnp.zeros_like(self.total))
        return level.restored(jnp.where(pinned, 0, direction), pinned)

    def inward(self, box: Bounds, values: Array, direction: Array, pinned: Any = False) -> Array:
        """The same, where the direction also leads out of no bound."""
        lower, upper = _cone(box, values, pinned)
        shift = _shift(direction, lower, upper, self.members, 0)
        return jnp.clip(direction - jnp.where(self.members, shift, 0), lower, upper)

    def multiplier(self, box: Bounds, values: Array, gradient: Array) -> Array:
        """Lagrange's. Where the point is stationary, it is the slope of every free member."""
        return -_shift(-gradient, *_cone(box, values, False), self.members, 0)

    def reduced(self, box: Bounds, values: Array, gradient: Array) -> Array:
        return gradient - jnp.where(self.members, self.multiplier(box, values, gradient), 0)


def _cone(box: Bounds, values: Array, pinned: Any) -> tuple[Array, Array]:
    """The bounds on a direction from these values."""
    unlimited = jnp.full_like(values, jnp.inf)
    lower = jnp.where(pinned | (values <= box.lower), 0, -unlimited)
    return lower, jnp.where(pinned | (values >= box.upper), 0, unlimited)


class NoPlane(PyTree):
    """The answers where there is no total."""

    def nearest(self, box: Bounds, values: Array) -> Array:
        return box.clip(values)

    def restored(self, values: Array, pinned: Array) -> Array:
        return values

    def tangent(self, direction: Array, pinned: Array) -> Array:
        return jnp.where(pinned, 0, direction)

    def inward(self, box: Bounds, values: Array, direction: Array, pinned: Any = False) -> Array:
        return jnp.where(box.blocks(values, direction), 0, direction)

    def reduced(self, box: Bounds, values: Array, gradient: Array) -> Array:
        return gradient


def best_split(plane: Plane, box: Bounds, values: Array, kept: Array, s: Array) -> Array:
    """A mask of the s members that bring the projection nearest: the kept ones, some of the
    largest, and the smallest for the rest."""
    free = plane.members & ~kept
    rank = jnp.argsort(jnp.argsort(jnp.where(free, -values, jnp.inf))).astype(jnp.int32)
    count, places = free.sum(dtype=jnp.int32), s - kept.sum(dtype=jnp.int32)

    def taken(largest: Array) -> Array:
        largest = jnp.minimum(largest, places)
        return kept | (free & ((rank < largest) | (rank >= count - (places - largest))))

    def gain(largest: Array) -> Array:
        own = plane._replace(members=taken(largest))
        nearest = own.nearest(box, values)
        return jnp.sum(nearest * (2 * values - nearest), where=own.members)

    # The values are candidates from both ends, so at most half of them can be taken.
    splits = values.size // 2 + 1
    batch = min(splits, _SPLITS_AT_A_TIME)
    whole_batches = splits + -splits % batch
    gains = lax.map(gain, jnp.arange(whole_batches, dtype=jnp.int32), batch_size=batch)
    return taken(lax.argmax(gains, 0, jnp.int32))

"""Risk sets with late entry: going back in time, a row joins at its time and leaves at its entry.

A risk set is then a running sum in which terms cancel. It is carried to twice the precision, so
that a small set keeps its digits after much larger risks have come and gone.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxl0._design.support import pick


class LateEntry(NamedTuple):
    """The 2m joinings and leavings, in order. Rows are numbered as the `Timeline` sorts them."""

    rows: Array  # (2m,)
    joins: Array  # (2m, 1): whether the row joins there
    joining: Array  # (m,): the place of each row's joining
    leaving: Array  # (m,)

    @staticmethod
    def of(time: Any, entry: Any, strata: Any, xp: Any) -> "LateEntry":
        m = time.size
        # The sort is stable, so a row has left before the events at its own entry are seen.
        order = xp.lexsort((-xp.concatenate([entry, time]), xp.tile(strata, 2))).astype(xp.int32)
        places = xp.argsort(order).astype(xp.int32)
        return LateEntry(order % m, (order >= m)[:, None], places[m:], places[:m])

    def at_risk(self, risks: Array, last_tied: Array) -> Array:
        """For each row, the sum of (m, batch) risks over the rows at risk at its time."""
        passing = pick(risks, self.rows)
        sums = _sums_before(jnp.where(self.joins, passing, -passing))
        return pick(sums[:, 0] + sums[:, 1], pick(self.joining, last_tied) + 1)

    def while_at_risk(self, values: Array, first_tied: Array) -> Array:
        """For each row, the sum of the values of the rows at whose times it is at risk."""
        sums = _sums_before(jnp.where(self.joins, pick(values, self.rows), 0))
        between = pick(sums, self.leaving) - pick(sums, pick(self.joining, first_tied))
        return between[:, 0] + between[:, 1]


def _sums_before(values: Array) -> Array:
    """For each place, the sum of the earlier values and its rounding error, by Knuth's two-sum."""

    def add(before: Array, value: Array) -> tuple[Array, Array]:
        total = before[0] + value
        absorbed = total - before[0]
        error = (before[0] - (total - absorbed)) + (value - absorbed)
        return jnp.stack([total, before[1] + error]), before

    return lax.scan(add, jnp.zeros((2, values.shape[1]), values.dtype), values)[1]

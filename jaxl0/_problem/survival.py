"""Cox's partial likelihood. After one sort, everything is a running sum over the rows.

Rows are taken by stratum, and within it from the latest time to the earliest, so that a risk set is
a leading part of its stratum. The l-th of d tied events sees the risk set less l / d of the tied
events' own risk, which is Efron's rule; Breslow's takes nothing away. With late entry, the risk
sets come from `LateEntry` instead.
"""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxl0._design.base import Design, dot
from jaxl0._design.support import pick
from jaxl0._families import Cox
from jaxl0._problem.columns import Columns, ratio
from jaxl0._problem.curvature import Curvature, RowCurvature
from jaxl0._problem.late_entry import LateEntry
from jaxl0._problem.losses import RowLoss
from jaxl0._runtime.pytree import static


class Timeline(NamedTuple):
    """All but `rank` are in sorted order."""

    order: Array
    rank: Array  # the inverse of `order`
    continues: Array  # (m, 2): whether the row before has the same stratum; and the same time too
    first_tied: Array
    last_tied: Array
    late_entry: LateEntry | None = None  # None if every row is at risk from the start

    @staticmethod
    def of(time: Any, strata: Any, entry: Any, xp: Any) -> "Timeline":
        time, strata = xp.asarray(time), xp.asarray(strata)
        order = xp.lexsort((-time, strata)).astype(xp.int32)
        time, strata, rows = time[order], strata[order], xp.arange(time.size, dtype=xp.int32)
        stratum = (rows > 0) & (strata == xp.roll(strata, 1))
        tie = stratum & (time == xp.roll(time, 1))
        group = xp.cumsum(~tie)
        first, end = (
            xp.searchsorted(group, group, side).astype(xp.int32) for side in ("left", "right")
        )
        rank = xp.argsort(order).astype(xp.int32)
        timeline = Timeline(order, rank, xp.stack([stratum, tie], 1), first, end - 1)
        if entry is None:
            return timeline
        return timeline._replace(
            late_entry=LateEntry.of(time, xp.asarray(entry)[order], strata, xp)
        )


def _running(values: Array, continues: Array, reverse: bool = False) -> Array:
    """Sums of (m, 2, batch) values within strata and within ties. Differences of one long sum
    would lose a small risk set beside a large one."""

    def add(total: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        value, joined = row[0], row[1][:, None]
        total = total + value if reverse else jnp.where(joined, total, 0) + value
        return jnp.where(joined, total, 0) if reverse else total, total

    return lax.scan(add, jnp.zeros_like(values[0]), (values, continues), reverse=reverse)[1]


class RiskSets(NamedTuple):
    """The linear map from each row's risk to each event's denominator, on (m, batch) arrays."""

    timeline: Timeline
    events: Array  # (m, 1): 1 for an event of positive weight
    counts: Array  # (m, 1): what an event counts for: the mean weight of those tied with it
    removed: Array  # (m, 1): the share of the tied events' risk that it does not see

    def totals(self, risks: Array) -> Array:
        sums = _running(jnp.stack([risks, self.events * risks], 1), self.timeline.continues)
        sums = pick(sums, self.timeline.last_tied)
        at_risk = sums[:, 0]
        if late_entry := self.timeline.late_entry:
            at_risk = late_entry.at_risk(risks, self.timeline.last_tied)
        return at_risk - self.removed * sums[:, 1]

    def transposed(self, values: Array) -> Array:
        pairs = jnp.stack([values, self.removed * values], 1)
        sums = pick(_running(pairs, self.timeline.continues, True), self.timeline.first_tied)
        while_at_risk = sums[:, 0]
        if late_entry := self.timeline.late_entry:
            while_at_risk = late_entry.while_at_risk(values, self.timeline.first_tied)
        return while_at_risk - self.events * sums[:, 1]


class CoxCurvature(Curvature):
    sets: RiskSets
    risks: Array  # (m, 1), sorted
    denominators: Array
    expected: Array  # (m, 1), sorted: each row's expected number of events

    def apply(self, direction: Array) -> Array:
        sets, v = self.sets, pick(direction.T, self.sets.timeline.order)
        means = ratio(sets.totals(self.risks * v), self.denominators)
        shared = self.risks * sets.transposed(ratio(sets.counts, self.denominators) * means)
        return pick(self.expected * v - shared, sets.timeline.rank).T

    def by_row(self) -> Array:
        """It leaves out the risk sets' means, which for centred columns are small."""
        return pick(self.expected[:, 0], self.sets.timeline.rank)

    def diagonal(self, columns: Columns) -> Array:
        return RowCurvature(self.by_row()).diagonal(columns)

    def along_every_column(self, design: Design, means: Array | None) -> Array:
        return RowCurvature(self.by_row()).along_every_column(design, means)

    def matrix(self, columns: Columns) -> Array:
        X = pick(columns.dense_rows().T, self.sets.timeline.order)
        means = ratio(self.sets.totals(self.risks * X), self.denominators)
        return dot((self.expected * X).T, X) - dot((self.sets.counts * means).T, means)


class CoxLoss(RowLoss):
    """`y` is 1 for an event. `with_weights` completes `sets`."""

    sets: RiskSets
    efron: bool = static()

    @property
    def family(self) -> Cox:
        return Cox("efron" if self.efron else "breslow")

    def with_weights(self, weights: Array) -> Self:
        return self.replace(
            weights=weights, sets=_weighted(self.sets.timeline, self.y[0] * weights, self.efron)
        )

    def _risks(self, z: Array) -> tuple[Array, Array, Array]:
        """Sorted: the predictor less its maximum, the risks, and the denominators."""
        z = jnp.where(self.weights > 0, z[0], -jnp.inf)
        z = jnp.where(self.weights > 0, z - lax.stop_gradient(z.max()), 0)
        z, weights = (pick(a, self.sets.timeline.order)[:, None] for a in (z, self.weights))
        risks = weights * jnp.exp(z)
        totals = self.sets.totals(risks)
        if self.sets.timeline.late_entry:  # what is left of a cancelled sum counts as an underflow
            rounding = float(jnp.finfo(z.dtype).eps) ** 1.75 * risks.sum()
            totals = jnp.where(totals > rounding, totals, 0)
        return z, risks, totals

    def _parts(self, z: Array) -> tuple[Array, Array]:
        z, _, denominators = self._risks(z)
        # A risk set that underflows must make the loss infinite, not minus infinite.
        logs = jnp.log(jnp.where((self.sets.events > 0) & (denominators > 0), denominators, 1))
        logs = jnp.where((self.sets.events > 0) & ~(denominators > 0), jnp.inf, logs)
        return self.sets.counts * logs, pick(self.y[0] * self.weights, self.sets.timeline.order)[
            :, None
        ] * z

    def best_constant(self, offset: Array | None) -> Array:
        return jnp.zeros(1, self.y.dtype)  # any is as good

    def value(self, z: Array) -> Array:
        return jnp.subtract(*self._parts(z)).sum()

    def magnitude(self, z: Array) -> Array:
        return sum(
            (jnp.abs(part).sum() for part in self._parts(z)), jnp.vdot(self.y[0], self.weights)
        )

    def curvature(self, z: Array, damped: bool = False) -> CoxCurvature:
        _, risks, denominators = self._risks(z)
        expected = risks * self.sets.transposed(ratio(self.sets.counts, denominators))
        return CoxCurvature(self.sets, risks, denominators, expected)

    def slope(self, z: Array) -> Array:
        return (
            pick(self.curvature(z).expected, self.sets.timeline.rank).T
            - self.y * self.weights[None, :]
        )

    def held_out(self, z: Array, test: Array) -> Array:
        """The cross-validated partial likelihood: what the held-out rows add to the loss."""
        return self.with_weights(self.weights + test).value(z) - self.value(z)

    @property
    def observations(self) -> Array:
        return jnp.vdot(self.y[0], self.weights)


@jax.jit(static_argnames="efron")
def _weighted(timeline: Timeline, event_weights: Array, efron: bool) -> RiskSets:
    weights = pick(event_weights, timeline.order)
    events = (weights > 0).astype(weights.dtype)
    pairs = jnp.broadcast_to(jnp.stack([events, weights], 1)[:, None], (weights.size, 2, 2))
    so_far = _running(pairs, timeline.continues)[:, 1]
    tied, tied_weight = pick(so_far, timeline.last_tied).T
    removed = events * ratio(so_far[:, 0] - 1, tied) * float(efron)
    return RiskSets(
        timeline, events[:, None], (events * ratio(tied_weight, tied))[:, None], removed[:, None]
    )

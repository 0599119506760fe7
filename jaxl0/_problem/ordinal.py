"""Proportional odds, with the thresholds minimised out.

A row between thresholds a and b costs `softplus(a - z) + softplus(z - b) - log(1 - exp(a - b))`.
That is convex in z and the thresholds together, so its minimum over the thresholds is convex in z.
The solver sees only that minimum, as a loss with one output and no intercept.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import logit

from jaxl0._design.base import Design, dot
from jaxl0._families import Ordinal
from jaxl0._problem.columns import Columns
from jaxl0._problem.curvature import Curvature, RowCurvature
from jaxl0._problem.losses import RowLoss
from jaxl0._runtime.arrays import EitherArray, namespace
from jaxl0._runtime.pytree import static, tree_where

_MOST_TRIALS = 200
_LOGISTIC_VARIANCE = 2.9  # of the normal distribution that is nearest to it


class _Grading(NamedTuple):
    """Weighted rows, by the grades that have weight. A fold may lack some.

    There is a cut between each two such grades, and the rest of the k - 1 cuts are idle.
    """

    sides: Array  # (2, m): the cuts below and above each row
    weights: Array  # (2, m): the row's, or zero where it has no such cut
    totals: Array  # (k,): the weight of each grade, with those of none last
    live: Array  # (k - 1,)

    @property
    def inner_totals(self) -> Array:
        """Of the grades between two cuts."""
        return jnp.where(self.live[1:], self.totals[1:-1], 0)

    def by_cut(self, values: Array) -> Array:
        return jax.ops.segment_sum(values.ravel(), self.sides.ravel(), self.live.size)

    def excess(self, cuts: Array, z: Array) -> Array:
        """How far each row lies beyond the cut below it, and the one above."""
        return _outwards(z[None, :] - jnp.take(cuts, self.sides, mode="clip"))

    def gaps(self, cuts: Array) -> Array:
        return jnp.where(self.inner_totals > 0, jnp.diff(cuts), 1)

    def value(self, cuts: Array, z: Array) -> Array:
        """NaN if the cuts do not ascend."""
        tails = jnp.vdot(self.weights, jax.nn.softplus(self.excess(cuts, z)))
        return tails - jnp.vdot(self.inner_totals, _log1mexp(self.gaps(cuts)))

    def slopes(self, cuts: Array, z: Array) -> Array:
        """In z, for each side of each row."""
        return _outwards(self.weights * lax.logistic(self.excess(cuts, z)))

    def bends(self, cuts: Array, z: Array) -> Array:
        smaller = lax.logistic(-jnp.abs(self.excess(cuts, z)))
        return self.weights * smaller * (1 - smaller)

    def solve(self, cuts: Array, bends: Array, right_sides: Array) -> Array:
        """With the Hessian in the cuts, which is tridiagonal."""
        links = self.inner_totals / (2 * jnp.sinh(jnp.minimum(self.gaps(cuts), 80) / 2)) ** 2
        below, above = jnp.pad(links, (1, 0)), jnp.pad(links, (0, 1))
        least = jnp.finfo(cuts.dtype).eps ** 2 * self.totals.sum()
        diagonal = jnp.where(self.live, self.by_cut(bends) + below + above + least, 1)
        return lax.linalg.tridiagonal_solve(-below, diagonal, -above, right_sides)

    def newton(self, cuts: Array, z: Array) -> tuple[Array, Array]:
        """The step, and twice the gain that it promises."""
        pressure = self.inner_totals / jnp.expm1(jnp.minimum(self.gaps(cuts), 80))
        descent = self.by_cut(self.slopes(cuts, z)) - jnp.diff(jnp.pad(pressure, 1))
        step = self.solve(cuts, self.bends(cuts, z), descent[:, None])[:, 0]
        return step, jnp.vdot(descent, step)


def _outwards(sides: Array) -> Array:
    return sides * jnp.array([[-1], [1]], sides.dtype)


def _log1mexp(x: Array) -> Array:
    return jnp.where(x < 1, jnp.log(-jnp.expm1(-x)), jnp.log1p(-jnp.exp(-jnp.maximum(x, 1))))


class _Trial(NamedTuple):
    cuts: Array
    value: Array
    step: Array
    decrement: Array


@jax.jit
def _best_cuts(grading: _Grading, z: Array) -> Array:
    """By Newton's method. The last step alone carries the derivatives, and gives them exactly."""
    cuts, close = _nearly_best_cuts(*lax.stop_gradient((grading, z)))
    return cuts + jnp.where(close, grading.newton(cuts, z)[0], 0)


def _nearly_best_cuts(grading: _Grading, z: Array) -> tuple[Array, Array]:
    """And whether they are so close that one more step is safe."""
    shares = grading.weights.max(axis=0) / grading.totals.sum()
    mean = jnp.vdot(shares, z)
    stretch = jnp.sqrt(1 + jnp.vdot(shares, (z - mean) ** 2) / _LOGISTIC_VARIANCE)
    below = jnp.where(grading.live, jnp.cumsum(grading.totals)[:-1] / grading.totals.sum(), 0.5)
    start = mean + stretch * logit(below)
    tolerance = float(jnp.finfo(z.dtype).eps) ** 0.6

    def attempt(carry: tuple[_Trial, Array]) -> tuple[_Trial, Array]:
        best, trials = carry
        cuts = best.cuts + best.step
        step, decrement = grading.newton(cuts, z)
        # Where the rows are far apart the loss is flat, and Newton's step is far too long.
        step *= jnp.minimum(1, 4 * stretch / jnp.abs(step).max())
        trial = _Trial(cuts, grading.value(cuts, z), step, decrement)
        return tree_where(
            trial.value <= best.value, trial, best._replace(step=best.step / 2)
        ), trials + 1

    def is_close(best: _Trial) -> Array:
        return best.decrement <= tolerance * best.value

    def going(carry: tuple[_Trial, Array]) -> Array:
        best, trials = carry
        moves = jnp.any(best.cuts + best.step != best.cuts) & jnp.isfinite(best.value)
        return (trials == 0) | (moves & ~is_close(best) & (trials < _MOST_TRIALS))

    infinite = jnp.full((), jnp.inf, z.dtype)
    first = _Trial(start, infinite, jnp.zeros_like(start), infinite)
    best = lax.while_loop(going, attempt, (first, jnp.int32(0)))[0]
    return best.cuts, is_close(best) & (jnp.abs(best.step).max() < 0.1)


class OrdinalCurvature(Curvature):
    """`diag(rows) - coupling' response`: the thresholds follow z, and take some curvature away."""

    rows: Array  # (m,)
    coupling: Array  # (k - 1, m)
    response: Array  # (k - 1, m): the derivative of the cuts in z

    def apply(self, direction: Array) -> Array:
        return self.rows[None, :] * direction - dot(dot(direction, self.response.T), self.coupling)

    def by_row(self) -> Array:
        """It leaves out the thresholds, which centred columns hardly move."""
        return self.rows

    def diagonal(self, columns: Columns) -> Array:
        return RowCurvature(self.rows).diagonal(columns)

    def along_every_column(self, design: Design, means: Array | None) -> Array:
        return RowCurvature(self.rows).along_every_column(design, means)

    def matrix(self, columns: Columns) -> Array:
        taken = dot(columns.rmatvec(self.coupling).T, columns.rmatvec(self.response))
        return columns.gram(self.rows) - taken


class OrdinalLoss(RowLoss):
    """`y` numbers the grades from 0."""

    family = Ordinal()
    nonnegative = True
    grades: int = static()

    def indicators(self, y: EitherArray) -> EitherArray:
        return (y == namespace(y).arange(self.grades, dtype=y.dtype)[:, None]).astype(y.dtype)

    def _present_up_to(self) -> Array:
        """For each grade, how many up to it have weight."""
        totals = jax.ops.segment_sum(self.weights, self.y[0].astype(jnp.int32), self.grades)
        return jnp.cumsum(totals > 0, dtype=jnp.int32)

    def _grading(self, weights: Array) -> _Grading:
        """Of rows with these weights, by the grades that this loss's own weights have."""
        present = self._present_up_to()
        rank = jnp.take(present, self.y[0].astype(jnp.int32), mode="clip") - 1
        sides = jnp.stack([rank - 1, rank])
        cuts = present[-1] - 1
        return _Grading(
            jnp.clip(sides, 0, self.grades - 2),
            jnp.where((sides >= 0) & (sides < cuts), weights[None, :], 0),
            jax.ops.segment_sum(weights, jnp.maximum(rank, 0), self.grades),
            jnp.arange(self.grades - 1, dtype=jnp.int32) < cuts,
        )

    def _fitted(self, z: Array) -> tuple[_Grading, Array]:
        grading = self._grading(self.weights)
        return grading, _best_cuts(grading, z[0])

    def thresholds(self, z: Array) -> Array:
        """The best for this predictor. Those around a grade of no weight meet, or are infinite."""
        present = self._present_up_to()
        cuts = jnp.take(self._fitted(z)[1], present[:-1] - 1, mode="clip")
        cuts = jnp.where(present[:-1] == present[-1], jnp.inf, cuts)
        return jnp.where(present[:-1] == 0, -jnp.inf, cuts)

    def value(self, z: Array) -> Array:
        grading, cuts = self._fitted(z)
        return grading.value(cuts, z[0])

    def held_out(self, z: Array, test: Array) -> Array:
        return self._grading(test).value(self._fitted(z)[1], z[0])

    def best_constant(self, offset: Array | None) -> Array:
        return jnp.zeros(1, self.y.dtype)  # any is as good

    def slope(self, z: Array) -> Array:
        grading, cuts = self._fitted(z)
        return grading.slopes(cuts, z[0]).sum(axis=0, keepdims=True)

    def curvature(self, z: Array, damped: bool = False) -> OrdinalCurvature:
        grading, cuts = self._fitted(z)
        bends = grading.bends(cuts, z[0])
        own = grading.sides[:, None, :] == jnp.arange(cuts.size, dtype=jnp.int32)[None, :, None]
        coupling = jnp.where(own, bends[:, None, :], 0).sum(axis=0)
        return OrdinalCurvature(bends.sum(axis=0), coupling, grading.solve(cuts, bends, coupling))

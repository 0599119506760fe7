"""The stage that evaluates the loss on a pool, and expands it to second order.

It is compiled for each table, so it does only the work that is as long as a column. The rest is
bookkeeping.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxl0._problem.box import Bounds
from jaxl0._problem.columns import append, ratio
from jaxl0._search.batch import Batch, Lane, resized_values
from jaxl0._search.flow import PerLane, stage
from jaxl0._search.newton import Extent, Precision


class Evaluation(NamedTuple):
    """Each field has an entry for each task."""

    objective: PerLane
    held_out: PerLane
    gradient: PerLane  # of the loss alone, in the search's coordinates
    precision: Precision


class Evaluated(NamedTuple):
    """Vectors have an entry for each position of the pool, and then the intercept's."""

    tasks: Evaluation
    scales: PerLane  # from the search's coordinates to those of a `Fit`
    means: PerLane
    penalties: PerLane  # what a ridge of 1 adds to the Hessian's diagonal
    hessian: PerLane  # in the coordinates of a `Fit`, at the first task; zero unless asked for
    bounds: Bounds  # likewise, and without the intercept's


class Outside(NamedTuple):
    """The part of a large model that a round leaves as it is."""

    support: PerLane
    values: PerLane  # as a `Fit` has them, with zero for the intercept


def evaluate(
    batch: Batch,
    active: PerLane,
    columns: PerLane,
    values: PerLane,
    ridges: PerLane,
    outside: Outside | None = None,
    with_hessian: bool = False,
) -> Evaluated:
    """Each lane has its pool's `columns`, and for each task, `values` as a `Fit` has them. Each
    task has one of the `ridges`."""
    xp, length, padded = batch.xp, batch.pool_length, columns.shape[-1]
    own = columns[:, :length], resized_values(values, length)
    found = _evaluate(batch, active, *own, outside, xp.asarray(with_hessian))

    def with_intercept(per_column: PerLane, last: PerLane) -> PerLane:
        return resized_values(append(per_column, last), padded)

    scales = with_intercept(found.scales, batch.facts.constant)
    penalties = with_intercept(found.penalties * found.scales**2, 0)
    squares = (ratio(values, scales[:, None, None]) ** 2).sum(-2)
    penalty = (penalties[:, None] * squares).sum(-1) + found.outside[:, None]
    objective = found.loss + 0.5 * ridges[None] * penalty
    tasks = Evaluation(
        objective,
        found.held_out,
        resized_values(found.gradient, padded) * scales[:, None, None],
        found.extent.precision(
            batch.problem, batch.facts.unit[:, None], objective, squares.sum(-1)
        ),
    )
    means = with_intercept(found.means, 0)
    return Evaluated(tasks, scales, means, penalties, found.hessian, found.bounds)


class _Sums(NamedTuple):
    loss: PerLane  # the first four are for each task
    held_out: PerLane
    gradient: PerLane
    extent: Extent
    scales: PerLane
    means: PerLane
    penalties: PerLane  # for a ridge of 1, in the units of X
    outside: PerLane  # twice its penalty, for a ridge of 1
    hessian: PerLane
    bounds: Bounds


@stage
def _evaluate(
    batch: Batch,
    active: Array,
    columns: Array,
    values: Array,
    outside: Outside | None,
    with_hessian: Array,
) -> _Sums:
    size = batch.padded_pool_length + 1

    def of_lane(lane: Lane, columns: Array, values: Array, outside: Outside | None) -> _Sums:
        # The scales stay those of the batch's ridge.
        problem = lane.problem.replace(ridge=jnp.ones_like(lane.problem.ridge))
        pool, penalty = problem.centred(columns), jnp.zeros((), values.dtype)
        z = pool.matvec(lax.collapse(values, 0, 2)).reshape(*values.shape[:2], -1)
        if outside is not None:
            z += problem.centred(outside.support).matvec(outside.values)[None]
            penalty = jnp.sum(
                problem.penalties_of(outside.support)[None] * outside.values[:, :-1] ** 2
            )
        z = z if problem.offset is None else z + problem.offset[None]

        def of_task(z: Array) -> tuple[Array, Array, Array, Extent]:
            extent = Extent.at(problem, z, problem.curvature(z))
            return problem.loss.value(z), lane.held_out(z), problem.loss.slope(z), extent

        def hessian() -> Array:
            matrix = problem.curvature(z[0]).shared().matrix(pool)
            return resized_values(resized_values(matrix, size - 1).T, size - 1).T

        loss, held_out, slopes, extent = jax.vmap(of_task)(z)
        return _Sums(
            loss,
            held_out,
            pool.rmatvec(lax.collapse(slopes, 0, 2)).reshape(values.shape),
            extent,
            problem.scales_of(columns),
            pool.means,
            problem.penalties_of(columns),
            penalty,
            lax.cond(with_hessian, hessian, lambda: jnp.zeros((size, size), z.dtype)),
            problem.bounds.take(problem.design, columns),
        )

    return batch.map(of_lane, active, columns, values, outside)

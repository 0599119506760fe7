"""The stage that evaluates the loss on a pool, and expands it to second order."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxl0._problem.columns import append, ratio
from jaxl0._problem.problem import Point, Subspace
from jaxl0._problem.total import Plane
from jaxl0._search.batch import Batch, Lane, resized_values
from jaxl0._search.flow import PerLane, stage
from jaxl0._search.newton import Precision, precision_at
from jaxl0._search.pool import pool_length
from jaxl0._search.propose import Expansion


class Evaluation(NamedTuple):
    """Each field has an entry for each task."""

    objective: PerLane
    held_out: PerLane
    gradient: PerLane  # of the loss alone
    precision: Precision


class Evaluated(NamedTuple):
    tasks: Evaluation
    expansion: Expansion  # about the first task's values; with a Hessian of zeros unless asked
    scales: PerLane  # (p + 1,): from the expansion's coordinates to those of a `Fit`
    means: PerLane  # (p + 1,)


class Outside(NamedTuple):
    """The part of a large model that a round leaves as it is."""

    support: PerLane
    values: PerLane  # as a `Fit` has them, with zero for the intercept


@stage
def evaluate(
    batch: Batch,
    active: Array,
    columns: Array,
    values: Array,
    ridges: Array,
    outside: Outside | None,
    with_hessian: Array,
) -> Evaluated:
    """Each lane has its pool's `columns`, and for each task, `values` as a `Fit` has them. Each
    task has one of the `ridges`."""
    length, padded = pool_length(batch), columns.shape[-1]

    def of_lane(lane: Lane, columns: Array, values: Array, outside: Outside | None) -> Evaluated:
        # The scales stay those of the batch's ridge.
        problem = lane.problem.replace(ridge=jnp.ones_like(lane.problem.ridge))
        pool = problem.restrict(columns[:length])
        values = ratio(resized_values(values, length), pool.columns.scales[None])
        z = pool.columns.matvec(lax.collapse(values, 0, 2)).reshape(*values.shape[:2], -1)
        penalties = 0.5 * jnp.sum(pool.ridge[None] * values**2, axis=(1, 2))
        if outside is not None:
            rest = problem.restrict(outside.support)
            own = ratio(outside.values, rest.columns.scales)
            z += rest.columns.matvec(own)[None]
            penalties += 0.5 * jnp.sum(rest.ridge * own**2)
        z = z if problem.offset is None else z + problem.offset[None]

        def of_task(values: Array, z: Array, penalty: Array) -> Evaluation:
            point = Point(columns, values, z, problem.loss.value(z) + penalty)
            precision = precision_at(problem, lane.unit, point, problem.curvature(z))
            return Evaluation(point.objective, lane.held_out(z), problem.loss.slope(z), precision)

        tasks = jax.vmap(of_task)(values, z, ridges * penalties)
        gradient = pool.columns.rmatvec(lax.collapse(tasks.gradient, 0, 2)).reshape(values.shape)
        gradient = resized_values(gradient, padded)

        def hessian() -> Array:
            matrix = problem.curvature(z[0]).shared().matrix(pool.columns)
            return resized_values(resized_values(matrix, padded).T, padded)

        expansion = _expansion(
            pool,
            resized_values(values[0], padded),
            gradient[0],
            lax.cond(with_hessian, hessian, lambda: jnp.zeros((padded + 1,) * 2, z.dtype)),
        )
        scales, means = pool.columns.scales[0], append(pool.columns.means, 0)
        return Evaluated(
            tasks._replace(gradient=gradient),
            expansion,
            resized_values(scales, padded),
            resized_values(means, padded),
        )

    return batch.map(of_lane, active, columns, values, outside)


def _expansion(pool: Subspace, values: Array, gradient: Array, hessian: Array) -> Expansion:
    def padded(per_column: Array) -> Array:
        return resized_values(per_column, len(hessian) - 1)

    box, plane = jax.tree.map(padded, pool.box), pool.plane
    if isinstance(plane, Plane):
        plane = plane._replace(members=padded(plane.members))
    return Expansion(values, gradient, hessian, padded(pool.ridge[0]), box, plane)

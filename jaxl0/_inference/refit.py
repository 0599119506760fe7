"""The unpenalised fit of given columns on given rows, and what its tests need."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxl0._design.base import dot
from jaxl0._drivers import loop
from jaxl0._drivers.lanes import in_batches
from jaxl0._drivers.request import Request, prepare
from jaxl0._problem.columns import carried_over, ratio
from jaxl0._problem.curvature import Curvature
from jaxl0._problem.problem import Point, Problem
from jaxl0._runtime.arrays import EitherArray
from jaxl0._runtime.compiled import compiled
from jaxl0._search.newton import Stopping, minimise
from jaxl0._steps.conjugate_gradient import LinearMap, block_preconditioner


class Information(NamedTuple):
    """On standardised columns and then the intercept. Padding has a scale of 0."""

    values: EitherArray  # (k + 1,)
    scales: EitherArray  # (k + 1,): what takes a value to the units of X
    hessian: EitherArray
    between: EitherArray  # the part of the Hessian that the clusters' means give
    scatter: EitherArray  # the sum of the outer products of each row's or cluster's gradient
    dispersion: EitherArray  # the factor of the variance of y, before any allowance for the fit
    converged: EitherArray


def refitted(
    problem: Problem,
    supports: list[np.ndarray],
    weights: list[np.ndarray],
    clusters: np.ndarray | None,
    length: int,
) -> list[Information]:
    """Each support with its row weights. Supports are padded to `length`, to share a program."""
    n = problem.shape[1]
    request = prepare(problem, 1)[1]  # the default tolerance, whichever method chose the columns
    padded = [np.pad(each, (0, length - each.size), constant_values=n) for each in supports]
    fits: list[Information] = []
    for batch in in_batches(problem, list(zip(padded, weights, strict=True))):
        columns, rows = map(np.stack, zip(*batch, strict=True))
        found = _refit_each(problem, request, columns.astype(np.int32), rows, clusters)
        fits += map(Information._make, zip(*jax.device_get(found), strict=True))
    return fits[: len(supports)]


@compiled()
def _refit_each(
    problem: Problem, request: Request, supports: Array, weights: Array, clusters: Array | None
) -> Information:
    problem = problem.replace(ridge=jnp.zeros_like(problem.ridge)).standardised()
    return lax.map(lambda own: _refit(problem, request, clusters, *own), (supports, weights))


def _refit(
    problem: Problem, request: Request, clusters: Array | None, support: Array, weights: Array
) -> Information:
    loss = problem.row_loss.with_weights(weights)
    problem = problem.replace(loss=loss)
    state = loop.without_memory(problem, jnp.int32(1), request)
    subspace = problem.restrict(support)
    values = carried_over(state.point.support, state.point.values, support)
    start = state.point._replace(support=support, values=values)

    def by_the_hessian(point: Point, curvature: Curvature) -> LinearMap:
        """CG alone would stop short along the weak directions, whose intervals are asked for."""
        free = subspace.columns.scales[0] > 0
        return block_preconditioner(subspace.hessian(curvature)[None], free)

    fit = minimise(
        problem, subspace, start, by_the_hessian, Stopping(state.tol, state.unit), state.options
    )
    z = fit.point.z
    curvature = loss.curvature(z)
    hessian = between = subspace.hessian(curvature)

    # A row's own gradient is the derivative in its weight, also where a loss couples the rows.
    columns = subspace.columns.dense_rows()
    in_weights = jax.vjp(lambda weights: loss.with_weights(weights).slope(z)[0], weights)[1]
    gradients = jax.vmap(in_weights)(columns)[0] * weights[None, :]
    gradients = jnp.where(weights[None, :] > 0, gradients, 0)
    if clusters is not None:

        def by_cluster(rows: Array) -> Array:
            return jax.ops.segment_sum(rows.T, clusters, clusters.size).T

        gradients = by_cluster(gradients)
        sums = by_cluster(columns * curvature.by_row()[None, :])
        between = dot(ratio(sums, by_cluster(curvature.by_row())[None, :]), sums.T)

    dispersion = jnp.ones_like(fit.residual)
    if loss.family.has_dispersion:
        expected = ratio(curvature.by_row(), weights).sum()
        squares = ratio(loss.slope(z)[0] ** 2, weights).sum()
        rounding = float(jnp.finfo(z.dtype).eps) ** 1.5 * jnp.vdot(z, curvature.apply(z))
        dispersion = (squares + rounding) / expected  # an exact fit must not test its rounding
    return Information(
        fit.point.values[0],
        subspace.columns.scales[0],
        hessian,
        between,
        dot(gradients, gradients.T),
        dispersion,
        fit.residual <= state.tol**0.5,
    )

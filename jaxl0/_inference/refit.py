"""The unpenalised fit of a chosen subset on the rows that did not choose it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxl0._compiled import compiled
from jaxl0._design.base import dot
from jaxl0._drivers import loop
from jaxl0._drivers.request import Request
from jaxl0._problem.columns import carried_over, ratio
from jaxl0._problem.losses import RowLoss
from jaxl0._problem.problem import Problem
from jaxl0._search.refit import Fit, minimise


class Refit(NamedTuple):
    """On centred and scaled columns, with the intercept last. Padding has a scale of zero."""

    values: Any  # (k + 1,)
    scales: Any  # (k + 1,): what takes a value to the units of X
    hessian: Any
    scatter: Any  # the sum of the outer products of each independent unit's gradient
    dispersion: Any  # the factor of the variance of y, before any allowance for the fit
    converged: Any


class Half(NamedTuple):
    support: Any
    weights: Any
    copies: Any  # the independent trials that each row stands for


@compiled()
def refit_each(problem: Problem, request: Request, halves: Half, units: Array | None) -> Refit:
    """`halves` has a leading axis. `units` numbers the groups of rows that depend on each other."""
    problem = problem.replace(ridge=jnp.zeros_like(problem.ridge)).standardised()
    return lax.map(lambda half: _refit(problem, request, half, units), halves)


def _refit(problem: Problem, request: Request, half: Half, units: Array | None) -> Refit:
    assert isinstance(problem.loss, RowLoss)
    loss = problem.loss.with_weights(half.weights)
    problem = problem.replace(loss=loss)
    state = loop.start(problem, jnp.int32(request.max_s), request)
    subspace = problem.restrict(half.support)
    values = carried_over(state.point.support, state.point.values, half.support)
    start = Fit.unfitted(state.point._replace(support=half.support, values=values))
    fit = minimise(problem, state, subspace, start, lambda _: None, start.residual)
    z = fit.point.z
    curvature = loss.curvature(z)

    # A row's own gradient is the derivative in its weight, also where a loss couples the rows.
    columns = subspace.columns.dense_rows()
    in_weights = jax.vjp(lambda weights: loss.with_weights(weights).slope(z)[0], half.weights)[1]
    gradients = jax.vmap(in_weights)(columns)[0] * half.weights[None, :]
    gradients = jnp.where(half.weights[None, :] > 0, gradients * lax.rsqrt(half.copies)[None, :], 0)
    if units is not None:
        gradients = jax.ops.segment_sum(gradients.T, units, units.size).T

    dispersion = jnp.ones_like(fit.residual)
    if loss.has_dispersion:
        expected = ratio(curvature.by_row(), half.weights).sum()
        squares = ratio(loss.slope(z)[0] ** 2, half.weights).sum()
        rounding = float(jnp.finfo(z.dtype).eps) ** 1.5 * jnp.vdot(z, curvature.apply(z))
        dispersion = (squares + rounding) / expected  # an exact fit must not test its rounding
    return Refit(
        fit.point.values[0],
        subspace.columns.scales[0],
        subspace.hessian(curvature),
        dot(gradients, gradients.T),
        dispersion,
        fit.residual <= state.tol**0.5,
    )

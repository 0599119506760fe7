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


class Information(NamedTuple):
    """What Wald tests need, on standardised columns and then the intercept. Padding has scale 0."""

    values: Any  # (k + 1,)
    scales: Any  # (k + 1,): what takes a value to the units of X
    hessian: Any
    scatter: Any  # the sum of the outer products of each row's or cluster's gradient
    dispersion: Any  # the factor of the variance of y, before any allowance for the fit
    converged: Any


class Sample(NamedTuple):
    """A subset, and the rows that test it."""

    support: Any
    weights: Any
    copies: Any  # the independent trials that each row stands for


@compiled()
def refit_each(
    problem: Problem, request: Request, samples: Sample, clusters: Array | None
) -> Information:
    """`samples` has a leading axis. `clusters` numbers the sets of rows that may be dependent."""
    problem = problem.replace(ridge=jnp.zeros_like(problem.ridge)).standardised()
    return lax.map(lambda sample: _refit(problem, request, sample, clusters), samples)


def _refit(
    problem: Problem, request: Request, sample: Sample, clusters: Array | None
) -> Information:
    assert isinstance(problem.loss, RowLoss)
    loss = problem.loss.with_weights(sample.weights)
    problem = problem.replace(loss=loss)
    state = loop.start(problem, jnp.int32(request.max_s), request)
    subspace = problem.restrict(sample.support)
    values = carried_over(state.point.support, state.point.values, sample.support)
    start = Fit.unfitted(state.point._replace(support=sample.support, values=values))
    fit = minimise(problem, state, subspace, start, lambda *_: None, start.residual)
    z = fit.point.z
    curvature = loss.curvature(z)

    # A row's own gradient is the derivative in its weight, also where a loss couples the rows.
    columns = subspace.columns.dense_rows()
    in_weights = jax.vjp(lambda weights: loss.with_weights(weights).slope(z)[0], sample.weights)[1]
    gradients = jax.vmap(in_weights)(columns)[0] * sample.weights[None, :]
    gradients = jnp.where(
        sample.weights[None, :] > 0, gradients * lax.rsqrt(sample.copies)[None, :], 0
    )
    if clusters is not None:
        gradients = jax.ops.segment_sum(gradients.T, clusters, clusters.size).T

    dispersion = jnp.ones_like(fit.residual)
    if loss.family.has_dispersion:
        expected = ratio(curvature.by_row(), sample.weights).sum()
        squares = ratio(loss.slope(z)[0] ** 2, sample.weights).sum()
        rounding = float(jnp.finfo(z.dtype).eps) ** 1.5 * jnp.vdot(z, curvature.apply(z))
        dispersion = (squares + rounding) / expected  # an exact fit must not test its rounding
    return Information(
        fit.point.values[0],
        subspace.columns.scales[0],
        subspace.hessian(curvature),
        dot(gradients, gradients.T),
        dispersion,
        fit.residual <= state.tol**0.5,
    )

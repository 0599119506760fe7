"""Telling whether a fit's coefficients are finite only because the fit was stopped.

Separated classes, a level whose counts are all zero and a level with no event have one thing in
common. The fit has gone far in some direction, and the loss has become flat along it.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxl0._drivers.models import with_length
from jaxl0._drivers.request import shared_max_s
from jaxl0._linear_model import LinearModel
from jaxl0._problem.columns import append
from jaxl0._problem.problem import Problem
from jaxl0._runtime.arrays import Matrix
from jaxl0._runtime.compiled import compiled
from jaxl0._steps.conjugate_gradient import conjugate_gradient, diagonal_preconditioner

_SUSPECT_RANGE = 8  # of the linear predictor; within it, no coefficient has run off
_FLAT = 1e-6  # a direction's curvature at the fit, over its curvature with no features
_FAR = 4  # in the linear predictor
_NO_EVIDENCE = 0.05  # a Wald statistic
_MOST_CG_STEPS = 300


def diverges(problem: Problem, X: Matrix, model: LinearModel) -> bool:
    """For a fit with no ridge. X is the problem's on the host."""
    z = X[:, model.support] @ model.coefficients
    z = z[np.asarray(problem.row_loss.weights) > 0]
    if max(np.ptp(z), np.abs(z).max()) < _SUSPECT_RANGE:
        return False
    blocks = problem.blocks
    length = blocks.columns_in(blocks.limit(shared_max_s(problem, model.support.size)))
    support, w, intercept, *_ = with_length(model, length, problem.shape[1])
    intercept = problem.row_loss.family.added(intercept)
    return bool(_is_flat_far_out(problem, support.astype(np.int32), w.T, intercept))


@compiled()
def _is_flat_far_out(problem: Problem, support: Array, w: Array, intercept: Array) -> Array:
    """With H the Hessian at the fit and N that with no features, the flat part of the
    coefficients v is the u that solves `(H + _FLAT * N) u = _FLAT * N v`."""
    problem = problem.standardised()
    loss = problem.row_loss
    columns = problem.restrict(support).columns
    point = problem.point_at(support, w, intercept)
    pinned = append(problem.bounds.take(problem.design, support).touches(w), False)

    null = jnp.zeros_like(point.z) + loss.best_constant(problem.offset)[:, None]
    at_null = loss.curvature(null if problem.offset is None else null + problem.offset)
    at_fit = loss.curvature(point.z)

    def free_part(v: Array) -> Array:
        return problem.plane_on(support).tangent(loss.identified(v), pinned)

    def product(v: Array) -> Array:
        z = columns.matvec(v)
        return columns.rmatvec(at_fit.apply(z) + _FLAT * at_null.apply(z))

    by_diagonal = diagonal_preconditioner(
        at_fit.diagonal(columns) + _FLAT * at_null.diagonal(columns)
    )
    whole = free_part(point.values)
    flat, _ = conjugate_gradient(
        product,
        _FLAT * columns.rmatvec(at_null.apply(columns.matvec(whole))),
        lambda r: free_part(by_diagonal(free_part(r))),
        jnp.zeros_like,
        _MOST_CG_STEPS,
        1e-12,
    )

    def is_far_and_flat(direction: Array) -> Array:
        z = jnp.where(loss.weights[None, :] > 0, columns.matvec(direction), 0)
        mean_weight = loss.weights.sum() / jnp.count_nonzero(loss.weights)
        evidence = jnp.vdot(z, at_fit.apply(z)) / jnp.minimum(mean_weight, 1)
        return (jnp.abs(z).max() > _FAR) & (evidence < _NO_EVIDENCE)

    return is_far_and_flat(flat) | is_far_and_flat(whole)

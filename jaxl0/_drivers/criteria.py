"""Scores of fitted sizes: held-out loss, and information criteria."""

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import gammaln

from jaxl0._compiled import compiled
from jaxl0._drivers.choosing import noise_floor
from jaxl0._drivers.loop import coefficients
from jaxl0._drivers.solution import Solution
from jaxl0._problem.columns import ratio
from jaxl0._problem.losses import MultinomialLoss, RowLoss
from jaxl0._problem.problem import Problem
from jaxl0._search.tableau import collinearity_limit

INFORMATION_CRITERIA = ("aic", "bic", "ebic")


@compiled()
def mean_losses(problem: Problem, solutions: Solution, weights: Array) -> Array:
    """Per solution, the weighted mean of the loss over the rows, without the ridge."""
    loss = problem.loss.replace(weights=weights)

    def score(solution: Solution) -> Array:
        support, w, intercept = coefficients(solution)
        z = problem.restrict(support).columns.matvec(problem.from_user(support, w, intercept))
        return ratio(loss.value(z), weights.sum())

    return lax.map(score, solutions)


@compiled("criterion")
def information(
    problem: Problem, solutions: Solution, keep: Array, candidates: Array, criterion: str
) -> Array:
    """`candidates` is the number of blocks that are not padding."""
    loss = problem.loss
    assert isinstance(loss, RowLoss)
    rows, mean = loss.weights.sum(), mean_losses(problem, solutions, loss.weights)
    kept = problem.blocks.size(problem.blocks.whole(keep) if keep.size else keep)
    blocks = lax.map(problem.blocks.size, solutions.support)
    columns = solutions.size.astype(jnp.int32)
    if problem.blocks.widest > 1:
        columns = lax.map(lambda solution: _rank(problem, solution), solutions)
    deviance = 2 * rows * mean
    if loss.quadratic:  # the noise variance is estimated, which needs a row to spare
        variance = 2 * jnp.maximum(mean, noise_floor(loss.y, loss.weights)) / loss.outputs
        spare = columns + (problem.means is not None) < jnp.count_nonzero(loss.weights).astype(
            jnp.int32
        )
        deviance = jnp.where(
            spare | (blocks == kept), rows * loss.outputs * jnp.log(variance), jnp.inf
        )
    size = columns.astype(problem.dtype) * (loss.outputs - isinstance(loss, MultinomialLoss))
    if criterion == "aic":
        return deviance + 2 * size
    bic = deviance + size * jnp.log(rows)
    if criterion == "bic":
        return bic
    free, chosen = (candidates - kept).astype(size.dtype), (blocks - kept).astype(size.dtype)
    return bic + 2 * (gammaln(free + 1) - gammaln(chosen + 1) - gammaln(free - chosen + 1))


def _rank(problem: Problem, solution: Solution) -> Array:
    """Of the chosen columns, so that a redundant dummy in a group is not counted."""
    assert isinstance(problem.loss, RowLoss)
    columns = problem.standardised().restrict(coefficients(solution)[0]).columns
    gram = columns.gram(problem.loss.weights)[:-1, :-1]
    scale = ratio(jnp.ones_like(gram[0]), jnp.sqrt(jnp.diagonal(gram)))
    variances = jnp.linalg.eigvalsh(gram * scale[:, None] * scale[None, :])
    return jnp.sum(variances > collinearity_limit(gram.dtype), dtype=jnp.int32)

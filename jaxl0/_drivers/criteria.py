"""Scores of fitted sizes: held-out loss, and information criteria."""

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import gammaln

from jaxl0._compiled import compiled
from jaxl0._drivers import choosing
from jaxl0._drivers.loop import coefficients
from jaxl0._drivers.solution import Solution
from jaxl0._problem.columns import ratio
from jaxl0._problem.losses import MultinomialLoss, RowLoss
from jaxl0._problem.problem import Problem
from jaxl0._search.tableau import collinearity_limit


@compiled()
def mean_losses(problem: Problem, solutions: Solution, test: Array | None) -> Array:
    """Per solution, the mean loss without the ridge, on the problem's rows or on `test`'s."""
    loss = problem.loss
    assert isinstance(loss, RowLoss)

    def score(solution: Solution) -> Array:
        support, w, intercept = coefficients(solution)
        z = problem.restrict(support).point(problem.from_user(support, w, intercept)).z
        return (
            loss.value(z) / loss.weights.sum()
            if test is None
            else ratio(loss.held_out(z, test), test.sum())
        )

    return lax.map(score, solutions)


@compiled("criterion")
def information(
    problem: Problem, solutions: Solution, keep: Array, candidates: Array, criterion: str
) -> Array:
    """`candidates` is the number of blocks that are not padding."""
    loss = problem.loss
    assert isinstance(loss, RowLoss)
    rows, mean = loss.observations, mean_losses(problem, solutions, None)
    kept = problem.blocks.size(problem.blocks.whole(keep) if keep.size else keep)
    blocks = lax.map(problem.blocks.size, solutions.support)
    columns = solutions.size.astype(jnp.int32)
    if problem.blocks.widest > 1:
        columns = lax.map(lambda solution: _rank(problem, solution), solutions)
    counts, deviance = choosing.Counts(columns, blocks, kept, candidates), loss.deviance(mean)
    if loss.quadratic:
        mean, intercept = (
            jnp.maximum(mean, choosing.noise_floor(loss.y, loss.weights)),
            problem.has_intercept,
        )
        deviance = choosing.gaussian_deviance(mean, loss.weights, loss.outputs, intercept, counts)
    per_column = loss.outputs - isinstance(loss, MultinomialLoss)
    return choosing.information(criterion, deviance, rows, per_column, counts, gammaln)


def _rank(problem: Problem, solution: Solution) -> Array:
    """Of the chosen columns, so that a redundant dummy in a group is not counted."""
    assert isinstance(problem.loss, RowLoss)
    columns = problem.standardised().restrict(coefficients(solution)[0]).columns
    gram = columns.gram(problem.loss.weights)[:-1, :-1]
    scale = ratio(jnp.ones_like(gram[0]), jnp.sqrt(jnp.diagonal(gram)))
    variances = jnp.linalg.eigvalsh(gram * scale[:, None] * scale[None, :])
    return jnp.sum(variances > collinearity_limit(gram.dtype), dtype=jnp.int32)

"""Columns for which a chosen one may be standing in.

A noisy total of several true columns explains y as well as they do, so a half may choose it and
pass them over. It would then look real. X alone shows which columns to hold fixed beside it.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxl0._inference.sample import Sample
from jaxl0._problem.problem import Problem
from jaxl0._runtime.compiled import compiled


def lookalikes(
    problem: Problem, sample: Sample, supports: list[np.ndarray], length: int
) -> np.ndarray:
    """Those that resemble a usual choice more than chance would make them, the closest first.

    No support is longer than `length`.
    """
    n = problem.shape[1]
    ever, times = np.unique(np.concatenate(supports), return_counts=True)
    usual = ever[2 * times > len(supports)]  # the others get a p-value of 1 anyway
    padded = np.pad(usual, (0, 2 * length - usual.size), constant_values=n).astype(np.int32)
    likeness = np.asarray(_largest_correlations(problem, padded))[:n]
    by_chance = np.sqrt(2 * np.log(1 + usual.size * sample.varying.sum()) / sample.rows)
    closest = np.argsort(-likeness, kind="stable")
    return closest[likeness[closest] > by_chance]


@compiled()
def _largest_correlations(problem: Problem, columns: Array) -> Array:
    problem = problem.replace(ridge=jnp.zeros_like(problem.ridge)).standardised()
    weights = problem.row_loss.weights

    def with_one_more(largest: Array, column: Array) -> tuple[Array, None]:
        values = problem.restrict(column[None]).columns.dense_rows()[:1]
        return jnp.maximum(largest, jnp.abs(problem.correlate(values * weights[None, :])[0])), None

    return lax.scan(with_one_more, jnp.zeros(problem.design.width, problem.dtype), columns)[0]

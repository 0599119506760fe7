"""Between a `Solution` and a `LinearModel`, on the host."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxl0._drivers.loop import as_given
from jaxl0._drivers.solution import Solution
from jaxl0._linear_model import LinearModel
from jaxl0._problem.ordinal import OrdinalLoss
from jaxl0._problem.problem import Problem
from jaxl0._runtime.compiled import compiled
from jaxl0._search.batch import resized
from jaxl0._status import Status
from jaxl0._steps.state import Stats


def as_model(solution: Solution) -> LinearModel:
    values = np.asarray(solution.values)
    return LinearModel(
        np.asarray(solution.support),
        values if values.ndim == 2 else values[:, None],
        np.array(solution.intercept, ndmin=1),
        float(solution.objective),
        float(solution.residual),
        Status(int(solution.status)),
        int(solution.stats.iterations),
    ).within(solution.n)


def as_solution(problem: Problem, model: LinearModel, length: int) -> Solution:
    """With NumPy arrays for fields, and a support of this length."""
    dtype = problem.dtype
    model = with_length(model, length, problem.shape[1])
    fields = {
        "support": model.support.astype(np.int32),
        **as_given(model.coefficients.T.astype(dtype), model.intercept.astype(dtype)),
        "objective": dtype.type(model.objective),
        "residual": dtype.type(model.residual),
        "status": np.int32(model.status),
        "swap_optimal": np.False_,
    }
    stats = Stats._make(np.array([model.iterations] + [0] * (len(Stats._fields) - 1), np.int32))
    return Solution(**fields, stats=stats, trace=None, n=problem.shape[1], passes=stats.gradients)


def with_length(model: LinearModel, length: int, n: int) -> LinearModel:
    """With a support that is padded or cut to this length."""
    values = resized(model.coefficients.T, length, 0).T
    return model._replace(support=resized(model.support, length, n), coefficients=values)


def with_thresholds(problem: Problem, solution: Solution, counts: np.ndarray | int = 1) -> Solution:
    """Iterations leave the thresholds of grades implicit. `counts` are of the rows fitted."""
    if not isinstance(problem.loss, OrdinalLoss):
        return solution
    w = as_model(solution).dense(solution.n)[:, 0]
    weights = (np.asarray(problem.loss.weights) * counts).astype(problem.dtype)
    return solution.replace(intercept=jax.device_get(_thresholds(problem, w, weights)))


@compiled()
def _thresholds(problem: Problem, w: Array, weights: Array) -> Array:
    assert isinstance(problem.loss, OrdinalLoss)
    z = problem.predictor(jnp.arange(w.size, dtype=jnp.int32), w)
    return problem.loss.with_weights(weights).thresholds(z)

"""Forward steps and swaps for narrow least squares, exact from one Gram matrix."""

import jax.numpy as jnp
from jax import Array

from jaxl0._problem.problem import Problem
from jaxl0._search import moves
from jaxl0._search.model import quadratic_model
from jaxl0._search.refit import Fit, minimiser
from jaxl0._steps.state import State

_SWAPS = 4  # at each size


def step_exactly(problem: Problem, state: State, fit: Fit, s: Array) -> Fit:
    """From a smaller fit to size s. The problem's model must be exact: see `model_is_exact`."""
    pool = problem.restrict(jnp.arange(problem.shape[1], dtype=jnp.int32))
    model, tableau = quadratic_model(problem, state, fit.point, pool, jnp.array(False))
    tableau = moves.resize(model, tableau, s - problem.blocks.size(state.keep))
    tableau = moves.swap_while_gaining(model, tableau, _SWAPS, model.threshold)[0]
    point = minimiser(problem, fit.point, pool, fit.point.support[:0], tableau)[1]
    return fit._replace(point=point, residual=jnp.zeros_like(fit.residual))

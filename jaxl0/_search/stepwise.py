"""Forward steps and swaps for narrow least squares, exact from one Gram matrix."""

import jax.numpy as jnp
from jax import Array

from jaxl0._problem.problem import Problem
from jaxl0._search import budget, moves
from jaxl0._search.model import quadratic_model
from jaxl0._search.refit import Fit, minimiser
from jaxl0._steps.state import State

# On so few blocks a proof may score instead, and restarts make the two agree.
_RESTARTED_UP_TO = 32
_RESTARTS = 24


def step_exactly(problem: Problem, state: State, fit: Fit, s: Array) -> Fit:
    """From a smaller fit to size s. The problem's model must be exact: see `model_is_exact`."""
    pool = problem.restrict(jnp.arange(problem.shape[1], dtype=jnp.int32))
    model, tableau = quadratic_model(problem, state, fit.point, pool, jnp.array(False))
    quota = s - problem.blocks.size(state.keep)
    restarts = jnp.int32(_RESTARTS if problem.blocks.count <= _RESTARTED_UP_TO else 0)
    none_barred = jnp.zeros_like(model.movable)
    tableau = moves.local_search(model, tableau, quota, none_barred, restarts, budget.RETURNS, s)
    point = minimiser(problem, fit.point, pool, fit.point.support[:0], tableau)[1]
    return fit._replace(point=point, residual=jnp.zeros_like(fit.residual))

"""Forward steps and swaps for least squares, exact from one Gram matrix."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxl0._problem.problem import Point, Problem, Subspace
from jaxl0._search import budget, moves
from jaxl0._search.model import for_another_target, quadratic_model
from jaxl0._search.proposals import entered
from jaxl0._search.refit import Fit, minimiser, refit
from jaxl0._search.tableau import Model, Tableau
from jaxl0._steps.state import State

# On so few blocks a proof may score instead, and restarts make the two agree.
_RESTARTED_UP_TO = 32
_RESTARTS = 24


class Gram(NamedTuple):
    """The model on all the columns."""

    pool: Subspace
    model: Model
    tableau: Tableau

    @staticmethod
    def at(problem: Problem, state: State, point: Point) -> "Gram":
        pool = problem.restrict(jnp.arange(problem.shape[1], dtype=jnp.int32))
        return Gram(pool, *quadratic_model(problem, state, point, pool, jnp.array(False)))


def step_exactly(problem: Problem, state: State, fit: Fit, s: Array) -> Fit:
    """From a smaller fit to size s. The problem's model must be exact: see `model_is_exact`."""
    pool, model, tableau = Gram.at(problem, state, fit.point)
    quota = s - problem.blocks.size(state.keep)
    restarts = jnp.int32(_RESTARTS if problem.blocks.count <= _RESTARTED_UP_TO else 0)
    none_barred = jnp.zeros_like(model.movable)
    tableau = moves.local_search(model, tableau, quota, none_barred, restarts, budget.RETURNS, s)
    point = minimiser(problem, fit.point, pool, fit.point.support[:0], tableau)[1]
    return fit._replace(point=point, residual=jnp.zeros_like(fit.residual))


def step_from_nothing(
    problem: Problem, state: State, gram: Gram, products: Array
) -> tuple[Fit, Array]:
    """Forward steps to the state's size, and then up to `effort * s` swaps, rounded down.

    `gram` may have been made for another y. `products` is the loss's gradient at the state's point.
    Returns the fit, and whether the swaps ended because none gains.
    """
    model, tableau = for_another_target(problem, state, gram.model, gram.tableau, products)
    forward = tableau = moves.resize(model, tableau, state.s - problem.blocks.size(state.keep))
    settled = jnp.array(False)
    if state.options.effort:
        swaps = (state.options.effort * state.s.astype(jnp.float32)).astype(jnp.int32)
        tableau, last_gain = moves.swap_while_gaining(model, forward, swaps, model.threshold)
        settled = last_gain == -jnp.inf
    start = Fit.unfitted(state.point).counting(gradients=1, swaps=entered(model, forward, tableau))
    none_fixed = state.point.support[:0]
    to_beat = jnp.full_like(state.objective, jnp.inf)
    return refit(problem, state, start, gram.pool, none_fixed, model, tableau, to_beat), settled

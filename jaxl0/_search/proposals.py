"""Turning the model's suggestions into a better fit, judged by the true objective."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxl0._problem.problem import Problem, Subspace
from jaxl0._pytree import choose
from jaxl0._search import budget, moves
from jaxl0._search.refit import Fit, refit
from jaxl0._search.tableau import Model, Tableau
from jaxl0._steps.state import State

_POLISH, _STOP = -1, -2  # in place of a number of swaps


class Neighbourhood(NamedTuple):
    """The subsets within reach of a fit, and the model that ranks them."""

    pool: Subspace
    fixed: Array
    model: Model
    tableau: Tableau

    def quota(self, problem: Problem, s: Array) -> Array:
        """The movable blocks that a subset of size s may take from the pool."""
        kept = jnp.where(self.model.movable[:-1], problem.shape[1], self.pool.columns.indices)
        taken = jnp.concatenate([kept, self.fixed])
        return jnp.minimum(s - problem.blocks.size(taken), budget.window(problem))


def is_perfect(problem: Problem, fit: Fit, model: Model) -> Array:
    """The built-in losses cannot fall below zero, so nothing is left to search for."""
    bounded = problem.loss.quadratic or problem.loss.classifies
    return bounded & (fit.point.objective <= model.threshold)


def try_subset(
    problem: Problem,
    state: State,
    fit: Fit,
    near: Neighbourhood,
    t: Tableau,
    rough: Array | bool = False,
) -> tuple[Fit, Array]:
    """The refit of the tableau's subset, if it beats `fit`; and whether it did."""
    fitted, threshold = fit.residual < jnp.inf, near.model.threshold
    to_beat = fit.point.objective + jnp.where(fitted, -threshold, threshold)
    to_beat = jnp.where(problem.blocks.size(fit.point.support) > state.s, jnp.inf, to_beat)
    to_beat = jnp.where(fitted & jnp.all(t.chosen == near.tableau.chosen), -jnp.inf, to_beat)
    candidate = refit(problem, state, fit, near.pool, near.fixed, near.model, t, to_beat, rough)
    better = candidate.point.objective < to_beat
    return choose(better, candidate, fit._replace(counts=candidate.counts)), better


def entered(model: Model, before: Tableau, after: Tableau) -> Array:
    return jnp.sum(model.movable & after.chosen & ~before.chosen, dtype=jnp.int32)


def try_swaps(
    problem: Problem,
    state: State,
    fit: Fit,
    near: Neighbourhood,
    resized: Tableau,
    refits: Array,
    last: Array,
) -> tuple[Fit, Array]:
    """For an inexact model: ever more careful proposals, until one lowers the objective.

    First come all the swaps that gain on the model, then a third as many, and so on. Then come
    the `refits` best single swaps, even where the model expects a loss. Proposals are fitted
    roughly, unless this is the `last` round; if all fail, `fit` itself is polished.
    """
    model, fitted = near.model, fit.residual < jnp.inf
    settled = fitted & jnp.all(resized.chosen == near.tableau.chosen)
    once_exhausted = jnp.where(fitted & (fit.residual > state.tol), jnp.int32(_POLISH), _STOP)

    def attempt(carry: tuple) -> tuple:
        fit, _, swaps, below, refits = carry
        polishes = swaps == _POLISH
        single = settled & (swaps <= 1) & ~polishes
        above = jnp.where(single, -jnp.inf, model.threshold)
        t = choose(polishes, near.tableau, resized)
        t, gain = moves.swap_while_gaining(model, t, jnp.where(single, 1, swaps), above, below)
        rival = fit._replace(residual=jnp.where(polishes, jnp.inf, fit.residual))
        rival, better = try_subset(problem, state, rival, near, t, ~polishes & ~last)
        fit = rival._replace(residual=jnp.where(better, rival.residual, fit.residual))

        made, improved = entered(model, resized, t), better & ~polishes
        refits = jnp.where(single, refits - 1, refits)
        exhausted = jnp.where(settled, (single & (made == 0)) | (refits <= 0), made == 0)
        swaps = jnp.where(exhausted, once_exhausted, jnp.minimum(made, swaps) // 3)
        swaps = jnp.where(better | polishes, _STOP, swaps)
        fit = fit.counting(swaps=jnp.where(improved, made, 0))
        return fit, improved, swaps, jnp.where(single, gain, below), refits

    # The model is trusted with swaps only about a fitted point, or from nothing.
    perfect, trusted = (
        is_perfect(problem, fit, model),
        fitted | jnp.all(fit.point.values[:, :-1] == 0),
    )
    swaps = jnp.where(trusted & ~perfect, jnp.int32(2 * len(resized.rows)), 0)
    swaps = jnp.where(settled & perfect, once_exhausted, swaps)
    first = (fit, jnp.array(False), swaps, jnp.full_like(model.threshold, jnp.inf), refits)
    return lax.while_loop(lambda carry: carry[2] != _STOP, attempt, first)[:2]

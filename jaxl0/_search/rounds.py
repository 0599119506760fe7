"""One round of the search: screen a pool, model the objective on it, and find a better subset."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxl0._design.support import among
from jaxl0._problem.columns import append
from jaxl0._problem.problem import Problem
from jaxl0._pytree import choose, when
from jaxl0._search import budget, moves
from jaxl0._search.model import quadratic_model
from jaxl0._search.pool import screen
from jaxl0._search.proposals import (
    Neighbourhood,
    entered,
    is_perfect,
    try_subset,
    try_swaps,
)
from jaxl0._search.refit import Fit
from jaxl0._search.scan import scan
from jaxl0._steps.scaled_gradient import steepness
from jaxl0._steps.state import State


class Outcome(NamedTuple):
    fit: Fit
    improved: Array
    perfect: Array
    threshold: Array  # the least gain that counts; NaN if the model was not finite


def search_round(
    problem: Problem, state: State, fit: Fit, products: Array, barred: Array, restarting: Array
) -> Outcome:
    """`products` is the loss's gradient at the fit.

    Columns in `barred` enter last. A descent that is `restarting` is less thorough.
    """
    effort, most = state.options.effort, problem.blocks.limit(state.max_s)
    size = budget.round_pool_size(problem, state.s, effort)
    capacity = int(budget.round_pool_size(problem, most, effort, np))
    scanned = min(budget.largest_scanned(problem, effort), most)
    may_drop = (fit.residual < jnp.inf) | (problem.blocks.size(fit.point.support) > state.s)

    def on_pool(fit: Fit, scores: Array) -> tuple[Outcome, Neighbourhood]:
        columns, fixed = screen(problem, state, fit.point, scores, size, capacity)
        pool = problem.restrict(columns)
        near = Neighbourhood(
            pool, fixed, *quadratic_model(problem, state, fit.point, pool, may_drop)
        )
        return improve(problem, state, fit, near, barred, restarting), near

    scores, fit = steepness(problem, products), fit.counting(gradients=1)
    if not scanned:
        return on_pool(fit, scores)[0]

    def attempt(carry: tuple) -> tuple:
        outcome, scores, pools_left = carry
        outcome, near = on_pool(outcome.fit, scores)
        scans = (pools_left > 1) & ~outcome.improved & ~outcome.perfect

        def rescore() -> tuple[Array, Array]:
            ratios = scan(problem, fit.point, near, products, near.quota(problem, state.s), scanned)
            pooled = near.pool.columns.indices
            others = problem.design.add_at(ratios, pooled, -problem.design.take(ratios, pooled))
            return state.unit * ratios, ~(others.max() < budget.PROMISING)

        scores, scans = when(scans, rescore, (scores, scans))
        return outcome, scores, scans.astype(jnp.int32)

    no = jnp.array(False)
    pools = jnp.where(~restarting & (state.s <= scanned), jnp.int32(2), 1)
    first = (Outcome(fit, no, no, fit.residual), scores, pools)
    return lax.while_loop(lambda carry: carry[2] > 0, attempt, first)[0]


def is_last_round(problem: Problem, state: State) -> Array:
    return state.stats.iterations + 1 >= budget.rounds(problem, state.options.effort)


def improve(
    problem: Problem, state: State, fit: Fit, near: Neighbourhood, barred: Array, restarting: Array
) -> Outcome:
    model, effort, quota = near.model, state.options.effort, near.quota(problem, state.s)
    barred = append(among(barred, near.pool.columns.indices), False)
    perfect = is_perfect(problem, fit, model)
    if problem.loss.quadratic:
        restarts = jnp.where(perfect, 0, budget.model_restarts(problem, state.s, effort))
        seed = state.stats.iterations * 1009
        t = moves.local_search(
            model, near.tableau, quota, barred, restarts, budget.returns(effort), seed
        )
    if problem.is_quadratic:  # the model is exact on the pool, so its best subset is the answer
        fit, improved = try_subset(problem, state, fit, near, t)
        swaps = jnp.minimum(entered(model, near.tableau, t), entered(model, t, near.tableau))
        fit = fit.counting(swaps=jnp.where(improved, swaps, 0))
    else:
        most = budget.refits(problem, effort)
        refits = jnp.where(restarting, jnp.int32(most // 4), most)
        resized = moves.resize(model, near.tableau, quota, barred)
        if problem.loss.quadratic and model.box.limits:  # it is exact within the bounds too
            within = jnp.all((model.box.clip(t.sides) == t.sides) | ~t.swept[None, :])
            resized = choose(within & (t.gain > resized.gain), t, resized)
        last = is_last_round(problem, state)
        fit, improved = try_swaps(problem, state, fit, near, resized, refits, last)
    finite = jnp.isfinite(near.tableau.sides).all()
    return Outcome(fit, improved, perfect, jnp.where(finite, model.threshold, jnp.nan))

"""One round of the search: screen a pool, model the objective on it, and find a better subset."""

import jax.numpy as jnp
from jax import Array, lax

from jaxl0._problem.problem import Problem
from jaxl0._pytree import when
from jaxl0._search.budget import PROMISING, Budget
from jaxl0._search.model import Neighbourhood, neighbourhood
from jaxl0._search.pool import ColumnScores, scores_from, screen
from jaxl0._search.proposals import Outcome, improve
from jaxl0._search.refit import Fit
from jaxl0._search.scan import scan
from jaxl0._steps.state import State


def search_round(
    problem: Problem,
    state: State,
    fit: Fit,
    products: Array,
    budget: Budget,
    barred: Array | None = None,
    rough: Array | bool = False,
    hurried: Array | bool = False,
) -> Outcome:
    """`products` are those of the fit's `screening_rows`. The last three arguments go to `improve`.

    If the round fails, a scan looks for columns beyond the pool that deserve a second one, unless
    it is `hurried`.
    """
    barred = state.keep[:0] if barred is None else barred
    may_drop = (fit.residual < jnp.inf) | (problem.blocks.size(fit.point.support) > state.s)
    measures = may_drop if budget.refits else None  # it ranks the swaps that get those refits

    def on_pool(fit: Fit, scores: ColumnScores) -> tuple[Outcome, Neighbourhood]:
        columns, fixed = screen(problem, state, fit.point, scores)
        pool = problem.restrict(columns)
        hessian = pool.hessian(problem.curvature(fit.point.z))
        near = neighbourhood(problem, state, fit.point, pool, fixed, hessian, measures)
        return improve(problem, state, fit, near, budget, barred, rough, hurried), near

    scores, fit = scores_from(problem, fit.point, products), fit.counting(gradients=1)
    scanned = min(budget.scanned, problem.blocks.limit(state.max_s))
    if not scanned:
        return on_pool(fit, scores)[0]

    def attempt(carry: tuple[Outcome, ColumnScores, Array]) -> tuple[Outcome, ColumnScores, Array]:
        outcome, scores, pools_left = carry
        outcome, near = on_pool(outcome.fit, scores)
        needed = (pools_left > 1) & ~outcome.improved & ~outcome.perfect

        def rescore() -> tuple[ColumnScores, Array]:
            quota = near.quota(problem, state.s)
            ratios = scan(problem, fit.point, near, products[:-1], quota, scanned)
            pooled = near.pool.columns.indices
            others = problem.design.add_at(ratios, pooled, -problem.design.take(ratios, pooled))
            return ColumnScores(state.unit * ratios, state.unit * ratios), ~(
                others.max() < PROMISING
            )

        scores, again = when(needed, rescore, (scores, needed))
        return outcome, scores, again.astype(jnp.int32)

    pools = jnp.where(hurried | (state.s > scanned), 1, jnp.int32(2))
    first = (Outcome.before(fit), scores, pools)
    return lax.while_loop(lambda carry: carry[2] > 0, attempt, first)[0]

"""Turning the model's suggestions into a better fit, judged by the true objective."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxl0._design.support import among
from jaxl0._problem.columns import append
from jaxl0._problem.problem import Problem
from jaxl0._pytree import choose
from jaxl0._search.budget import Budget
from jaxl0._search.local_search import Goal, local_search
from jaxl0._search.model import Neighbourhood
from jaxl0._search.refit import Fit, refit
from jaxl0._search.tableau import unresolved
from jaxl0._steps.state import State


class Outcome(NamedTuple):
    fit: Fit
    improved: Array
    perfect: Array  # nothing is left to search for
    exhausted: Array  # every swap in the pool could be scored, and none is left that gains
    threshold: Array  # the least gain that counts; NaN if the model was not finite

    @staticmethod
    def before(fit: Fit) -> "Outcome":
        no = jnp.array(False)
        return Outcome(fit, no, no, no, jnp.zeros_like(fit.residual))


class _Proposal(NamedTuple):
    """What is to be tried next."""

    swaps: Array  # with none, one swap that may lose while `refits` last; and then only resizing
    restarts: Array
    refits: Array
    below: Array  # the gain of the last single swap


def improve(
    problem: Problem,
    state: State,
    fit: Fit,
    near: Neighbourhood,
    budget: Budget,
    barred: Array,
    rough: Array | bool = False,
    hurried: Array | bool = False,
) -> Outcome:
    """Ever more careful proposals, until the refit of one lowers the objective.

    First comes the best subset on the model, which for least squares is the answer. Then come a
    third as many swaps, and so on; then the best single swaps, even where the model expects a loss.
    The columns in `barred` enter last. New subsets get only a `rough` fit, if that is asked.
    """
    model, size = near.model, problem.blocks.size(fit.point.support)
    quota = near.quota(problem, state.s)
    barred = append(among(barred, near.pool.columns.indices), False)
    fitted = fit.residual < jnp.inf
    # The built-in losses cannot fall below zero.
    bounded = problem.loss.quadratic or problem.loss.classifies
    perfect = bounded & (fit.point.objective <= model.threshold)

    def attempt(carry: tuple[Outcome, _Proposal, Array]) -> tuple[Outcome, _Proposal, Array]:
        outcome, asked, _ = carry
        single = (asked.swaps == 0) & (asked.refits > 0) if budget.refits else jnp.array(False)
        goal = Goal(quota, barred, jnp.where(single, -jnp.inf, model.threshold), asked.below)
        own = budget._replace(swaps=jnp.where(single, 1, asked.swaps))
        if budget.model_restarts is not None:
            own = own._replace(model_restarts=asked.restarts)
        seed = 53 * state.stats.iterations
        t, swap_gain = local_search(model, near.empty, near.members, goal, own, seed)

        left = jnp.sum(model.movable & near.members & ~t.chosen, dtype=jnp.int32)
        same = jnp.all(t.chosen == near.members)
        refits = jnp.where(single, jnp.where(same, 0, asked.refits - 1), asked.refits)
        is_last = (same & (refits == 0)) | ((asked.swaps == 0) & ~single) | problem.is_quadratic
        polishes = same & is_last & (fit.residual > state.tol)
        margin = jnp.where(fitted & ~same, -model.threshold, model.threshold)
        to_beat = jnp.where(size > state.s, jnp.inf, fit.point.objective + margin)
        to_beat = jnp.where(same & ~polishes, -jnp.inf, to_beat)
        found = refit(
            problem, state, outcome.fit, near.pool, near.fixed, model, t, to_beat, rough & ~same
        )

        better = found.point.objective < to_beat
        found = choose(better, found, fit._replace(counts=found.counts))
        outcome = Outcome(
            found.counting(swaps=jnp.where(better, jnp.minimum(left, state.s - size + left), 0)),
            better & ~(same & fitted),
            perfect,
            ((swap_gain == -jnp.inf) | (asked.swaps == 0) & (budget.refits > 0))
            & (perfect | ~unresolved(model, t)),
            jnp.where(jnp.isfinite(t.sides).all(), model.threshold, jnp.nan),
        )
        below = jnp.where(single, swap_gain, asked.below)
        following = _Proposal(jnp.minimum(left, asked.swaps) // 3, jnp.int32(-1), refits, below)
        return outcome, following, better | is_last

    # An inexact model is trusted with swaps only about a fitted point, or from nothing.
    trusted = fitted | jnp.all(fit.point.values[:, :-1] == 0) | problem.loss.quadratic
    searches = trusted & ~perfect
    settled = fitted & ~perfect & (size == state.s) & (not problem.is_quadratic)
    first = _Proposal(
        jnp.where(searches, jnp.int32(budget.swaps), 0),
        jnp.where(
            searches, jnp.int32(0 if budget.model_restarts is None else budget.model_restarts), -1
        ),
        jnp.where(settled, jnp.where(hurried, budget.refits // 4, jnp.int32(budget.refits)), 0),
        jnp.full_like(model.threshold, jnp.inf),
    )
    start = (Outcome.before(fit), first, jnp.array(False))
    if problem.is_quadratic:
        return attempt(start)[0]
    return lax.while_loop(lambda carry: ~carry[-1], attempt, start)[0]

"""Turning the model's suggestions into a better fit, judged by the true objective."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxl0._design.support import among
from jaxl0._problem.columns import append
from jaxl0._problem.problem import Problem
from jaxl0._pytree import tree_where
from jaxl0._search.budget import Budget
from jaxl0._search.local_search import Descent, Goal, local_search
from jaxl0._search.model import Neighbourhood
from jaxl0._search.refit import Fit, refit
from jaxl0._search.tableau import NONE, unresolved
from jaxl0._steps.state import State

_SEEDS_PER_ROUND = 53


class Outcome(NamedTuple):
    fit: Fit
    improved: Array
    perfect: Array  # nothing is left to search for
    exhausted: Array  # all the pool's swaps were scored: none gains, or the best were refitted
    threshold: Array  # the least gain that counts; NaN if the model was not finite

    @staticmethod
    def before(fit: Fit) -> "Outcome":
        no = jnp.array(False)
        return Outcome(fit, no, no, no, jnp.zeros_like(fit.residual))


class _Attempt(NamedTuple):
    """What the model is asked for next."""

    swaps: Array  # the most; with NONE, the subset stays as it is
    restarts: Array  # on the model
    refits: Array  # once `swaps` is zero, so many single swaps are tried even if they seem to lose
    below: Array  # the gain of the last of those

    @property
    def is_single(self) -> Array:
        return (self.swaps == 0) & (self.refits > 0)

    def following(self, found: Descent, left: Array) -> "_Attempt":
        """After a failure, in which `left` members left."""
        fewer = jnp.minimum(left, self.swaps) // 3
        refits = jnp.where(found.swap_gain > -jnp.inf, self.refits - 1, 0)
        return _Attempt(
            jnp.where((self.swaps > 0) | self.is_single, fewer, NONE),
            jnp.int32(NONE),
            jnp.where(self.is_single, refits, self.refits),
            jnp.where(self.is_single, found.swap_gain, self.below),
        )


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
    If all fail, the fit's own subset is fitted to the state's `tol`.

    The columns in `barred` enter last. New subsets get only a `rough` fit, if that is asked. A
    `hurried` search makes no random restarts on the model, and half of the refits.
    """
    model, size = near.model, problem.blocks.size(fit.point.support)
    quota = near.quota(problem, state.s)
    barred = append(among(barred, near.pool.columns.indices), False)
    fitted, polished = fit.residual < jnp.inf, fit.residual <= state.tol
    # The built-in losses cannot fall below zero.
    perfect = (problem.loss.quadratic or problem.loss.classifies) & (
        fit.point.objective <= model.threshold
    )

    def proposed(asked: _Attempt) -> Descent:
        above = jnp.where(asked.is_single, -jnp.inf, model.threshold)
        goal = Goal(quota, barred, above, asked.below, bold=asked.swaps > 0)
        own = budget._replace(swaps=jnp.where(asked.is_single, 1, asked.swaps))
        if budget.model_restarts is not None:
            own = own._replace(model_restarts=asked.restarts)
        seed = _SEEDS_PER_ROUND * state.stats.iterations
        return local_search(model, near.empty, near.members, goal, own, seed)

    def to_beat(same: Array, is_last: Array) -> Array:
        """Minus infinity spares the refit."""
        must_gain = (polished if problem.is_quadratic else fitted) & ~same
        rival = fit.point.objective + jnp.where(must_gain, -model.threshold, model.threshold)
        rival = jnp.where(size > state.s, jnp.inf, rival)
        return jnp.where(same & (polished | ~is_last), -jnp.inf, rival)

    def attempt(carry: tuple[Outcome, _Attempt, Array]) -> tuple[Outcome, _Attempt, Array]:
        before, asked, _ = carry
        t, swap_gain = found = proposed(asked)
        same = jnp.all(t.chosen == near.members)
        left = jnp.sum(model.movable & near.members & ~t.chosen, dtype=jnp.int32)
        following = asked.following(found, left)
        is_last = (same & (following.refits == 0)) | problem.is_quadratic

        rival = to_beat(same, is_last)
        new = refit(
            problem, state, before.fit, near.pool, near.fixed, model, t, rival, rough & ~same
        )
        better = new.point.objective < rival
        swaps = jnp.where(better, left - jnp.clip(size - state.s, 0, left), 0)
        outcome = Outcome(
            fit=tree_where(better, new, fit._replace(counts=new.counts)).counting(swaps=swaps),
            improved=better & ~(same & fitted),
            perfect=perfect,
            exhausted=((swap_gain == -jnp.inf) | (budget.refits > 0)) & ~unresolved(model, t),
            threshold=jnp.where(jnp.isfinite(t.sides).all(), model.threshold, jnp.nan),
        )
        return outcome, following, better | is_last | (asked.swaps == NONE)

    # An inexact model is trusted with swaps only about a fitted point, or from nothing.
    trusted = fitted | jnp.all(fit.point.values[:, :-1] == 0) | problem.loss.quadratic
    searches = trusted & ~perfect
    settled = fitted & ~perfect & (size == state.s) & (not problem.is_quadratic)
    restarts = 0 if budget.model_restarts is None else budget.model_restarts
    first = _Attempt(
        jnp.where(searches, jnp.int32(budget.swaps), 0),
        jnp.where(searches, jnp.where(hurried, 0, jnp.int32(restarts)), NONE),
        jnp.where(settled, jnp.where(hurried, budget.refits // 2, jnp.int32(budget.refits)), 0),
        jnp.full_like(model.threshold, jnp.inf),
    )
    start = (Outcome.before(fit), first, jnp.array(False))
    if problem.is_quadratic:
        return attempt(start)[0]
    return lax.while_loop(lambda carry: ~carry[-1], attempt, start)[0]

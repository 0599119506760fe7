"""Turning the model's suggestions into a better fit, judged by the true objective."""

from typing import NamedTuple, TypeVar

import jax
import numpy as np

from jaxl0._search import budget as budgets
from jaxl0._search.batch import Batch, Fit, resized
from jaxl0._search.budget import Budget
from jaxl0._search.flow import PerLane, repeat, when, where
from jaxl0._search.local_search import Goal
from jaxl0._search.model import Neighbourhood, proposals
from jaxl0._search.refit import refit
from jaxl0._search.tableau import NONE

T = TypeVar("T")
_SEEDS_PER_ROUND = 53


class Aim(NamedTuple):
    """What each lane wants of a round."""

    s: PerLane
    tol: PerLane
    number: PerLane  # of the round, which seeds the restarts on the model
    barred: PerLane  # a support of columns that enter last
    is_rough: PerLane  # new subsets get only a rough fit
    is_restart: PerLane  # it makes no random restarts on the model, and half of the refits

    @staticmethod
    def plain(batch: Batch, s: PerLane, tol: PerLane) -> "Aim":
        no, barred = batch.full(False, bool), batch.xp.zeros((s.size, 0), "int32")
        return Aim(s, tol, batch.full(0, "int32"), barred, no, no)


class Outcome(NamedTuple):
    fit: Fit
    improved: PerLane
    perfect: PerLane  # nothing is left to search for
    exhausted: PerLane  # all the pool's swaps were scored: none gains, or the best were refitted
    threshold: PerLane  # the least gain that counts; NaN if the model was not finite

    @staticmethod
    def before(batch: Batch, fit: Fit) -> "Outcome":
        no = batch.full(False, bool)
        return Outcome(fit, no, no, no, batch.full(0))


class _Attempt(NamedTuple):
    """What the model is asked for next."""

    swaps: PerLane  # the most; with NONE, the subset stays as it is
    tries_pair: PerLane
    refits: PerLane  # once `swaps` is zero, so many single swaps are tried, even losing ones
    below: PerLane  # the gain of the last of those
    going: PerLane


def goal_of(batch: Batch, near: Neighbourhood, aim: Aim, budget: Budget) -> Goal:
    """Of a search that spends the whole budget."""
    return Goal(
        quota=batch.xp.minimum(aim.s - near.unmovable, budgets.max_swap_size(batch.problem)),
        barred=near.holding(aim.barred, batch.problem.shape[1]),
        above=near.threshold,
        below=batch.full(np.inf),
        promising=batch.full(budget.promising),
        swaps=batch.full(budget.swaps, "int32"),
        tries_pair=batch.full(budget.tries_pair, bool),
        restarts=batch.xp.where(aim.is_restart, 0, batch.full(budget.model_restarts, "int32")),
        returns=batch.full(budget.returns, "int32"),
        seed=_SEEDS_PER_ROUND * aim.number,
        drops_wrong_signs=batch.full(budget.swaps, "int32") > 0,
    )


def improve(
    batch: Batch, active: PerLane, near: Neighbourhood, fit: Fit, aim: Aim, budget: Budget
) -> Outcome:
    """Ever more careful proposals, until the refit of one lowers the objective.

    First comes the best subset on the model, which for least squares is nearly always the answer.
    Then come a third as many swaps, and so on; then the best single swaps, even where the model
    expects a loss. If all fail, the fit's own subset is fitted to the aim's `tol`.
    """
    xp, problem, threshold = batch.xp, batch.problem, near.threshold
    fit = fit._replace(objective=xp.where(xp.isnan(fit.objective), near.objective, fit.objective))
    size, members = problem.blocks.size(fit.support), near.holding(fit.support, problem.shape[1])
    fitted, polished = fit.residual < np.inf, fit.residual <= aim.tol
    ends_at_zero = problem.loss.quadratic or problem.loss.family.classifies
    perfect = ends_at_zero & (fit.objective <= threshold)
    goal = goal_of(batch, near, aim, budget)
    ridges = xp.full(batch.tasks, problem.ridge, threshold.dtype)
    number = np.arange(batch.tasks, dtype=np.int32)[None]

    def to_beat(same: PerLane, is_last: PerLane) -> PerLane:
        """The objective that each task's refit must beat. Minus infinity skips the refit."""
        must_gain = (polished if problem.is_quadratic else fitted)[:, None] & ~same
        margin = xp.where(must_gain, -threshold[:, None], threshold[:, None])
        rival = xp.where((size > aim.s)[:, None], np.inf, fit.objective[:, None] + margin)
        return xp.where(same & (polished[:, None] | ~is_last), -np.inf, rival)

    def attempt(carry: tuple[Outcome, _Attempt], active: PerLane) -> tuple[Outcome, _Attempt]:
        before, asked = carry
        is_single = (asked.swaps == 0) & (asked.refits > 0)
        count = xp.where(active, xp.where(is_single, xp.minimum(asked.refits, batch.tasks), 1), 0)
        own = goal._replace(
            above=xp.where(is_single, -np.inf, threshold),
            below=asked.below,
            swaps=xp.where(is_single, 1, asked.swaps),
            tries_pair=asked.tries_pair,
            drops_wrong_signs=asked.swaps > 0,
        )
        count, last = count.astype("int32"), xp.maximum(count - 1, 0)
        found = proposals(batch, near, fit, aim.s, own, ridges, count, is_single)
        same = (found.chosen == members[:, None])[..., :-1].all(-1)
        leaving = (near.roles.movable & members)[:, None] & ~found.chosen
        left = leaving.sum(-1, dtype="int32")

        swap_gain, is_resolved = _of_task((found.swap_gain, found.is_resolved), last)
        refits = xp.where(swap_gain > -np.inf, asked.refits - count, 0)
        refits = xp.where(is_single, refits, asked.refits)
        is_last = _of_task(same, last) & (refits == 0)
        rival = to_beat(same, is_last[:, None] & (number == last[:, None]))
        if problem.is_quadratic and not problem.pattern.restricts:
            # Among nearly dependent columns, many swaps can wear the tableau's digits away and
            # leave places empty. Only an exact fit may do that, or a search that only adds.
            is_short = (near.roles.movable[:, None] & found.chosen).sum(
                -1, dtype="int32"
            ) < goal.quota[:, None]
            is_worn = is_short & ~same & (asked.swaps > 0)[:, None]
            rival = xp.where(is_worn, xp.minimum(rival, threshold[:, None]), rival)
        rival = xp.where(number < count[:, None], rival, -np.inf)

        def refitted() -> tuple[Outcome, PerLane]:
            new = refit(
                batch, near, fit, found, ridges, aim.tol, rival, aim.is_rough[:, None] & ~same
            )
            wins = new.objective < rival
            best, better = wins.argmax(-1), wins.any(-1)
            work = xp.where((rival > -np.inf)[..., None], new.counts, 0).sum(1, dtype="int32")
            winner, stays, swaps = _of_task((new, same, left), best)
            swaps = xp.where(better, xp.maximum(swaps - xp.maximum(size - aim.s, 0), 0), 0)
            winner = where(better, winner, fit)._replace(counts=before.fit.counts + work)
            improved = better & ~(stays & fitted)
            return before._replace(fit=winner.counting(swaps=swaps), improved=improved), better

        outcome, better = when((rival > -np.inf).any(-1), refitted, (before, active & False))
        outcome = outcome._replace(
            exhausted=((swap_gain == -np.inf) | (budget.refits > 0)) & is_resolved,
            threshold=xp.where(xp.isfinite(found.values[:, 0]).all((1, 2)), threshold, np.nan),
        )
        fewer = xp.minimum(left[:, 0], asked.swaps) // 3
        if problem.is_quadratic:  # only rounding fails it, and restarts gather the most
            fewer = xp.where(asked.tries_pair, asked.swaps, fewer)
        return outcome, _Attempt(
            swaps=xp.where((asked.swaps > 0) | is_single, fewer, NONE),
            tries_pair=batch.full(False, bool),
            refits=refits,
            below=xp.where(is_single, swap_gain, asked.below),
            going=~(better | is_last | (asked.swaps == NONE)),
        )

    # An inexact model is trusted with swaps only about a fitted point, or from nothing.
    trusted = fitted | (fit.values[..., :-1] == 0).all((1, 2)) | problem.loss.quadratic
    searches = trusted & ~perfect
    settled = fitted & ~perfect & (size == aim.s) & (not problem.is_quadratic)
    refits = xp.where(aim.is_restart, batch.full(budget.refits // 2, "int32"), budget.refits)
    first = _Attempt(
        swaps=xp.where(searches, goal.swaps, 0),
        tries_pair=searches & goal.tries_pair,
        refits=xp.where(settled, refits, 0),
        below=goal.below,
        going=active,
    )
    start = Outcome.before(batch, fit)._replace(perfect=perfect)
    return repeat(lambda carry: carry[1].going, attempt, (start, first))[0]


def with_other_ridges(
    batch: Batch, near: Neighbourhood, fit: Fit, aim: Aim, budget: Budget, ridges: np.ndarray
) -> list[Fit]:
    """For each of a few ridges, the best subset that the same model finds from the fit's."""
    goal = goal_of(batch, near, aim, budget)._replace(tries_pair=batch.full(False, bool))
    count, no = batch.full(ridges.size, "int32"), batch.full(False, bool)
    padded = resized(ridges.astype(batch.facts.unit.dtype), batch.tasks, 0)
    found = proposals(batch, near, fit, aim.s, goal, padded, count, no)
    needed = np.arange(batch.tasks) < count[:, None]
    to_beat = np.where(needed, np.inf, -np.inf).astype(padded.dtype)
    fits = refit(batch, near, fit, found, padded, aim.tol, to_beat, needed & False)
    return [Fit._make(field[:, task] for field in fits) for task in range(ridges.size)]


def _of_task(tree: T, task: PerLane) -> T:
    """From each lane's tasks, the one given."""
    lanes = np.arange(task.size, dtype=np.int32)
    return jax.tree.map(lambda field: field[lanes, task], tree)

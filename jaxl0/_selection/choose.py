"""Choosing a size and a penalty from a scorer's scores. It imports no JAX."""

import functools
from collections.abc import Callable, Sequence

import numpy as np

from jaxl0._runtime.arrays import EitherArray, namespace
from jaxl0._scaling import Penalty
from jaxl0._selection.automatic import AutomaticRange, explore
from jaxl0._selection.choice import Choice, best_size
from jaxl0._selection.plan import Plan
from jaxl0._selection.scores import (
    Score,
    Scorer,
    Scores,
    first_within,
    require_a_score,
    screened,
)
from jaxl0._status import Status

StatusOnAllRows = Callable[[Penalty], EitherArray]


def score_and_choose(
    plan: Plan, scorer: Scorer, status: StatusOnAllRows | None = None
) -> Choice | None:
    """None if the scorer gave up. `status` is as in `choose`."""
    score = functools.partial(_by_scoring, plan, scorer) if plan.scoring else scorer.score
    choice = choose(score, plan.penalties, plan.sizes, plan.one_se, plan.floor, status)
    if scorer.gave_up:
        return None
    if isinstance(choice.scores, np.ndarray):
        require_a_score(choice.scores, choice.status)
    if plan.scoring:
        return choice._replace(scores=-choice.scores, fold_scores=-choice.fold_scores)
    return choice


def _by_scoring(
    plan: Plan, scorer: Scorer, penalties: Sequence[Penalty], sizes: np.ndarray
) -> Scores:
    """Minus the scores of the scorer's fits. Folds count equally, as in scikit-learn."""
    assert plan.scoring
    found = scorer.score(penalties, sizes)
    folds = np.flatnonzero(found.weights)
    status = found.status[folds]
    losses = np.full(status.shape, np.nan)
    for i, p, k in np.argwhere(status < int(Status.NON_FINITE)).tolist():
        model = scorer.fold_models(penalties[p], int(sizes[k]))[folds[i]]
        score = plan.scoring(model, plan.folds[folds[i]])
        losses[i, p, k] = np.inf if np.isnan(score) else -score
    return Scores(losses, status, np.ones(len(folds)))


def choose(
    score: Score,
    penalties: Sequence[Penalty],
    sizes: np.ndarray | AutomaticRange,
    one_se: bool,
    floor: float,
    status_on_all_rows: StatusOnAllRows | None = None,
) -> Choice:
    """The penalty with the lowest score at any size, and then its best size.

    Ties go to the smaller ridge and the smaller size.

    Args:
        score: fits and scores pairs of a penalty and a size.
        penalties: those to compare. For an automatic range, their ridges ascend.
        sizes: those to compare.
        one_se: whether to take the smallest size within one standard error of the best.
        floor: scores up to this are exact fits, and count as equal.
        status_on_all_rows: for the chosen penalty, a further `Status` code for each listed size.
    """
    if isinstance(sizes, AutomaticRange):
        return explore(score, penalties, sizes, one_se, floor)

    found = score(penalties, sizes)
    xp = namespace(found.losses)
    ridges = xp.stack([penalty.ridge for penalty in penalties])
    lowest = screened(found.pooled()[0], found.status).ranked.min(axis=1)
    which = first_within(lowest, ridges, xp.zeros_like(lowest), floor)
    penalty = penalties[which] if xp is np else penalties[0]._replace(ridge=ridges[which])

    status = found.status[:, which]
    if status_on_all_rows and not (xp is np and np.all(status >= int(Status.NON_FINITE))):
        status = xp.concatenate([status, xp.asarray(status_on_all_rows(penalty))[None, :]])
    found = Scores(found.losses[:, which][:, None], status[:, None], found.weights)
    return best_size(found, xp.asarray(sizes), one_se, floor)._replace(penalty=penalty)

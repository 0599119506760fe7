"""Choosing a size and a penalty: one routine for `select`, the estimators and the command."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxl0._scaling import Penalty
from jaxl0._selection.automatic import AutomaticRange, explore
from jaxl0._selection.scores import Scorer, Scores, first_within, require_a_score, screened


class Choice(NamedTuple):
    """Arrays have an entry for each size compared."""

    position: Any  # of the chosen size
    penalty: Penalty
    sizes: Any
    scores: Any
    spread: Any
    fold_scores: Any  # (folds, sizes)
    failed: Any

    @property
    def s(self) -> Any:
        return self.sizes[self.position]


def choose(
    scorer: Scorer,
    penalties: Sequence[Penalty],
    sizes: Any,
    one_se: bool,
    floor: Any,
    status_on_all_rows: Callable[[Penalty], Any] | None = None,
) -> Choice:
    """The penalty with the lowest score at any size, and then its best size.

    Ties go to the smaller ridge and the smaller size.

    Args:
        scorer: fits and scores pairs of a penalty and a size.
        penalties: those to compare. For an automatic range, their ridges ascend.
        sizes: those to compare, or an `AutomaticRange`.
        one_se: whether to take the smallest size within one standard error of the best.
        floor: scores up to this are exact fits, and count as equal.
        status_on_all_rows: for the chosen penalty, a further `Status` code for each size.
    """
    if isinstance(sizes, AutomaticRange):
        explored = explore(scorer, penalties, sizes, floor)
        leeway = explored.flat_margin, explored.prices
        choice = _best_size(explored.scores, explored.sizes, one_se, floor, *leeway)
        return choice._replace(penalty=explored.penalties[choice.position])

    found = scorer.score(penalties, sizes)
    xp = found.losses.__array_namespace__()
    ridges = xp.stack([penalty.ridge for penalty in penalties])
    standardize = xp.asarray([penalty.standardize for penalty in penalties])
    which = _best_ridge(found, ridges, floor)
    penalty = Penalty(ridges[which], standardize[which])

    status = found.status[:, which]
    if status_on_all_rows:
        status = xp.concatenate([status, xp.asarray(status_on_all_rows(penalty))[None, :]])
    found = Scores(found.losses[:, which][:, None], status[:, None], found.weights)
    return _best_size(found, xp.asarray(sizes), one_se, floor)._replace(penalty=penalty)


def _best_size(
    found: Scores, sizes: Any, one_se: bool, floor: Any, flat_margin: float = 0.0, prices: Any = 0.0
) -> Choice:
    """From the scores of a single penalty, which the caller fills in."""
    xp = found.losses.__array_namespace__()
    means, spreads = found.pooled()
    scores, ranked, failed = screened(means[0], found.status[:, 0])
    if xp is np:
        require_a_score(scores, found.status)
    spread = spreads[0]
    margins = xp.maximum(spread if one_se else xp.zeros_like(spread), flat_margin)
    position = first_within(ranked + prices, sizes, margins, floor)
    return Choice(position, Penalty(0.0), sizes, scores, spread, found.losses[:, 0], failed)


def _best_ridge(found: Scores, ridges: Any, floor: Any) -> Any:
    lowest = screened(found.pooled()[0], found.status).ranked.min(axis=1)
    return first_within(lowest, ridges, lowest.__array_namespace__().zeros_like(lowest), floor)

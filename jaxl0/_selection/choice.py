"""The chosen size and penalty, with the scores behind them. It imports no JAX."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxl0._linear_model import LinearModel
from jaxl0._runtime.arrays import namespace
from jaxl0._scaling import Penalty
from jaxl0._selection.scores import Scores, first_within, screened

if TYPE_CHECKING:
    from jaxl0._drivers.solution import Solution


class Choice(NamedTuple):
    """Arrays have an entry for each size compared."""

    position: int  # of the chosen size
    penalty: Penalty
    sizes: np.ndarray
    scores: np.ndarray
    spread: np.ndarray
    fold_scores: np.ndarray  # (folds, sizes)
    failed: np.ndarray
    status: np.ndarray  # (fits, sizes)
    fold_models: Sequence[LinearModel] = ()  # of the chosen size, unless there is a path
    fits: "Solution | None" = None  # from the search, on all rows: a path, or the chosen size

    @property
    def s(self) -> int:
        return self.sizes[self.position]


def best_size(
    found: Scores,
    sizes: np.ndarray,
    one_se: bool,
    floor: float,
    flat_margin: float = 0.0,
    prices: np.ndarray | float = 0.0,
) -> Choice:
    """From the scores of a single penalty, which the caller fills in."""
    xp = namespace(found.losses)
    means, spreads = found.pooled()
    spread, status = spreads[0], found.status[:, 0]
    scores, ranked, failed = screened(means[0], status)
    margins = xp.maximum(spread if one_se else xp.zeros_like(spread), flat_margin)
    position = first_within(ranked + prices, sizes, margins, floor)
    return Choice(position, Penalty(0.0), sizes, scores, spread, found.losses[:, 0], failed, status)

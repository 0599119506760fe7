"""Random halves of the rows, and the subset that each chooses."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxl0._drivers import lanes
from jaxl0._drivers.request import Request
from jaxl0._drivers.solve import solve
from jaxl0._problem.assemble import reweighted
from jaxl0._problem.problem import Problem
from jaxl0._selection.folds import Fold, folds_of_groups
from jaxl0._selection.rows import fold_weights, folds_of

_MOST_HALVES = 50  # at a time


def halves_of(problem: Problem, count: int, seed: int, groups: Any = None) -> list[Fold]:
    """In complementary pairs. They are stratified as folds are, unless rows come in `groups`."""
    halves = []
    for each in np.random.default_rng(seed).integers(2**31, size=-(-count // 2)).tolist():
        if groups is None:
            halves += folds_of(problem, 2, each)
        else:
            halves += folds_of_groups(2, groups, np.asarray(problem.row_loss.weights), each)
    return halves[:count]


def chosen_on_each(
    problem: Problem, s: Any, request: Request, settings: dict[str, Any], halves: list[Fold]
) -> Iterator[np.ndarray]:
    """The support for each half's training rows. `request` is made from the `settings`."""
    if request.searches:
        left = len(halves)
        for batch in lanes.in_batches(problem, halves, _MOST_HALVES):
            own = lanes.sharing_scales(problem, [fold_weights(problem, half) for half in batch])
            yield from lanes.supports_of_size(problem, own, request, int(s))[:left]
            left -= len(batch)
    else:
        settings = settings | {"w0": None}  # a start from all rows would bring the others in
        for half in halves:
            on_half = reweighted(problem, fold_weights(problem, half).train)
            yield np.asarray(solve(on_half, s, **settings).support)

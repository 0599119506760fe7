"""Random halves of the rows, and the subset that each chooses."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxl0._drivers import lanes
from jaxl0._drivers.lanes import Lanes
from jaxl0._drivers.request import Request
from jaxl0._drivers.solve import solve
from jaxl0._problem.assemble import reweighted
from jaxl0._problem.losses import RowLoss
from jaxl0._problem.problem import Problem
from jaxl0._search.sizes import next_size
from jaxl0._selection.folds import Fold, folds_of_groups
from jaxl0._selection.rows import fold_weights, folds_of

_MOST_HALVES = 50  # at a time


def halves_of(problem: Problem, count: int, seed: int, groups: Any = None) -> list[Fold]:
    """In complementary pairs. They are stratified as folds are, unless rows come in `groups`."""
    assert isinstance(problem.loss, RowLoss)
    halves = []
    for each in np.random.default_rng(seed).integers(2**31, size=-(-count // 2)).tolist():
        if groups is None:
            halves += folds_of(problem, 2, each)
        else:
            halves += folds_of_groups(2, groups, np.asarray(problem.loss.weights), each)
    return halves[:count]


def chosen_on_each(
    problem: Problem, s: Any, request: Request, settings: dict[str, Any], halves: list[Fold]
) -> Iterator[np.ndarray]:
    """The support for each half's training rows. `request` is made from the `settings`."""
    if request.searches:
        left = len(halves)
        for batch in lanes.in_batches(problem, halves, _MOST_HALVES):
            yield from _by_lanes(problem, int(s), lanes.for_lanes(request), batch)[:left]
            left -= len(batch)
    else:
        settings = settings | {"w0": None}  # a start from all rows would bring the others in
        for half in halves:
            on_half = reweighted(problem, fold_weights(problem, half).train)
            yield np.asarray(solve(on_half, s, **settings).support)


def _by_lanes(problem: Problem, s: int, request: Request, halves: list[Fold]) -> np.ndarray:
    """By rounds as far as they reach, and then by growth."""
    batch = Lanes.sharing_scales(problem, [fold_weights(problem, half) for half in halves])
    models = lanes.blank_models(problem, len(halves))
    s = min(s, problem.blocks.count)
    size = max(min(s, lanes.reach_of(problem, request)), request.keep.size)
    while True:
        own = lanes.room_for(problem, request, size)
        tolerances = lanes.fold_tolerances(problem, batch, np.int32(size))
        start = lanes.with_room(models, problem, own.max_s)
        models = lanes.fit_lanes(problem, batch, own, start, tolerances, np.int32(size)).models
        if size == s:
            return np.asarray(models.support)
        size = min(next_size(size), s)

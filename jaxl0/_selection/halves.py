"""Random halves of the rows, and the subset that each chooses."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxl0._drivers import lanes
from jaxl0._drivers.lanes import Lanes, Models
from jaxl0._drivers.request import Request
from jaxl0._drivers.solve import solve
from jaxl0._problem.assemble import reweighted
from jaxl0._problem.losses import RowLoss
from jaxl0._problem.problem import Problem
from jaxl0._selection.folds import Fold, folds_of_groups
from jaxl0._selection.rows import fold_weights, folds_of

_MOST_HALVES = 50  # at a time
_STEPS = 8  # up to this s, a half takes one block at a time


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
    if lanes.can_stand_in(request.method, request.options.effort):
        left = len(halves)
        for batch in lanes.in_batches(problem, halves, _MOST_HALVES):
            yield from _by_lanes(problem, int(s), lanes.for_lanes(request), batch)[:left]
            left -= len(batch)
    else:
        settings = settings | {"w0": None}  # a start from all rows would bring the others in
        for half in halves:
            on_half = reweighted(problem, fold_weights(problem, half, np).train)
            yield np.asarray(solve(on_half, s, **settings).support)


def _by_lanes(problem: Problem, s: int, request: Request, halves: list[Fold]) -> np.ndarray:
    """In small steps, since blocks that enter together may be stand-ins for each other."""
    batch = Lanes.sharing_scales(problem, [fold_weights(problem, half, np) for half in halves])
    models = Models.blank(problem, len(halves)).with_room(problem, request.max_s)
    reached = np.int32(-1)
    for size in np.unique(np.linspace(request.keep.size, s, _STEPS + 1)[1:].astype(np.int32)):
        tolerances = lanes.fold_tolerances(problem, batch, size)
        models = lanes.fit_lanes(problem, batch, request, models, tolerances, reached, size).models
        reached = size
    return np.asarray(models.support)

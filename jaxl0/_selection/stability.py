"""How often each column is chosen, over random halves of the rows."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxl0._checks.sizes import whole_number
from jaxl0._compiled import is_tracing
from jaxl0._drivers.footprint import require_room
from jaxl0._drivers.lanes import (
    Lanes,
    Models,
    can_stand_in,
    fit_lanes,
    fold_tolerances,
    for_lanes,
    in_batches,
)
from jaxl0._drivers.request import Request, prepare
from jaxl0._drivers.solve import solve
from jaxl0._problem.assemble import reweighted
from jaxl0._problem.losses import RowLoss
from jaxl0._problem.problem import Problem, require_problem
from jaxl0._progress import progress_bar
from jaxl0._selection.folds import Fold
from jaxl0._selection.rows import fold_weights, folds_of


def stability(
    problem: Problem,
    s: int,
    *,
    resamples: int = 100,
    seed: int = 0,
    progress: bool = False,
    **settings: Any,
) -> np.ndarray:
    """For each column, the share of `resamples` half-samples whose subset of size `s` holds it.

    Args:
        problem: any but `smooth`. It cannot be traced.
        s: the size of each subset.
        resamples: the number of halves. They come in complementary pairs, and are stratified and
            fitted as the folds of `select` are.
        seed: for the shuffles.
        progress: show a progress bar, if standard error is a terminal and tqdm is installed.
        **settings: the keywords of `solve`.

    Returns:
        n shares, from 0 to 1.
    """
    require_problem(problem)
    loss, n = problem.loss, problem.shape[1]
    if not isinstance(loss, RowLoss) or is_tracing(problem, s):
        raise TypeError("stability needs a problem with rows, and cannot be traced")
    if np.ndim(s) or whole_number("resamples", resamples) < 1:
        raise ValueError("s must be one size, and resamples 1 or more")
    s, request = prepare(problem, s, **settings)
    require_room(problem, request)
    seeds = np.random.default_rng(seed).integers(2**31, size=-(-resamples // 2))
    halves = [half for each in seeds for half in folds_of(problem, 2, int(each))][:resamples]

    tally = np.zeros(n + 1)
    if can_stand_in(request.method, request.options.effort):
        supports = _by_lanes(problem, request, s, halves)
    else:
        supports = _by_solves(problem, settings | {"w0": None}, s, halves)
    with progress_bar(resamples, "resampling", progress) as advance:
        for _, support in zip(halves, supports, strict=False):
            tally[np.asarray(support)] += 1
            advance()
    return tally[:n] / resamples


def _by_lanes(problem: Problem, request: Request, s: Any, halves: list[Fold]) -> Iterator[Any]:
    request = for_lanes(request)
    for batch in in_batches(problem, halves):
        lanes = Lanes.of(problem, [fold_weights(problem, half, np) for half in batch], np)
        blank = Models.blank(problem, len(batch)).with_room(problem, request.max_s)
        tolerances = fold_tolerances(problem, lanes, s)
        fits = fit_lanes(problem, lanes, request, blank, tolerances, np.int32(-1), s)
        yield from np.asarray(fits.models.support)


def _by_solves(
    problem: Problem, settings: dict[str, Any], s: Any, halves: list[Fold]
) -> Iterator[Any]:
    for half in halves:
        on_half = reweighted(problem, fold_weights(problem, half, np).train)
        yield solve(on_half, s, **settings).support

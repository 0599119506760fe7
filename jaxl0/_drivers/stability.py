"""How often each column is chosen, over random halves of the rows."""

import dataclasses
import functools
from typing import Any

import numpy as np

from jaxl0._compiled import is_tracing
from jaxl0._drivers.crossval import cross_validate
from jaxl0._drivers.folds import make_folds
from jaxl0._drivers.select import targets_of
from jaxl0._drivers.sizes import whole_number
from jaxl0._problem.losses import RowLoss
from jaxl0._problem.problem import Problem, require_problem
from jaxl0._progress import progress_bar
from jaxl0._steps.options import as_options

_EFFORT = 4  # which gives a fold the pool and the swaps that a path has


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

    The halves come in complementary pairs, stratified as the folds of `select` are, and are
    searched in batches as those are. `settings` are the keywords of `solve`.
    """
    require_problem(problem)
    loss, n = problem.loss, problem.shape[1]
    if not isinstance(loss, RowLoss) or is_tracing(problem, s):
        raise TypeError("stability needs a problem with rows, and cannot be traced")
    if np.ndim(s) or whole_number("resamples", resamples) < 1:
        raise ValueError("s must be one size, and resamples 1 or more")
    seeds = np.random.default_rng(seed).integers(2**31, size=-(-resamples // 2))
    pairs = (
        make_folds(2, targets_of(loss), loss.weights, loss.stratifies, int(each)) for each in seeds
    )
    halves = [half for pair in pairs for half in pair][:resamples]
    options = as_options(settings.get("options"))
    settings["options"] = dataclasses.replace(options, effort=_EFFORT * options.effort)
    bar = functools.partial(progress_bar, label="resampling", wanted=progress)
    found = cross_validate(problem, [s], np.asarray(problem.ridge)[None], halves, bar, settings)
    return np.bincount(np.ravel(found.supports), minlength=n + 1)[:n] / resamples

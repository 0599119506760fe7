"""How often each column is chosen, over random halves of the rows."""

from typing import Any

import numpy as np

from jaxl0._checks.sizes import whole_number
from jaxl0._drivers.footprint import require_room
from jaxl0._drivers.request import prepare
from jaxl0._problem.losses import RowLoss
from jaxl0._problem.problem import Problem, require_problem
from jaxl0._runtime.compiled import inside_transform
from jaxl0._runtime.progress import Progress, progress_bar
from jaxl0._selection.halves import chosen_on_each, halves_of


def stability(
    problem: Problem,
    s: int,
    *,
    resamples: int = 100,
    seed: int = 0,
    groups: Any = None,
    progress: Progress = False,
    **settings: Any,
) -> np.ndarray:
    """For each column, the share of `resamples` half-samples whose subset of size `s` holds it.

    Args:
        problem: any but `smooth`. It cannot be traced.
        s: the size of each subset.
        resamples: the number of halves. They come in complementary pairs, and are stratified as the
            folds of `select` are.
        seed: for the shuffles.
        groups: a label for each row. Rows that share one stay in one half.
        progress: show a progress bar, if standard error is a terminal and tqdm is installed.
        **settings: the keywords of `solve`.

    Returns:
        n shares, from 0 to 1.

    >>> import jaxl0
    >>> X, y, _ = jaxl0.experiments.synthetic(60, 14, 2, snr=20)
    >>> shares = jaxl0.stability(jaxl0.least_squares(X, y), 2, resamples=4, method="pg")
    >>> float(shares.sum())
    2.0
    """
    require_problem(problem)
    loss, n = problem.loss, problem.shape[1]
    if not isinstance(loss, RowLoss) or inside_transform(problem, s):
        raise TypeError("stability needs a problem with rows, and cannot be traced")
    if np.ndim(s) or whole_number("resamples", resamples) < 1:
        raise ValueError("s must be one size, and resamples 1 or more")
    s, request = prepare(problem, s, **settings)
    require_room(problem, request)
    halves = halves_of(problem, resamples, seed, groups)
    supports = chosen_on_each(problem, s, request, settings, halves)

    tally = np.zeros(n + 1)
    with progress_bar(resamples, "resampling", progress) as advance:
        for support in supports:
            tally[support] += 1
            advance()
    return tally[:n] / resamples

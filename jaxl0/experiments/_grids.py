"""Experiments that time whole solves over a grid of sizes or tolerances."""

import math
from collections.abc import Sequence
from typing import Any

from jaxl0._checks.sizes import checked_sizes
from jaxl0._drivers.request import kept_blocks
from jaxl0._drivers.solve import sweep
from jaxl0._problem.problem import Problem
from jaxl0._runtime.progress import progress_bar
from jaxl0._search.sizes import round_up
from jaxl0.experiments._records import (
    PAPER_METHODS,
    Methods,
    Record,
    TestData,
    method_list,
    record_of,
    shared_settings,
)
from jaxl0.experiments._timing import timed_solve

_LEAST_MAX_S = 4


def transition(
    problem: Problem,
    sizes: Any = None,
    methods: Methods = PAPER_METHODS,
    *,
    test: TestData = None,
    timed: bool = True,
    prune: bool = False,
    **settings: Any,
) -> list[Record]:
    """One record per method and size, to show how the work grows with s.

    Args:
        problem: any problem.
        sizes: by default `ceil(k * m)` for k = 0.2, 0.4, ..., 3, up to n. If X is so tall that
            this leaves one size or two, fifteen are spread from 1 to n instead.
        methods: as in `solve`: names, or `Method`s of your own.
        test: `(X_test, y_test)`, to add `test_score`.
        timed: time each solve alone, without compilation or the estimate of L; a short solve gets
            the median of up to five runs. If false, one `sweep` per method gives the work counts,
            and `seconds` is NaN.
        prune: whether to allow pruned passes. By default every pass is made, as in the paper.
        **settings: the keywords of `solve`.

    Returns:
        A list of dicts, for `jaxl0.plot.transition`, `as_markdown` or a data frame.

    >>> import jaxl0, numpy as np
    >>> problem = jaxl0.least_squares(np.eye(3), np.array([1.0, 3.0, 2.0]))
    >>> [record["s"] for record in jaxl0.experiments.transition(problem, [1, 2], "pg")]
    [1, 2]
    """
    settings, methods = shared_settings(problem, settings, prune), method_list(methods)
    if sizes is None:
        sizes = _shares_of_rows(problem, range(20, 301, 20))
        if len(sizes) < 3:
            sizes = sorted({-(-i * problem.blocks.count // 15) for i in range(1, 16)})
    keep = kept_blocks(problem, settings.get("keep"))
    sizes = checked_sizes(sizes, settings.get("max_s"), keep, many=True)[0]
    records = []
    with progress_bar(len(methods) * sizes.size, "solving") as advance:
        for method in methods:
            swept = None if timed else sweep(problem, sizes, method=method, **settings)
            for i, s in enumerate(sizes.tolist()):
                if swept is None:
                    run = timed_solve(problem, s, method, _with_room_for(problem, s, settings))
                else:
                    run = math.nan, swept[i]
                records.append(record_of(problem, method, s, *run, test, settings["options"]))
                advance()
    return records


def comparison(
    problem: Problem,
    sizes: Any = None,
    methods: Methods = PAPER_METHODS,
    *,
    test: TestData = None,
    **settings: Any,
) -> list[Record]:
    """The rows of the paper's table, size by size, for `as_markdown` or `as_csv`.

    The default sizes are `ceil(k * m)` for k = 0.01, 0.05 and 0.1. The rest is as in `transition`.

    >>> import jaxl0, numpy as np
    >>> problem = jaxl0.least_squares(np.eye(3), np.array([1.0, 3.0, 2.0]))
    >>> jaxl0.experiments.comparison(problem, [1], "pg")[0]["converged"]
    True
    """
    sizes = _shares_of_rows(problem, (1, 5, 10)) if sizes is None else sizes
    return sorted(transition(problem, sizes, methods, test=test, **settings), key=lambda r: r["s"])


def tolerance(
    problem: Problem,
    s: int,
    methods: Methods = PAPER_METHODS,
    *,
    test: tuple[Any, Any],
    tolerances: Sequence[float] = (1e-1, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6),
    prune: bool = False,
    **settings: Any,
) -> list[Record]:
    """One record per method and stopping tolerance, with `tol` and the test score.

    Each of `tolerances` is a `tol` for `solve`. The other arguments are those of `transition`.

    >>> import jaxl0, numpy as np
    >>> problem = jaxl0.least_squares(np.eye(3), np.array([1.0, 3.0, 2.0]))
    >>> test = np.eye(3), np.ones(3)
    >>> records = jaxl0.experiments.tolerance(problem, 1, "pg", test=test, tolerances=[0.1, 0.01])
    >>> [record["tol"] for record in records]
    [0.1, 0.01]
    """
    settings, methods = shared_settings(problem, settings, prune), method_list(methods)
    records = []
    with progress_bar(len(methods) * len(tolerances), "solving") as advance:
        for method in methods:
            for tol in tolerances:
                run = timed_solve(problem, s, method, {**settings, "tol": tol})
                record = record_of(problem, method, s, *run, test, settings["options"])
                records.append(record | {"tol": float(tol)})
                advance()
    return records


def _shares_of_rows(problem: Problem, percentages: Sequence[int]) -> list[int]:
    m, n = problem.shape[0], problem.blocks.count
    return sorted({min(-(-percent * m // 100), n) for percent in percentages})


def _with_room_for(problem: Problem, s: int, settings: dict[str, Any]) -> dict[str, Any]:
    """An iteration's cost grows with `max_s`, so that follows s, and not the rest of the grid.
    Nearby sizes still share a compiled program."""
    if settings.get("max_s") is not None:
        return settings
    room = round_up(max(s, _LEAST_MAX_S), 2)
    return {**settings, "max_s": max(s, min(room, problem.blocks.count))}

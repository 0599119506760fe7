"""Experiments that time whole solves over a grid of sizes or tolerances."""

import math
import statistics
import time
from collections.abc import Sequence
from typing import Any

import jax

from jaxl0._checks.sizes import checked_sizes
from jaxl0._drivers.request import kept_blocks
from jaxl0._drivers.solution import Solution
from jaxl0._drivers.solve import solve, sweep
from jaxl0._problem.problem import Problem
from jaxl0._progress import progress_bar
from jaxl0._steps.method import Method
from jaxl0.experiments._records import (
    PAPER_METHODS,
    Methods,
    Record,
    TestData,
    method_list,
    record_of,
    with_lipschitz,
)

_MOST_REPEATS = 5
_ENOUGH_SECONDS = 0.2


def transition(
    problem: Problem,
    sizes: Any = None,
    methods: Methods = PAPER_METHODS,
    *,
    test: TestData = None,
    timed: bool = True,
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
        **settings: the keywords of `solve`.
    """
    settings, methods = with_lipschitz(problem, settings), method_list(methods)
    if sizes is None:
        sizes = _shares_of_rows(problem, range(20, 301, 20))
        if len(sizes) < 3:
            sizes = sorted({-(-i * problem.blocks.count // 15) for i in range(1, 16)})
    keep = kept_blocks(problem, settings.get("keep"))
    sizes, settings["max_s"] = checked_sizes(sizes, settings.get("max_s"), keep, many=True)
    records = []
    with progress_bar(len(methods) * sizes.size, "solving") as advance:
        for method in methods:
            swept = None if timed else sweep(problem, sizes, method=method, **settings)
            for i, s in enumerate(sizes):
                run = (
                    _timed(problem, s, method, settings) if swept is None else (math.nan, swept[i])
                )
                records.append(record_of(problem, method, s, *run, test))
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
    **settings: Any,
) -> list[Record]:
    """One record per method and stopping tolerance, with `tol` and the test score."""
    settings, methods = with_lipschitz(problem, settings), method_list(methods)
    records = []
    with progress_bar(len(methods) * len(tolerances), "solving") as advance:
        for method in methods:
            for tol in tolerances:
                run = _timed(problem, s, method, {**settings, "tol": tol})
                records.append(record_of(problem, method, s, *run, test) | {"tol": float(tol)})
                advance()
    return records


def _shares_of_rows(problem: Problem, percentages: Sequence[int]) -> list[int]:
    m, n = problem.shape[0], problem.blocks.count
    return sorted({min(-(-percent * m // 100), n) for percent in percentages})


def _timed(
    problem: Problem, s: int, method: Method, settings: dict[str, Any]
) -> tuple[float, Solution]:
    # max_iter is not part of the program, unless it is the length of a trace.
    warm_up = settings if settings.get("trace") else {**settings, "max_iter": 1}
    jax.block_until_ready(solve(problem, s, method=method, **warm_up))
    times: list[float] = []
    while len(times) < _MOST_REPEATS and sum(times) < _ENOUGH_SECONDS:
        began = time.perf_counter()
        solution = jax.block_until_ready(solve(problem, s, method=method, **settings))
        times.append(time.perf_counter() - began)
    return statistics.median(times), solution

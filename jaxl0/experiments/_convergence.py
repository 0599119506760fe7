"""The residual along one run, against measured time."""

import math
from typing import Any

from jaxl0._checks.sizes import whole_number
from jaxl0._problem.problem import Problem
from jaxl0._runtime.progress import progress_bar
from jaxl0._steps.method import Method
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

_GROWTH = 1.1  # of the iteration count from one record to the next
_LONG_GROWTH = 1.5  # then all the records together take three times as long as the last
_LONG_SECONDS = 0.05


def convergence(
    problem: Problem,
    s: int,
    methods: Methods = PAPER_METHODS,
    *,
    test: TestData = None,
    time_limit: float = math.inf,
    prune: bool = False,
    **settings: Any,
) -> list[Record]:
    """For each method, records taken along one run, with the time and the work so far.

    A pause would cost more than many iterations do, so each record is a timed `solve` with its own
    `max_iter`. That grows by a tenth, or by a half once a run takes 0.05 seconds. A method stops at
    the first record past `time_limit` seconds. The other arguments are those of `transition`.

    >>> import jaxl0, numpy as np
    >>> problem = jaxl0.least_squares(np.eye(3), np.array([1.0, 3.0, 2.0]))
    >>> jaxl0.experiments.convergence(problem, 1, "pg")[-1]["status"]
    'converged'
    """
    settings, methods = shared_settings(problem, settings, prune), method_list(methods)
    records = []
    with progress_bar(len(methods), "solving") as advance:
        for method in methods:
            records += _along_one_run(problem, s, method, test, time_limit, settings)
            advance()
    return records


def _along_one_run(
    problem: Problem,
    s: int,
    method: Method,
    test: TestData,
    time_limit: float,
    settings: dict[str, Any],
) -> list[Record]:
    limit = whole_number("max_iter", settings.get("max_iter", 10_000))
    records: list[Record] = []
    until, seconds = 0, 0.0
    while until < limit and seconds < time_limit:
        growth = min(_LONG_GROWTH, time_limit / seconds) if seconds > _LONG_SECONDS else 1
        until = min(max(until + 1, int(max(growth, _GROWTH) * until)), limit)
        seconds, solution = timed_solve(
            problem, s, method, settings | {"max_iter": until, "trace": False}
        )
        records.append(record_of(problem, method, s, seconds, solution, test, settings["options"]))
        if records[-1]["status"] != "max_iter":
            break
        if until < limit:
            records[-1]["status"] = "running"
    # A run cannot need longer than one that goes further. If it took longer, it was disturbed.
    for record in reversed(records):
        seconds = record["seconds"] = min(record["seconds"], seconds)
    return records

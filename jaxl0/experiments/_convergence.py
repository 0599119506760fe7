"""The residual along one run, against measured time."""

import math
import time
from typing import Any

import jax
import numpy as np

from jaxl0._drivers import loop
from jaxl0._drivers.request import prepare
from jaxl0._problem.problem import Problem
from jaxl0._progress import progress_bar
from jaxl0.experiments._records import (
    PAPER_METHODS,
    Methods,
    Record,
    TestData,
    method_list,
    record_of,
    with_lipschitz,
)

_GROWTH = 1.1  # of the iteration count from one record to the next


def convergence(
    problem: Problem,
    s: int,
    methods: Methods = PAPER_METHODS,
    *,
    test: TestData = None,
    time_limit: float = math.inf,
    **settings: Any,
) -> list[Record]:
    """For each method, records taken along one run, with the time and the work so far.

    The run pauses for a record after each of the first ten iterations, and then whenever their
    number has grown by a tenth. `seconds` leaves out the pauses and compilation. A method stops at
    the first record past `time_limit` seconds. The other arguments are those of `transition`.
    """
    settings, methods = with_lipschitz(problem, settings), method_list(methods)
    records = []
    with progress_bar(len(methods), "solving") as advance:
        for method in methods:
            size, request = prepare(problem, s, method=method, **settings)
            state = loop.initial_state(problem, size, request)
            state, _ = jax.block_until_ready(loop.resume(problem, state, np.int32(0)))
            seconds, until = 0.0, 0
            while not state.done and seconds < time_limit:
                until = max(until + 1, int(_GROWTH * until))
                began = time.perf_counter()
                state, solution = jax.block_until_ready(
                    loop.resume(problem, state, np.int32(until))
                )
                seconds += time.perf_counter() - began
                records.append(record_of(problem, method, s, seconds, solution, test))
            advance()
    return records

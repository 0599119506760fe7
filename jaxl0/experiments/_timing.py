"""The time of a plain `solve`, which is the only time that an experiment reports."""

import statistics
import time
from typing import Any

import jax

from jaxl0._drivers.solution import Solution
from jaxl0._drivers.solve import solve
from jaxl0._problem.problem import Problem
from jaxl0._steps.method import Method

_MOST_REPEATS = 5
_ENOUGH_SECONDS = 0.1


def timed_solve(
    problem: Problem, s: int, method: Method, settings: dict[str, Any]
) -> tuple[float, Solution]:
    """Without compilation. A short solve gets the median of a few runs."""
    # max_iter is not part of the program, unless it is the length of a trace. The search compiles
    # each of its stages only when it gets there.
    warm_up = (
        settings if settings.get("trace") or method.standardises else {**settings, "max_iter": 0}
    )
    jax.block_until_ready(solve(problem, s, method=method, **warm_up))
    times: list[float] = []
    while len(times) < _MOST_REPEATS and sum(times) < _ENOUGH_SECONDS:
        began = time.perf_counter()
        solution = jax.block_until_ready(solve(problem, s, method=method, **settings))
        times.append(time.perf_counter() - began)
    return statistics.median(times), solution

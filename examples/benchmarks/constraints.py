"""Patterns and totals: how often the search is optimal, what they cost, and index tracking."""

import functools
import importlib.util
import json
import sys
from pathlib import Path
from typing import Any

import constrained_optima
import numpy as np
from bench import Bench
from pruning import Rows, by_turns, once


def constraints(bench: Bench) -> Rows:
    yield from json.loads(bench.script("constraints.py", *bench.solvers)[1])


def optima() -> Rows:
    for loss in ("least_squares", "logistic"):
        for kind in constrained_optima.KINDS:
            excesses = np.array(list(constrained_optima.excesses(loss, kind, 100)))
            found = {"optimal": np.mean(excesses < 1e-7), "worst excess": excesses.max()}
            yield {"case": f"{loss}, {kind}", **found}


def costs() -> Rows:
    """The planted weights lie on the simplex, so that every problem has a like signal."""
    import jaxl0

    X, _, w = jaxl0.experiments.synthetic(1000, 10_000, 20, rho=0.5)
    z = X @ np.abs(w) / np.abs(w).sum()
    y = z + 0.45 * z.std() * np.random.default_rng(0).normal(size=z.size)
    kinds: dict[str, dict[str, Any]] = {
        "plain": {},
        "caps": {"pattern": jaxl0.at_most(1, np.arange(10_000) // 200)},
        "the simplex": {"total": 1.0, "bounds": (0, None)},
    }
    problems = [jaxl0.least_squares(X, y, **settings) for settings in kinds.values()]
    calls = [functools.partial(jaxl0.solve, problem, 20) for problem in problems]
    firsts = [once(call) for call in calls]
    times = by_turns(*calls)
    for kind, first, seconds in zip(kinds, firsts, times, strict=True):
        figures = {"seconds": seconds, "over plain": seconds / times[0], "first s": first}
        yield {"case": f"(1000, 10000), s = 20, {kind}", **figures}


def searched(X: np.ndarray, y: np.ndarray, s: int) -> np.ndarray:
    import jaxl0

    return np.asarray(jaxl0.solve(jaxl0.least_squares(X, y, total=1, bounds=(0, None)), s).w)


def _on_the_simplex(X: np.ndarray, y: np.ndarray) -> np.ndarray:
    from scipy.optimize import nnls

    u = nnls(np.vstack([X - y[:, None], np.ones(X.shape[1])]), np.append(0 * y, 1))[0]
    return u / u.sum()


def truncated(X: np.ndarray, y: np.ndarray, s: int) -> np.ndarray:
    """The s largest weights of the full solution, refitted."""
    largest, w = np.argsort(-_on_the_simplex(X, y))[:s], np.zeros(X.shape[1])
    w[largest] = _on_the_simplex(X[:, largest], y)
    return w


def _squares(w: Any, data: Any) -> Any:
    return ((data[0] @ w - data[1]) ** 2).mean()


def skscope(X: np.ndarray, y: np.ndarray, s: int) -> np.ndarray:
    from skscope import ScopeSolver, layer

    n = X.shape[1]
    return ScopeSolver(n, s).solve(_squares, (X, y), [layer.SimplexConstraint(n)], jit=True)


def tracking(wanted: list[str]) -> Rows:
    """Means over five markets. A year is fitted, and the next is held out."""
    from index_tracking import market

    has_peer = "skscope" in wanted and importlib.util.find_spec("skscope")
    for s in (5, 10, 20):
        for solver in (searched, truncated, *[skscope] * bool(has_peer)):
            runs = []
            for seed in range(5):
                X, y, _ = market(seed)
                call = functools.partial(solver, X[:250], y[:250], s)
                misses = X @ call() - y
                runs.append([misses[:250].std(), misses[250:].std(), once(call)])
            fitted, held_out, _ = np.mean(runs, axis=0)
            errors = {"fitted": fitted, "held out": held_out, "its spread": np.std(runs, axis=0)[1]}
            seconds = np.median(runs, axis=0)[2]
            yield {"case": f"tracking, s = {s}, {solver.__name__}", "seconds": seconds, **errors}


if __name__ == "__main__":
    import jax

    jax.config.update("jax_enable_x64", True)
    sys.path.append(str(Path(__file__).parents[1]))
    print(json.dumps([*costs(), *tracking(sys.argv[1:]), *optima()]))

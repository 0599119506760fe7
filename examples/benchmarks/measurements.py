"""Single measurements. Each runs in a process of its own, and returns a dict of figures."""

import functools
import json
import pickle
import re
import statistics
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import blocks
import families
import numpy as np
import prediction
import proofs
import scipy.sparse
import solvers

sys.path.append(str(Path(__file__).parents[1]))
import real_data

Figures = dict[str, Any]


def clock(call: Callable[[], Any]) -> tuple[float, Any]:
    began = time.perf_counter()
    result = call()
    if "jax" in sys.modules:
        sys.modules["jax"].block_until_ready(result)
    return time.perf_counter() - began, result


def medians(*calls: Callable[[], Any], seconds: float = 4, least: int = 3) -> list[float]:
    """Of up to 15 runs each, taken in turn, so that a busy spell slows all alike."""
    runs: list[list[float]] = []
    while len(runs) < least or (len(runs) < 15 and np.sum(runs) < seconds):
        runs.append([clock(call)[0] for call in calls])
    return [statistics.median(column) for column in zip(*runs, strict=True)]


def loss_of(X: Any, y: np.ndarray, loss: str, w: np.ndarray, intercept: float) -> float:
    z = X @ w + intercept
    return float(np.sum(np.logaddexp(0, -y * z) if loss == "logistic" else (z - y) ** 2 / 2))


def generated(m: int, n: int, k: int, loss: str, **design: Any) -> tuple:
    from jaxl0.experiments import synthetic

    task = "classification" if loss == "logistic" else "regression"
    return tuple(synthetic(m, n, k, task=task, **{"rho": 0.5, **design}))


def write_case(
    file: str, loss: str, shape: Any = None, folder: Any = None, name: str = ""
) -> Figures:
    """Data is made apart, so that no solver's memory includes the making."""
    case = generated(*shape, loss) if shape else real_data.load(Path(folder), name, split=False)
    Path(file).write_bytes(pickle.dumps(case, protocol=5))
    return {}


def read_case(file: str) -> tuple:
    with Path(file).open("rb") as stream:
        return pickle.load(stream)


def fit(file: str, solver: str, loss: str, s: int, intercept: bool, job: str) -> Figures:
    X, y, planted = read_case(file)

    def call() -> solvers.Fit:
        return getattr(solvers, solver)(X, y, loss, s, intercept, job)

    cold, (w, level) = clock(call)  # imports included
    figures = {"cold": cold, "warm": cold, "size": np.count_nonzero(w)}
    figures["loss"] = loss_of(X, y, loss, w, level)
    if planted is not None:
        figures["recovered"] = np.mean(w[planted != 0] != 0)
    report(figures)  # in case the repeats run out of time
    if solver == "jaxl0" or cold < 15:
        figures["warm"] = medians(call)[0]
    return figures | {"pass": medians(lambda: X.T @ y, seconds=1)[0]}


def predicting(name: str, folder: str, splits: int) -> Figures:
    """For each solver: the mean test loss, the mean size, and the median seconds of a fit."""
    classifies, runs = name in prediction.CLASSIFIED, {"jaxl0": [], "lasso": [], "abess": []}
    for X, X_test, y, y_test in prediction.splits(name, Path(folder), splits):
        for solver, found in runs.items():
            seconds, model = clock(functools.partial(prediction.fitted, solver, classifies, X, y))
            loss = prediction.held_out_loss(model, classifies, X_test, y_test)
            found.append((loss, prediction.size(model), seconds))
    return {
        solver: [*np.mean(found, axis=0)[:2], np.median(found, axis=0)[2]]
        for solver, found in runs.items()
    }


def block_race(kind: str, source: Any, s: int, folder: str) -> Figures:
    X, y = blocks.case(kind, source, folder)
    calls = [functools.partial(solver, kind, X, y, s) for solver in (blocks.jaxl0, blocks.abess)]
    losses = [blocks.loss(kind, X, y, *call()) for call in calls]
    return {"losses": losses, "seconds": medians(*calls)}


def family_race(family: str, m: int, n: int, s: int, peer: bool = True) -> Figures:
    X, y = families.case(family, m, n, s)
    solving = (families.jaxl0, families.abess)[: 1 + peer]
    calls = [functools.partial(solver, family, X, y, s) for solver in solving]
    first = [clock(call) for call in calls]
    quick = [
        call
        for call, (seconds, _) in zip(calls, first, strict=True)
        if call is calls[0] or seconds < 5
    ]
    seconds = [*medians(*quick, seconds=2), *(t for t, _ in first[len(quick) :])]
    return {
        "seconds": seconds,
        "losses": [families.loss(family, X, y, s) for _, s in first if peer],
    }


def proving(name: str, solver: str, folder: str) -> Figures:
    X, y = proofs.data(name, folder)
    call = functools.partial(getattr(proofs, solver), name, X, y)
    cold, gap = clock(call)
    return {"cold": cold, "warm": medians(call, least=1)[0], "gap": gap}


def many_classes(m: int, n: int, classes: int, s: int) -> Figures:
    import jaxl0

    rng = np.random.default_rng(0)
    X = scipy.sparse.random_array((m, n), density=2e-3, rng=rng, format="csc")
    planted = rng.choice(n, s, replace=False)
    z = X[:, planted] @ (8 * rng.standard_normal((s, classes))) + rng.gumbel(size=(m, classes))
    problem = jaxl0.multinomial(X, z.argmax(axis=1), intercept=True)
    cold, solution = clock(lambda: jaxl0.solve(problem, s))
    return {"cold": cold, "recovered": np.isin(planted, solution.support).mean()}


def iteration(file: str, s: int, method: str = "apg+", max_iter: int = 10_000) -> Figures:
    import jaxl0

    X, y, _ = read_case(file)
    problem = jaxl0.logistic(X, y)
    bound = None if method == "auto" else jaxl0.lipschitz(problem).block_until_ready()

    def call() -> Any:
        return jaxl0.solve(problem, s, method=method, lipschitz=bound, max_iter=max_iter)

    first, solution = clock(call)
    warm, one_pass = medians(call, lambda: X.T @ y, least=3 if first < 15 else 1)
    count, status = int(solution.stats.iterations), jaxl0.Status(int(solution.status)).name.lower()
    return {
        "compile": first - warm,
        "iterations": count,
        "iteration": warm / count,
        "pass": one_pass,
        "status": status,
    }


def sweep(m: int, n: int, method: str) -> Figures:
    import jaxl0

    problem = jaxl0.logistic(*generated(m, n, 20, "logistic")[:2])
    sizes = range(2, 33, 2)
    settings = {"method": method, "max_s": 32, "lipschitz": jaxl0.lipschitz(problem)}
    calls = (
        lambda: jaxl0.sweep(problem, sizes, **settings),
        lambda: [jaxl0.solve(problem, s, **settings) for s in sizes],
    )
    for call in calls:
        clock(call)
    return dict(zip(("sweep", "loop"), medians(*calls), strict=True))


def quality(loss: str, m: int, n: int, k: int, seeds: int) -> Figures:
    """Our loss over the better of abess's and OMP's, on each problem of the grid."""
    ratios = []
    for correlation, rho in (("ar1", 0.35), ("ar1", 0.9), ("constant", 0.6)):
        for snr in (1, 5, 25):
            for seed in range(seeds):
                X, y, _ = generated(
                    m, n, k, loss, correlation=correlation, rho=rho, snr=snr, seed=seed
                )
                rivals = [solvers.abess] + [solvers.omp] * (loss != "logistic")
                ours, *theirs = (
                    loss_of(X, y, loss, *solver(X, y, loss, k, True, "solve"))
                    for solver in (solvers.jaxl0, *rivals)
                )
                floor = 1e-3 * (loss == "logistic")  # below it, the classes are separated
                ratios.append(max(ours, floor) / max(min(theirs), floor))
    return {"ratios": ratios}


def huge(m: int, n: int, per_column: int, s: int) -> Figures:
    import jaxl0

    rng = np.random.default_rng(0)
    rows = rng.integers(m, size=n * per_column, dtype=np.int32)
    starts = np.arange(n + 1, dtype=np.int32) * per_column
    X = scipy.sparse.csc_array((rng.standard_normal(rows.size), rows, starts), shape=(m, n))
    planted = rng.choice(n, s, replace=False)
    y = X[:, planted] @ rng.uniform(1, 2, s) + 0.01 * rng.standard_normal(m)
    building, problem = clock(lambda: jaxl0.least_squares(X, y, intercept=True))
    cold, solution = clock(lambda: jaxl0.solve(problem, s))
    warm = clock(lambda: jaxl0.solve(problem, s))[0]
    recovered = np.isin(planted, solution.support).mean()
    return {"build": building, "cold": cold, "warm": warm, "recovered": recovered}


def tall(m: int, n: int) -> Figures:
    import jaxl0

    rng = np.random.default_rng(0)
    X = rng.standard_normal((m, n))
    y = X[:, :8].sum(axis=1) + rng.standard_normal(m)

    def select() -> int:
        return jaxl0.select(jaxl0.least_squares(X, y, intercept=True), range(1, 21)).s

    cold = clock(select)[0]
    warm, gram = medians(select, lambda: X.T @ X)
    return {"cold": cold, "warm": warm, "grams": warm / gram, "x_bytes": X.nbytes}


def repeated(fits: int) -> Figures:
    from jaxl0.sklearn import BestSubsetRegressor

    resident = []
    for seed in range(fits + 20):
        BestSubsetRegressor(5).fit(*generated(200, 500, 5, "least_squares", seed=seed)[:2])
        resident.append(memory("VmRSS"))
    return {"before": resident[19], "after": resident[-1]}


def memory(field: str) -> float:
    """In bytes. Linux only: getrusage would report the parent's peak too."""
    status = Path("/proc/self/status")
    found = status.exists() and re.search(rf"{field}:\s*(\d+)", status.read_text())
    return 1024 * int(found[1]) if found else np.nan


def report(figures: Figures) -> None:
    print("\n" + json.dumps(figures | {"peak": memory("VmHWM")}, default=float), flush=True)


if __name__ == "__main__":
    report(globals()[sys.argv[1]](**json.loads(sys.argv[2])))

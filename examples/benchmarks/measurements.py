"""Single measurements. Each runs in a process of its own, and returns a dict of figures."""

import functools
import importlib
import json
import os
import pickle
import re
import statistics
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import cases
import coding
import error_rates
import numpy as np
import prediction
import proofs
import solvers

sys.path.append(str(Path(__file__).parents[1]))  # for real_data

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


def write_case(file: str, model: str, source: Any, s: int, job: str, folder: str) -> Figures:
    """Data is made apart, so that no solver's time or memory includes the making."""
    if isinstance(source, str):
        case = cases.real(model, source, s, Path(folder))
    else:
        case = cases.generated(model, *source, s)
    with Path(file).open("wb") as stream:
        pickle.dump(case._replace(job=job, test=None), stream, protocol=5)
        pickle.dump(case.test, stream, protocol=5)
    return {}


def _read(file: str, with_test: bool = False) -> cases.Case:
    with Path(file).open("rb") as stream:
        case = pickle.load(stream)
        return case._replace(test=pickle.load(stream)) if with_test else case


def first_fit(file: str, solver: str) -> Figures:
    """`start` counts from the launch of the process. `warm` has only the imports taken out."""
    case = _read(file)
    importlib.import_module(solvers.MODULES.get(solver, solver))
    seconds, (w, intercept) = clock(lambda: getattr(solvers, solver)(case))
    start = time.time() - float(os.environ["BENCH_STARTED"])
    size = np.count_nonzero(w.reshape(len(w), -1).any(axis=1))
    figures = {"start": start, "warm": seconds, "size": size, "peak": memory("VmHWM")}
    figures["loss"], case = case.loss(w, intercept), _read(file, with_test=True)
    if case.test:
        figures["test"] = case.loss(w, intercept, case.test) / len(case.test[1])
    return figures


def fit(file: str, solver: str) -> Figures:
    figures, call = first_fit(file, solver), getattr(solvers, solver)
    report(figures)  # in case the rest runs out of time
    case = _read(file)
    if solver == "jaxl0" or figures["warm"] < 4:
        figures["warm"] = medians(lambda: call(case), seconds=2)[0]
        report(figures)
    if "test" not in figures:
        losses = [c.loss(*call(c), c.test) / len(c.test[1]) for c in case.quarters()]
        figures["test"] = np.mean(losses)
    return figures


def efforts(file: str, efforts: list[float], peers: list[str]) -> Figures:
    case = _read(file)
    rows = [{"solver": "jaxl0", "effort": e} for e in efforts] + [{"solver": p} for p in peers]
    calls = [functools.partial(solvers.jaxl0, case, effort) for effort in efforts]
    calls += [functools.partial(getattr(solvers, name), case) for name in peers]
    for row, call in zip(rows, calls, strict=True):
        row["training loss"] = f"{case.loss(*call()):.7g}"
        row["warm ms"] = 1e3 * medians(call, seconds=1)[0]
    return {"rows": rows}


def growing(file: str, estimator: bool) -> Figures:
    case = _read(file)
    call = functools.partial(solvers.jaxl0, case)
    if estimator:
        call = functools.partial(prediction.fitted, "jaxl0", case.model == "logistic", *case[1:3])
    call()
    return {"warm": medians(call, least=1)[0]}


def sizes_up_to(largest: int) -> Figures:
    from jaxl0.sklearn import BestSubsetClassifier

    X, y = cases.generated("logistic", 3000, 3000, 100)[1:3]
    estimator = BestSubsetClassifier(np.geomspace(1, largest, 10).astype(int), ridge=10)
    estimator.fit(X, y)
    return {"warm": medians(lambda: estimator.fit(X, y), least=1)[0]}


def beside_the_classifier(model: str, m: int, n: int, s: int) -> Figures:
    from jaxl0.sklearn import BestSubsetClassifier, BestSubsetCox, BestSubsetRegressor

    X, y = cases.generated(model, m, n, s)[1:3]
    classes = cases.generated("logistic", m, n, s).y
    own = BestSubsetCox() if model == "cox" else BestSubsetRegressor(loss=model)
    calls = (lambda: own.fit(X, y).s_, lambda: BestSubsetClassifier().fit(X, classes).s_)
    for call in calls:
        call()
    return dict(zip(("own", "classifier"), medians(*calls), strict=True))


def cosine(n: int, rows: int, s: int) -> Figures:
    """A sparse signal from some rows of its cosine transform, with no matrix formed."""
    import jax.scipy.fft

    import jaxl0

    def misfit(w: Any, taken: Any, y: Any) -> Any:
        return ((jax.scipy.fft.dct(w, norm="ortho")[taken] - y) ** 2).sum() / 2

    rng = np.random.default_rng(0)
    planted = rng.choice(n, s, replace=False)
    signal = np.zeros(n)
    signal[planted] = rng.choice([-1, 1], s) * rng.uniform(1, 2, s)
    taken = rng.choice(n, rows, replace=False)
    y = np.asarray(jax.scipy.fft.dct(signal, norm="ortho"))[taken] + 1e-3 * rng.normal(size=rows)
    problem = jaxl0.smooth(misfit, n, args=(taken, y))
    calls = [functools.partial(jaxl0.solve, problem, s, method=name) for name in ("auto", "apg+")]
    recovered = [float(np.isin(planted, call().support).mean()) for call in calls]
    return dict(zip(("auto", "apg+"), medians(*calls), strict=True)) | {"recovered": recovered}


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


def proving(name: str, solver: str, folder: str) -> Figures:
    X, y = proofs.data(name, folder)
    call = functools.partial(getattr(proofs, solver), name, X, y)
    cold, gap = clock(call)
    warm = medians(call, least=1)[0] if solver == "jaxl0" else cold  # the peer is slow
    return {"cold": cold, "warm": warm, "gap": gap}


def many_classes(m: int, n: int, classes: int, s: int) -> Figures:
    import scipy.sparse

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

    X, y = _read(file)[1:3]
    problem = jaxl0.logistic(X, y)
    bound = None if method == "auto" else jaxl0.lipschitz(problem).block_until_ready()

    def call() -> Any:
        settings = {"lipschitz": bound, "max_iter": max_iter, "options": {"prune": False}}
        return jaxl0.solve(problem, s, method=method, **settings)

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

    problem = jaxl0.logistic(*cases.generated("logistic", m, n, 20)[1:3])
    sizes = range(4, 65, 4)
    settings = {"method": method, "max_s": 64, "lipschitz": jaxl0.lipschitz(problem)}
    calls = (
        lambda: jaxl0.sweep(problem, sizes, **settings),
        lambda: [jaxl0.solve(problem, s, **settings) for s in sizes],
    )
    together, alone = (call() for call in calls)
    same = sum(np.array_equal(a.support, b.support) for a, b in zip(together, alone, strict=True))
    return dict(zip(("sweep", "loop"), medians(*calls), strict=True)) | {"same": same}


def mapped(count: int, m: int, n: int, s: int) -> Figures:
    """The default method under `jit` and `vmap`, with an X and a y for each problem."""
    import jax

    import jaxl0

    tables = [jaxl0.experiments.synthetic(m, n, s, seed=seed)[:2] for seed in range(count)]
    X, y = map(jax.numpy.array, zip(*tables, strict=True))
    fit = jax.jit(jax.vmap(lambda X, y: jaxl0.solve(jaxl0.least_squares(X, y), s).objective))
    first, objectives = clock(lambda: fit(X, y).block_until_ready())
    (warm,) = medians(lambda: fit(X, y).block_until_ready())
    return {"first s": first, "warm s": warm, "mean objective": float(objectives.mean())}


def patches(count: int, side: int) -> Figures:
    """Seconds and squared errors, and the factor by which ten times the targets take longer."""
    dictionary, many = coding.patches(10 * count, side)
    Y = many[:, :count].copy()
    calls = {
        "OMP": lambda: coding.omp(dictionary, Y),
        "effort 0": lambda: coding.jaxl0(dictionary, Y, 0),
        "effort 1": lambda: coding.jaxl0(dictionary, Y, 1),
    }
    errors = {name: np.sum((dictionary @ call() - Y) ** 2) for name, call in calls.items()}
    coding.jaxl0(dictionary, many, 1)
    *seconds, longer = medians(*calls.values(), lambda: coding.jaxl0(dictionary, many, 1))
    seconds = dict(zip(calls, seconds, strict=True))
    return {"seconds": seconds, "errors": errors, "growth": longer / seconds["effort 1"]}


def beside_solve(count: int, effort: float) -> Figures:
    """`solve_each` at this effort, and `solve` at the default, on each patch."""
    import jaxl0

    dictionary, Y = coding.patches(count)
    problem = jaxl0.least_squares(dictionary, Y)
    each = np.asarray(jaxl0.solve_each(problem, coding.S, options={"effort": effort}).objective)
    alone = [jaxl0.solve(jaxl0.least_squares(dictionary, y), coding.S).objective for y in Y.T]
    alone = np.array(alone)
    return {"as good": np.mean(each <= alone * (1 + 1e-6)), "sum": each.sum() / alone.sum()}


def inferring(kind: str, model: str, how: str, tables: int) -> Figures:
    outcomes = [error_rates.one_table(kind, model, how, seed) for seed in range(tables)]
    return {name: np.mean([each[name] for each in outcomes]) for name in outcomes[0]}


def infer_beside_fit(m: int, n: int) -> Figures:
    from jaxl0.sklearn import BestSubsetRegressor

    X, y = cases.generated("least_squares", m, n, 3)[1:3]
    model = BestSubsetRegressor()
    calls = (lambda: model.fit(X, y), lambda: model.infer(X, y))
    cold = [clock(call)[0] for call in calls]
    return dict(zip(("fit", "infer"), medians(*calls), strict=True)) | {"cold": cold}


def infer_beside_solve(m: int, n: int, s: int) -> Figures:
    import jaxl0

    problem = jaxl0.least_squares(*cases.generated("least_squares", m, n, s)[1:3], intercept=True)
    calls = (lambda: jaxl0.infer(problem, s), lambda: jaxl0.solve(problem, s))
    for call in calls:
        clock(call)
    return dict(zip(("infer", "solve"), medians(*calls), strict=True))


def reading_statistical(kind: str, folder: str) -> Figures:
    import pandas
    import pyreadstat

    from jaxl0._files.statistical import read_statistical

    file, values = Path(folder) / "table", np.random.default_rng(0).normal(size=(200_000, 50))
    getattr(pyreadstat, f"write_{kind}")(pandas.DataFrame(values).add_prefix("x"), file)
    calls = (
        lambda: read_statistical(file.read_bytes(), "table", f"read_{kind}", None).rows,
        lambda: getattr(pyreadstat, f"read_{kind}")(file),
    )
    return dict(zip(("own", "its"), medians(*calls), strict=True))


def quality(loss: str, m: int, n: int, k: int, seeds: int) -> Figures:
    """Our loss over the better of abess's and OMP's, on each problem of the grid."""
    ratios = []
    for correlation, rho in (("ar1", 0.35), ("ar1", 0.9), ("constant", 0.6)):
        for snr in (1, 5, 25):
            for seed in range(seeds):
                design = {"correlation": correlation, "rho": rho, "snr": snr, "seed": seed}
                case = cases.generated(loss, m, n, k, **design)
                rivals = [solvers.abess] + [solvers.omp] * (loss != "logistic")
                ours, *theirs = (case.loss(*solver(case)) for solver in (solvers.jaxl0, *rivals))
                floor = 1e-3 * (loss == "logistic")  # below it, the classes are separated
                ratios.append(max(ours, floor) / max(min(theirs), floor))
    return {"ratios": ratios}


def huge(m: int, n: int, per_column: int, s: int) -> Figures:
    import scipy.sparse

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
    """Each fit has another `alpha`."""
    from jaxl0.sklearn import BestSubsetRegressor

    resident = []
    X, y = cases.generated("poisson", 200, 500, 5)[1:3]
    for number in range(fits):
        BestSubsetRegressor(5, loss="negative_binomial", alpha=0.1 + number / 100).fit(X, y)
        resident.append(memory("VmRSS"))
    return {"before": resident[19], "after": resident[-1]}


def memory(field: str) -> float:
    """In bytes. Linux only: getrusage would report the parent's peak too."""
    status = Path("/proc/self/status")
    found = status.exists() and re.search(rf"{field}:\s*(\d+)", status.read_text())
    return 1024 * int(found[1]) if found else np.nan


def report(figures: Figures) -> None:
    print("\n" + json.dumps({"peak": memory("VmHWM")} | figures, default=float), flush=True)


if __name__ == "__main__":
    report(globals()[sys.argv[1]](**json.loads(sys.argv[2])))

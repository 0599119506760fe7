"""The paper's methods with and without pruning, and whether the experiments' times are true.

Each row compares two things that were timed by turns in one process, warm and with L given.
"""

import importlib.util
import json
import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from bench import Bench

Rows = Iterator[dict[str, Any]]
MAX_ITER = 600
# Loss, data (a name or a shape), s, methods. The last four are where pruning gains least.
CASES = (
    ("logistic", (500, 20_000), 20, ("pg", "apg+", "apg-ll+")),
    ("least_squares", "movie_ratings", 51, ("pg", "apg+")),
    ("least_squares", "leukemia", 19, ("apg+",)),
    ("logistic", "news20_unigram", 189, ("apg+",)),
    ("poisson", (500, 20_000), 20, ("apg+",)),
    ("least_squares", (400, 2000), 80, ("apg+",)),
    ("least_squares", (80, 300), 5, ("apg+",)),
)


def pruning(bench: Bench) -> Rows:
    yield from json.loads(bench.script("pruning.py", str(bench.data or ""), *bench.solvers)[1])


def once(f: Callable[[], Any]) -> float:
    import jax

    began = time.perf_counter()
    jax.block_until_ready(f())
    return time.perf_counter() - began


def by_turns(*calls: Callable[[], Any]) -> list[float]:
    """Medians, over about two seconds. The calls are compiled already."""
    rounds: list[list[float]] = []
    while len(rounds) < 200 and np.sum(rounds) < 2:
        rounds.append([once(call) for call in calls])
    return np.median(rounds, axis=0).tolist()


def row(case: str, what: str, seconds: float, beside: str, theirs: float) -> dict[str, Any]:
    times = {"seconds": seconds, "beside": beside, "its seconds": theirs}
    return {"case": case, "what": what, **times, "times as quick": theirs / seconds}


def generated(loss: str, m: int, n: int, s: int) -> tuple[np.ndarray, np.ndarray]:
    from jaxl0.experiments import synthetic

    task = "classification" if loss == "logistic" else "regression"
    X, y, _ = synthetic(m, n, min(s, 20), rho=0.5, task=task)
    return X, np.random.default_rng(0).poisson(np.exp(y / y.std())) if loss == "poisson" else y


def built(loss: str, X: Any, y: np.ndarray) -> tuple[Any, dict[str, Any]]:
    """The problem, and the settings of its solves."""
    import jaxl0

    if loss == "poisson":
        return jaxl0.glm(X, y, loss, intercept=True), {"max_iter": MAX_ITER}
    problem = getattr(jaxl0, loss)(X, y)
    return problem, {"max_iter": MAX_ITER, "lipschitz": float(jaxl0.lipschitz(problem))}


def solves(case: str, problem: Any, s: int, method: str, settings: dict[str, Any]) -> Rows:
    import jaxl0

    def solve(prune: bool, **changes: Any) -> Any:
        options = {"prune": prune}
        return jaxl0.solve(problem, s, method=method, options=options, **settings | changes)

    compiling = once(lambda: solve(True, max_iter=0)) / once(lambda: solve(False, max_iter=0))
    pruned, full = by_turns(lambda: solve(True), lambda: solve(False))
    found = solve(True)
    counts = {"gradients": int(found.stats.gradients), "passes": int(found.passes)}
    figures = {"compiling, times as long": compiling, "objective": float(found.objective)}
    yield row(case, method, pruned, "unpruned", full) | counts | figures


def sweeps() -> Rows:
    import jaxl0

    problem, settings = built("logistic", *generated("logistic", 1000, 50_000, 20))
    sizes, settings = range(4, 65, 4), settings | {"method": "apg+", "max_s": 64}

    def loop(prune: bool, sizes: Any = sizes) -> list[Any]:
        return [jaxl0.solve(problem, s, options={"prune": prune}, **settings) for s in sizes]

    found = jaxl0.sweep(problem, sizes, **settings)
    once(lambda: (found, loop(True, [4]), loop(False, [4])))
    swept, pruned = by_turns(lambda: jaxl0.sweep(problem, sizes, **settings), lambda: loop(True))
    counts = {"gradients": int(found.stats.gradients.sum()), "passes": int(found.passes.sum())}
    for beside, theirs in (("unpruned", once(lambda: loop(False))), ("pruned", pruned)):
        case = "logistic (1000, 50000), 16 sizes"
        yield row(case, "sweep by apg+", swept, f"a loop, {beside}", theirs) | counts


def peers(wanted: list[str]) -> Rows:
    """From NumPy arrays to coefficients. They search differently, so their objectives are shown."""
    import jax.numpy as jnp

    import jaxl0

    (X, y), s = generated("logistic", 500, 20_000, 20), 20
    L = built("logistic", X, y)[1]["lipschitz"]

    def objective(w: Any, data: Any) -> Any:
        return jnp.logaddexp(0, -data[1] * (data[0] @ w)).sum()

    def ours() -> Any:
        return jaxl0.solve(jaxl0.logistic(X, y), s, method="apg+", lipschitz=L).w

    def skscope() -> Any:
        from skscope import IHTSolver

        solver = IHTSolver(X.shape[1], s, step_size=1 / L)
        return solver.solve(objective, data=(jnp.asarray(X), jnp.asarray(y)), jit=True)

    def abess() -> Any:
        from abess import LogisticRegression

        return LogisticRegression(support_size=[s], fit_intercept=False).fit(X, y > 0).coef_

    for name, peer in (("skscope's IHT", skscope), ("abess", abess)):
        if peer.__name__ in wanted and importlib.util.find_spec(peer.__name__):
            mine, its = (float(objective(np.ravel(f()), (X, y))) for f in (ours, peer))
            seconds, theirs = by_turns(ours, peer)
            case, figures = (
                "logistic (500, 20000), s = 20",
                {"objective": mine, "its objective": its},
            )
            yield row(case, "building and apg+", seconds, name, theirs) | figures


def experiments() -> Rows:
    import jaxl0
    from jaxl0.experiments import convergence, transition

    def beside_solve(shape: Any, s: int, method: str, **reports: Callable[..., float]) -> Rows:
        problem, settings = built("least_squares", *generated("least_squares", *shape, s))

        def solve() -> Any:
            return jaxl0.solve(problem, s, method=method, options={"prune": False}, **settings)

        once(solve)
        for what, report in reports.items():
            seconds = statistics.median(report(problem, method, settings) for _ in range(3))
            yield row(f"{shape}, s = {s}, {method}", what, seconds, "solve", by_turns(solve)[0])

    def in_grid(*sizes: int) -> Callable[..., float]:
        return lambda problem, method, own: transition(problem, sizes, method, **own)[0]["seconds"]

    def at_the_end(problem: Any, method: str, own: dict[str, Any]) -> float:
        return convergence(problem, 5, method, **own)[-1]["seconds"]

    grids = {"transition": in_grid(80), "transition, with 1,200 listed": in_grid(80, 1200)}
    yield from beside_solve((400, 2000), 80, "pg", **grids)
    yield from beside_solve((80, 300), 5, "pg", transition=in_grid(5), convergence=at_the_end)


def projection() -> Rows:
    import jax
    import jax.numpy as jnp

    from jaxl0.optax import projection_l0_ball

    w, s = jnp.asarray(np.random.default_rng(0).normal(size=10**6), jnp.float32), 500_000

    @jax.jit
    def bisection(w: Any) -> Any:
        bits = jax.lax.bitcast_convert_type(jnp.abs(w), jnp.int32)

        def settle(i: Any, cut: Any) -> Any:
            higher = cut | (jnp.int32(2**30) >> jnp.int32(i))
            return jnp.where(jnp.sum(bits >= higher, dtype=jnp.int32) >= s, higher, cut)

        return jnp.where(bits >= jax.lax.fori_loop(0, 31, settle, jnp.int32(0)), w, 0)

    calls = (lambda: projection_l0_ball(w, s), lambda: bisection(w))
    once(lambda: [call() for call in calls])
    ours, theirs = by_turns(*calls)
    yield row("half of a million weights", "projection_l0_ball", ours, "a bisection", theirs)


def lipschitz_when_busy() -> Rows:
    import jaxl0

    problem = built("least_squares", *generated("least_squares", 100, 400, 5))[0]
    idle = by_turns(lambda: jaxl0.lipschitz(problem))[0]
    spin = "import time\nend = time.time() + 10\nwhile time.time() < end: pass"
    others = [subprocess.Popen([sys.executable, "-c", spin]) for _ in range(os.cpu_count() or 1)]
    time.sleep(0.5)
    busy = by_turns(lambda: jaxl0.lipschitz(problem))[0]
    for process in others:
        process.kill()
        process.wait()
    yield row("(100, 400)", "lipschitz, all cores busy", busy, "idle", idle)


def every_row(folder: str, wanted: list[str]) -> Rows:
    sys.path.append(str(Path(__file__).parents[1]))
    import jax
    import real_data

    import jaxl0

    jax.config.update("jax_enable_x64", True)
    once(lambda: jaxl0.solve(jaxl0.least_squares(np.eye(3), np.ones(3)), 1, method="pg"))  # imports
    for loss, source, s, methods in CASES:
        if isinstance(source, str) and not folder:
            continue
        if isinstance(source, str):
            X, y, _ = real_data.load(Path(folder), source, split=False)
        else:
            X, y = generated(loss, *source, s)
        problem, settings = built(loss, X, y)
        for method in methods:
            yield from solves(f"{loss} {source}, s = {s}", problem, s, method, settings)
    for rows in (sweeps(), peers(wanted), experiments(), projection(), lipschitz_when_busy()):
        yield from rows


if __name__ == "__main__":
    print(json.dumps(list(every_row(sys.argv[1], sys.argv[2:]))))

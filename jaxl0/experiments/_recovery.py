"""The phase transition of compressed sensing."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxl0._drivers.solve import solve
from jaxl0._problem.build import least_squares
from jaxl0._problem.lipschitz import lipschitz
from jaxl0._runtime.progress import progress_bar
from jaxl0._steps.method import Method
from jaxl0.experiments._records import Methods, Record, method_list
from jaxl0.experiments._synthetic import synthetic

_BATCH_ENTRIES = 2**22


def recovery(
    n: int,
    rows: Sequence[int],
    sizes: Sequence[int],
    methods: Methods = ("apg+", "auto"),
    *,
    trials: int = 20,
    max_iter: int = 1000,
    seed: int = 0,
    **design: Any,
) -> list[Record]:
    """The share of planted supports found exactly, for each method, number of rows and size.

    Each trial draws least-squares problems with `n` features from `synthetic`, which takes
    `**design`: `rho`, `correlation`, and `snr`, here without noise by default. The solves are
    vmapped over sizes and trials, so all wait for the slowest; with "grasp", lower `max_iter`.
    A record has `method`, `m`, `n`, `s`, `trials` and `recovered`.

    >>> import jaxl0
    >>> jaxl0.experiments.recovery(8, [40], [1], "pg", trials=2)[0]["recovered"]
    1.0
    """
    methods, rows, sizes = method_list(methods), list(rows), list(sizes)
    if not (rows and sizes) or min(*rows, trials) < 1:
        raise ValueError("rows and sizes must not be empty, and rows and trials must be 1 or more")
    design = {"snr": np.inf, **design, "task": "regression"}
    matrices, targets, planted = [], [], []
    for trial_seed in np.random.default_rng(seed).integers(2**63, size=trials).tolist():
        draws = [synthetic(max(rows), n, s, seed=trial_seed, **design) for s in sizes]
        matrices.append(draws[0].X)  # one seed gives one X, whatever is planted
        targets.append([draw.y for draw in draws])
        planted.append([draw.w != 0 for draw in draws])
    problems = jax.tree.map(jnp.asarray, tuple(map(np.array, (matrices, targets, planted))))

    records = []
    with progress_bar(len(methods) * len(rows), "solving") as advance:
        for method in methods:
            for m in rows:
                counts = _count_recovered(
                    problems, np.array(sizes), m, max_iter, method, max(sizes)
                )
                records += [
                    {
                        "method": method.name,
                        "m": int(m),
                        "n": n,
                        "s": int(s),
                        "trials": trials,
                        "recovered": count / trials,
                    }
                    for s, count in zip(sizes, counts.tolist(), strict=True)
                ]
                advance()
    return records


@jax.jit(static_argnames=("method", "max_s"))
def _count_recovered(
    problems: tuple[Array, ...], sizes: Array, m: Array, max_iter: Array, method: Method, max_s: int
) -> Array:
    trials, most_rows, n = problems[0].shape
    weights = jnp.arange(most_rows) < m  # so that every m shares one program

    def trial(problem: tuple[Array, ...]) -> Array:
        X, targets, planted = problem
        bound = (
            None
            if method.standardises
            else lipschitz(least_squares(X, targets[0], weights=weights))
        )

        def recovered(y: Array, truth: Array, s: Array) -> Array:
            problem = least_squares(X, y, weights=weights)
            settings: dict[str, Any] = {"max_s": max_s, "max_iter": max_iter, "lipschitz": bound}
            w = solve(problem, s, method=method, options={"prune": False}, **settings).w
            return jnp.all((w != 0) == truth)

        return jax.vmap(recovered)(targets, planted, sizes)

    most = max(1, _BATCH_ENTRIES // (most_rows * n * sizes.size))
    batch = max(d for d in range(1, min(most, trials) + 1) if trials % d == 0)
    return jax.lax.map(trial, problems, batch_size=batch).sum(axis=0)

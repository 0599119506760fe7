"""Small correlated tables with caps or a total, and their optima by exhaustive search in NumPy."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.special import expit

M, N = 60, 14
LABELS = np.arange(N) // 4
RIDGE = 1e-3
# The cap on each label, the total, and whether the coefficients may be negative.
KINDS = {
    "caps": (1, None, True),
    "a total": (None, 1.0, True),
    "a total of zero": (None, 0.0, True),
    "the simplex": (None, 1.0, False),
    "caps on the simplex": (1, 1.0, False),
}


def table(loss: str, seed: int) -> tuple[np.ndarray, np.ndarray, int]:
    """X, y and s. The columns share a factor, and neighbours have a correlation of 0.8."""
    rng = np.random.default_rng(seed)
    lags = np.abs(np.subtract.outer(np.arange(N), np.arange(N)))
    X = 2 * rng.multivariate_normal(np.zeros(N), 0.4 + 0.6 * (2 / 3) ** lags, M)
    X *= rng.uniform(0.7, 1.4, N)
    w = np.zeros(N)
    w[rng.choice(N, 6, replace=False)] = rng.normal(1 / 6, 0.3, 6)
    z = X @ w
    if loss == "logistic":
        return X, np.where(rng.random(M) < expit(z), 1.0, -1.0), 2 + seed % 3
    return X, z + 0.5 * rng.normal(size=M), 2 + seed % 3


def settings_of(kind: str) -> dict[str, Any]:
    import jaxl0

    cap, total, signed = KINDS[kind]
    pattern = None if cap is None else jaxl0.at_most(cap, LABELS)
    bounds = None if signed else (0, None)
    return {"ridge": RIDGE, "intercept": True, "pattern": pattern, "total": total, "bounds": bounds}


def _fits(loss: str, X: np.ndarray, y: np.ndarray, supports: np.ndarray, total: Any) -> Any:
    """The objective and the coefficients on each support, by Newton's method on the KKT system."""
    count, k = supports.shape
    A = np.concatenate([X[:, supports].transpose(1, 0, 2), np.ones((count, M, 1))], axis=2)
    features = np.append(np.ones(k), 0)
    v = np.tile(features * (total or 0) / k, (count, 1))

    def value(v: np.ndarray) -> np.ndarray:
        z = np.einsum("cmk,ck->cm", A, v)
        terms = np.logaddexp(0, -y * z) if loss == "logistic" else (z - y) ** 2 / 2
        return terms.sum(axis=1) + RIDGE * (v**2 @ features) / 2

    for _ in range(20 if loss == "logistic" else 1):
        z = np.einsum("cmk,ck->cm", A, v)
        slope, curvature = z - y, np.ones_like(z)
        if loss == "logistic":
            slope, curvature = -y * expit(-y * z), expit(z) * expit(-z)
        system = np.zeros((count, k + 2, k + 2))
        hessian = A.transpose(0, 2, 1) @ (A * curvature[:, :, None])
        system[:, :-1, :-1] = hessian + RIDGE * np.diag(features)
        if total is None:
            system[:, -1, -1] = 1
        else:
            system[:, -1, :-1] = system[:, :-1, -1] = features
        gradient = np.einsum("cmk,cm->ck", A, slope) + RIDGE * features * v
        step = np.linalg.solve(system, np.pad(gradient, ((0, 0), (0, 1)))[..., None])[:, :-1, 0]
        limit = value(v) + 1e-10
        while (worse := value(v - step) > limit).any():
            step[worse] /= 2
        v = v - step
        if np.abs(step).max() < 1e-7:
            break
    return value(v), v[:, :-1]


def optimum(loss: str, kind: str, X: np.ndarray, y: np.ndarray, s: int) -> float:
    """On the simplex, the optimum is the free fit of some support whose entries are positive."""
    cap, total, signed = KINDS[kind]
    least = np.inf
    for k in range(1, s + 1):
        supports = np.array(list(itertools.combinations(range(N), k)))
        if cap is not None:
            supports = supports[[np.bincount(LABELS[one]).max() <= cap for one in supports]]
        values, w = _fits(loss, X, y, supports, total)
        least = values[signed | (w >= 0).all(axis=1)].min(initial=least)
    return least


def excesses(loss: str, kind: str, tables: int) -> Iterator[float]:
    """For each table, the default method's objective over the optimum, less one."""
    import jaxl0

    for seed in range(tables):
        X, y, s = table(loss, seed)
        found = jaxl0.solve(getattr(jaxl0, loss)(X, y, **settings_of(kind)), s, max_s=6)
        yield float(found.objective) / optimum(loss, kind, X, y, s) - 1

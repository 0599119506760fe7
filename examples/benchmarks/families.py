"""Cox, Poisson and Gamma models: the problems, and jaxl0 and abess on them."""

from typing import Any

import numpy as np


def case(family: str, m: int, n: int, k: int) -> tuple[np.ndarray, np.ndarray]:
    from jaxl0.experiments import synthetic

    X, _, w = synthetic(m, n, k, rho=0.5)
    rng, mean = np.random.default_rng(1), np.exp(X @ w / (X @ w).std())
    if family == "cox":
        return X, np.column_stack([rng.exponential(1 / mean**2), rng.random(m) < 0.7])
    return X, rng.poisson(3 * mean).astype(float) if family == "poisson" else rng.gamma(5, mean / 5)


def jaxl0(family: str, X: np.ndarray, y: np.ndarray, s: int) -> np.ndarray:
    import jaxl0

    problem = jaxl0.cox(X, *y.T) if family == "cox" else jaxl0.glm(X, y, family, intercept=True)
    return np.flatnonzero(jaxl0.solve(problem, s).w)


def abess(family: str, X: np.ndarray, y: np.ndarray, s: int) -> np.ndarray:
    import abess

    kinds: dict[str, Any] = {
        "cox": abess.CoxPHSurvivalAnalysis,
        "poisson": abess.PoissonRegression,
        "gamma": abess.GammaRegression,
    }
    return np.flatnonzero(kinds[family](support_size=[s], thread=0).fit(X, y).coef_)


def loss(family: str, X: np.ndarray, y: np.ndarray, support: np.ndarray) -> float:
    """Of a subset, refitted, since abess's Gamma model has another link."""
    import jaxl0

    A = X[:, support]
    problem = jaxl0.cox(A, *y.T) if family == "cox" else jaxl0.glm(A, y, family, intercept=True)
    return float(jaxl0.solve(problem, support.size, method="apg+", tol=1e-10).objective)

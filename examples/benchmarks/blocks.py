"""Groups, classes and outputs: the problems, and jaxl0 and abess on them."""

from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import log_softmax

GROUP, OUTPUTS = 5, 5


def case(kind: str, source: Any, folder: str) -> tuple[np.ndarray, np.ndarray]:
    """`source` is a data set's name, or m, n and the number of planted blocks."""
    from jaxl0.experiments import synthetic

    if source == "digits":
        from sklearn.datasets import load_digits

        X, y = load_digits(return_X_y=True)
        return X[:, X.std(axis=0) > 0], y
    if source == "glioma":
        arrays = np.load(Path(folder) / "glioma.npz")
        return arrays["X"].astype(float), arrays["y"].astype(int)
    m, n, k = source
    X, rng = synthetic(m, n, k, rho=0.5)[0], np.random.default_rng(0)
    width, outputs = (GROUP, 1) if kind == "groups" else (1, OUTPUTS)
    planted = np.isin(np.arange(n) // width, rng.choice(n // width, k, replace=False))
    z = X[:, planted] @ rng.standard_normal((planted.sum(), outputs))
    z += z.std() / 5**0.5 * rng.standard_normal(z.shape)
    return X, z.argmax(axis=1) if kind == "classes" else z.squeeze()


def jaxl0(kind: str, X: np.ndarray, y: np.ndarray, s: int) -> tuple[Any, Any]:
    import jaxl0

    build = jaxl0.multinomial if kind == "classes" else jaxl0.least_squares
    groups = np.arange(X.shape[1]) // GROUP if kind == "groups" else None
    solution = jaxl0.solve(build(X, y, intercept=True, feature_groups=groups), s)
    return np.asarray(solution.w), np.asarray(solution.intercept)


def abess(kind: str, X: np.ndarray, y: np.ndarray, s: int) -> tuple[Any, Any]:
    import abess

    settings: dict[str, Any] = {"support_size": [s], "thread": 0}
    if kind == "groups":
        model = abess.LinearRegression(group=np.arange(X.shape[1]) // GROUP, **settings)
    else:
        model = (abess.MultinomialRegression if kind == "classes" else abess.MultiTaskRegression)(
            **settings
        )
    model.fit(X, y)
    return model.coef_, model.intercept_


def loss(kind: str, X: np.ndarray, y: np.ndarray, w: Any, intercept: Any) -> float:
    z = X @ w + intercept
    if kind == "classes":
        return float(-log_softmax(z, axis=1)[np.arange(len(y)), y].sum())
    return float(np.sum((z - y) ** 2) / 2)

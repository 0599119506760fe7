"""The problems that the solvers race on, and the losses by which they are judged."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

GROUP, _OUTPUTS, _TEST_ROWS = 5, 5, 1000


class Case(NamedTuple):
    model: str  # least_squares, logistic, groups, outputs, classes, grades, cox, poisson or gamma
    X: Any
    y: np.ndarray
    s: int
    intercept: bool = True
    job: str = "solve"  # or path or select, over the sizes up to 2 s
    test: tuple[np.ndarray, np.ndarray] | None = None

    def loss(self, w: np.ndarray, intercept: Any, rows: Any = None) -> float:
        """Summed over the training rows, or over `rows`, a pair of X and y."""
        X, y = rows or (self.X, self.y)
        if self.model == "gamma":  # abess has another link, so subsets are compared refitted
            from sklearn.linear_model import GammaRegressor

            refit = GammaRegressor(alpha=0, solver="newton-cholesky", tol=1e-10)
            ratio = y / refit.fit(self.X[:, w != 0], self.y).predict(X[:, w != 0])
            return float(np.sum(ratio - 1 - np.log(ratio)))
        if self.model == "grades":  # abess has other signs, so subsets are compared refitted
            from statsmodels.miscmodels.ordinal_model import OrderedModel

            fit = OrderedModel(self.y, self.X[:, w != 0], distr="logit").fit(
                method="newton", disp=0
            )
            return float(-np.log(fit.predict(X[:, w != 0])[np.arange(len(y)), y]).sum())
        z = X @ w + intercept
        if self.model == "logistic":
            return float(np.sum(np.logaddexp(0, -y * z)))
        if self.model == "classes":
            return float(np.sum(np.logaddexp.reduce(z, axis=1) - z[np.arange(len(y)), y]))
        if self.model == "poisson":
            return float(np.sum(np.exp(z) - y + y * (np.log(np.maximum(y, 1)) - z)))
        if self.model == "cox":  # the generated times have no ties
            order = np.argsort(-y[:, 0])
            return float(y[order, 1] @ (np.logaddexp.accumulate(z[order]) - z[order]))
        return float(np.sum((z - y) ** 2) / 2)

    def quarters(self) -> Iterator["Case"]:
        """Each quarter of the rows held out in turn; for sparse X, only the first."""
        order, size = np.random.default_rng(0).permutation(len(self.y)), len(self.y) // 4
        if self.model in ("logistic", "classes"):
            order = order[np.argsort(self.y[order], kind="stable")]
        for i in range(4 if isinstance(self.X, np.ndarray) else 1):
            test = np.isin(np.arange(order.size), order[i::4][:size])
            yield self._replace(X=self.X[~test], y=self.y[~test], test=(self.X[test], self.y[test]))


def generated(model: str, m: int, n: int, s: int, **design: Any) -> Case:
    """With s planted features or groups."""
    from jaxl0.experiments import synthetic

    X, y, w = synthetic(m + _TEST_ROWS, n, s, **{"rho": 0.5, **design})
    rng, mean = np.random.default_rng(1), np.exp(X @ w / (X @ w).std())
    if model == "logistic":
        y = np.where(y > 0, 1.0, -1.0)
    elif model == "grades":
        y = np.digitize(y, np.quantile(y, [0.2, 0.5, 0.7, 0.9]))
    elif model == "cox":
        y = np.column_stack([rng.exponential(1 / mean**2), rng.random(mean.size) < 0.7])
    elif model == "poisson":
        y = rng.poisson(3 * mean).astype(float)
    elif model == "gamma":
        y = rng.gamma(5, mean / 5)
    elif model != "least_squares":
        width, outputs = (GROUP, 1) if model == "groups" else (1, _OUTPUTS)
        planted = np.isin(np.arange(n) // width, rng.choice(n // width, s, replace=False))
        z = X[:, planted] @ rng.standard_normal((planted.sum(), outputs))
        z += z.std() / 5**0.5 * rng.standard_normal(z.shape)
        y = z.argmax(axis=1) if model == "classes" else z.squeeze()
    return Case(model, X[:m], y[:m], s, test=(X[m:], y[m:]))


def real(model: str, name: str, s: int, folder: Path) -> Case:
    import real_data
    from sklearn.datasets import load_digits

    if name == "digits":
        X, y = load_digits(return_X_y=True)
        return Case(model, X[:, X.std(axis=0) > 0], y, s)
    X, y, _ = real_data.load(folder, name, split=False)
    y = y.astype(int) if model == "classes" else y
    return Case(model, X.astype(float), y, s, intercept=isinstance(X, np.ndarray))

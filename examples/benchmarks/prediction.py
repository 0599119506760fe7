"""The default estimators beside the cross-validated lasso and abess, on rows they have not seen."""

import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

REAL = ("eyedata", "diabetes64", "ozone44", "leukemia", "duke", "colon-cancer")
GENERATED = ("snr 0.25", "snr 1", "snr 4")
CLASSIFIED = ("leukemia", "duke", "colon-cancer")


def splits(name: str, folder: Path, count: int) -> Iterator[list[np.ndarray]]:
    """X and X_test, then y and y_test. Real data is split 3 to 1, all its rows pooled."""
    import real_data
    from sklearn.model_selection import train_test_split

    from jaxl0.experiments import synthetic

    for seed in range(count):
        if name in GENERATED:
            X, y, _ = synthetic(2100, 500, 5, rho=0.35, snr=float(name.split()[1]), seed=seed)
            yield [X[:100], X[100:], y[:100], y[100:]]
            continue
        X, y, test = real_data.load(folder, name, split=name in ("leukemia", "duke"))
        if test:
            X, y = np.vstack([X, test[0]]), np.append(y, test[1])
        classes = (y > 0).astype(int) if name in CLASSIFIED else None
        y = y if classes is None else classes
        yield train_test_split(X, y, test_size=0.25, random_state=seed, stratify=classes)


def estimator(solver: str, classifies: bool, shape: tuple[int, int]) -> Any:
    if solver == "jaxl0":
        from jaxl0.sklearn import BestSubsetClassifier, BestSubsetRegressor

        return BestSubsetClassifier() if classifies else BestSubsetRegressor()
    if solver == "abess":
        import abess

        sizes = list(range(min(32, shape[1], shape[0] * 3 // 4) + 1))
        kind = abess.LogisticRegression if classifies else abess.LinearRegression
        return kind(support_size=sizes, cv=5)
    from sklearn.linear_model import LassoCV, LogisticRegressionCV
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import StandardScaler

    lasso = LassoCV(cv=5)
    if classifies:
        settings = {"solver": "liblinear", "scoring": "neg_log_loss", "random_state": 0}
        lasso = LogisticRegressionCV(cv=5, l1_ratios=(1,), **settings)
    return make_pipeline(StandardScaler(), lasso)


def fitted(solver: str, classifies: bool, X: np.ndarray, y: np.ndarray) -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return estimator(solver, classifies, X.shape).fit(X, y)


def held_out_loss(model: Any, classifies: bool, X: np.ndarray, y: np.ndarray) -> float:
    """The mean squared error, or the mean log loss."""
    if not classifies:
        return float(np.mean((model.predict(X) - y) ** 2))
    if hasattr(model, "decision_function"):
        z = model.decision_function(X)
    else:
        z = X @ model.coef_ + model.intercept_
    return float(np.mean(np.logaddexp(0, np.where(y == 1, -z, z))))


def size(model: Any) -> int:
    return np.count_nonzero((model[-1] if hasattr(model, "steps") else model).coef_)

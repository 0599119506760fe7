"""One solver's default cross-validated fit on one table: default_fit.py SOLVER TABLE FOLDER [FILE].

It prints a line of JSON after each split. FILE is the source of the solver "prototype" or "rounds".
Only jaxl0's own runs import it, so that a peer can run from an environment of its own.
"""

import csv
import functools
import json
import resource
import runpy
import statistics
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import hard_tables
import numpy as np
import scipy.sparse
from sklearn.model_selection import train_test_split
from sklearn.preprocessing import StandardScaler

# The number of 70/30 splits.
SPLITS = {
    "pcmac": 5,
    "bank": 5,
    "isolet": 3,
    "movie_ratings": 2,
    "news20_unigram": 1,
    "news20_bigram": 1,
}
PEERS = ("lasso", "abess", "adelie", "prototype")
# Each with the name by which --peers asks for it.
HARD_PEERS = {"fine_lasso": "lasso", "abess": "abess", "rounds": "rounds"}
HARD_PEERS |= {"pycasso_lasso": "pycasso", "pycasso_mcp": "pycasso"}
_DRAWS = 8  # of a generated table
_TIMED_ONCE_FROM = 20  # seconds


class Model(NamedTuple):
    coefficients: np.ndarray  # (n, outputs)
    intercept: Any


def load(name: str, folder: Path) -> tuple[Any, np.ndarray]:
    """Classes are whole numbers from 0, and any other y is floats."""
    if name == "bank":
        return _with_dummies(folder / "tables" / "bank.csv")
    arrays = np.load(folder / f"{name}.npz")
    X = arrays["X"] if "X" in arrays else scipy.sparse.load_npz(folder / f"{name}.npz")
    if name == "movie_ratings":
        return X.astype(float), arrays["y"].astype(float)
    return X.astype(float), np.unique(arrays["y"], return_inverse=True)[1]


def _with_dummies(file: Path) -> tuple[np.ndarray, np.ndarray]:
    """Numbers are standardised, since the peers do not do so themselves. The last column is y."""
    with file.open() as stream:
        *columns, target = np.array(list(csv.reader(stream))[1:]).T
    parts = []
    for cells in columns:
        try:
            numbers = cells.astype(float)
            parts.append((numbers - numbers.mean()) / numbers.std())
        except ValueError:
            parts.append(cells[:, None] == np.unique(cells)[1:])
    return np.column_stack(parts), np.unique(target, return_inverse=True)[1]


def classifies(y: np.ndarray) -> bool:
    return y.dtype.kind == "i"


def _of_estimator(estimator: Any) -> Model:
    return Model(np.atleast_2d(estimator.coef_).T, estimator.intercept_)


def jaxl0(X: Any, y: np.ndarray) -> Model:
    from jaxl0.sklearn import BestSubsetClassifier, BestSubsetRegressor

    estimator = BestSubsetClassifier() if classifies(y) else BestSubsetRegressor()
    return _of_estimator(estimator.fit(X, y))


def lasso(X: Any, y: np.ndarray) -> Model:
    """Five folds and ten penalties; for classes, by liblinear, which takes only two."""
    from sklearn.linear_model import LassoCV, LogisticRegressionCV

    if not classifies(y):
        return _of_estimator(LassoCV(cv=5, alphas=10).fit(X, y))
    settings = {"solver": "liblinear", "scoring": "neg_log_loss", "random_state": 0}
    return _of_estimator(LogisticRegressionCV(cv=5, l1_ratios=(1,), **settings).fit(X, y))


def fine_lasso(X: np.ndarray, y: np.ndarray) -> Model:
    """On standardised columns, with five folds and scikit-learn's default penalties."""
    import prediction

    scaler, fitted = prediction.fitted("lasso", classifies(y), X, y)
    return _in_units_of(scaler, _of_estimator(fitted))


def _in_units_of(scaler: Any, model: Model) -> Model:
    coefficients = model.coefficients / scaler.scale_[:, None]
    return Model(coefficients, model.intercept - scaler.mean_ @ coefficients)


def abess(X: Any, y: np.ndarray) -> Model:
    import abess

    kind = abess.LinearRegression
    if classifies(y):
        kind = abess.LogisticRegression if y.max() == 1 else abess.MultinomialRegression
    fitted = kind(cv=5, thread=0).fit(X, y)
    return Model(fitted.coef_.reshape(X.shape[1], -1), fitted.intercept_)


def _pycasso(penalty: str, X: np.ndarray, y: np.ndarray) -> Model:
    """Five folds on its default path. Its own cross-validation raises if a fold's path ends early,
    so this one compares the penalties that every fold reached."""
    import pycasso

    def path(rows: Any, **settings: Any) -> tuple[np.ndarray, list[Model]]:
        family = "binomial" if classifies(y) else "gaussian"
        solver = pycasso.Solver(X[rows], y[rows], family=family, penalty=penalty, **settings)
        solver.train()
        found = solver.coef()
        return solver.lambdas, list(map(Model, found["beta"][:, :, None], found["intercept"]))

    lambdas, models = path(slice(None))
    curves = []
    for held in np.arange(len(y)) % 5 == np.arange(5)[:, None]:
        rows = X[held], y[held]
        curves.append([held_out_loss(each, *rows) for each in path(~held, lambdas=lambdas)[1]])
    return models[int(np.argmin([sum(losses) for losses in zip(*curves, strict=False)]))]


pycasso_lasso = functools.partial(_pycasso, "l1")
pycasso_mcp = functools.partial(_pycasso, "mcp")


def adelie(X: Any, y: np.ndarray) -> Model:
    """Five folds, and 30 penalties down to 1% of the largest."""
    import adelie

    if not classifies(y):
        family = adelie.glm.gaussian(y)
    elif y.max() == 1:
        family = adelie.glm.binomial(y.astype(float))
    else:
        family = adelie.glm.multinomial(np.eye(y.max() + 1)[y])
    dense = isinstance(X, np.ndarray)
    matrix = adelie.matrix.dense(np.asfortranarray(X)) if dense else adelie.matrix.sparse(X.tocsc())
    path = {"min_ratio": 0.01, "lmda_path_size": 30, "progress_bar": False}
    found = adelie.cv_grpnet(matrix, family, n_folds=5, seed=0, **path)
    state = found.fit(matrix, family, lmda_path_size=30, progress_bar=False)
    return Model(state.betas[-1].toarray().reshape(X.shape[1], -1), state.intercepts[-1])


@functools.cache
def _given_fit() -> Callable[..., Any]:
    return runpy.run_path(sys.argv[4])["fit"]


def rounds(X: np.ndarray, y: np.ndarray) -> Model:
    """A file whose `fit(X, y, classify, ridges)` takes standardised columns, and returns first the
    coefficients, with the intercept last. It gets the ridges that jaxl0 compares."""
    shares = np.array([0, 0.03, 0.1, 0.3, 1, 3])
    ridges = np.geomspace(0.5, len(y) / 4, 6) if classifies(y) else len(y) * shares
    scaler = StandardScaler().fit(X)
    w = _given_fit()(scaler.transform(X), y, classifies(y), ridges)[0]
    return _in_units_of(scaler, Model(w[:-1, None], w[-1]))


def prototype(X: Any, y: np.ndarray) -> Model:
    """A file whose `fit(X, y, ridges)` lists (s, ridge, held-out loss, coefficients) by size."""
    if not classifies(y):
        raise ValueError("it only classifies")
    X = X if isinstance(X, np.ndarray) else scipy.sparse.csr_array(X)
    curve = _given_fit()(X, y, [0.03, 0.3, 3])
    coefficients = min(curve, key=lambda point: point[2])[3]
    return Model(coefficients[:-1], coefficients[-1])


def held_out_loss(model: Model, X: Any, y: np.ndarray) -> float:
    """The mean squared error, or the mean log loss."""
    z = X @ model.coefficients + model.intercept
    if not classifies(y):
        return float(np.mean((z[:, 0] - y) ** 2))
    if z.shape[1] == 1:
        z = np.column_stack([np.zeros(len(z)), z])
    return float(np.mean(np.logaddexp.reduce(z, axis=1) - z[np.arange(len(y)), y]))


def timed(solver: Callable[..., Model], X: Any, y: np.ndarray) -> tuple[float, Model]:
    began = time.perf_counter()
    model = solver(X, y)
    return time.perf_counter() - began, model


def splits(name: str, folder: Path) -> Iterator[list[Any]]:
    """X and X_test, then y and y_test."""
    if name in hard_tables.ALL_TABLES:
        for seed in range(_DRAWS):
            train, test = hard_tables.drawn(name, seed)
            yield [train.X, test.X, train.y, test.y]
        return
    X, y = load(name, folder)
    classes = y if classifies(y) else None
    for seed in range(SPLITS[name]):
        yield train_test_split(X, y, test_size=0.3, random_state=seed, stratify=classes)


def race(solver: Callable[..., Model], name: str, folder: Path) -> None:
    firsts, seconds, losses, sizes = [], [], [], []
    for X_fit, X_test, y_fit, y_test in splits(name, folder):
        first, model = timed(solver, X_fit, y_fit)
        again = solver is jaxl0 or first < _TIMED_ONCE_FROM
        firsts.append(first)
        seconds.append(timed(solver, X_fit, y_fit)[0] if again else first)
        losses.append(held_out_loss(model, X_test, y_test))
        sizes.append(np.count_nonzero(model.coefficients.any(axis=1)))
        figures = {
            "first s": firsts[0],
            "warm s": statistics.median(seconds),
            "test loss": statistics.mean(losses),
            "its spread": statistics.pstdev(losses),
            "features": round(float(np.mean(sizes)), 1),
            "splits": len(losses),
            "peak GB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6,
        }
        print(json.dumps(figures), flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    race(globals()[sys.argv[1]], sys.argv[2], Path(sys.argv[3]))

"""Losses of classes, which y numbers from 0."""

import itertools

import numpy as np

from jaxl0._families.base import TINY_RIDGE, Family, Observed


class Classes(Family):
    """z has a score for each class, or for two classes, the log-odds of the second."""

    least_ridge = TINY_RIDGE
    mean_fixes_variance = True
    classifies = True
    ratio = "odds_ratio"
    measure = "accuracy"
    separation = ("separate the classes", "probabilities")

    def checked(self, rows: Observed) -> Observed:
        assert rows.weights is not None
        if np.ptp(rows.y[rows.weights > 0]) == 0:
            raise ValueError("the rows of positive weight hold only one class; two are needed")
        return super().checked(rows)

    def row_curvature(self, mean: float) -> float:
        return 0.25

    def outcomes(self, y: np.ndarray) -> list[np.ndarray]:
        return [y == label for label in range(int(y.max()) + 1)]

    def least_error(self, weights: np.ndarray) -> float:
        return float(np.log(2) * weights[weights > 0].min())

    def null_intercept(self, y: np.ndarray, weights: np.ndarray, offset: np.ndarray) -> np.ndarray:
        logs = np.log(np.bincount(y[:, 0].astype(int), weights) + 1e-300)
        logs = logs if offset.shape[1] > 1 else np.diff(logs)
        return logs - np.average(offset, axis=0, weights=weights)

    def held_out_score(self, z: np.ndarray, rows: Observed) -> float:
        return float(np.average(likeliest(z) == rows.y[:, 0], weights=rows.weights))

    def metrics(self, z: np.ndarray, rows: Observed) -> dict[str, float]:
        own = np.take_along_axis(log_probabilities(z), rows.y.astype(int), axis=1)
        accuracy = np.mean(likeliest(z) == rows.y[:, 0])
        return {"accuracy": float(accuracy), "log_loss": float(-own.mean())}


class Logistic(Classes):
    name = "logistic"
    curvature_bound = 0.25


class Multinomial(Classes):
    name = "multinomial"
    curvature_bound = 0.5

    def outputs(self, y: np.ndarray) -> int:
        return int(y.max()) + 1


class Ordinal(Classes):
    """Proportional odds. It has one output, and thresholds for its intercept."""

    name = "ordinal"
    curvature_bound = 0.5
    couples_rows = True

    def outcomes(self, y: np.ndarray) -> list[np.ndarray]:
        return [y > 0, y < y.max()]

    def added(self, intercept: np.ndarray) -> np.ndarray:
        return np.zeros(1, intercept.dtype)

    def intercept_names(self, classes: list[object]) -> list[str]:
        return [f"(threshold {low} | {high})" for low, high in itertools.pairwise(classes)]

    @np.errstate(divide="ignore", invalid="ignore")  # a fold may give a grade no chance
    def with_intercept(self, z: np.ndarray, intercept: np.ndarray) -> np.ndarray:
        """The log of each grade's chance."""
        below = np.append(-np.inf, intercept)
        above = np.append(intercept, np.inf)
        between = np.where(below < above, np.log(-np.expm1(below - above)), -np.inf)
        return between - np.logaddexp(0, below - z) - np.logaddexp(0, z - above)


def for_classes(count: int) -> Classes:
    return Logistic() if count == 2 else Multinomial()


def log_probabilities(z: np.ndarray) -> np.ndarray:
    if z.ndim == 1 or z.shape[1] == 1:
        return -np.logaddexp(0, np.outer(z, [1, -1]))
    return z - np.logaddexp.reduce(z, axis=1, keepdims=True)


def likeliest(z: np.ndarray) -> np.ndarray:
    return (z.ravel() > 0).astype(int) if z.ndim == 1 or z.shape[1] == 1 else z.argmax(axis=1)


def decision_scores(z: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """As scikit-learn has them: in the labels' sorted order, and for two, the second's log-odds."""
    if z.shape[1] == 1:
        return z[:, 0]
    z = z[:, np.argsort(labels)]
    return z[:, 1] - z[:, 0] if z.shape[1] == 2 else z

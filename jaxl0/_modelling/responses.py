"""From a linear predictor to predictions and their scores, without JAX."""

from typing import Any

import numpy as np

from jaxl0._kinds import Kind, Link
from jaxl0._modelling.survival import concordance


def with_intercept(loss: Kind, z: np.ndarray, intercept: np.ndarray) -> np.ndarray:
    """The predictor from `Xw + offset`. For grades it is the log of each one's chance."""
    return grade_log_probabilities(z, intercept) if loss.ordered else z + intercept


@np.errstate(divide="ignore", invalid="ignore")  # a fold may give a grade no chance
def grade_log_probabilities(z: np.ndarray, thresholds: np.ndarray) -> np.ndarray:
    below = np.append(-np.inf, thresholds)
    above = np.append(thresholds, np.inf)
    between = np.where(below < above, np.log(-np.expm1(below - above)), -np.inf)
    return between - np.logaddexp(0, below - z) - np.logaddexp(0, z - above)


def decision_scores(z: np.ndarray, labels: Any) -> np.ndarray:
    """As scikit-learn has them: in the labels' sorted order, and for two, the second's log-odds."""
    if z.shape[1] == 1:
        return z[:, 0]
    z = z[:, np.argsort(labels)]
    return z[:, 1] - z[:, 0] if z.shape[1] == 2 else z


def mean_response(loss: Kind, z: np.ndarray) -> np.ndarray:
    match loss.link:
        case Link.LOG:
            return np.exp(z)
        case Link.LOGIT:
            return np.exp(-np.logaddexp(0, -z))
    return z


def log_probabilities(z: np.ndarray) -> np.ndarray:
    """Of each class. z has a column for each, or for two classes, the log-odds of the second."""
    if z.ndim == 1 or z.shape[1] == 1:
        return -np.logaddexp(0, np.outer(z, [1, -1]))
    return z - np.logaddexp.reduce(z, axis=1, keepdims=True)


def likeliest(z: np.ndarray) -> np.ndarray:
    return (z.ravel() > 0).astype(int) if z.ndim == 1 or z.shape[1] == 1 else z.argmax(axis=1)


def scores(
    loss: Kind, z: np.ndarray, y: np.ndarray, strata: Any = None, entry: Any = None
) -> dict[str, float]:
    """z and y have a column for each output; for a classifier, y numbers the classes.
    For Cox, y holds the times and the events.

    R squared is the mean over the outputs, and is left out if one is constant.
    """
    if loss.survives:
        index = concordance(z[:, 0], y[:, 0], y[:, 1], strata, entry)
        return {} if np.isnan(index) else {"concordance": index}
    if loss.classifies:
        own = np.take_along_axis(log_probabilities(z), y.astype(int), axis=1)
        return {"accuracy": float(np.mean(likeliest(z) == y[:, 0])), "log_loss": float(-own.mean())}
    errors = mean_response(loss, z) - y
    found = {"mse": np.mean(errors**2), "mae": np.mean(np.abs(errors))}
    if np.all(y.var(axis=0) > 0):
        found["r2"] = 1 - np.mean(np.mean(errors**2, axis=0) / y.var(axis=0))
    if loss.reports_deviance:
        found["deviance"] = 2 * np.mean(errors + y * (np.log(np.where(y > 0, y, 1)) - z))
    return {name: float(value) for name, value in found.items()}

"""Losses of numbers, with the identity link."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from jaxl0._checks import inputs
from jaxl0._families.base import Family, Observed
from jaxl0._runtime.arrays import namespace

if TYPE_CHECKING:
    from jax import Array


class Regression(Family):
    measure = "RMSE"

    def null_intercept(self, y: np.ndarray, weights: np.ndarray, offset: np.ndarray) -> np.ndarray:
        return np.average(y - offset, axis=0, weights=weights)

    @np.errstate(over="ignore")
    def held_out_score(self, z: np.ndarray, rows: Observed) -> float:
        squares = np.mean((self.mean(z) - rows.y) ** 2, axis=1)
        return float(np.average(squares, weights=rows.weights))

    def pooled(self, mean_score: float) -> float:
        return math.sqrt(mean_score)

    def metrics(self, z: np.ndarray, rows: Observed) -> dict[str, float]:
        """R squared is the mean over the outputs, and is left out if one is constant."""
        errors, variances = self.mean(z) - rows.y, rows.y.var(axis=0)
        found = {"mse": np.mean(errors**2), "mae": np.mean(np.abs(errors))}
        if np.all(variances > 0):
            found["r2"] = 1 - np.mean(np.mean(errors**2, axis=0) / variances)
        return {name: float(value) for name, value in found.items()}


class _OfResiduals(Regression):
    def with_offset(self, y: np.ndarray, offset: np.ndarray) -> tuple[np.ndarray, None]:
        return y - offset, None


class Squared(_OfResiduals):
    """The one loss that takes several outputs, and that is proved without JAX."""

    name = "squared"
    curvature_bound = 1.0
    has_dispersion = True

    def checked(self, rows: Observed) -> Observed:
        return rows

    def outputs(self, y: np.ndarray) -> int:
        return y.shape[1]


class Huber(_OfResiduals):
    """It turns linear at a residual of 1, so that all thresholds share a compiled program."""

    name = "huber"
    has_likelihood = False

    @staticmethod
    def function(z: "Array", y: "Array") -> "Array":
        error = z - y
        return namespace(z).where(abs(error) <= 1, error**2 / 2, abs(error) - 0.5)

    def unit(self, y: np.ndarray, weights: np.ndarray, threshold: float | None) -> float:
        """By default, 1.345 robust standard deviations."""
        if threshold is not None:
            return float(inputs.as_scalar("huber_delta", threshold, np.float64, positive=True))

        def median(values: np.ndarray) -> float:
            return float(np.quantile(values, 0.5, weights=weights, method="inverted_cdf"))

        distances = np.abs(y[:, 0] - median(y[:, 0]))
        deviation = 1.4826 * median(distances) or float(np.average(distances, weights=weights))
        return 1.345 * deviation or 1.0


class UserLoss(Regression):
    """A `function(predictions, targets)`, as `erm` takes it."""

    has_likelihood: ClassVar[bool] = False
    function: Callable[..., "Array"]

    @property
    def name(self) -> str:  # type: ignore[override]
        return getattr(self.function, "__name__", "given")

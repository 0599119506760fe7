"""Generalised linear models. Each row's loss is half its deviance.

The solver calls `pointwise`, `start` and `deviance` with JAX's arrays, and `namespace` gives it
`jax.numpy`. Those with the log link are written in `z - log(y)`, so that large y do not cancel.
"""

from typing import TYPE_CHECKING, ClassVar

import numpy as np

from jaxl0._families.base import TINY_RIDGE, Family, Observed
from jaxl0._families.regression import Regression
from jaxl0._runtime.arrays import A, namespace

if TYPE_CHECKING:
    from jax import Array

_SMALLEST_MEAN = 1e-30
_BISECTIONS = 60


class Glm(Regression):
    """With the identity link, unless a subclass overrides `mean`, `start` and `null_intercept`."""

    may_be_flat: ClassVar[bool] = True  # far from y, as a robust loss is; its model is then damped

    def pointwise(self, z: "Array", y: "Array") -> "Array":
        """Each row's loss: convex in z, and never negative. Autodiff gives its derivatives."""
        raise NotImplementedError

    def start(self, y: A, weights: A, offset: A) -> A:
        """A first intercept, from three vectors. It is the best one where there is a formula."""
        return (y - offset) @ weights / weights.sum()

    def deviance(self, mean_loss: "Array", y: "Array", weights: "Array") -> "Array":
        """Twice the negative log-likelihood, up to a constant."""
        return 2 * weights.sum() * mean_loss


class LogLinear(Glm):
    """With the log link, so the log of an exposure is an offset."""

    may_be_flat = False
    ratio = "rate_ratio"
    domain = "counts or amounts of zero or more"

    def allows(self, y: A) -> A:
        return y >= 0

    def outcomes(self, y: np.ndarray) -> list[np.ndarray]:
        return [y > 0]

    def mean(self, z: np.ndarray) -> np.ndarray:
        return np.exp(z)

    def start(self, y: A, weights: A, offset: A) -> A:
        xp = namespace(y)
        shifts = xp.where(weights > 0, offset, -xp.inf)
        exposure = weights @ xp.exp(shifts - shifts.max())
        return xp.log(xp.maximum(y @ weights / exposure, _SMALLEST_MEAN)) - shifts.max()

    def null_intercept(self, y: np.ndarray, weights: np.ndarray, offset: np.ndarray) -> np.ndarray:
        return np.array([self.start(y[:, 0], weights, offset[:, 0])])


def _log_or_zero(y: "Array") -> "Array":
    xp = namespace(y)
    return xp.log(xp.where(y > 0, y, 1))


def _excess(z: "Array", y: "Array") -> "Array":
    return namespace(z).where(y > 0, z - _log_or_zero(y), 0)


class Poisson(LogLinear):
    name = "poisson"

    def pointwise(self, z: "Array", y: "Array") -> "Array":
        xp, excess = namespace(z), _excess(z, y)
        return xp.where(y > 0, y * (xp.expm1(excess) - excess), xp.exp(z))

    def row_curvature(self, mean: float) -> float:
        return mean

    def metrics(self, z: np.ndarray, rows: Observed) -> dict[str, float]:
        deviance = 2 * np.mean(self.pointwise(z, rows.y))  # type: ignore[arg-type]
        return super().metrics(z, rows) | {"deviance": float(deviance)}


class Gamma(LogLinear):
    name = "gamma"
    domain = "values above zero"
    has_dispersion = True
    ratio = "mean_ratio"

    def allows(self, y: A) -> A:
        return y > 0

    def outcomes(self, y: np.ndarray) -> list[np.ndarray]:
        return []

    def pointwise(self, z: "Array", y: "Array") -> "Array":
        excess = _excess(z, y)
        return namespace(z).expm1(-excess) + excess

    def deviance(self, mean_loss: "Array", y: "Array", weights: "Array") -> "Array":
        """At the most likely shape, found by Newton's method from a close approximation."""
        from jax.scipy.special import digamma, gammaln, polygamma

        xp = namespace(mean_loss)
        d = xp.maximum(mean_loss, xp.finfo(mean_loss.dtype).eps)
        shape = (3 - d + xp.sqrt((d - 3) ** 2 + 24 * d)) / (12 * d)
        for _ in range(2):
            step = (xp.log(shape) - digamma(shape) - d) / (1 / shape - polygamma(1, shape))
            shape = xp.where(shape < 100, shape - step, shape)  # beyond, it is exact already
        # Stirling's series, where the plain difference would cancel.
        plain = gammaln(shape) + shape - shape * xp.log(shape)
        stirling = 0.5 * xp.log(2 * xp.pi / shape) + 1 / (12 * shape)
        return 2 * weights.sum() * (shape * d + xp.where(shape < 100, plain, stirling))


class Tweedie(LogLinear):
    """The variance is the mean to a `power` strictly between 1 and 2."""

    name = "tweedie"
    has_dispersion = True
    ratio = "mean_ratio"
    power: float = 1.5

    def _simplest(self) -> Family:
        if not 1 <= self.power <= 2:
            raise ValueError(
                f"power must be from 1 to 2, where the loss is convex; got {self.power:g}"
            )
        return {1.0: Poisson(), 2.0: Gamma()}.get(self.power, self)

    def pointwise(self, z: "Array", y: "Array") -> "Array":
        xp, excess = namespace(z), _excess(z, y)
        rising, falling = 2 - self.power, 1 - self.power
        relative = xp.expm1(rising * excess) / rising - xp.expm1(falling * excess) / falling
        scale = xp.where(y > 0, y, 1) ** rising
        return xp.where(y > 0, scale * relative, xp.exp(rising * z) / rising)

    def row_curvature(self, mean: float) -> float:
        return mean ** (2 - self.power)

    def deviance(self, mean_loss: "Array", y: "Array", weights: "Array") -> "Array":
        """At the most likely dispersion: exact for zeros, and by the saddlepoint for the rest."""
        xp = namespace(mean_loss)
        positive = xp.sum(xp.where(y > 0, weights, 0))
        total = 2 * weights.sum() * xp.maximum(mean_loss, xp.finfo(mean_loss.dtype).tiny)
        return positive * xp.log(total / positive)


class NegativeBinomial(LogLinear):
    """The variance is `mean + alpha * mean**2`."""

    name = "negative_binomial"
    alpha: float = 1.0

    def pointwise(self, z: "Array", y: "Array") -> "Array":
        xp, size, excess = namespace(z), 1 / self.alpha, _excess(z, y)
        growth = xp.where(y > 0, y * xp.expm1(excess), xp.exp(z))  # the mean, less y
        return (y + size) * xp.log1p(growth / (y + size)) - y * excess

    def row_curvature(self, mean: float) -> float:
        return mean / (1 + self.alpha * mean)


class Binomial(Glm):
    """y is a share of successes, and a row's weight its number of trials. The link is the logit."""

    name = "binomial"
    domain = "shares from 0 to 1, with the trials as weights"
    least_ridge = TINY_RIDGE
    curvature_bound = 0.25
    ratio = "odds_ratio"
    may_be_flat = False

    def allows(self, y: A) -> A:
        return (y >= 0) & (y <= 1)

    def pointwise(self, z: "Array", y: "Array") -> "Array":
        xp = namespace(z)
        entropy = -y * _log_or_zero(y) - (1 - y) * _log_or_zero(1 - y)
        return y * xp.logaddexp(-z, 0) + (1 - y) * xp.logaddexp(z, 0) - entropy

    def row_curvature(self, mean: float) -> float:
        return mean * (1 - mean)

    def outcomes(self, y: np.ndarray) -> list[np.ndarray]:
        return [y > 0, y < 1]

    def mean(self, z: np.ndarray) -> np.ndarray:
        return np.exp(-np.logaddexp(0, -z))

    def start(self, y: A, weights: A, offset: A) -> A:
        xp = namespace(y)
        share = xp.clip(y @ weights / weights.sum(), 1e-7, 1 - 1e-7)
        return xp.log(share / (1 - share)) - offset @ weights / weights.sum()

    def null_intercept(self, y: np.ndarray, weights: np.ndarray, offset: np.ndarray) -> np.ndarray:
        low, high = -40 - offset.max(), 40 - offset.min()
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            is_high = weights @ (self.mean(middle + offset) - y) > 0
            low, high = (low, middle) if is_high else (middle, high)
        return np.array([low])

"""Generalised linear models. Each row's loss is half its deviance.

Those with the log link are written in `excess = z - log(y)`, so that large y do not cancel.
"""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import digamma, gammaln, logit, polygamma, xlogy

from jaxl0._problem.curvature import Curvature
from jaxl0._problem.losses import PointwiseLoss

_SMALLEST_MEAN = 1e-30


class Family(PointwiseLoss):
    nonnegative: ClassVar[bool] = True

    def best_constant(self, offset: Array | None) -> Array:
        counted = self.weights > 0
        shifts = jnp.where(counted, 0 if offset is None else offset[0], -jnp.inf)
        exposure = jnp.dot(self.weights, jnp.exp(shifts - shifts.max()))
        mean = jnp.dot(self.y, self.weights) / exposure
        return jnp.log(jnp.maximum(mean, _SMALLEST_MEAN)) - shifts.max()

    def curvature(self, z: Array, damped: bool = False) -> Curvature:
        return super().curvature(z)  # never flat, so never damped


def _excess(z: Array, y: Array) -> Array:
    return jnp.where(y > 0, z - jnp.log(jnp.where(y > 0, y, 1)), 0)


class Poisson(Family):
    def pointwise(self, z: Array, y: Array) -> Array:
        excess = _excess(z, y)
        return jnp.where(y > 0, y * (jnp.expm1(excess) - excess), jnp.exp(z))


class Gamma(Family):
    has_dispersion: ClassVar[bool] = True

    def pointwise(self, z: Array, y: Array) -> Array:
        excess = _excess(z, y)
        return jnp.expm1(-excess) + excess

    def deviance(self, mean_loss: Array) -> Array:
        """At the most likely shape, found by Newton's method from a close approximation."""
        d = jnp.maximum(mean_loss, jnp.finfo(mean_loss.dtype).eps)
        shape = (3 - d + jnp.sqrt((d - 3) ** 2 + 24 * d)) / (12 * d)
        for _ in range(2):
            step = (jnp.log(shape) - digamma(shape) - d) / (1 / shape - polygamma(1, shape))
            shape = jnp.where(shape < 100, shape - step, shape)  # beyond, it is exact already
        # Stirling's series, where the plain difference would cancel.
        plain = gammaln(shape) + shape - shape * jnp.log(shape)
        stirling = 0.5 * jnp.log(2 * jnp.pi / shape) + 1 / (12 * shape)
        return 2 * self.weights.sum() * (shape * d + jnp.where(shape < 100, plain, stirling))


class Tweedie(Family):
    """The variance is the mean to a `power` strictly between 1 and 2."""

    has_dispersion: ClassVar[bool] = True
    power: float

    def pointwise(self, z: Array, y: Array) -> Array:
        excess, rising, falling = _excess(z, y), 2 - self.power, 1 - self.power
        relative = jnp.expm1(rising * excess) / rising - jnp.expm1(falling * excess) / falling
        scale = jnp.where(y > 0, y, 1) ** rising
        return jnp.where(y > 0, scale * relative, jnp.exp(rising * z) / rising)

    def deviance(self, mean_loss: Array) -> Array:
        """At the most likely dispersion: exact for zeros, and by the saddlepoint for the rest."""
        positive = jnp.sum(jnp.where(self.y[0] > 0, self.weights, 0))
        total = 2 * self.weights.sum() * jnp.maximum(mean_loss, jnp.finfo(mean_loss.dtype).tiny)
        return positive * jnp.log(total / positive)


class NegativeBinomial(Family):
    """The variance is `mean + alpha * mean**2`."""

    alpha: float

    def pointwise(self, z: Array, y: Array) -> Array:
        size, excess = 1 / self.alpha, _excess(z, y)
        growth = jnp.where(y > 0, y * jnp.expm1(excess), jnp.exp(z))  # the mean, less y
        return (y + size) * jnp.log1p(growth / (y + size)) - y * excess


class Binomial(Family):
    """y is a share of successes, and a row's weight its number of trials. The link is the logit."""

    curvature_bound: ClassVar[float | None] = 0.25

    def pointwise(self, z: Array, y: Array) -> Array:
        entropy = -xlogy(y, y) - xlogy(1 - y, 1 - y)
        return y * jax.nn.softplus(-z) + (1 - y) * jax.nn.softplus(z) - entropy

    def best_constant(self, offset: Array | None) -> Array:
        share = jnp.dot(self.y, self.weights) / self.weights.sum()
        return logit(jnp.clip(share, 1e-7, 1 - 1e-7)) - self.mean_of(offset)

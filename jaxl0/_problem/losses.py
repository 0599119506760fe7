"""Losses as functions of the linear predictor z, which has a row of m entries for each output."""

from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxl0._problem.columns import ratio
from jaxl0._problem.curvature import Curvature, ProbedCurvature, RowCurvature, SoftmaxCurvature
from jaxl0._pytree import PyTree, static

_SUREST_LOG_ODDS = 20


class Loss(PyTree):
    quadratic: ClassVar[bool] = False
    classifies: ClassVar[bool] = False
    shift_invariant: ClassVar[bool] = False  # then columns are centred, and there is no intercept
    curvature_bound: ClassVar[float | None] = None
    nonnegative: ClassVar[bool] = False
    has_dispersion: ClassVar[bool] = False  # the variance of y has a factor that must be estimated

    @property
    def outputs(self) -> int:
        return 1

    def value(self, z: Array) -> Array:
        raise NotImplementedError

    def magnitude(self, z: Array) -> Array:
        """The size of the terms that `value` adds up, which sets its rounding error."""
        return jnp.abs(self.value(z))

    def best_constant(self, offset: Array | None) -> Array:
        """A starting value for each output's intercept: the best one, where there is a formula."""
        raise NotImplementedError

    def slope(self, z: Array) -> Array:
        return jax.grad(self.value)(z)

    def curvature(self, z: Array, damped: bool = False) -> Curvature:
        """`damped` adds curvature where a loss is too flat for a quadratic model to be of use."""
        raise NotImplementedError

    def identified(self, values: Array) -> Array:
        """Coefficients without any part that the loss cannot see."""
        return values


class RowLoss(Loss):
    """A weighted sum of one term per row."""

    y: Array  # (outputs, m)
    weights: Array  # (m,)

    @property
    def outputs(self) -> int:
        return self.y.shape[-2]

    def terms(self, z: Array) -> Array:
        raise NotImplementedError

    def value(self, z: Array) -> Array:
        return jnp.vdot(self.weights, self.terms(z))

    @property
    def stratifies(self) -> bool:
        """Whether folds should share out each value of y evenly."""
        return self.classifies or self.shift_invariant

    def indicators(self, xp: Any) -> Any:
        """If y holds classes, a row of zeros and ones for each."""
        return None

    def mean_of(self, offset: Array | None) -> Array | int:
        return 0 if offset is None else jnp.dot(offset, self.weights) / self.weights.sum()

    def with_weights(self, weights: Array) -> Self:
        return self.replace(weights=weights)

    def held_out(self, z: Array, test: Array) -> Array:
        """The loss on the rows with weights `test`, of a fit made with this loss's own weights."""
        return self.with_weights(test).value(z)

    def deviance(self, mean_loss: Array) -> Array:
        """Twice the negative log-likelihood, up to a constant."""
        return 2 * self.weights.sum() * mean_loss

    @property
    def observations(self) -> Array:
        """As BIC counts them."""
        return self.weights.sum()


class SquaredLoss(RowLoss):
    quadratic: ClassVar[bool] = True
    has_dispersion: ClassVar[bool] = True
    nonnegative: ClassVar[bool] = True
    curvature_bound: ClassVar[float | None] = 1.0

    def terms(self, z: Array) -> Array:
        return 0.5 * jnp.sum((z - self.y) ** 2, axis=0)

    def best_constant(self, offset: Array | None) -> Array:
        origin = jnp.take(self.y, jnp.argmax(self.weights), axis=1)  # exact for a constant y
        return origin + jnp.dot(self.y - origin[:, None], self.weights) / self.weights.sum()

    def slope(self, z: Array) -> Array:
        return self.weights[None, :] * (z - self.y)

    def curvature(self, z: Array, damped: bool = False) -> Curvature:
        return RowCurvature(self.weights)


class LogisticLoss(RowLoss):
    """`y` holds -1 and +1."""

    classifies: ClassVar[bool] = True
    nonnegative: ClassVar[bool] = True
    curvature_bound: ClassVar[float | None] = 0.25

    def terms(self, z: Array) -> Array:
        return jax.nn.softplus(-self.y * z)[0]

    def indicators(self, xp: Any) -> Any:
        signs = xp.asarray(self.y)
        return xp.concatenate([1 - signs, 1 + signs]) / 2

    def best_constant(self, offset: Array | None) -> Array:
        odds = jnp.dot(1 + self.y, self.weights) / jnp.dot(1 - self.y, self.weights)
        return jnp.clip(jnp.log(odds), -_SUREST_LOG_ODDS, _SUREST_LOG_ODDS) - self.mean_of(offset)

    def slope(self, z: Array) -> Array:
        return -self.weights[None, :] * self.y * lax.logistic(-self.y * z)

    def curvature(self, z: Array, damped: bool = False) -> Curvature:
        smaller = lax.logistic(-jnp.abs(z[0]))
        return RowCurvature(self.weights * smaller * (1 - smaller))


class MultinomialLoss(RowLoss):
    """`y` has a row of indicators for each class. A column's coefficients sum to zero."""

    classifies: ClassVar[bool] = True
    nonnegative: ClassVar[bool] = True
    curvature_bound: ClassVar[float | None] = 0.5

    def terms(self, z: Array) -> Array:
        # The other classes are summed apart, so that a tiny loss keeps its digits.
        lead = z - jnp.sum(self.y * z, axis=0, keepdims=True)
        top = lax.stop_gradient(lead.max(axis=0))
        others = jnp.sum((1 - self.y) * jnp.exp(lead - top[None, :]), axis=0)
        return top + jnp.log1p(others + jnp.expm1(-top))

    def indicators(self, xp: Any) -> Any:
        return xp.asarray(self.y)

    def best_constant(self, offset: Array | None) -> Array:
        shares = jnp.dot(self.y, self.weights) / self.weights.sum()
        return self.identified(
            jnp.maximum(jnp.log(shares), -_SUREST_LOG_ODDS) - self.mean_of(offset)
        )

    def slope(self, z: Array) -> Array:
        wrong = (1 - self.y) * jax.nn.softmax(z, axis=0)
        return self.weights[None, :] * (wrong - self.y * wrong.sum(axis=0, keepdims=True))

    def curvature(self, z: Array, damped: bool = False) -> Curvature:
        return SoftmaxCurvature(self.weights[None, :], jax.nn.softmax(z, axis=0))

    def identified(self, values: Array) -> Array:
        return values - values.mean(axis=0, keepdims=True)


class PointwiseLoss(RowLoss):
    """Its derivatives come from autodiff."""

    def pointwise(self, z: Array, y: Array) -> Array:
        raise NotImplementedError

    def terms(self, z: Array) -> Array:
        # A row of weight zero may overflow, and must not turn the sum into NaN.
        usable = (self.weights != 0) | jnp.isfinite(self.pointwise(z[0], self.y[0]))
        return self.pointwise(jnp.where(usable, z[0], 0), self.y[0]).astype(z.dtype)

    def best_constant(self, offset: Array | None) -> Array:
        return jnp.zeros(1, self.y.dtype) - self.mean_of(offset)

    def magnitude(self, z: Array) -> Array:
        return jnp.vdot(self.weights, jnp.abs(self.terms(z)))

    def curvature(self, z: Array, damped: bool = False) -> Curvature:
        (slope,), (second,) = jax.jvp(self.slope, (z,), (jnp.ones_like(z),))
        if not damped:
            return RowCurvature(second)
        # The curvature of a parabola with this height and slope, as in reweighted least squares.
        squared_slope = jnp.sum(slope**2 / jnp.where(self.weights > 0, self.weights, 1))
        secant = ratio(squared_slope, 2 * self.magnitude(z))
        shortfall = 0.25 * secant - second.sum() / self.weights.sum()
        floor = jnp.maximum(shortfall, jnp.finfo(z.dtype).eps ** 0.5 * secant)
        return RowCurvature(jnp.maximum(second, 0) + floor * self.weights)


class ElementwiseLoss(PointwiseLoss):
    function: Callable[..., Array] = static()
    captured: tuple[Array, ...] = ()  # traced values that the user's function closed over

    def pointwise(self, z: Array, y: Array) -> Array:
        return self.function(z, y, *self.captured)


class FunctionLoss(Loss):
    args: tuple[Any, ...]
    function: Callable[..., Array] = static()

    def value(self, z: Array) -> Array:
        return jnp.asarray(self.function(z[0], *self.args), z.dtype)

    def curvature(self, z: Array, damped: bool = False) -> Curvature:
        exact = ProbedCurvature(self, z, jnp.zeros((), z.dtype))
        if not damped:
            return exact
        value, slope = jax.value_and_grad(self.value)(z)
        steepness = jnp.vdot(slope, slope)
        flat = jnp.vdot(slope, exact.apply(slope)) <= 0
        height = jnp.where(value != 0, 2 * jnp.abs(value), 1)
        return exact.replace(damping=jnp.where(flat, steepness / height, 0))

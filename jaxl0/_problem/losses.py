"""A family's loss on given rows, as a function of z, which has m entries for each output."""

from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxl0._families import Family, Glm, Logistic, Multinomial, Squared, UserLoss
from jaxl0._problem.columns import ratio
from jaxl0._problem.curvature import Curvature, ProbedCurvature, RowCurvature, SoftmaxCurvature
from jaxl0._runtime.arrays import EitherArray, namespace
from jaxl0._runtime.pytree import PyTree, static

_SUREST_LOG_ODDS = 20


class Loss(PyTree):
    quadratic: ClassVar[bool] = False  # so that a second-order model of it is exact
    nonnegative: ClassVar[bool] = False

    @property
    def family(self) -> Family:
        raise NotImplementedError

    @property
    def curvature_bound(self) -> float | None:
        return self.family.curvature_bound

    @property
    def outputs(self) -> int:
        return 1

    def value(self, z: Array) -> Array:
        raise NotImplementedError

    def magnitude(self, z: Array) -> Array:
        """The size of the terms that `value` adds up, which sets its rounding error."""
        return abs(self.value(z))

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
        return (self.weights * self.terms(z)).sum()

    @property
    def stratifies(self) -> bool:
        """Whether folds should share out each value of y evenly."""
        return self.family.classifies or self.family.couples_rows

    @property
    def free_outputs(self) -> int:
        """The coefficients that a column adds, as an information criterion counts them."""
        return self.outputs

    def indicators(self, y: EitherArray) -> "EitherArray | None":
        """If y holds classes, a row of zeros and ones for each. y is this loss's, or its copy."""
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
    family = Squared()
    quadratic = True
    nonnegative = True

    def terms(self, z: Array) -> Array:
        return 0.5 * ((z - self.y) ** 2).sum(axis=0)

    def best_constant(self, offset: Array | None) -> Array:
        xp = namespace(self.y, self.weights)
        origin = xp.take(self.y, self.weights.argmax(), axis=1)  # exact for a constant y
        return (
            origin + ((self.y - origin[:, None]) * self.weights[None]).sum(1) / self.weights.sum()
        )

    def slope(self, z: Array) -> Array:
        return self.weights[None, :] * (z - self.y)

    def curvature(self, z: Array, damped: bool = False) -> Curvature:
        return RowCurvature(self.weights)


class LogisticLoss(RowLoss):
    """`y` holds -1 and +1."""

    family = Logistic()
    nonnegative = True

    def terms(self, z: Array) -> Array:
        return jax.nn.softplus(-self.y * z)[0]

    def indicators(self, y: EitherArray) -> EitherArray:
        return namespace(y).concatenate([1 - y, 1 + y]) / 2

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

    family = Multinomial()
    nonnegative = True

    @property
    def free_outputs(self) -> int:
        return self.outputs - 1

    def terms(self, z: Array) -> Array:
        # The other classes are summed apart, so that a tiny loss keeps its digits.
        lead = z - jnp.sum(self.y * z, axis=0, keepdims=True)
        top = lax.stop_gradient(lead.max(axis=0))
        others = jnp.sum((1 - self.y) * jnp.exp(lead - top[None, :]), axis=0)
        return top + jnp.log1p(others + jnp.expm1(-top))

    def indicators(self, y: EitherArray) -> EitherArray:
        return y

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


class GlmLoss(PointwiseLoss):
    """The parameters are arrays, so that all their values share a compiled program."""

    nonnegative = True
    kind: type[Glm] = static()
    parameters: dict[str, float]

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle from an earlier release has each parameter as a field."""
        own = {name: state.pop(name) for name in state.keys() & self.__dataclass_fields__.keys()}  # type: ignore[attr-defined]
        vars(self).update({"parameters": state} | own)

    @property
    def family(self) -> Glm:
        return self.kind(**self.parameters)

    def pointwise(self, z: Array, y: Array) -> Array:
        return self.family.pointwise(z, y)

    def best_constant(self, offset: Array | None) -> Array:
        shifts = jnp.zeros_like(self.weights) if offset is None else offset[0]
        return self.family.start(jnp.asarray(self.y[0]), self.weights, shifts)[None]

    def curvature(self, z: Array, damped: bool = False) -> Curvature:
        return super().curvature(z, damped and self.kind.may_be_flat)

    def deviance(self, mean_loss: Array) -> Array:
        return self.family.deviance(mean_loss, self.y[0], self.weights)


class ElementwiseLoss(PointwiseLoss):
    function: Callable[..., Array] = static()
    captured: tuple[Array, ...] = ()  # traced values that the user's function closed over

    @property
    def family(self) -> Family:
        return UserLoss(self.function)

    def pointwise(self, z: Array, y: Array) -> Array:
        return self.function(z, y, *self.captured)


class FunctionLoss(Loss):
    args: tuple[Any, ...]
    function: Callable[..., Array] = static()

    @property
    def family(self) -> Family:
        return UserLoss(self.function)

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

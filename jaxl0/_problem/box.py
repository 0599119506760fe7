"""Bounds on coefficients. Zero always lies within them.

The steps and the search call these methods whether or not there are bounds. `Unbounded` gives the
answers for none, at no cost in the compiled program.
"""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxl0._design.base import Design
from jaxl0._problem.columns import append, ratio
from jaxl0._runtime.pytree import PyTree


class Box(NamedTuple):
    """Each side is one row, with an entry for each column, and serves all outputs."""

    lower: Array
    upper: Array

    @property
    def limits(self) -> bool:
        return True

    def holds_zero(self) -> Array:
        return jnp.all((self.lower <= 0) & (self.upper >= 0))

    def take(self, design: Design, columns: Array) -> "Box":
        return Box(design.take(self.lower, columns), design.take(self.upper, columns))

    def in_units_of(self, scales: Array) -> "Box":
        return Box(ratio(self.lower, scales[None, :]), ratio(self.upper, scales[None, :]))

    def with_free_intercept(self) -> "Box":
        return Box(append(self.lower, -jnp.inf), append(self.upper, jnp.inf))

    def clip(self, values: Array) -> Array:
        return jnp.clip(values, self.lower, self.upper)

    def touches(self, values: Array) -> Array:
        return (values <= self.lower) | (values >= self.upper)

    def nearest_side(self, values: Array) -> Array:
        """For the values that touch a bound, that bound."""
        return jnp.where(values <= self.lower, self.lower, self.upper)

    def blocks(self, values: Array, direction: Array) -> Array:
        """Where a value is at a bound, and the direction leads out."""
        return jnp.where(direction > 0, values >= self.upper, values <= self.lower)

    def forbids_sign(self, values: Array) -> Array:
        """Per column, whether the nearest values within the bounds are all zero."""
        return jnp.all(self.clip(values) == 0, axis=0)

    def _room(self, values: Array, direction: Array) -> Array:
        """For each value, the step at which it meets its bound."""
        bound = jnp.where(direction > 0, self.upper, self.lower)
        return jnp.where(direction != 0, (bound - values) / direction, jnp.inf)

    def shortened(self, step: Array, values: Array, direction: Array) -> Array:
        """The step, or a shorter one at which the first value meets its bound."""
        return jnp.minimum(step, self._room(values, direction).min())

    def moved(self, step: Array, values: Array, direction: Array) -> Array:
        """A value that the step takes to its bound lands exactly on it, whatever the rounding."""
        arrives = self._room(values, direction) <= step
        beyond = jnp.sign(direction) * jnp.inf
        return self.clip(jnp.where(arrives, beyond, values + step * direction))

    def snapped(self, w: Array, scales: Array, scaled_w: Array) -> Array:
        """Undoing the scaling may round a coefficient off its bound. This puts it back."""
        scaled = self.in_units_of(scales)
        on_bound = scaled.touches(scaled_w) & (scaled_w != 0)
        side = jnp.where(scaled_w < 0, self.lower, self.upper)
        return jnp.where(on_bound, side, self.clip(w))

    def gains(self, slope: Array, curvature: Array | float) -> Array:
        """The most that `slope * w - curvature * w**2 / 2` reaches within the bounds."""
        step = self.clip(slope / curvature)
        return step * (slope - 0.5 * curvature * step)

    def usable(self, slope: Array, curvature: Array | float) -> Array:
        """The slope that would gain as much if there were no bounds."""
        return jnp.sign(slope) * jnp.sqrt(2 * curvature * self.gains(slope, curvature))


class Unbounded(PyTree):
    lower: ClassVar[float] = -np.inf
    upper: ClassVar[float] = np.inf

    @property
    def limits(self) -> bool:
        return False

    def holds_zero(self) -> Any:
        return np.True_

    def take(self, design: Design, columns: Array) -> "Unbounded":
        return self

    def in_units_of(self, scales: Array) -> "Unbounded":
        return self

    def with_free_intercept(self) -> "Unbounded":
        return self

    def clip(self, values: Array) -> Array:
        return values

    def touches(self, values: Array) -> Any:
        return np.zeros(values.shape, bool)

    def nearest_side(self, values: Array) -> Array:
        return values

    def blocks(self, values: Array, direction: Array) -> Any:
        return np.False_

    def forbids_sign(self, values: Array) -> Any:
        return np.False_

    def shortened(self, step: Array, values: Array, direction: Array) -> Array:
        return step

    def moved(self, step: Array, values: Array, direction: Array) -> Array:
        return values + step * direction

    def snapped(self, w: Array, scales: Array, scaled_w: Array) -> Array:
        return w

    def gains(self, slope: Array, curvature: Array | float) -> Array:
        return 0.5 * slope**2 / curvature

    def usable(self, slope: Array, curvature: Array | float) -> Array:
        return slope


Bounds = Box | Unbounded

"""Bounds on coefficients. Zero always lies within them."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array


class Box(NamedTuple):
    """Each side is one row, with an entry for each column, and serves all outputs."""

    lower: Array
    upper: Array

    def clip(self, values: Array) -> Array:
        return jnp.clip(values, self.lower, self.upper)

    def blocks(self, values: Array, direction: Array) -> Array:
        """Where a value is at a bound, and the direction leads out."""
        return jnp.where(direction > 0, values >= self.upper, values <= self.lower)

    def room(self, values: Array, direction: Array) -> Array:
        """For each value, the step at which it meets its bound."""
        bound = jnp.where(direction > 0, self.upper, self.lower)
        return jnp.where(direction != 0, (bound - values) / direction, jnp.inf)

    def gains(self, slope: Array, curvature: Array | float) -> Array:
        """The most that `slope * w - curvature * w**2 / 2` reaches within the box."""
        step = self.clip(slope / curvature)
        return step * (slope - 0.5 * curvature * step)

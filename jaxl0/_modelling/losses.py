"""The Huber loss."""

import jax.numpy as jnp
from jax import Array


def huber(z: Array, y: Array) -> Array:
    """With threshold 1. Other thresholds rescale y, so that they share a compiled program."""
    error = z - y
    return jnp.where(jnp.abs(error) <= 1, error**2 / 2, jnp.abs(error) - 0.5)

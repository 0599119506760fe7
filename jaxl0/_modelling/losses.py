"""The Huber and Poisson losses."""

import jax.numpy as jnp
from jax import Array


def huber(z: Array, y: Array) -> Array:
    """With threshold 1. Other thresholds rescale y, so that they share a compiled program."""
    error = z - y
    return jnp.where(jnp.abs(error) <= 1, error**2 / 2, jnp.abs(error) - 0.5)


def poisson(z: Array, y: Array) -> Array:
    """Half the deviance, in a form that does not cancel for large counts."""
    excess = z - jnp.log(jnp.where(y > 0, y, 1))
    return jnp.where(y > 0, y * (jnp.expm1(excess) - excess), jnp.exp(z))

"""A few columns of X as the solver sees them: centred, scaled, and followed by the intercept's."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxl0._design.base import Block, CopiedBlock, Design
from jaxl0._design.support import values_at
from jaxl0._pytree import PyTree


class Columns(PyTree):
    """A linear map from k + 1 coefficients to the linear predictor, with a row for each output."""

    design: Design
    indices: Array  # (k,)
    means: Array  # (k,)
    scales: Array  # (1, k + 1): zero for padding, and last for a model with no intercept
    block: Block

    @property
    def size(self) -> int:
        return self.scales.shape[1]

    def matvec(self, v: Array) -> Array:
        v = v * self.scales
        return by_row(self.block.matvec, v[:, :-1]) + v[:, -1:]

    def rmatvec(self, r: Array) -> Array:
        return append(by_row(self.block.rmatvec, r), r.sum(axis=1)) * self.scales

    def squared_norms(self, weights: Array) -> Array:
        norms = by_row(self.block.squared_norms, weights)
        return append(norms, weights.sum(axis=1)) * self.scales**2

    def gram(self, weights: Array) -> Array:
        if isinstance(self.block, CopiedBlock):
            inner, sums = self.block.gram(weights)
        else:
            inner, sums = self.design.gram(self.indices, self.means, weights)
        gram = jnp.concatenate([append(inner, sums), append(sums, weights.sum())[None, :]])
        return gram * self.scales.T * self.scales

    def dense_rows(self) -> Array:
        """The transposed matrix, shaped (k + 1, m)."""
        m = self.design.shape[0]
        tile = self.design.tile(self.indices, jnp.int32(0), m) - self.means[:, None]
        return jnp.concatenate([tile, jnp.ones((1, m), tile.dtype)]) * self.scales.T


def by_row(f: Callable[[Array], Array], rows: Array) -> Array:
    return f(rows[0])[None, :] if len(rows) == 1 else jax.vmap(f)(rows)


def append(array: Array, last: Array | float) -> Array:
    """With one more entry along the last axis."""
    column = jnp.full(array.shape[:-1], last, array.dtype)[..., None]
    return jnp.concatenate([array, column], axis=-1)


def carried_over(support: Array, values: Array, columns: Array) -> Array:
    """The values on a support, intercept last, for other columns. A new column gets zero."""
    return append(values_at(support, values, columns), values[:, -1])


def magnitudes(values: Array) -> Array:
    """Per column, the norm over the outputs."""
    return jnp.abs(values[0]) if len(values) == 1 else jnp.linalg.norm(values, axis=0)


def ratio(numerator: Array, denominator: Array) -> Array:
    """The quotient, or zero where the denominator is zero. Its derivative is finite there too."""
    return jnp.where(denominator > 0, numerator / jnp.where(denominator > 0, denominator, 1), 0)

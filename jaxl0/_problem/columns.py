"""A few columns of X as the solver sees them: centred, scaled, and followed by the intercept's."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxl0._design.base import Block, CopiedBlock, Design
from jaxl0._design.support import values_at
from jaxl0._runtime.arrays import A, namespace
from jaxl0._runtime.pytree import PyTree


class Columns(PyTree):
    """A linear map from k + 1 coefficients to the linear predictor, with a row for each output."""

    design: Design
    indices: Array  # (k,)
    means: Array  # (k,)
    scales: Any  # None, or (1, k + 1): zero for padding, and last for a model with no intercept
    block: Block  # with a last column of ones

    @staticmethod
    def of(design: Design, indices: Array, means: Array) -> "Columns":
        """Centred, but not scaled."""
        block = design.block(*_with_ones(design, indices, means))
        return Columns(design, indices, means, None, block)

    @property
    def size(self) -> int:
        return self.indices.size + 1

    def _scaled(self, rows: Array) -> Array:
        return rows if self.scales is None else rows * self.scales

    def matvec(self, v: Array) -> Array:
        return by_row(self.block.matvec, self._scaled(v))

    def rmatvec(self, r: Array) -> Array:
        return self._scaled(by_row(self.block.rmatvec, r))

    def squared_norms(self, weights: Array) -> Array:
        return self._scaled(self._scaled(by_row(self.block.squared_norms, weights)))

    def gram(self, weights: Array) -> Array:
        if isinstance(self.block, CopiedBlock):
            gram = self.block.gram(weights)
        else:
            gram = self.design.gram(*_with_ones(self.design, self.indices, self.means), weights)
        return self._scaled(self._scaled(gram).T).T

    def dense_rows(self) -> Array:
        """The transposed matrix, shaped (k + 1, m)."""
        if isinstance(self.block, CopiedBlock):
            return self._scaled(self.block.transposed.T).T
        indices, shift = _with_ones(self.design, self.indices, self.means)
        tile = self.design.tile(indices, jnp.int32(0), self.design.shape[0]) - shift[:, None]
        return self._scaled(tile.T).T


def _with_ones(design: Design, indices: Array, means: Array) -> tuple[Array, Array]:
    """A padding column is zero, so less -1 it is the intercept's."""
    return append(indices, design.shape[1]), append(means, -1)


def by_row(f: Callable[[Array], Array], rows: Array) -> Array:
    return f(rows[0])[None, :] if len(rows) == 1 else jax.vmap(f)(rows)


def append(array: A, last: Any) -> A:
    """With one more entry along the last axis."""
    xp = namespace(array, last)
    return xp.concatenate([array, xp.full(array.shape[:-1], last, array.dtype)[..., None]], axis=-1)


def carried_over(support: Array, values: Array, columns: Array) -> Array:
    """The values on a support, intercept last, for other columns. A new column gets zero."""
    return append(values_at(support, values, columns), values[:, -1])


def magnitudes(values: Array) -> Array:
    """Per column, the norm over the outputs."""
    return jnp.abs(values[0]) if len(values) == 1 else jnp.linalg.norm(values, axis=0)


def ratio(numerator: Any, denominator: Any) -> Any:
    """The quotient, or zero where the denominator is zero. Its derivative is finite there too."""
    xp, is_positive = namespace(numerator, denominator), denominator > 0
    return xp.where(is_positive, numerator / xp.where(is_positive, denominator, 1), 0)

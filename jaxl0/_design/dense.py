"""A dense design matrix, stored by rows as NumPy gives it."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxl0._design.base import Block, Design, ShiftedBlock, dot, sum_over_row_tiles

_CACHE_ENTRIES = 2**22
_UNROLLED_ROWS = 2  # with more, XLA hands each tile of a wide X to another thread


class Dense(Design):
    X: Array

    @property
    def shape(self) -> tuple[int, int]:
        return self.X.shape[-2], self.X.shape[-1]

    @property
    def batches_well(self) -> bool:
        return self.shape[0] * self.shape[1] > 2 * _CACHE_ENTRIES

    def block_entries(self, k: int) -> int:
        return self.shape[1] if self._reads_in_place(k) else k * self.shape[0]

    def _reads_in_place(self, k: int) -> bool:
        """Copying a large share of a large X costs more memory than it saves time."""
        m, n = self.shape
        return n <= 8 * k and k * m > _CACHE_ENTRIES

    def on_host(self) -> np.ndarray:
        return np.asarray(self.X)

    def matvec(self, w: Array) -> Array:
        return dot(self.X, w)

    def rmatvec(self, r: Array) -> Array:
        return dot(r, self.X)  # X.T @ r is several times slower on a CPU

    def rmatmat(self, rows: Array) -> Array:
        # Fused with the sums that follow it, the product would take three times as long.
        return lax.optimization_barrier(dot(lax.optimization_barrier(rows), self.X))

    def moments(self, weights: Array, centre: bool) -> tuple[Array, Array]:
        # Measuring from a row that counts keeps an offset out of the sums, and makes a constant
        # column exactly zero.
        zeros = jnp.zeros(self.shape[1], self.X.dtype)
        origin = self.X[jnp.argmax(weights)] if centre else zeros

        def of_tile(start: Array, tile_weights: Array) -> tuple[Array, Array]:
            # Unrolled, because XLA's reduction down the rows copies X and is 15 times slower.
            tile = lax.dynamic_slice_in_dim(self.X, start, tile_weights.size)
            first = second = zeros
            for i in range(tile_weights.size):
                row = lax.index_in_dim(tile, i, keepdims=False) - origin
                weighted = lax.index_in_dim(tile_weights, i, keepdims=False) * row
                first, second = first + weighted, second + weighted * row
            return first, second

        first, second = sum_over_row_tiles(of_tile, weights, _UNROLLED_ROWS, (zeros, zeros))
        if not centre:
            return zeros, second
        offset = first / weights.sum()
        return origin + offset, jnp.maximum(second - first * offset, 0)

    def block(self, columns: Array, shift: Array) -> Block:
        if self._reads_in_place(columns.shape[0]):
            return ShiftedBlock(_InPlaceBlock(self, columns), shift)
        return super().block(columns, shift)

    def tile(self, columns: Array, start: Array, size: int) -> Array:
        def column(j: Array) -> Array:
            return lax.dynamic_slice(self.X, (start, j), (size, 1), allow_negative_indices=False)

        return jnp.where((columns < self.shape[1])[:, None], jax.vmap(column)(columns)[..., 0], 0)


class _InPlaceBlock(Block):
    design: Dense
    columns: Array

    def matvec(self, v: Array) -> Array:
        w = self.design.add_at(jnp.zeros(self.design.width, v.dtype), self.columns, v)
        return self.design.matvec(w)

    def rmatvec(self, r: Array) -> Array:
        return self.design.take(self.design.rmatvec(r), self.columns)

    def squared_norms(self, weights: Array) -> Array:
        return self.design.take(self.design.moments(weights, centre=False)[1], self.columns)

"""What the solver may ask of a design matrix. No step knows which kind it has."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxl0._design import support
from jaxl0._runtime.compiled import CompilerSettings
from jaxl0._runtime.pytree import PyTree

T = TypeVar("T")

# LLVM's first level compiles a fifth sooner than its third, and the code is about as quick.
FIRST_LEVEL = (("xla_backend_optimization_level", 1),)
# XLA hands large sums to a library, which for the short rows of a sparse block is the slower way.
OWN_SUMS = (("xla_cpu_experimental_ynn_fusion_type", "LIBRARY_FUSION_TYPE_DOT"),)
# That library is also slow to multiply a block by a few rows, one for each output.
OWN_PRODUCTS = (("xla_cpu_experimental_ynn_fusion_type", ""),)
# A sum taken as a tree compiles to three kernels. Only a long one needs the accuracy.
PLAIN_SUMS = (("xla_disable_hlo_passes", "tree_reduction_rewriter"),)
_SHORT_SUM = 2048
FOR_SMALL_KERNELS = PLAIN_SUMS + OWN_PRODUCTS + FIRST_LEVEL


def dot(a: Array, b: Array) -> Array:
    """A product in full precision, which accelerators do not give by default.

    A CPU always does. Asking it for that makes jax 0.12.2 multiply by a vector in a plain loop,
    which is up to 15 times as slow.
    """
    is_on_cpu = jax.default_backend() == "cpu"
    return jnp.matmul(a, b, precision=lax.Precision.DEFAULT if is_on_cpu else lax.Precision.HIGHEST)


class Block(PyTree):
    """k columns of X, each less a constant. An index of n or more is a column of zeros."""

    def matvec(self, v: Array) -> Array:
        raise NotImplementedError

    def rmatvec(self, r: Array) -> Array:
        raise NotImplementedError

    def squared_norms(self, weights: Array) -> Array:
        raise NotImplementedError


class Design(PyTree):
    """An m x n matrix, and the few operations on vectors that have one entry per column."""

    @property
    def compiler_settings(self) -> CompilerSettings:
        return FIRST_LEVEL + PLAIN_SUMS * (self.shape[0] <= _SHORT_SUM)

    @property
    def shape(self) -> tuple[int, int]:
        raise NotImplementedError

    @property
    def width(self) -> int:
        """Length of a per-column vector: n, plus any columns of zeros added as padding."""
        return self.shape[1]

    @property
    def entries(self) -> int:
        """Numbers that it stores."""
        return self.shape[0] * self.shape[1]

    @property
    def devices(self) -> int:
        return 1

    @property
    def batches_well(self) -> bool:
        """Whether several products at once cost clearly less than one after another."""
        return False

    def block_entries(self, k: int) -> int:
        """Numbers that a block of k columns stores."""
        return k

    def on_host(self) -> Any:
        """As a NumPy array, which may share its memory, or a SciPy CSC matrix."""
        raise NotImplementedError

    def matvec(self, w: Array) -> Array:
        raise NotImplementedError

    def rmatvec(self, r: Array) -> Array:
        raise NotImplementedError

    def rmatmat(self, rows: Array) -> Array:
        """`rmatvec` of each row."""
        return lax.map(self.rmatvec, rows)

    def moments(self, weights: Array, centre: bool) -> tuple[Array, Array]:
        """Weighted column means (zero unless `centre`), and squared norms about them."""
        raise NotImplementedError

    def block(self, columns: Array, shift: Array) -> Block:
        """By default, a dense copy."""
        return CopiedBlock(self.tile(columns, jnp.int32(0), self.shape[0]) - shift[:, None])

    def tile(self, columns: Array, start: Array, size: int) -> Array:
        """Rows `start` to `start + size` of some columns, dense, shaped (k, size)."""
        raise NotImplementedError

    def tile_rows(self, k: int) -> int:
        """How many rows of k columns to hold dense at a time."""
        return max(256, 2**18 // k)

    def gram(self, columns: Array, shift: Array, weights: Array) -> Array:
        """`B' diag(weights) B` for a block B, without ever holding all of B."""
        k = columns.shape[0]

        def of_tile(start: Array, tile_weights: Array) -> Array:
            tile = self.tile(columns, start, tile_weights.size) - shift[:, None]
            return CopiedBlock(tile).gram(tile_weights)

        zeros = jnp.zeros((k, k), weights.dtype)
        return sum_over_row_tiles(of_tile, weights, self.tile_rows(k), zeros)

    def take(self, vector: Array, columns: Array) -> Array:
        """Entries along the last axis; zero for padding."""
        return jnp.take(vector, columns, axis=-1, mode="fill", fill_value=0)

    def add_at(self, vector: Array, columns: Array, values: Array) -> Array:
        return vector.at[columns].add(values, mode="drop")

    def largest(self, magnitudes: Array, count: Array | int, capacity: int) -> Array:
        return support.largest(magnitudes, count, capacity)


def sum_over_row_tiles(
    of_tile: Callable[[Array, Array], T],
    weights: Array,
    most_rows: int,
    zeros: T,
) -> T:
    """Add up `of_tile(start, its weights)`. The last tile overlaps, with zero weight there."""
    m = weights.shape[0]
    tiles = -(-m // most_rows)
    if tiles == 1:
        return of_tile(jnp.int32(0), weights)
    size = -(-m // tiles)

    def add(i: Array, totals: T) -> T:
        start = jnp.minimum(i * size, m - size)
        fresh = start + jnp.arange(size, dtype=jnp.int32) >= i * size
        parts = of_tile(start, jnp.where(fresh, lax.dynamic_slice_in_dim(weights, start, size), 0))
        return jax.tree.map(jnp.add, totals, parts)

    return lax.fori_loop(jnp.int32(0), jnp.int32(tiles), add, zeros)


class CopiedBlock(Block):
    transposed: Array  # (k, m)

    def matvec(self, v: Array) -> Array:
        return dot(v, self.transposed)

    def rmatvec(self, r: Array) -> Array:
        return dot(self.transposed, r)

    def squared_norms(self, weights: Array) -> Array:
        return dot(self.transposed**2, weights)

    def gram(self, weights: Array) -> Array:
        return dot(self.transposed * weights[None, :], self.transposed.T)


class ShiftedBlock(Block):
    """Subtracts the constants inside each product, for blocks that are not stored dense."""

    raw: Block
    shift: Array

    def matvec(self, v: Array) -> Array:
        return self.raw.matvec(v) - dot(self.shift, v)

    def rmatvec(self, r: Array) -> Array:
        return self.raw.rmatvec(r) - self.shift * r.sum()

    def squared_norms(self, weights: Array) -> Array:
        raw = self.raw.squared_norms(weights)
        shifted = raw - self.shift * (2 * self.raw.rmatvec(weights) - self.shift * weights.sum())
        return jnp.maximum(shifted, jnp.finfo(raw.dtype).eps * raw)

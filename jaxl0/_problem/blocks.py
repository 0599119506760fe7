"""What enters or leaves the model as one: a column, or a group of columns. s counts these."""

import collections
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxl0._design import support as supports
from jaxl0._design.base import Design
from jaxl0._runtime.arrays import namespace
from jaxl0._runtime.pytree import PyTree, static

_WHITENED_AT_A_TIME = 256  # columns


class Blocks(PyTree):
    """Every column is a block of its own."""

    n: int = static()

    @property
    def count(self) -> int:
        return self.n

    @property
    def widest(self) -> int:
        return 1

    def columns_in(self, blocks: int) -> int:
        """The length of a support that can hold any `blocks` blocks."""
        return blocks

    def most_within(self, columns: int) -> int:
        """The most blocks that can have no more than so many columns between them."""
        return columns

    def limit(self, max_s: int) -> int:
        """The number of blocks that the solver makes room for."""
        return max(1, min(max_s, self.count))

    def numbers(self, columns: Array) -> Array:
        """Of each one's block; `count` or more for padding."""
        return columns

    def held(self, support: Array) -> Array:
        """The numbers of its blocks, each once, among padding."""
        leaders = self.leaders(support)
        return self.numbers(namespace(leaders).where(leaders == support, support, self.n))

    def leaders(self, columns: Array) -> Array:
        """The first column of each one's block, which stands for it; n for padding."""
        return columns

    def size(self, support: Array) -> Array:
        return ((self.leaders(support) == support) & (support < self.n)).sum(-1, dtype=np.int32)

    def whole(self, columns: Array) -> Array:
        """The support made of the blocks that hold `columns`."""
        return supports.without_repeats(columns, self.n)

    def largest(self, design: Design, magnitudes: Array, count: Array | int, most: int) -> Array:
        """The support made of the `count` blocks, of `most` at most, with the largest norms."""
        return design.largest(magnitudes, count, most)

    def norms(self, magnitudes: Array) -> Array:
        """Of each block, from those of the columns."""
        return magnitudes

    def narrowed(self, columns: Array, count: int) -> "Blocks":
        """Those of a support with room for `count` blocks, its columns numbered from zero."""
        return Blocks(columns.size)

    def whiteners(self, design: Design, means: Array | None, weights: Array) -> tuple[Array, ...]:
        return ()

    def whitened(self, design: Design, whiteners: tuple[Array, ...], products: Array) -> Array:
        """Products with unit columns, as if the columns of each block were orthonormal."""
        return products


class Groups(Blocks):
    """Groups are numbered in the order of their first columns."""

    labels: Array  # (width,): the group of each column, or `count` for padding
    order: Array  # (n,): the columns, group by group
    starts: Array  # (count + 1,): where each group begins in `order`
    buckets: tuple[Array, ...]  # (groups, columns) each: groups of about one size, padded with n
    sizes: tuple[tuple[int, int], ...] = static()  # each size and how often it occurs, descending

    @staticmethod
    def of(labels: np.ndarray, width: int) -> "Groups":
        n, sizes = labels.size, np.bincount(labels)
        order: Any = np.argsort(labels, kind="stable").astype(np.int32)
        starts: Any = np.append(0, np.cumsum(sizes)).astype(np.int32)
        scales, buckets = np.ceil(np.log2(sizes) / 2), []
        for scale in np.unique(scales[sizes > 1]):
            members = np.flatnonzero(scales == scale)[:, None]
            offsets = np.arange(sizes[members].max())
            columns = order.take(starts[members] + offsets, mode="clip")
            buckets.append(np.where(offsets < sizes[members], columns, n).astype(np.int32))
        padded: Any = np.pad(labels, (0, width - n), constant_values=sizes.size).astype(np.int32)
        tally = tuple(sorted(collections.Counter(sizes.tolist()).items(), reverse=True))
        return Groups(n, padded, order, starts, tuple(buckets), tally)  # type: ignore[arg-type]

    @property
    def count(self) -> int:
        return sum(times for _, times in self.sizes)

    @property
    def widest(self) -> int:
        return self.sizes[0][0]

    def columns_in(self, blocks: int) -> int:
        return int(np.repeat(*np.transpose(self.sizes))[:blocks].sum())

    def most_within(self, columns: int) -> int:
        return int(np.sum(np.repeat(*np.transpose(self.sizes))[::-1].cumsum() <= columns))

    def numbers(self, columns: Array) -> Array:
        return _entries(self.labels, columns, self.count)

    def _at(self, positions: Array) -> Array:
        return _entries(self.order, positions, self.n)

    def leaders(self, columns: Array) -> Array:
        return self._at(_entries(self.starts, self.numbers(columns), self.n))

    def _columns_of(self, groups: Array) -> Array:
        first, end = (jnp.take(self.starts, groups + i, mode="clip") for i in (0, 1))
        filled = jnp.cumsum(end - first, dtype=jnp.int32)
        slots = jnp.arange(self.columns_in(groups.size), dtype=jnp.int32)
        group = supports.locate(filled, slots + 1)[0]
        return jnp.sort(
            jnp.where(slots < filled[-1], self._at(slots + (end - filled)[group]), self.n)
        )

    def whole(self, columns: Array) -> Array:
        return self._columns_of(supports.without_repeats(self.numbers(columns), self.count))

    def _squared_norms(self, magnitudes: Array) -> tuple[Array, Array]:
        """In a unit in which no square overflows, and floored so that none underflows to zero."""
        tiny = jnp.finfo(magnitudes.dtype).tiny
        unit = jnp.max(magnitudes, where=jnp.isfinite(magnitudes), initial=tiny)
        squares = jnp.where(magnitudes > 0, jnp.maximum((magnitudes / unit) ** 2, tiny), 0)
        return jax.ops.segment_sum(squares, self.labels, self.count), unit

    def largest(self, design: Design, magnitudes: Array, count: Array | int, most: int) -> Array:
        return self._columns_of(supports.largest(self._squared_norms(magnitudes)[0], count, most))

    def norms(self, magnitudes: Array) -> Array:
        squares, unit = self._squared_norms(magnitudes)
        return unit * jnp.sqrt(squares)

    def narrowed(self, columns: Array, count: int) -> "Groups":
        given = self.numbers(columns)
        present = supports.without_repeats(given, self.count)
        labels = jnp.where(columns < self.n, supports.locate(present, given)[0], count)
        ordered, order = lax.sort((labels, jnp.arange(columns.size, dtype=jnp.int32)), num_keys=1)
        starts = jnp.searchsorted(ordered, jnp.arange(count + 1, dtype=jnp.int32))
        widest = collections.Counter(np.repeat(*np.transpose(self.sizes))[:count].tolist())
        return Groups(columns.size, labels, order, starts, (), tuple(widest.items()))

    def whiteners(self, design: Design, means: Array | None, weights: Array) -> tuple[Array, ...]:
        """Per group, the inverse of the Cholesky factor of its correlation matrix."""

        def of_group(columns: Array) -> Array:
            shift = jnp.zeros(columns.shape, weights.dtype)
            gram = design.gram(
                columns, shift if means is None else design.take(means, columns), weights
            )
            scale = jnp.where(jnp.diagonal(gram) > 0, lax.rsqrt(jnp.diagonal(gram)), 0)
            identity = jnp.eye(columns.size, dtype=gram.dtype)
            return whiten(gram * scale[:, None] * scale[None, :], jnp.ones_like(scale), identity)

        def of_bucket(bucket: Array) -> Array:
            groups, size = bucket.shape
            batch = min(groups, max(1, _WHITENED_AT_A_TIME // size))
            padded = jnp.pad(bucket, ((0, -groups % batch), (0, 0)), constant_values=self.n)
            return lax.map(of_group, padded, batch_size=batch)[:groups]

        return tuple(map(of_bucket, self.buckets))

    def whitened(self, design: Design, whiteners: tuple[Array, ...], products: Array) -> Array:
        for bucket, whitener in zip(self.buckets, whiteners, strict=False):  # `smooth` has none
            given = jnp.take(products, bucket, axis=1, mode="fill", fill_value=0)
            white = jnp.einsum("gij,ogj->ogi", whitener, given, precision="highest")
            products = products.at[:, bucket].set(white, mode="drop")
        return products


def _entries(table: Any, indices: Any, beyond: int) -> Any:
    """On the host for NumPy's indices, so that the search's bookkeeping compiles nothing."""
    if isinstance(indices, np.ndarray) and not isinstance(table, jax.core.Tracer):
        return np.where(indices < table.size, np.asarray(table).take(indices, mode="clip"), beyond)
    return jnp.take(table, indices, mode="fill", fill_value=beyond)


def whiten(matrix: Array, diagonal: Array, right_side: Array) -> Array:
    """Solve with the Cholesky factor of a semidefinite matrix whose entries have this scale.

    A small shift of the diagonal lets a redundant column add nothing, where it would divide by 0.
    """
    shift = float(jnp.finfo(matrix.dtype).eps) ** 0.5 * diagonal
    factor = lax.linalg.cholesky(matrix + jnp.diag(shift), symmetrize_input=False)
    return lax.linalg.triangular_solve(factor, right_side, left_side=True, lower=True)

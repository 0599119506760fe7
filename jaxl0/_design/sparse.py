"""A sparse design matrix whose columns are cut into chunks of equal length.

BCOO and BCSR products take several times SciPy's time on a CPU. With chunks, `X' r` is a few
gathers that XLA fuses into one loop, and one sorted segment sum.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array, lax

from jaxl0._design.base import OWN_SUMS, Block, CompilerSettings, Design, ShiftedBlock
from jaxl0._runtime.pytree import static

_COPIED_ENTRIES = 2**17  # a block this small is quicker dense
_PIECE_ENTRIES = 64
_PIECES_AT_A_TIME = 256
_ROWS_AT_A_TIME = 8


class Sparse(Design):
    values: Array  # (chunk length, chunks), padded with zeros
    rows: Array  # (chunk length, chunks)
    owners: Array  # (chunks,), ascending: the column of each chunk
    starts: Array  # (n + 1,): the first chunk of each column
    m: int = static()

    @property
    def shape(self) -> tuple[int, int]:
        return self.m, self.starts.shape[-1] - 1

    @property
    def entries(self) -> int:
        return self.values.size

    @property
    def compiler_settings(self) -> CompilerSettings:
        return super().compiler_settings + OWN_SUMS

    def on_host(self) -> Any:
        values, rows = np.asarray(self.values), np.asarray(self.rows)
        columns, stored = np.broadcast_to(self.owners, rows.shape), values != 0
        return scipy.sparse.csc_array((values[stored], (rows[stored], columns[stored])), self.shape)

    def _column_sums(self, term: Callable[[Array, Array], Array], r: Array) -> Array:
        """Per column, the sum of `term(value, r[row])` over the stored entries."""
        values = lax.stop_gradient(self.values)
        per_chunk = sum(
            term(values[i], _pick(r, self.rows[i])) for i in range(self.values.shape[0])
        )
        return jax.ops.segment_sum(
            per_chunk, self.owners, self.shape[1], indices_are_sorted=True, mode="promise_in_bounds"
        )

    def matvec(self, w: Array) -> Array:
        products = self.values * _pick(w, self.owners)[None, :]
        return jnp.zeros(self.m, w.dtype).at[self.rows].add(products, mode="promise_in_bounds")

    def rmatvec(self, r: Array) -> Array:
        return self._column_sums(jnp.multiply, r)

    def rmatmat(self, rows: Array) -> Array:
        """A few rows at a time, which then share each read of X."""
        k = len(rows)
        few = math.ceil(k / math.ceil(k / _ROWS_AT_A_TIME))

        def of_few(batch: Array) -> Array:
            side_by_side = lax.optimization_barrier(batch.T)
            return self._column_sums(lambda x, r: x[:, None] * r, side_by_side).T

        batches = jnp.pad(rows, ((0, -k % few), (0, 0))).reshape(-1, few, self.m)
        return lax.map(of_few, batches).reshape(-1, self.shape[1])[:k]

    def moments(self, weights: Array, centre: bool) -> tuple[Array, Array]:
        if not centre:
            norms = self._column_sums(lambda x, w: w * x * x, weights)
            return jnp.zeros_like(norms), norms
        total = weights.sum()
        means = self.rmatvec(weights) / total
        chunk_means = _pick(means, self.owners)

        def stored_moment(power: int) -> Array:
            return self._column_sums(
                lambda x, w: jnp.where(x != 0, w * (x - chunk_means) ** power, 0), weights
            )

        # A full column must have no weight left on zeros, however its sum was rounded.
        counted = weights > 0
        full = self._column_sums(lambda x, w: (w & (x != 0)).astype(jnp.int32), counted)
        absent = jnp.where(
            full == counted.sum(dtype=jnp.int32), 0, jnp.maximum(total - stored_moment(0), 0)
        )
        drift = (stored_moment(1) - absent * means) / total
        norms = stored_moment(2) + absent * means**2 - total * drift**2
        return means + drift, jnp.maximum(norms, 0)

    def block(self, columns: Array, shift: Array) -> Block:
        if columns.size * self.m <= _COPIED_ENTRIES:
            return super().block(columns, shift)
        return ShiftedBlock(_SparseBlock.of(self, columns), shift)

    def tile_rows(self, k: int) -> int:
        return max(256, 2**21 // k)  # each tile rereads the columns' nonzeros, so few are best

    def tile(self, columns: Array, start: Array, size: int) -> Array:
        def place(tile: Array, slots: Array, rows: Array, values: Array) -> Array:
            inside = (rows >= start) & (rows < start + size)
            position = slots[:, None] * size + jnp.clip(rows - start, 0, size - 1)
            return tile.at[position].add(jnp.where(inside, values, 0), mode="promise_in_bounds")

        empty = jnp.zeros(columns.size * size, self.values.dtype)
        return _SparseBlock.of(self, columns).fold(place, empty).reshape(columns.size, size)


def _pick(vector: Array, indices: Array) -> Array:
    return vector.at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


class _SparseBlock(Block):
    """Columns read in place, in pieces of a few chunks, so the cost follows their nonzeros."""

    design: Sparse
    first_chunk: Array  # (k,)
    end_chunk: Array  # (k,)
    end_piece: Array  # (k,), cumulative

    @staticmethod
    def of(design: Sparse, columns: Array) -> "_SparseBlock":
        n = design.shape[1]
        first, end = (_pick(design.starts, jnp.minimum(columns + i, n)) for i in (0, 1))
        pieces = -((first - end) // (_PIECE_ENTRIES // design.values.shape[0]))
        return _SparseBlock(design, first, end, jnp.cumsum(pieces, dtype=jnp.int32))

    def fold(self, add: Callable[[Array, Array, Array, Array], Array], total: Array) -> Array:
        """Feed `add(total, slots, rows, values)` the entries, a row of each array per piece."""
        stored = lax.stop_gradient(self.design.values)
        length, chunks = stored.shape
        per_piece = _PIECE_ENTRIES // length
        k = self.end_piece.size
        batch = min(max(_PIECES_AT_A_TIME, k // 16), 4 * _PIECES_AT_A_TIME, 4 * k + 12)
        first_piece = jnp.concatenate([jnp.zeros(1, jnp.int32), self.end_piece[:-1]])
        origin = self.first_chunk - first_piece * per_piece

        def read(array: Array, first: Array) -> Array:
            def piece(at: Array) -> Array:
                return lax.dynamic_slice_in_dim(
                    array, at, per_piece, 1, allow_negative_indices=False
                )

            return jax.vmap(piece)(first)

        def add_batch(i: Array, total: Array) -> Array:
            piece = i * batch + jnp.arange(batch, dtype=jnp.int32)
            slots = jnp.searchsorted(self.end_piece[:-1], piece, side="right")
            first = _pick(origin, slots) + piece * per_piece
            start = jnp.clip(first, 0, chunks - per_piece)
            chunk = start[:, None] + jnp.arange(per_piece, dtype=jnp.int32)[None, :]
            live = (chunk >= first[:, None]) & (chunk < _pick(self.end_chunk, slots)[:, None])
            values = jnp.where(live[:, None, :], read(stored, start), 0)
            rows = read(self.design.rows, start)
            return add(total, slots, rows.reshape(batch, -1), values.reshape(batch, -1))

        return lax.fori_loop(jnp.int32(0), -(-self.end_piece[-1] // batch), add_batch, total)

    def matvec(self, v: Array) -> Array:
        def add(z: Array, slots: Array, rows: Array, values: Array) -> Array:
            return z.at[rows].add(values * _pick(v, slots)[:, None], mode="promise_in_bounds")

        return self.fold(add, jnp.zeros(self.design.m, v.dtype))

    def _weighted_powers(self, r: Array, power: int) -> Array:
        def add(sums: Array, slots: Array, rows: Array, values: Array) -> Array:
            per_piece = (values**power * _pick(r, rows)).sum(axis=1)
            return sums.at[slots].add(per_piece, mode="promise_in_bounds")

        return self.fold(add, jnp.zeros(self.end_piece.size, r.dtype))

    def rmatvec(self, r: Array) -> Array:
        return self._weighted_powers(r, 1)

    def squared_norms(self, weights: Array) -> Array:
        return self._weighted_powers(weights, 2)


def chunk_length(nonzeros: int, n: int) -> int:
    """Short columns waste less on short chunks; long ones need fewer sums with long chunks."""
    if nonzeros < 2**14:  # so that small matrices share a program
        return 4
    return 2 if nonzeros < 3 * n else 4 if nonzeros < 32 * n else 8


def chunks_needed(csc: Any, length: int) -> int:
    """Rounded up, so that matrices of about the same density share one compiled program."""
    exact = max(int((-(-np.diff(csc.indptr) // length)).sum()), 1)
    if exact < 2**16:
        return max(1024, 1 << exact.bit_length())
    grain = 1 << (exact.bit_length() - 4)
    return -(-exact // grain) * grain


def cut_into_chunks(
    csc: Any, length: int, chunks: int, empty: Callable[[tuple[int, ...], Any], np.ndarray]
) -> Sparse:
    """Lay out a canonical SciPy CSC matrix, in host arrays obtained from `empty(shape, dtype)`."""
    m, n = csc.shape
    if chunks >= 2**31:
        raise ValueError(f"X has too many nonzeros ({csc.nnz:,}) for one device; pass mesh=")
    per_column = -(-np.diff(csc.indptr) // length)
    starts = empty((n + 1,), np.int32)
    starts[0] = 0
    np.cumsum(per_column, out=starts[1:])
    used = int(starts[-1])

    owners = empty((chunks,), np.int32)
    owners[:used] = np.repeat(np.arange(n, dtype=np.int32), per_column)
    owners[used:] = n - 1
    first = np.repeat(csc.indptr[:-1] - starts[:-1].astype(np.int64) * length, per_column)
    first += np.arange(0, used * length, length)
    end = np.repeat(csc.indptr[1:], per_column)

    values, rows = empty((length, chunks), csc.dtype), empty((length, chunks), np.int32)
    values[:, used:], rows[:, used:] = 0, 0
    for i in range(length if used else 0):
        live = first < end
        values[i, :used] = np.where(live, csc.data.take(first, mode="clip"), 0)
        rows[i, :used] = csc.indices.take(first, mode="clip")
        first += 1
    return Sparse(values, rows, owners, starts, m)  # type: ignore[arg-type]

"""A design matrix whose columns are split over the devices of a one-axis mesh.

Each device holds an ordinary dense or sparse design of equal width. Per-column vectors are split
the same way, and everything else is replicated. Only row vectors and per-support values travel:

- a product with the support's columns, m numbers, for each PG step, extrapolation and CG step;
- each device's s best candidates, for each projection;
- for each round of the search, the pool's columns in tiles, and unless the loss is quadratic, each
  member under review.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from jaxl0._design import support
from jaxl0._design.base import Block, CompilerSettings, Design
from jaxl0._runtime.pytree import static

AXIS = "columns"
_EVERYWHERE = PartitionSpec()


def by_column(ndim: int) -> PartitionSpec:
    return PartitionSpec(*[None] * (ndim - 1), AXIS)


class Sharded(Design):
    parts: Design  # every array is the devices' arrays joined along its last axis
    mesh: Mesh = static()
    n: int = static()

    @property
    def shape(self) -> tuple[int, int]:
        return self.parts.shape[0], self.n

    @property
    def compiler_settings(self) -> CompilerSettings:
        return ()

    @property
    def part_width(self) -> int:
        return -(-self.n // self.mesh.size)

    @property
    def width(self) -> int:
        return self.part_width * self.mesh.size

    @property
    def entries(self) -> int:
        """On each device, since each would hold the whole of a copy."""
        return self.parts.entries // self.mesh.size

    @property
    def devices(self) -> int:
        return self.mesh.size

    @property
    def batches_well(self) -> bool:
        return self.parts.batches_well

    def block_entries(self, k: int) -> int:
        return self.parts.block_entries(k)

    def tile_rows(self, k: int) -> int:
        return self.parts.tile_rows(k)

    def on_host(self) -> Any:
        if self.mesh.is_multi_process:
            raise ValueError(
                "X is split over several processes; build the problem in one, without mesh="
            )
        pieces = jax.tree.map(lambda a: np.split(np.asarray(a), self.mesh.size, -1), self.parts)
        outer = jax.tree.structure(self.parts)
        parts = [part.on_host() for part in jax.tree.transpose(outer, None, pieces)]
        joined = (
            np.hstack(parts)
            if isinstance(parts[0], np.ndarray)
            else scipy.sparse.hstack(parts, "csc")
        )
        return joined[:, : self.n]

    def on_each(
        self, f: Callable[..., Any], out: PartitionSpec, *shared: Any, split: Array | None = None
    ) -> Any:
        """Call `f(part, *shared)` on each device, with its share of `split` as a last argument."""
        own = () if split is None else (split,)
        parts_spec, own_spec = jax.tree.map(lambda a: by_column(a.ndim), (self.parts, own))
        return jax.shard_map(
            lambda part, shared, own: f(part, *shared, *own),
            mesh=self.mesh,
            in_specs=(parts_spec, _EVERYWHERE, own_spec),
            out_specs=out,
            check_vma=False,
        )(self.parts, shared, own)

    def summed(self, f: Callable[..., Array], *shared: Any, split: Array | None = None) -> Array:
        return self.on_each(lambda *a: lax.psum(f(*a), AXIS), _EVERYWHERE, *shared, split=split)

    def local(self, columns: Array) -> Array:
        """Indices within this device's part; other devices' columns become padding."""
        inside = columns - lax.axis_index(AXIS) * self.part_width
        mine = (inside >= 0) & (inside < self.part_width) & (columns < self.n)
        return jnp.where(mine, inside, self.part_width)

    def matvec(self, w: Array) -> Array:
        return self.summed(lambda part, w: part.matvec(w), split=w)

    def rmatvec(self, r: Array) -> Array:
        return self.on_each(lambda part, r: part.rmatvec(r), by_column(1), r)

    def rmatmat(self, rows: Array) -> Array:
        return self.on_each(lambda part, rows: part.rmatmat(rows), by_column(2), rows)

    def moments(self, weights: Array, centre: bool) -> tuple[Array, Array]:
        return self.on_each(lambda part, w: part.moments(w, centre), by_column(1), weights)

    def block(self, columns: Array, shift: Array) -> Block:
        return _ShardedBlock(self, columns, shift)

    def tile(self, columns: Array, start: Array, size: int) -> Array:
        return self.summed(lambda part, j, i: part.tile(self.local(j), i, size), columns, start)

    def take(self, vector: Array, columns: Array) -> Array:
        return self.summed(lambda part, j, v: part.take(v, self.local(j)), columns, split=vector)

    def add_at(self, vector: Array, columns: Array, values: Array) -> Array:
        def add(part: Design, columns: Array, values: Array, vector: Array) -> Array:
            return part.add_at(vector, self.local(columns), values)

        return self.on_each(add, by_column(1), columns, values, split=vector)

    def largest(self, magnitudes: Array, count: Array | int, capacity: int) -> Array:
        def merge(part: Design, count: Array, magnitudes: Array) -> Array:
            best = part.largest(magnitudes, count, capacity)
            columns = best + lax.axis_index(AXIS) * self.part_width
            sizes = jnp.where(columns < self.n, part.take(magnitudes, best), 0)
            columns, sizes = lax.all_gather((columns, sizes), AXIS, tiled=True)
            winners = support.largest(sizes, count, capacity)
            return jnp.take(columns, winners, mode="fill", fill_value=self.n)

        return self.on_each(merge, _EVERYWHERE, jnp.asarray(count), split=magnitudes)


class _ShardedBlock(Block):
    design: Sharded
    columns: Array
    shift: Array

    def _summed(self, product: Callable[[Block, Array], Array], operand: Array) -> Array:
        def on_device(part: Design, columns: Array, shift: Array, operand: Array) -> Array:
            local = self.design.local(columns)
            # No device holds a padding column, so the first takes its shift.
            is_mine = (local < part.width) | (
                (columns >= self.design.n) & (lax.axis_index(AXIS) == 0)
            )
            return product(part.block(local, jnp.where(is_mine, shift, 0)), operand)

        return self.design.summed(on_device, self.columns, self.shift, operand)

    def matvec(self, v: Array) -> Array:
        return self._summed(lambda block, v: block.matvec(v), v)

    def rmatvec(self, r: Array) -> Array:
        return self._summed(lambda block, r: block.rmatvec(r), r)

    def squared_norms(self, weights: Array) -> Array:
        return self._summed(lambda block, weights: block.squared_norms(weights), weights)

"""Placing the columns of X on the devices of a mesh, from one process or from several."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding

from jaxl0._design.base import Design
from jaxl0._design.dense import Dense
from jaxl0._design.sharded import AXIS, Sharded, by_column
from jaxl0._design.sparse import chunk_length, chunks_needed, cut_into_chunks
from jaxl0._design.transfer import aligned_copy, aligned_empty, canonical_csc


@dataclasses.dataclass(frozen=True)
class LocalColumns:
    """This process's columns of an X that has `n` in all. Pass it as `X`, together with `mesh=`.

    `block` is a NumPy array or SciPy sparse matrix that holds `X[:, column_range(n, mesh)]`.

    >>> import jax, jaxl0, numpy as np
    >>> mesh = jax.sharding.Mesh(np.array(jax.devices()[:1]), ("columns",))
    >>> block = np.eye(3)[:, jaxl0.distributed.column_range(3, mesh)]
    >>> jaxl0.least_squares(jaxl0.distributed.LocalColumns(block, 3), np.ones(3), mesh=mesh).shape
    (3, 3)
    """

    block: Any
    n: int


def column_range(n: int, mesh: Mesh) -> slice:
    """The columns, out of `n`, that the calling process holds on this mesh.

    >>> import jax, jaxl0, numpy as np
    >>> mesh = jax.sharding.Mesh(np.array(jax.devices()[:1]), ("columns",))
    >>> np.arange(3)[jaxl0.distributed.column_range(3, mesh)].tolist()
    [0, 1, 2]
    """
    mesh = column_mesh(mesh)
    positions = _own_positions(mesh)
    if not positions or positions[-1] - positions[0] >= len(positions):
        raise ValueError(
            "mesh must list this process's devices next to each other, as jax.devices() does"
        )
    width = -(-n // mesh.size)
    return slice(min(positions[0] * width, n), min((positions[-1] + 1) * width, n))


def column_mesh(mesh: Mesh) -> Mesh:
    """The same devices under our own axis name, with layouts left to the compiler."""
    if not isinstance(mesh, Mesh):
        raise TypeError(f"mesh must be a jax.sharding.Mesh; got {type(mesh).__name__}")
    if len(mesh.axis_names) != 1:
        raise ValueError(
            f"mesh must have one axis, but has {mesh.axis_names}; "
            "use Mesh(jax.devices(), ('columns',))"
        )
    return Mesh(mesh.devices, (AXIS,), axis_types=(jax.sharding.AxisType.Auto,))


def _own_positions(mesh: Mesh) -> list[int]:
    return [i for i, d in enumerate(mesh.devices.flat) if d.process_index == jax.process_index()]


def on_mesh(X: Any, dtype: Any, mesh: Mesh) -> Sharded:
    mesh = column_mesh(mesh)
    n = X.n if isinstance(X, LocalColumns) else X.shape[1]
    width = -(-n // mesh.size)
    if isinstance(X, jax.Array):
        return Sharded(Dense(_spread(X, dtype, width * mesh.size, mesh)), mesh, n)

    offset = 0
    if isinstance(X, LocalColumns):
        own, X = column_range(n, mesh), X.block
        offset = own.start
        if X.shape[1] != own.stop - own.start:
            raise ValueError(
                f"X has {X.shape[1]} local columns, but this process holds columns {own.start} to "
                f"{own.stop - 1}; take them with jaxl0.distributed.column_range(n, mesh)"
            )
    positions = _own_positions(mesh)
    ranges = [slice(i * width - offset, (i + 1) * width - offset) for i in positions]
    parts: list[Design]
    if isinstance(X, np.ndarray):
        parts = [Dense(aligned_copy(X[:, r], dtype, (len(X), width))) for r in ranges]  # type: ignore[arg-type]
    else:
        parts = _sparse_parts(canonical_csc(X, dtype), ranges, width, mesh)

    def join(*arrays: np.ndarray) -> jax.Array:
        shape = (*arrays[0].shape[:-1], arrays[0].shape[-1] * mesh.size)
        placed = [
            jax.device_put(array, mesh.devices[i], may_alias=True)
            for array, i in zip(arrays, positions, strict=True)
        ]
        sharding = NamedSharding(mesh, by_column(len(shape)))
        return jax.make_array_from_single_device_arrays(shape, sharding, placed)

    with jax.ensure_compile_time_eval():
        return Sharded(jax.tree.map(join, *parts), mesh, n)


def _spread(X: jax.Array, dtype: Any, width: int, mesh: Mesh) -> jax.Array:
    sharding = NamedSharding(mesh, by_column(2))
    if width > X.shape[1]:
        X = jnp.pad(X, ((0, 0), (0, width - X.shape[1])))
    return jax.device_put(X.astype(dtype), sharding)


def _sparse_parts(csc: Any, ranges: list[slice], width: int, mesh: Mesh) -> list[Design]:
    """All devices run one program, so their parts must agree on every array's shape."""

    def most_anywhere(counts: list[int]) -> int:
        if not mesh.is_multi_process:
            return max(counts)
        return int(multihost_utils.process_allgather(np.int32(max(counts))).max())

    blocks = [csc[:, columns] for columns in ranges]
    for block in blocks:
        block.resize((csc.shape[0], width))
    length = most_anywhere([chunk_length(block.nnz, width) for block in blocks])
    chunks = most_anywhere([chunks_needed(block, length) for block in blocks])
    return [cut_into_chunks(block, length, chunks, aligned_empty) for block in blocks]

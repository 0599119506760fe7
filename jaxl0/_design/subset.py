"""A few columns of a design matrix, as a design matrix of their own."""

import jax.numpy as jnp
from jax import Array

from jaxl0._design.base import Block, Design, dot

_ALWAYS_COPIED = 2**17  # entries


def subset(design: Design, columns: Array) -> Design:
    """`columns` is a support, and its padding gives columns of zeros."""
    if is_copied(design, columns.size):
        return _Copied(design.tile(columns, jnp.int32(0), design.shape[0]))
    return _InPlace(design, columns)


def is_copied(design: Design, k: int) -> bool:
    """A dense copy is the quickest to multiply, but must not outgrow a sparse X."""
    return k * design.shape[0] <= max(design.entries, _ALWAYS_COPIED)


class _Copied(Design):
    transposed: Array  # (k, m)

    @property
    def shape(self) -> tuple[int, int]:
        return self.transposed.shape[1], self.transposed.shape[0]

    def rmatvec(self, r: Array) -> Array:
        return dot(self.transposed, r)

    def rmatmat(self, rows: Array) -> Array:
        return dot(rows, self.transposed.T)

    def tile(self, columns: Array, start: Array, size: int) -> Array:
        assert size == self.shape[0]
        return jnp.take(self.transposed, columns, axis=0, mode="fill", fill_value=0)


class _InPlace(Design):
    whole: Design
    columns: Array

    @property
    def shape(self) -> tuple[int, int]:
        return self.whole.shape[0], self.columns.size

    def rmatvec(self, r: Array) -> Array:
        return self.whole.block(self.columns, jnp.zeros(self.columns.size, r.dtype)).rmatvec(r)

    def block(self, columns: Array, shift: Array) -> Block:
        n = self.whole.shape[1]
        return self.whole.block(jnp.take(self.columns, columns, mode="fill", fill_value=n), shift)

"""The identity as a design matrix, which lets any function of w be treated as a loss of Xw."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxl0._design.base import Block, Design
from jaxl0._runtime.pytree import static


class Identity(Design):
    n: int = static()
    dtype: np.dtype = static()

    @property
    def shape(self) -> tuple[int, int]:
        return self.n, self.n

    def matvec(self, w: Array) -> Array:
        return w

    def rmatvec(self, r: Array) -> Array:
        return r

    def rmatmat(self, rows: Array) -> Array:
        return rows

    def block(self, columns: Array, shift: Array) -> Block:
        return _Coordinates(self, columns)

    def tile(self, columns: Array, start: Array, size: int) -> Array:
        return jax.nn.one_hot(columns - start, size, dtype=self.dtype)


class _Coordinates(Block):
    design: Identity
    columns: Array

    def matvec(self, v: Array) -> Array:
        return self.design.add_at(jnp.zeros(self.design.n, v.dtype), self.columns, v)

    def rmatvec(self, r: Array) -> Array:
        return self.design.take(r, self.columns)

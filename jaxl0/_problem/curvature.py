"""A loss's Hessian in the linear predictor, at one point."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxl0._design.base import Design
from jaxl0._problem.columns import Columns
from jaxl0._runtime.pytree import PyTree

_PRODUCTS_AT_A_TIME = 32
LARGEST_PROBED_DIAGONAL = 4096


class Curvature(PyTree):
    def apply(self, direction: Array) -> Array:
        raise NotImplementedError

    def diagonal(self, columns: Columns) -> Array:
        """Of the Hessian in the coefficients, with one row or a row for each output."""
        raise NotImplementedError

    def shared(self) -> "Curvature":
        """The one that stands in for all outputs in the search's model."""
        return self

    def by_row(self) -> Array:
        """One number for each row, exact where the loss has one output and a term for each row."""
        return self.shared().by_row()

    def matrix(self, columns: Columns) -> Array:
        raise NotImplementedError

    def along_every_column(self, design: Design, means: Array | None) -> Array:
        raise NotImplementedError


class RowCurvature(Curvature):
    weights: Array  # (m,)

    def apply(self, direction: Array) -> Array:
        return self.weights[None, :] * direction

    def by_row(self) -> Array:
        return self.weights

    def diagonal(self, columns: Columns) -> Array:
        return columns.squared_norms(self.weights[None, :])

    def matrix(self, columns: Columns) -> Array:
        return columns.gram(self.weights)

    def along_every_column(self, design: Design, means: Array | None) -> Array:
        centres, norms = design.moments(self.weights, centre=means is not None)
        return norms if means is None else norms + self.weights.sum() * (centres - means) ** 2


class SoftmaxCurvature(Curvature):
    weights: Array  # (1, m)
    probabilities: Array  # (classes, m)

    def apply(self, direction: Array) -> Array:
        mean = jnp.sum(self.probabilities * direction, axis=0, keepdims=True)
        return self.weights * self.probabilities * (direction - mean)

    def _variances(self) -> Array:
        return self.weights * self.probabilities * (1 - self.probabilities)

    def diagonal(self, columns: Columns) -> Array:
        return columns.squared_norms(self._variances())

    def matrices_by_class(self, columns: Columns) -> Array:
        """The Hessian's diagonal blocks."""
        return lax.map(columns.gram, self._variances())

    def shared(self) -> Curvature:
        return RowCurvature(self._variances().sum(axis=0) / (len(self.probabilities) - 1))


class ProbedCurvature(Curvature):
    """Known only through Hessian-vector products."""

    loss: Any
    z: Array
    damping: Array

    def _product(self, direction: Array) -> Array:
        return jax.jvp(self.loss.slope, (self.z,), (direction,))[1] + self.damping * direction

    def apply(self, direction: Array) -> Array:
        return jax.vmap(self._product)(direction[:, None])[:, 0]

    def _probe(self, size: int, read: Callable[[Array], Array]) -> Array:
        """`read` of each unit vector, in equal batches so that it is traced only once."""
        batch = min(size, _PRODUCTS_AT_A_TIME)
        return lax.map(
            lambda i: read(jax.nn.one_hot(i, size, dtype=self.z.dtype)[None, :]),
            jnp.arange(size + -size % batch),
            batch_size=batch,
        )[:size]

    def _along(self, direction: Array) -> Array:
        return jnp.vdot(direction, self._product(direction))

    def diagonal(self, columns: Columns) -> Array:
        return self._probe(columns.size, lambda unit: self._along(columns.matvec(unit)))[None, :]

    def matrix(self, columns: Columns) -> Array:
        return self._probe(
            columns.size, lambda unit: columns.rmatvec(self._product(columns.matvec(unit)))[0]
        )

    def along_every_column(self, design: Design, means: Array | None) -> Array:
        return self._probe(design.width, self._along)

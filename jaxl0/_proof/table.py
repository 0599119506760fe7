"""A problem as the trees see it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

EPS = float(np.finfo(float).eps)
Subset = tuple[int, ...]  # of blocks, ascending
# From predictors (batch, outputs, m): values (batch,), slopes (batch, outputs, m), and curvatures
# (batch, outputs, outputs, m).
Derivatives = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray, np.ndarray]]


class Table(NamedTuple):
    X: Any  # a NumPy array, or a SciPy CSC matrix
    y: np.ndarray  # (m, outputs)
    weights: np.ndarray
    penalties: np.ndarray  # (n,): the ridge on each column
    intercept: bool
    labels: np.ndarray  # (n,): each column's block, numbered from 0
    kept: Subset
    derivatives: Derivatives | None = None  # None for least squares
    curvature_bound: float | None = 1.0  # if there is one, the loss is also never negative

    @property
    def blocks(self) -> int:
        return int(self.labels.max()) + 1

    def columns_of(self, subset: Subset) -> np.ndarray:
        inside = np.zeros(self.blocks, bool)
        inside[list(subset)] = True
        return np.flatnonzero(inside[self.labels])

    def dense(self, columns: Any = slice(None), rows: slice = slice(None)) -> np.ndarray:
        X = self.X
        part = X[rows][:, columns] if isinstance(X, np.ndarray) else X[:, columns][rows].toarray()
        return np.array(part, float)

    def restricted(self, columns: np.ndarray) -> "Table":
        """To some columns, each a block of its own."""
        return self._replace(
            X=self.dense(columns),
            penalties=self.penalties[columns],
            labels=np.arange(columns.size),
            kept=(),
        )


class Fitted(NamedTuple):
    columns: np.ndarray
    coefficients: np.ndarray  # (columns, outputs)
    intercept: np.ndarray  # (outputs,)
    objective: float


def centres(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Weighted column means. Measured from a row that counts, a constant column's is exact."""
    origin = values[np.argmax(weights)]
    return origin + weights @ (values - origin) / weights.sum()


def moments(table: Table) -> tuple[np.ndarray, np.ndarray]:
    """Weighted column means, zero without an intercept; and squared norms about them."""
    X, weights = table.X, table.weights
    means = weights @ X / weights.sum() * table.intercept
    if isinstance(X, np.ndarray):
        step = max(1, 2**20 // X.shape[1])
        bands = (slice(i, i + step) for i in range(0, len(X), step))
        return means, np.sum([weights[band] @ (X[band] - means) ** 2 for band in bands], axis=0)
    return means, np.maximum(weights @ X.power(2) - weights.sum() * means**2, 0)

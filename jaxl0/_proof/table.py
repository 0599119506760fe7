"""A problem as the trees see it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

EPS = float(np.finfo(float).eps)
_FAR_OUT = 100  # standard deviations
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
    curvature_bound: float | None = 1.0
    nonnegative: bool = True  # whether the loss is known never to fall below zero
    level: Any = 0.0  # a good intercept for the model with no features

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

    def objective(self, fit: "Fitted") -> float:
        z = (self.dense(fit.columns) @ fit.coefficients + fit.intercept).T
        penalty = self.penalties[fit.columns] @ np.sum(fit.coefficients**2, axis=1) / 2
        if self.derivatives:
            return float(self.derivatives(z[None])[0][0] + penalty)
        return float(np.sum((z - self.y.T) ** 2, axis=0) @ self.weights / 2 + penalty)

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
    converged: bool = True


def centres(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Weighted column means. Measured from a row that counts, a constant column's is exact."""
    origin = values[np.argmax(weights)]
    return origin + weights @ (values - origin) / weights.sum()


def medians(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """For each column, a middle value among the rows that count."""
    counted = values[weights > 0]
    return np.partition(counted, len(counted) // 2, axis=0)[len(counted) // 2]


def moments(table: Table) -> tuple[np.ndarray, np.ndarray]:
    """Weighted column means, zero without an intercept; and squared norms about them."""
    X = table.X
    weights = table.weights
    means = weights @ X / weights.sum() * table.intercept
    if isinstance(X, np.ndarray):
        step = max(1, 2**20 // X.shape[1])
        bands = (slice(i, i + step) for i in range(0, len(X), step))
        return means, np.sum([weights[band] @ (X[band] - means) ** 2 for band in bands], axis=0)
    # Stored entries and zeros are summed apart, since a difference of squares would cancel.
    entries = X.tocoo()
    entries.sum_duplicates()
    columns = entries.coords[1]
    own_weights = weights[entries.coords[0]]
    n = X.shape[1]
    stored = np.bincount(columns, own_weights * (entries.data - means[columns]) ** 2, n)
    is_full = np.bincount(columns, own_weights > 0, n) == np.count_nonzero(weights)
    on_zeros = np.maximum(weights.sum() - np.bincount(columns, own_weights, n), 0)
    return means, stored + np.where(is_full, 0, on_zeros) * means**2


def without_offsets(table: Table) -> Table:
    """With each column centred whose mean is so far out that products with it would lose digits."""
    means, norms = moments(table)
    offsets = np.where(table.weights.sum() * means**2 > _FAR_OUT**2 * norms, means, 0)
    if not offsets.any():
        return table
    if isinstance(table.X, np.ndarray):
        return table._replace(X=table.X - offsets)
    sparse = type(table.X)
    ones = sparse(np.ones((len(table.y), 1)))
    return table._replace(X=sparse(table.X - ones @ sparse(offsets[None, :])))

"""A problem in NumPy and float64, for the work that is done without JAX."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxl0._linear_model import LinearModel
from jaxl0._runtime.arrays import Matrix
from jaxl0._scaling import Penalty, column_penalties

EPS = float(np.finfo(float).eps)
_FAR_OUT = 100  # standard deviations
Subset = tuple[int, ...]  # of blocks, ascending
# From predictors (batch, outputs, m): values (batch,), slopes (batch, outputs, m), and curvatures
# (batch, outputs, outputs, m).
Derivatives = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray, np.ndarray]]


class HostProblem(NamedTuple):
    X: Matrix  # if sparse, by columns
    y: np.ndarray  # (m, outputs)
    weights: np.ndarray
    penalties: np.ndarray  # (n,): the ridge on each column
    intercept: bool
    labels: np.ndarray  # (n,): each column's block, numbered from 0
    kept: Subset
    derivatives: Derivatives | None = None  # None for least squares
    curvature_bound: float | None = 1.0
    nonnegative: bool = True  # whether the loss is known never to fall below zero
    level: np.ndarray | float = 0.0  # a good intercept for the model with no features

    @staticmethod
    def of(
        X: Matrix,
        y: np.ndarray,
        weights: np.ndarray,
        intercept: bool,
        labels: np.ndarray,
        keep: np.ndarray,
    ) -> "HostProblem":
        """Least squares with no ridge. `keep` holds columns."""
        kept = tuple(np.unique(labels[keep]).tolist())
        return HostProblem(X, y, weights, np.zeros(labels.size), intercept, labels, kept)

    @property
    def blocks(self) -> int:
        return int(self.labels.max()) + 1

    def columns_of(self, subset: Subset) -> np.ndarray:
        inside = np.zeros(self.blocks, bool)
        inside[list(subset)] = True
        return np.flatnonzero(inside[self.labels])

    def dense(
        self, columns: np.ndarray | slice = slice(None), rows: slice = slice(None)
    ) -> np.ndarray:
        X = self.X
        part = X[rows][:, columns] if isinstance(X, np.ndarray) else X[:, columns][rows].toarray()
        return np.array(part, float)

    def objective(self, fit: LinearModel) -> float:
        z = (self.dense(fit.support) @ fit.coefficients + fit.intercept).T
        penalty = self.penalties[fit.support] @ np.sum(fit.coefficients**2, axis=1) / 2
        if self.derivatives:
            return float(self.derivatives(z[None])[0][0] + penalty)
        return float(np.sum((z - self.y.T) ** 2, axis=0) @ self.weights / 2 + penalty)

    def counting(self, counts: np.ndarray) -> "HostProblem":
        """Least squares on the rows that one side of a fold counts."""
        weights = counts * self.weights
        used = np.flatnonzero(weights)
        return self._replace(X=self.X[used], y=self.y[used], weights=weights[used])

    def penalised(self, penalty: Penalty, unscaled: np.ndarray | None) -> "HostProblem":
        """`unscaled` is as in `Plan`. Columns are standardised over this problem's rows."""
        penalties = np.full(self.labels.size, float(penalty.ridge))
        if penalty.ridge and unscaled is not None:
            variances = moments(self)[1] / self.weights.sum()
            penalties = column_penalties(penalty.ridge, variances, penalty.among(unscaled))
        return self._replace(penalties=penalties)

    def restricted(self, columns: np.ndarray) -> "HostProblem":
        """To some columns, each a block of its own."""
        return self._replace(
            X=self.dense(columns),
            penalties=self.penalties[columns],
            labels=np.arange(columns.size),
            kept=(),
        )


def centres(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Weighted column means. Measured from a row that counts, a constant column's is exact."""
    origin = values[np.argmax(weights)]
    return origin + weights @ (values - origin) / weights.sum()


def medians(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """For each column, a middle value among the rows that count."""
    counted = values[weights > 0]
    return np.partition(counted, len(counted) // 2, axis=0)[len(counted) // 2]


def moments(host: HostProblem) -> tuple[np.ndarray, np.ndarray]:
    """Weighted column means, zero without an intercept; and squared norms about them."""
    X = host.X
    weights = host.weights
    means = weights @ X / weights.sum() * host.intercept
    if isinstance(X, np.ndarray):
        step = max(1, 2**20 // X.shape[1])
        bands = (slice(i, i + step) for i in range(0, len(X), step))
        return means, np.sum([weights[band] @ (X[band] - means) ** 2 for band in bands], axis=0)
    # Stored entries and zeros are summed apart, since a difference of squares would cancel.
    entries = X.tocsr(copy=True)
    entries.sum_duplicates()  # as coordinates, they would be sorted first
    entries = entries.tocoo()
    columns = entries.coords[1]
    own_weights = weights[entries.coords[0]]
    n = X.shape[1]
    stored = np.bincount(columns, own_weights * (entries.data - means[columns]) ** 2, n)
    is_full = np.bincount(columns, own_weights > 0, n) == np.count_nonzero(weights)
    on_zeros = np.maximum(weights.sum() - np.bincount(columns, own_weights, n), 0)
    return means, stored + np.where(is_full, 0, on_zeros) * means**2


def without_offsets(host: HostProblem) -> HostProblem:
    """With each column centred whose mean is so far out that products with it would lose digits."""
    means, norms = moments(host)
    offsets = np.where(host.weights.sum() * means**2 > _FAR_OUT**2 * norms, means, 0)
    if not offsets.any():
        return host
    if isinstance(host.X, np.ndarray):
        return host._replace(X=host.X - offsets)
    sparse = type(host.X)
    ones = sparse(np.ones((len(host.y), 1)))
    return host._replace(X=sparse(host.X - ones @ sparse(offsets[None, :])))

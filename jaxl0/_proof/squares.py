"""Least squares reduced to a triangular factor, which keeps the digits that a Gram matrix loses."""

import functools

import numpy as np

from jaxl0._linear_model import LinearModel
from jaxl0._proof.host import EPS, HostProblem, centres, medians

# Each unit column gets a row of its own with this entry. A column that the others span then adds
# nothing, where Householder's method would fit y to its rounding errors.
_GUARD = 4096 * EPS
_ROWS_AT_A_TIME = 4096


def _usual_floor(host: HostProblem) -> float:
    """The floor if every row were usual. An extreme y must not make ties of the other errors."""
    counted = host.weights > 0
    level = medians(host.y, host.weights) * host.intercept
    squares = host.weights * np.sum((host.y - level) ** 2, axis=1)
    usual = np.median(squares[squares > 0]) if squares.any() else 0.0
    offset = np.median(host.weights[counted]) * np.sum(level**2)
    return float(counted.sum() * (1e-19 * usual + (16 * EPS) ** 2 * offset))


def _rank_row_by_row(host: HostProblem) -> int:
    """The rank with every row at one scale. Columns that share an extreme cell are not copies."""
    X = host.dense()[host.weights > 0]
    origins = medians(X, np.ones(len(X))) * host.intercept
    X = np.where(np.abs(X - origins) > 4 * EPS * np.abs(origins), X - origins, 0)
    usual = np.array([np.median(np.abs(x[x != 0])) if x.any() else np.inf for x in X.T])
    X = np.column_stack([X / usual, np.full(len(X), float(host.intercept))])
    X /= np.maximum(np.abs(X).max(axis=1, keepdims=True), 1)
    noise = 1e-9 + 1e3 * EPS * np.max(np.abs(origins) / usual, initial=0)
    return int(np.linalg.matrix_rank(X, rtol=noise)) - host.intercept


class Squares:
    """`factor` is R of [X, y] / sqrt(2): weighted, centred, with unit columns, and the ridge."""

    def __init__(self, host: HostProblem) -> None:
        (m, n), weights = host.X.shape, host.weights
        bands = [slice(i, i + _ROWS_AT_A_TIME) for i in range(0, m, _ROWS_AT_A_TIME)]

        def rows(band: slice) -> np.ndarray:
            return np.hstack([host.dense(rows=band), host.y[band]])

        self.means = np.zeros(n + host.y.shape[1])
        if host.intercept:
            totals = np.array([weights[band].sum() for band in bands])
            parts = [centres(rows(b), weights[b]) for b, t in zip(bands, totals, strict=True) if t]
            self.means = centres(np.array(parts), totals[totals > 0])
        R = np.diag(np.append(np.sqrt(host.penalties), np.zeros(host.y.shape[1])))
        for band in bands:
            R = np.linalg.qr(
                np.vstack([R, (rows(band) - self.means) * np.sqrt(weights[band, None])]), "r"
            )

        with np.errstate(over="ignore"):
            norms = np.linalg.norm(R, axis=0)
        if not np.isfinite(norms).all():
            raise ValueError("X or y holds values too large for float64; rescale the data")
        norms = norms[:n]
        offsets = np.abs(self.means[:n]) * np.sqrt(weights.sum())
        alive = norms > 4 * EPS * offsets
        self.scales = np.where(alive, 1 / np.where(alive, norms, 1), 0)
        self.guards = _GUARD * (1 + offsets * self.scales)  # an offset costs its column digits
        self.bare = np.hstack([R[:, :n] * self.scales, R[:, n:] / np.sqrt(2)])
        self.factor = np.linalg.qr(
            np.vstack([self.bare, np.eye(n, len(R)) * self.guards[:, None]]), "r"
        )
        self.n, self.total = n, float(np.sum(self.bare[:, n:] ** 2))
        level = float(np.sum(self.means[n:] ** 2) * weights.sum())
        self.floor = min(1e-20 * self.total + (8 * EPS) ** 2 * level, _usual_floor(host))
        self._host = host

    @functools.cached_property
    def least_singular_value(self) -> float:
        """In units of each column's own precision, and leaving out exact dependences."""
        singular = np.linalg.svd(self.bare[:, : self.n] / (self.guards / _GUARD), compute_uv=False)
        resolved = singular[singular > 64 * EPS]
        if resolved.size < singular.size and resolved.size < _rank_row_by_row(self._host):
            return EPS
        return float(resolved.min(initial=1))

    @functools.cached_property
    def first_copies(self) -> np.ndarray:
        """For each column, the first one that is a multiple of it."""
        cosines = np.abs(self.bare[:, : self.n].T @ self.bare[:, : self.n])
        return np.argmax((cosines > 1 - 64 * EPS) | np.eye(self.n, dtype=bool), axis=1)

    def error(self, objective: float) -> float:
        """How far rounding and the guards can have raised an objective of about this size."""
        coefficients = np.sqrt(self.total) / self.least_singular_value
        return float(8 * EPS * coefficients * np.sqrt(objective) + (_GUARD * coefficients) ** 2)

    def independent(self, columns: np.ndarray) -> np.ndarray:
        """Which of these the earlier ones do not span."""
        return (
            np.abs(np.diagonal(np.linalg.qr(self.factor[:, columns], "r")))
            > 64 * self.guards[columns]
            if columns.size
            else np.zeros(0, bool)
        )

    def drop_costs(self, columns: np.ndarray) -> np.ndarray:
        """What dropping each of these alone would add to the objective."""
        k, outputs = columns.size, np.arange(self.n, len(self.factor))
        R = np.linalg.qr(self.factor[:, np.append(columns, outputs)], "r")
        inverse = np.linalg.inv(R[:k, :k])
        return np.sum((inverse @ R[:k, k:]) ** 2, axis=1) / np.sum(inverse**2, axis=1)

    def fit(self, columns: np.ndarray) -> LinearModel:
        """A column that the earlier ones span gets zero."""
        used = self.independent(columns)
        k, outputs = int(used.sum()), np.arange(self.n, len(self.factor))
        R = np.linalg.qr(self.bare[:, np.append(columns[used], outputs)], "r")
        w = np.zeros((columns.size, outputs.size))
        w[used] = (
            np.linalg.solve(R[:k, :k], R[:k, k:]) * np.sqrt(2) * self.scales[columns[used], None]
        )
        return LinearModel(
            columns,
            w,
            self.means[self.n :] - self.means[columns] @ w,
            float(np.sum(R[k:, k:] ** 2)),
        )

"""Fitting many subsets of a narrow table at once, for a tree that bounds each node by a refit."""

from typing import NamedTuple

import numpy as np

from jaxl0._proof.squares import Squares
from jaxl0._proof.table import EPS, Fitted, Table, centres

_MOST_STEPS = 100
_MOST_HALVINGS = 40
_TOLERANCE = 1e-11  # of the objective
_PRODUCTS_KEPT = 2**23


class Fits(NamedTuple):
    values: np.ndarray  # (batch,): the objective reached
    bounds: np.ndarray  # (batch,): at most the least objective
    starts: np.ndarray  # (batch, ...): what a smaller subset's fit can start from
    usefulness: np.ndarray  # (batch, n): about what dropping each column would cost


class SquaresRefits:
    def __init__(self, squares: Squares) -> None:
        self.squares, self.start = squares, np.zeros(0)
        self.work_per_fit = (squares.n + 4) ** 2 * (25 + squares.n / 2)

    def fit(self, masks: np.ndarray, starts: np.ndarray) -> Fits:
        n, factor = self.squares.n, self.squares.factor
        present = np.pad(masks, ((0, 0), (0, len(factor) - n)), constant_values=True)[:, None, :]
        # An absent column becomes a unit vector in a row of its own.
        R = np.linalg.qr(
            np.concatenate([factor * present, np.eye(n, len(factor)) * ~present], 1), "r"
        )
        inverse, values = np.linalg.inv(R[:, :n, :n]), np.sum(R[:, n:, n:] ** 2, axis=(1, 2))
        w = inverse @ R[:, :n, n:]
        usefulness = np.sum(w**2, axis=2) / np.minimum(np.sum(inverse**2, axis=2), 1e4)
        return Fits(values, values, starts, usefulness)


def newton_work(rows: int, columns: int, outputs: int) -> float:
    """Of one fit from a warm start."""
    return 5 * outputs**2 * (rows * (40 + columns**2 / 20) + outputs * columns**3 / 2)


class NewtonRefits:
    """Coefficients are on centred unit columns, with the intercept last."""

    def __init__(self, table: Table) -> None:
        assert table.derivatives is not None
        X, weights, self.derivatives = table.dense(), table.weights, table.derivatives
        self.means = centres(X, weights) * table.intercept
        norms = np.sqrt(weights @ (X - self.means) ** 2)
        alive = norms > 4 * EPS * np.abs(self.means) * np.sqrt(weights.sum())
        self.scales = np.append(
            np.where(alive, 1 / np.where(alive, norms, 1), 0),
            table.intercept / np.sqrt(weights.sum()),
        )
        self.A = np.column_stack([X - self.means, np.ones(len(X))]) * self.scales
        self.ridge = np.append(table.penalties, 0) * self.scales**2
        (m, p), outputs = self.A.shape, table.y.shape[1]
        self.start, self.nonnegative = np.zeros((outputs, p)), table.curvature_bound is not None
        self.floor = 1e-12 * abs(float(self.derivatives(np.zeros((1, outputs, m)))[0][0]))
        self.work_per_fit = newton_work(m, p, outputs)
        self._products = None
        if m * p * p <= _PRODUCTS_KEPT:
            self._products = (self.A[:, :, None] * self.A[:, None, :]).reshape(m, -1)

    def _evaluate(self, v: np.ndarray) -> list[np.ndarray]:
        values, slopes, curvatures = self.derivatives(v @ self.A.T)
        values = values + np.sum(self.ridge * v**2, axis=(1, 2)) / 2
        return [np.nan_to_num(values, nan=np.inf, posinf=np.inf), slopes, curvatures]

    def _hessians(self, curvatures: np.ndarray) -> np.ndarray:
        (batch, outputs, _, m), p = curvatures.shape, self.A.shape[1]
        rows = curvatures.reshape(-1, m)
        if self._products is None:
            blocks = np.array([(self.A.T * row) @ self.A for row in rows])
        else:
            blocks = rows @ self._products
        blocks = blocks.reshape(batch, outputs, outputs, p, p).transpose(0, 1, 3, 2, 4)
        return blocks.reshape(batch, outputs * p, -1) + np.diag(np.tile(self.ridge, outputs))

    def fit(self, masks: np.ndarray, starts: np.ndarray) -> Fits:
        batch = len(masks)
        live = np.column_stack([masks, np.ones(batch, bool)]) & (self.scales > 0)
        v, live = starts * live[:, None, :], np.tile(live, len(self.start))
        state, bounds = self._evaluate(v), np.full(batch, 0.0 if self.nonnegative else -np.inf)
        usefulness, active = np.zeros(v.shape), np.flatnonzero(np.isfinite(state[0]))
        for _ in range(_MOST_STEPS):
            if not active.size:
                break
            values, slopes, curvatures = (field[active] for field in state)
            gradients = (slopes @ self.A + self.ridge * v[active]).reshape(active.size, -1) * live[
                active
            ]
            inverses = _inverses(self._hessians(curvatures), live[active])
            steps = -(inverses @ gradients[..., None])[..., 0]
            decrements = -np.sum(gradients * steps, axis=1)
            variances = np.einsum("bii->bi", inverses).reshape(-1, *self.start.shape)
            usefulness[active] = v[active] ** 2 / variances

            # Near the minimum, half the decrement is what is left to gain. Where classes separate
            # it is all of it. The bound allows ten times that, and only this near.
            near = decrements <= _TOLERANCE * np.abs(values) + self.floor
            bounds[active[near]] = (values - 10 * decrements)[near]
            moved = self._search_line(v, state, active[~near], steps[~near], decrements[~near])
            active = active[~near][moved]
        return Fits(state[0], bounds, v, usefulness.sum(axis=1)[:, :-1])

    def _search_line(
        self,
        v: np.ndarray,
        state: list[np.ndarray],
        rows: np.ndarray,
        steps: np.ndarray,
        decrements: np.ndarray,
    ) -> np.ndarray:
        """Armijo's rule, in place. Returns which of the rows moved."""
        moved = np.zeros(rows.size, bool)
        for length in 0.5 ** np.arange(_MOST_HALVINGS):
            if not (trying := np.flatnonzero(~moved)).size:
                break
            trial = v[rows[trying]] + length * steps[trying].reshape(-1, *self.start.shape)
            found = self._evaluate(trial)
            good = found[0] <= state[0][rows[trying]] - 1e-3 * length * decrements[trying]
            moved[trying[good]] = True
            for field, new in zip((v, *state), (trial, *found), strict=True):
                field[rows[trying[good]]] = new[good]
        return moved

    def fitted(self) -> Fitted:
        """On all the table's columns."""
        n = self.means.size
        fits = self.fit(np.ones((1, n), bool), self.start[None])
        w = fits.starts[0].T * self.scales[:, None]
        return Fitted(np.arange(n), w[:-1], w[-1] - self.means @ w[:-1], float(fits.values[0]))


def _inverses(hessians: np.ndarray, live: np.ndarray) -> np.ndarray:
    """On the live coordinates. A shift makes up for copies, and for a loss that is flat."""
    hessians = hessians * live[:, :, None] * live[:, None, :]
    diagonals = np.einsum("bii->bi", hessians)
    least = 1e-14 * diagonals.max(axis=1, keepdims=True)
    diagonals += np.where(live, 1e-13 * diagonals + np.where(least > 0, least, 1e-8), 1)
    return np.linalg.inv(hessians)

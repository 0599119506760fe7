"""Fitting many subsets of a narrow table at once, for a tree that bounds each node by a refit."""

from typing import NamedTuple

import numpy as np

from jaxl0._linear_model import LinearModel
from jaxl0._proof.duality import Linearised, dual_bounds
from jaxl0._proof.host import EPS, HostProblem, medians
from jaxl0._proof.squares import Squares

_MOST_STEPS = 150
_MOST_HALVINGS = 40
_TOLERANCE = 1e-11  # of the objective
_PRODUCTS_KEPT = 2**23
_USUAL_STEPS = 5


class Bounded(NamedTuple):
    values: np.ndarray  # (batch,): the objective reached
    bounds: np.ndarray  # (batch,): at most the least objective
    starts: np.ndarray  # (batch, ...): what a smaller subset's fit can start from
    usefulness: np.ndarray  # (batch, n): about what dropping each column would cost
    work: float


class SquaresRefits:
    def __init__(self, squares: Squares) -> None:
        self.squares = squares
        self.start = np.zeros(0)
        self.work_per_fit = (squares.n + 4) ** 2 * (25 + squares.n / 2)

    def fit(self, masks: np.ndarray, starts: np.ndarray) -> Bounded:
        n = self.squares.n
        factor = self.squares.factor
        present = np.pad(masks, ((0, 0), (0, len(factor) - n)), constant_values=True)[:, None, :]
        # An absent column becomes a unit vector in a row of its own.
        R = np.linalg.qr(
            np.concatenate([factor * present, np.eye(n, len(factor)) * ~present], 1), "r"
        )
        inverse = np.linalg.inv(R[:, :n, :n])
        values = np.sum(R[:, n:, n:] ** 2, axis=(1, 2))
        w = inverse @ R[:, :n, n:]
        usefulness = np.sum(w**2, axis=2) / np.minimum(np.sum(inverse**2, axis=2), 1e4)
        return Bounded(values, values, starts, usefulness, len(masks) * self.work_per_fit)


def newton_work(rows: int, columns: int, outputs: int) -> float:
    """Of one fit from a warm start."""
    step = outputs**2 * (rows * (40 + columns**2 / 20) + outputs * columns**3 / 2)
    return _USUAL_STEPS * step


class _Points(NamedTuple):
    """A batch of coefficients, with the objective and the loss's derivatives at each."""

    v: np.ndarray  # (batch, outputs, columns + 1)
    values: np.ndarray
    slopes: np.ndarray
    curvatures: np.ndarray

    def at(self, which: np.ndarray) -> "_Points":
        return _Points(*(field[which] for field in self))

    def put(self, which: np.ndarray, others: "_Points") -> None:
        for field, new in zip(self, others, strict=True):
            field[which] = new


class NewtonRefits:
    """Coefficients are on shifted unit columns, with the intercept last."""

    def __init__(self, host: HostProblem) -> None:
        assert host.derivatives is not None
        self._host = host
        self._derivatives = host.derivatives
        X = host.dense()
        weights = host.weights
        # One extreme cell would drag a mean so far that the other cells lost their digits.
        self._origins = medians(X, weights) * host.intercept
        X = np.where(weights[:, None] > 0, X - self._origins, 0)
        norms = np.sqrt(weights @ X**2)
        alive = norms > 4 * EPS * np.abs(self._origins) * np.sqrt(weights.sum())
        constant = host.intercept / np.sqrt(weights.sum())
        self._scales: np.ndarray = np.append(1 / np.where(alive, norms, np.inf), constant)
        self._A: np.ndarray = np.column_stack([X, np.ones(len(X))]) * self._scales
        self._ridge: np.ndarray = np.append(host.penalties, 0) * self._scales**2

        m, p = self._A.shape
        outputs = host.y.shape[1]
        self.start = np.zeros((outputs, p))
        self.start[:, -1] = host.level * host.intercept * np.sqrt(weights.sum())
        self._null = self._evaluate(self.start[None])
        self.work_per_fit = newton_work(m, p, outputs)
        self._products = None
        if m * p * p <= _PRODUCTS_KEPT:
            self._products = (self._A[:, :, None] * self._A[:, None, :]).reshape(m, -1)

    @property
    def floor(self) -> float:
        """Objectives this close are ties. Classes that separate approach zero and never arrive."""
        weights = self._host.weights[self._host.weights > 0]
        if self._host.curvature_bound is not None:
            return float(1e-10 * weights.size * weights.min())
        return float(1e-24 * abs(self._null.values[0]))

    def _evaluate(self, v: np.ndarray) -> _Points:
        values, slopes, curvatures = self._derivatives(v @ self._A.T)
        values = values + np.sum(self._ridge * v**2, axis=(1, 2)) / 2
        return _Points(v, np.where(np.isnan(values), np.inf, values), slopes, curvatures)

    def _hessians(self, curvatures: np.ndarray) -> np.ndarray:
        batch, outputs, _, m = curvatures.shape
        p = self._A.shape[1]
        rows = curvatures.reshape(-1, m)
        if self._products is None:
            blocks = np.array([(self._A.T * row) @ self._A for row in rows])
        else:
            blocks = rows @ self._products
        blocks = blocks.reshape(batch, outputs, outputs, p, p).transpose(0, 1, 3, 2, 4)
        return blocks.reshape(batch, outputs * p, -1) + np.diag(np.tile(self._ridge, outputs))

    @np.errstate(all="ignore")  # a trial may overflow, and is then rejected
    def fit(self, masks: np.ndarray, starts: np.ndarray) -> Bounded:
        """A fit that cannot be finished has the bound that holds for any fit."""
        batch = len(masks)
        with_intercept: np.ndarray = np.column_stack([masks, np.ones(batch, bool)])
        live: np.ndarray = (with_intercept & (self._scales > 0))[:, None, :]
        points = self._evaluate(starts * live)
        # What a superset's near copies cancelled between them is wild once one of them has gone.
        points.put(points.values > self._null.values, self._null)

        bounds: np.ndarray = np.full(batch, 0.0 if self._host.nonnegative else -np.inf)
        usefulness: np.ndarray = np.zeros(points.v.shape)
        active: np.ndarray = np.flatnonzero(np.isfinite(points.values))
        steps_made = 0
        for _ in range(_MOST_STEPS):
            if not active.size:
                break
            steps_made += active.size
            here = points.at(active)
            gradients = (here.slopes @ self._A + self._ridge * here.v) * live[active]
            steps, variances = _newton(self._hessians(here.curvatures), gradients, live[active])
            decrements = -np.sum(gradients * steps, axis=(1, 2))
            usefulness[active] = np.nan_to_num(here.v**2 / variances)

            tolerances = _TOLERANCE * np.abs(here.values) + self.floor / 100
            near = np.flatnonzero(decrements <= tolerances)
            self._raise(bounds, active[near], here.at(near), steps[near], live)
            going = np.flatnonzero(here.values - bounds[active] > 100 * tolerances)

            moved = self._search_line(points, active[going], steps[going], decrements[going])
            stalled = going[~moved]
            self._raise(bounds, active[stalled], here.at(stalled), steps[stalled], live)
            active = active[going[moved]]
        work = steps_made / _USUAL_STEPS * self.work_per_fit
        return Bounded(points.values, bounds, points.v, usefulness.sum(axis=1)[:, :-1], work)

    def _raise(
        self,
        bounds: np.ndarray,
        which: np.ndarray,
        points: _Points,
        steps: np.ndarray,
        live: np.ndarray,
    ) -> None:
        """In place, to what the dual points of these Newton steps prove."""
        if which.size:
            fits = Linearised(*points, steps, live[which])
            proved = dual_bounds(self._A, self._ridge, self._derivatives, fits)
            bounds[which] = np.fmax(bounds[which], proved)

    def _search_line(
        self, points: _Points, which: np.ndarray, steps: np.ndarray, decrements: np.ndarray
    ) -> np.ndarray:
        """Armijo's rule, in place. Returns which of them moved."""
        moved = np.zeros(which.size, bool)
        values = points.values[which]
        # A gain below rounding cannot be seen, but one extreme cell may take many such steps.
        rounding = 4 * EPS * np.abs(values)
        for length in 0.5 ** np.arange(_MOST_HALVINGS):
            trying = np.flatnonzero(~moved & (decrements > 1e-30 * np.abs(values)))
            if not trying.size:
                break
            trial = self._evaluate(points.v[which[trying]] + length * steps[trying])
            allowed = values - 1e-3 * length * decrements + rounding * (length == 1)
            good = (trial.values < allowed[trying]) & np.isfinite(trial.slopes).all(axis=(1, 2))
            moved[trying[good]] = True
            points.put(which[trying[good]], trial.at(good))
        return moved

    def fitted(self) -> LinearModel:
        """On all the problem's columns."""
        n = self._origins.size
        fits = self.fit(np.ones((1, n), bool), self.start[None])
        w = fits.starts[0].T * self._scales[:, None]
        value = float(fits.values[0])
        converged = value - fits.bounds[0] <= 1e-7 * abs(value) + self.floor
        intercept = w[-1] - self._origins @ w[:-1]
        return LinearModel(np.arange(n), w[:-1], intercept, value, 0.0 if converged else np.inf)


def _newton(
    hessians: np.ndarray, gradients: np.ndarray, live: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The steps on the live coordinates, and the diagonals of the inverse Hessians.

    A small shift makes up for copies, and for a loss that is flat. No bound rests on it.
    """
    shape = gradients.shape
    live = np.broadcast_to(live, shape).reshape(len(gradients), -1)
    diagonals = np.einsum("bii->bi", hessians)
    units = np.where(diagonals > 1e-200, diagonals, 1e-8) ** -0.5 * live
    scaled = np.nan_to_num(hessians * units[:, :, None] * units[:, None, :])
    np.einsum("bii->bi", scaled)[:] = 1 + 1e-13
    identities = np.broadcast_to(np.eye(live.shape[1]), scaled.shape)
    right_sides = -units * gradients.reshape(live.shape)
    solved = np.linalg.solve(scaled, np.concatenate([identities, right_sides[..., None]], axis=2))
    variances = units**2 * np.einsum("bii->bi", solved[..., :-1])
    return (units * solved[..., -1]).reshape(shape), variances.reshape(shape)

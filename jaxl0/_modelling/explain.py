"""What each chosen block is worth, and which column left out could best stand in for it."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxl0._modelling.results import SubsetFit, Worth
from jaxl0._proof.table import Table, centres, moments

_ALWAYS_MODELLED = 256  # columns
_MOST_MODEL_WORK = 4e8
_MOST_REFIT_WORK = 2e6
_ENTRIES_AT_A_TIME = 2**22
_COLLINEAR = 1e-10
_ROUNDING = 1e-8

# From the predictor (outputs, m): the loss, its slope, and a curvature for each row.
Probe = Callable[[np.ndarray], tuple[float, np.ndarray, np.ndarray]]


def explain(table: Table, bounds: Any, result: SubsetFit, probe: Probe | None) -> list[Worth]:
    """`probe` is None for least squares."""
    used = result.coefficients.any(axis=1)
    columns, weights, centred = result.support[used], table.weights, table.intercept
    if not columns.size:
        return []
    m, n = table.X.shape
    if columns.size > _ALWAYS_MODELLED and columns.size**2 * (m + n) > _MOST_MODEL_WORK:
        return _by_the_diagonal(table, result, probe)
    A, w, penalties = table.dense(columns), result.coefficients[used], table.penalties[columns]
    z = (A @ w + result.intercept).T
    _, slope, curvature = probe(z) if probe else (0.0, weights * (z - table.y.T), weights)
    curvature = np.maximum(curvature, 1e-12 * weights)
    A -= centres(A, curvature) * centred
    scales = (curvature @ A**2 + penalties) ** -0.5
    A, w, penalties = A * scales, w / scales[:, None], penalties * scales**2
    root = np.linalg.pinv(
        np.linalg.qr(np.vstack([A * np.sqrt(curvature)[:, None], np.diag(penalties**0.5)]), "r")
    )
    inverse = root @ root.T

    blocks = [
        np.flatnonzero(table.labels[columns] == b) for b in dict.fromkeys(table.labels[columns])
    ]
    # Each block's part of the inverse, as a factor that turns it into the identity.
    whiteners = [np.linalg.pinv(np.linalg.qr(root[block].T, "r")).T for block in blocks]
    rises = [
        float(np.sum((W @ w[block]) ** 2) / 2) for block, W in zip(blocks, whiteners, strict=True)
    ]
    best = _stand_ins(
        table._replace(weights=curvature, intercept=centred),
        result.support,
        A,
        slope,
        inverse,
        w,
        blocks,
        whiteners,
    )

    refits = (
        probe is not None
        and bounds is None
        and len(blocks) * A.size * len(z) ** 2 <= _MOST_REFIT_WORK  # classes add steps too
    )
    worths = []
    for block, rise, (gain, stand_in) in zip(blocks, rises, best, strict=True):
        true_rise = rise
        if refits and probe:
            level = np.full((len(A), int(table.intercept)), curvature.sum() ** -0.5)
            true_rise = (
                _refitted(probe, z, A, level, w, penalties, inverse, block) - result.objective
            )
        exact = refits or (probe is None and bounds is None)
        own = result.support[table.labels[result.support] == table.labels[columns[block[0]]]]
        is_copy = math.isclose(gain, rise, rel_tol=_ROUNDING)
        left = true_rise * (1 - gain / rise) if rise > 0 and not is_copy else 0.0
        worths.append(Worth(own.tolist(), true_rise, exact, stand_in, left))
    return worths


def _by_the_diagonal(table: Table, fit: SubsetFit, probe: Probe | None) -> list[Worth]:
    """For a large support: the rise if no other coefficient moved, and no stand-in."""
    chosen = table._replace(X=table.X[:, fit.support])
    if probe:
        z = (chosen.X @ fit.coefficients + fit.intercept).T
        chosen = chosen._replace(weights=np.maximum(probe(z)[2], 1e-12 * table.weights))
    diagonal = moments(chosen)[1] + table.penalties[fit.support]
    rises = diagonal * np.sum(fit.coefficients**2, axis=1) / 2
    members: dict[int, list[int]] = {}
    for position, label in enumerate(table.labels[fit.support].tolist()):
        members.setdefault(label, []).append(position)
    return [
        Worth(fit.support[own].tolist(), float(rises[own].sum()), False, None, 0.0)
        for own in members.values()
    ]


def _stand_ins(
    table: Table,
    support: np.ndarray,
    A: np.ndarray,
    slope: np.ndarray,
    inverse: np.ndarray,
    w: np.ndarray,
    blocks: list[np.ndarray],
    whiteners: list[np.ndarray],
) -> list[tuple[float, int | None]]:
    """For each block, the most that one other column gains once it has left, and that column."""
    (means, norms), n = moments(table), table.X.shape[1]
    rows, step = np.vstack([A.T * table.weights, slope]), max(1, _ENTRIES_AT_A_TIME // A.shape[1])
    best: list[tuple[float, int | None]] = [(0.0, None)] * len(blocks)
    for some in (slice(j, j + step) for j in range(0, n, step)):
        products = rows @ table.X[:, some] - np.outer(rows.sum(axis=1), means[some])
        cross, pull = products[: A.shape[1]], -products[A.shape[1] :]
        coupling, diagonal, indices = (
            inverse @ cross,
            (norms + table.penalties)[some],
            np.arange(n)[some],
        )
        pivots = diagonal - np.sum(cross * coupling, axis=0)
        outside = ~np.isin(indices, support) & (
            norms[some] > 1e-20 * table.weights.sum() * means[some] ** 2
        )
        for i, (block, W) in enumerate(zip(blocks, whiteners, strict=True)):
            lever = W @ coupling[block]
            freed = pivots + np.sum(lever**2, axis=0)
            usable = outside & (freed > _COLLINEAR * diagonal)
            gains = np.sum((pull + (W @ w[block]).T @ lever) ** 2, axis=0) / np.where(
                usable, 2 * freed, np.inf
            )
            if gains.max() > best[i][0]:
                best[i] = float(gains.max()), int(indices[gains.argmax()])
    return best


def _refitted(
    probe: Probe,
    z: np.ndarray,
    A: np.ndarray,
    level: np.ndarray,
    w: np.ndarray,
    penalties: np.ndarray,
    inverse: np.ndarray,
    block: np.ndarray,
) -> float:
    """The least objective without the block, by BFGS on columns made orthonormal."""
    from scipy.optimize import minimize

    rest = np.setdiff1d(np.arange(len(w)), block)
    lever = inverse[np.ix_(rest, block)] @ np.linalg.pinv(inverse[np.ix_(block, block)])
    values, vectors = np.linalg.eigh(
        inverse[np.ix_(rest, rest)] - lever @ inverse[np.ix_(block, rest)]
    )
    basis, start = vectors * np.sqrt(np.maximum(values, 0)), w[rest]
    B, base = np.hstack([A[:, rest] @ basis, level]), z - (A[:, block] @ w[block]).T

    def objective(flat: np.ndarray) -> tuple[float, np.ndarray]:
        u = flat.reshape(B.shape[1], len(z))
        v = start + basis @ u[: rest.size]
        value, slope, _ = probe(base + (B @ u).T)
        gradient = B.T @ slope.T
        gradient[: rest.size] += basis.T @ (penalties[rest, None] * v)
        return value + np.sum(penalties[rest, None] * v**2) / 2, gradient.ravel()

    origin = np.zeros(B.shape[1] * len(z))
    if not origin.size:
        return objective(origin)[0]
    with np.errstate(all="ignore"):
        return float(
            minimize(
                objective,
                origin,
                jac=True,
                method="L-BFGS-B",
                options={"ftol": 1e-10, "maxiter": 200},
            ).fun
        )

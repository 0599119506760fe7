"""What each chosen block is worth, and which column left out could best stand in for it."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxl0._estimators.results import Importance
from jaxl0._estimators.task import Specification
from jaxl0._linear_model import LinearModel
from jaxl0._proof.host import HostProblem, centres, moments, without_offsets

_ALWAYS_MODELLED = 256  # columns
_MOST_MODEL_WORK = 4e8
_MOST_REFIT_WORK = 2e6
_ENTRIES_AT_A_TIME = 2**22
_COLLINEAR = 1e-10
_ROUNDING = 1e-8
_FLAT = 1e-13
_MOST_STEPS, _MOST_TRIALS = 300, 60
_SETTLED = 1e-9  # a refit ends once it promises less than this share of the objective

Bounds = tuple[np.ndarray, np.ndarray] | None
# From the predictor (outputs, m): the loss, its slope, and a curvature for each row.
Probe = Callable[[np.ndarray], tuple[float, np.ndarray, np.ndarray]]
Objective = Callable[[np.ndarray], tuple[float, np.ndarray]]  # its value and gradient


class _Expansion(NamedTuple):
    """The quadratic model at the fit, on its columns centred and scaled to unit curvature."""

    host: HostProblem  # weighted by the curvature
    slope: np.ndarray  # (outputs, m)
    A: np.ndarray
    w: np.ndarray
    root: np.ndarray  # of the inverse Hessian
    scales: np.ndarray  # of the columns


class _Block(NamedTuple):
    positions: np.ndarray  # among the model's columns
    whitener: np.ndarray  # turns its part of the inverse Hessian into the identity


class _StandIn(NamedTuple):
    gain: float  # on the model, once the block has left
    column: int | None


def importances(
    host: HostProblem, spec: Specification, fit: LinearModel, probe: Probe | None
) -> list[Importance]:
    """`probe` is None for least squares, where the model is exact unless there are bounds."""
    bounds = spec.bounds
    # A kept copy may have a coefficient of zero, and yet take over. One at a bound may not.
    used = fit.coefficients.any(axis=1) | (bounds is None)
    columns = fit.support[used]
    m, n = host.X.shape
    if not columns.size:
        return []
    if columns.size > _ALWAYS_MODELLED and columns.size**2 * (m + n) > _MOST_MODEL_WORK:
        return _by_the_diagonal(host, fit, probe)

    model_is_exact = probe is None and bounds is None
    probe = probe or _squares_probe(host)
    z = (host.dense(columns) @ fit.coefficients[used] + fit.intercept).T
    model = _model_at(host, columns, fit.coefficients[used], *probe(z)[1:])
    if spec.total is not None:
        model = _keeping_the_sum(model)
    labels = host.labels[columns]
    blocks = [_block(model, np.flatnonzero(labels == label)) for label in dict.fromkeys(labels)]
    stand_ins = [_StandIn(0.0, None)] * len(blocks)
    if spec.pattern is None and spec.total is None:  # else the best one might not be allowed
        stand_ins = _stand_ins(model, blocks, fit.support, bounds)
    # Classes add steps to a refit, as well as making each longer.
    is_cheap = len(blocks) * model.A.size * len(z) ** 2 <= _MOST_REFIT_WORK
    refits = is_cheap and bounds is None and spec.total is None and not model_is_exact

    def refitted_rise(subset: np.ndarray) -> float:
        start = np.zeros((n, len(z)))
        start[columns] = fit.coefficients[used]
        level = np.average(z, axis=1, weights=model.host.weights)
        least = _least_objective(model.host, probe, subset, start[subset], level)
        rise = least - fit.objective
        return 0.0 if abs(rise) <= _ROUNDING * abs(fit.objective) else rise

    found = []
    for block, (gain, stand_in) in zip(blocks, stand_ins, strict=True):
        rise = float(np.sum((block.whitener @ model.w[block.positions]) ** 2) / 2)
        rise *= rise > _FLAT * float(np.sum(model.w[block.positions] ** 2))
        if spec.total and columns.size == 1:  # no other can take its part
            rise = math.inf
        left = 0.0 if math.isclose(gain, rise, rel_tol=_ROUNDING) else rise - gain
        if refits:
            rest = np.delete(columns, block.positions)
            rise = refitted_rise(rest)
            left = rise if stand_in is None else refitted_rise(np.r_[rest, stand_in])
        elif not model_is_exact:  # an estimate cannot show that a swap would gain
            left = max(left, 0.0)
        is_own: np.ndarray = host.labels[fit.support] == int(labels[block.positions[0]])
        own = fit.support[is_own]
        found.append(Importance(own.tolist(), rise, model_is_exact or refits, stand_in, left))
    return found


def null_objective(host: HostProblem, fit: LinearModel, probe: Probe | None) -> float:
    """With no features at all."""
    if probe is None:
        errors = host.y - centres(host.y, host.weights) * host.intercept
        return float(host.weights @ np.sum(errors**2, axis=1) / 2)
    z = (host.X[:, fit.support] @ fit.coefficients + fit.intercept).T
    level = np.average(z, axis=1, weights=_weighted_by(host, probe(z)[2]).weights)
    host = _weighted_by(host, probe(np.zeros_like(z) + level[:, None])[2])
    return _least_objective(host, probe, np.zeros(0, int), np.zeros((0, len(z))), level)


def _squares_probe(host: HostProblem) -> Probe:
    def probe(z: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        slope = host.weights * (z - host.y.T)
        return float(np.sum(slope * (z - host.y.T)) / 2), slope, host.weights

    return probe


def _weighted_by(host: HostProblem, curvature: np.ndarray) -> HostProblem:
    least = 1e-12 * host.weights * curvature.sum() / host.weights.sum()
    return host._replace(weights=np.maximum(curvature, least + 1e-100 * host.weights))


def _model_at(
    host: HostProblem, columns: np.ndarray, w: np.ndarray, slope: np.ndarray, curvature: np.ndarray
) -> _Expansion:
    host = _weighted_by(host, curvature)
    A, scales, root = _unit_columns(host, columns)
    return _Expansion(host, slope, A, w / scales[:, None], root, scales)


def _keeping_the_sum(model: _Expansion) -> _Expansion:
    """With the inverse of the Hessian on the plane of a total."""
    across = model.root.T @ model.scales
    across /= np.linalg.norm(across)
    return model._replace(root=model.root - np.outer(model.root @ across, across))


def _unit_columns(
    host: HostProblem, columns: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The columns centred and scaled, their scales, and a root of their inverse Hessian."""
    A = host.dense(columns)
    A -= centres(A, host.weights) * host.intercept
    A[host.weights == 0] = 0
    penalties = host.penalties[columns]
    diagonal = host.weights @ A**2 + penalties
    scales = np.where(diagonal > 0, diagonal, 1) ** -0.5
    A *= scales
    stacked = np.vstack([A * np.sqrt(host.weights)[:, None], np.diag(penalties**0.5 * scales)])
    _, lengths, axes = np.linalg.svd(np.linalg.qr(stacked, "r"))
    # Along a flat direction the others take over a column's part at no cost.
    return A, scales, axes.T / np.where(lengths > _FLAT, lengths, _ROUNDING)


def _block(model: _Expansion, positions: np.ndarray) -> _Block:
    return _Block(positions, np.linalg.pinv(np.linalg.qr(model.root[positions].T, "r")).T)


def _by_the_diagonal(host: HostProblem, fit: LinearModel, probe: Probe | None) -> list[Importance]:
    """For a large support: the rise if no other coefficient moved, and no stand-in."""
    chosen = host._replace(X=host.X[:, fit.support])
    if probe:
        chosen = _weighted_by(chosen, probe((chosen.X @ fit.coefficients + fit.intercept).T)[2])
    diagonal = moments(chosen)[1] + host.penalties[fit.support]
    rises = diagonal * np.sum(fit.coefficients**2, axis=1) / 2
    members: dict[int, list[int]] = {}
    for position, label in enumerate(host.labels[fit.support].tolist()):
        members.setdefault(label, []).append(position)
    return [
        Importance(fit.support[own].tolist(), float(rises[own].sum()), False, None, 0.0)
        for own in members.values()
    ]


def _stand_ins(
    model: _Expansion, blocks: list[_Block], support: np.ndarray, bounds: Bounds
) -> list[_StandIn]:
    """For each block, the column that gains most, within its bounds, once the block has left."""
    host = model.host
    n = host.X.shape[1]
    k = model.A.shape[1]
    means, norms = moments(host)
    outside = norms > 1e-20 * host.weights.sum() * means**2
    outside[support] = False
    diagonals = norms + host.penalties
    if not isinstance(host.X, np.ndarray):  # a dense X is centred a part at a time
        host = without_offsets(host)
        means = moments(host)[0]
    rows = np.vstack([model.A.T * host.weights, model.slope])

    best = [_StandIn(0.0, None)] * len(blocks)
    step = max(1, _ENTRIES_AT_A_TIME // max(k, len(host.y) * isinstance(host.X, np.ndarray)))
    for first in range(0, n, step):
        some = slice(first, first + step)
        if isinstance(host.X, np.ndarray):
            products = rows @ (host.X[:, some] - means[some])
        else:
            products = rows @ host.X[:, some] - np.outer(rows.sum(axis=1), means[some])
        coupling = model.root @ (model.root.T @ products[:k])
        pivots = diagonals[some] - np.sum(products[:k] * coupling, axis=0)
        for i, block in enumerate(blocks):
            lever = block.whitener @ coupling[block.positions]
            freed = pivots + np.sum(lever**2, axis=0)
            usable = outside[some] & (freed > _COLLINEAR * diagonals[some])
            pull = (block.whitener @ model.w[block.positions]).T @ lever - products[k:]
            w = pull / np.where(usable, freed, np.inf)
            if bounds is not None:
                w = np.clip(w, bounds[0][some], bounds[1][some])
            gains = np.sum(w * (pull - freed * w / 2), axis=0)
            if gains.max() > best[i].gain:
                best[i] = _StandIn(float(gains.max()), first + int(gains.argmax()))
    return best


def _least_objective(
    host: HostProblem, probe: Probe, columns: np.ndarray, w: np.ndarray, level: np.ndarray
) -> float:
    """From coefficients w and a mean predictor `level`. The weights are curvatures."""
    A, scales, basis = _unit_columns(host, columns)  # orthonormal columns need few steps
    constant = np.full((len(A), 1), host.intercept * host.weights.sum() ** -0.5)
    B = np.hstack([A @ basis, constant])
    start = w / scales[:, None]
    constant_only = np.zeros((len(A), 1)) + level * host.intercept
    # A column's coefficient may have been wild, and cancelled by one that has now gone.
    if not probe((A @ start + constant_only).T)[0] <= probe(constant_only.T)[0]:
        start = np.zeros_like(start)
    base = (A @ start + constant_only).T
    penalties = (host.penalties[columns] * scales**2)[:, None]

    def objective(flat: np.ndarray) -> tuple[float, np.ndarray]:
        u = flat.reshape(B.shape[1], len(base))
        v = start + basis @ u[:-1]
        value, slope, _ = probe(base + (B @ u).T)
        gradient = B.T @ slope.T
        gradient[:-1] += basis.T @ (penalties * v)
        return float(value + np.sum(penalties * v**2) / 2), gradient.ravel()

    with np.errstate(all="ignore"):
        return _minimum(objective, B.shape[1] * len(base))


def _minimum(objective: Objective, size: int) -> float:
    """By BFGS from zero, for a Hessian that is near the identity. SciPy's spends most of its time
    on being imported, and on threads that such small matrices do not need."""
    u, inverse = np.zeros(size), np.eye(size)
    value, gradient = objective(u)
    for _ in range(_MOST_STEPS):
        direction = -inverse @ gradient
        if not max(-gradient @ direction, gradient @ gradient) > _SETTLED * abs(value):
            break
        if not (found := _wolfe_step(objective, u, value, gradient @ direction, direction)):
            break
        step, value, new_gradient = found
        change = new_gradient - gradient
        turn = np.eye(size) - np.outer(step, change) / (step @ change)
        inverse = turn @ inverse @ turn.T + np.outer(step, step) / (step @ change)
        u, gradient = u + step, new_gradient
    return value


def _wolfe_step(
    objective: Objective, u: np.ndarray, value: float, slope: float, direction: np.ndarray
) -> tuple[np.ndarray, float, np.ndarray] | None:
    """A step that gains, and after which the slope has eased; with the objective's results there.
    It may be long, as where a loss is linear. None if rounding hides any gain."""
    short, length, long = 0.0, 1.0, math.inf
    for _ in range(_MOST_TRIALS):
        new_value, gradient = objective(u + length * direction)
        if not new_value < value + 1e-4 * length * slope:
            long = length
        elif gradient @ direction < 0.9 * slope:
            short = length
        else:
            return length * direction, new_value, gradient
        length = 4 * length if long == math.inf else short + (long - short) / 4
    return None

"""Test problems, and answers to them that owe nothing to the solver."""

import csv
import itertools
from pathlib import Path

import numpy as np
from scipy.special import expit, log_softmax, softmax
from sklearn.linear_model import LogisticRegression

import jaxl0
from jaxl0.experiments import synthetic

# Most tests share one shape, so that they share compiled programs.
M, N, MAX_S = 60, 14, 6
LOSSES = ("least_squares", "logistic")


def data(loss="least_squares", seed=0, m=M, n=N, k=4, rho=0.6, snr=2.0):
    task = "classification" if loss == "logistic" else "regression"
    return synthetic(m, n, k, rho=rho, snr=snr, task=task, seed=seed)[:2]


def problem_of(loss, X, y, **settings):
    return getattr(jaxl0, loss)(X, y, **{"intercept": True, **settings})


def solve(loss, X, y, s, **settings):
    return jaxl0.solve(problem_of(loss, X, y, **settings), s, max_s=MAX_S)


def chosen(solution):
    return np.asarray(solution.support)[: int(solution.size)].tolist()


def objective(loss, z, y, w, ridge=0.0, weights=1.0):
    terms = np.logaddexp(0, -y * z) if loss == "logistic" else (z - y) ** 2 / 2
    return np.sum(weights * terms) + ridge * w @ w / 2


def fit(loss, X, y, support, ridge=0.0, weights=None):
    """The objective and the coefficients, intercept last, of the best model on a support."""
    weights = np.ones(len(y)) if weights is None else weights
    A = np.column_stack([X[:, list(support)], np.ones(len(y))])
    penalty = np.append(np.full(len(support), ridge), 0)
    v = np.zeros(A.shape[1])

    def value(v):
        return objective(loss, A @ v, y, v[:-1], ridge, weights)

    for _ in range(100 if loss == "logistic" else 1):
        z = A @ v
        if loss == "logistic":
            slope, curvature = -y * expit(-y * z), expit(z) * expit(-z)
        else:
            slope, curvature = z - y, 1.0
        hessian = (A.T * (weights * curvature)) @ A + np.diag(penalty)
        step = np.linalg.lstsq(hessian, A.T @ (weights * slope) + penalty * v)[0]
        while value(v - step) > value(v) + 1e-12:
            step /= 2
        v = v - step
        if np.abs(step).max() < 1e-10:
            break
    return value(v), v


def exhaustive(loss, X, y, s, keep=(), **settings):
    """The lowest objective over all supports of size s, and that support."""
    others = [j for j in range(X.shape[1]) if j not in keep]
    supports = [sorted([*keep, *rest]) for rest in itertools.combinations(others, s - len(keep))]
    if loss != "logistic" and len(supports) > 20:
        supports = _twenty_best(X, y, supports, **settings)
    return min((fit(loss, X, y, support, **settings)[0], support) for support in supports)


def _twenty_best(X, y, supports, ridge=0.0, weights=None):
    """For least squares, all at once from the singular vectors."""
    root = np.sqrt(np.ones(len(y)) if weights is None else weights)[:, None]
    table = np.column_stack([X, y])
    table = root * (table - np.average(table, axis=0, weights=root[:, 0] ** 2))
    table = np.linalg.qr(np.vstack([table, ridge**0.5 * np.eye(X.shape[1], X.shape[1] + 1)]), "r")
    A = table[:, supports].transpose(1, 0, 2)
    bases, sizes, _ = np.linalg.svd(A / (np.linalg.norm(A, axis=1, keepdims=True) + 1e-300), False)
    explained = np.sum((table[:, -1] @ bases) ** 2 * (sizes > 1e-12), axis=1)
    return [supports[i] for i in np.argsort(-explained)[:20]]


def least_loss(loss, A, y, ridge):
    """The least objective on these columns, by NumPy's least squares or by Newton's method."""
    A = np.column_stack([A, np.ones(len(A))])
    penalty = np.append(np.full(A.shape[1] - 1, ridge), 0)
    if loss == "least_squares":
        A, y = np.vstack([A, np.diag(penalty**0.5)]), y.reshape(len(y), -1)
        y = np.vstack([y, np.zeros((penalty.size, y.shape[1]))])
        return np.sum((A @ np.linalg.lstsq(A, y)[0] - y) ** 2) / 2
    Y = np.eye(y.max() + 1)[y]
    penalty = np.repeat(penalty * (2 if loss == "logistic" else 1), Y.shape[1])

    def value(v):
        return penalty @ v**2 / 2 - np.sum(Y * log_softmax(A @ v.reshape(A.shape[1], -1), axis=1))

    v = np.zeros(penalty.size)
    for _ in range(200):
        p = softmax(A @ v.reshape(A.shape[1], -1), axis=1)
        rows = (A[:, :, None] * p[:, None, :]).reshape(len(A), -1)
        same = np.tile(np.eye(Y.shape[1]), (A.shape[1],) * 2)
        hessian = same * (rows.T @ A.repeat(Y.shape[1], 1)) - rows.T @ rows + np.diag(penalty)
        gradient = (A.T @ (p - Y)).ravel() + penalty * v
        step = np.linalg.lstsq(hessian, gradient, rcond=1e-13)[0]
        while value(v - step) > value(v) + 1e-11:
            step /= 2
        v = v - step
        if gradient @ step < 1e-10:
            break
    return value(v)


def best_single_exchange(loss, X, y, support, **settings):
    return min(
        fit(loss, X, y, [j if k == i else k for k in support], **settings)[0]
        for i in support
        for j in range(X.shape[1])
        if j not in support
    )


def logistic_regression(ridge):
    """scikit-learn's, whose penalty is named differently from version 1.10."""
    if "alpha" in LogisticRegression().get_params():
        return LogisticRegression(alpha=ridge, tol=1e-10, max_iter=10_000)
    return LogisticRegression(C=1 / max(ridge, 1e-12), tol=1e-10, max_iter=10_000)


def expected(name):
    with (Path(__file__).parent / "expected" / name).open() as file:
        return list(csv.DictReader(file))

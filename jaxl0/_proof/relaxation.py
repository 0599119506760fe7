"""The smooth part of a wide problem, on columns scaled so that its ridge is `||w||**2 / 2`.

Coefficients are (batch, outputs, n). `curvature` bounds the Hessian's largest eigenvalue.
"""

from collections.abc import Callable

import numpy as np

from jaxl0._proof.host import EPS, HostProblem, centres, moments, without_offsets

_LANCZOS_STEPS = 64
_MOST_GRAM_COLUMNS = 8192
_INTERCEPT_STEPS = 50


def has_gram(host: HostProblem) -> bool:
    """Whether least squares has a Gram matrix that can be formed, and may be definite."""
    columns = host.X.shape[1]
    return host.derivatives is None and columns < min(
        np.count_nonzero(host.weights), _MOST_GRAM_COLUMNS
    )


def _extreme_eigenvalues(
    product: Callable[[np.ndarray], np.ndarray], n: int
) -> tuple[float, float]:
    """Lanczos's estimates, which lie inside the spectrum."""
    start = np.random.default_rng(0).standard_normal(n)
    basis, images = [start / np.linalg.norm(start)], []
    for _ in range(min(n, _LANCZOS_STEPS)):
        images.append(product(basis[-1]))
        rest, Q = images[-1], np.array(basis)
        for _ in range(2):
            rest = rest - (Q @ rest) @ Q
        if np.linalg.norm(rest) <= 1e-8 * np.linalg.norm(images[-1]):
            break
        basis.append(rest / np.linalg.norm(rest))
    values = np.linalg.eigvalsh(np.array(basis[: len(images)]) @ np.array(images).T)
    return float(values[0]), float(values[-1])


class OnGram:
    """Least squares with more rows than columns. Most of its least eigenvalue joins the ridge."""

    def __init__(self, host: HostProblem) -> None:
        weights = host.weights
        means, norms = moments(host)
        n, root = means.size, np.sqrt(weights)[:, None]
        y = host.y - centres(host.y, weights) * host.intercept
        unit = np.where(norms > weights.sum() * (4 * EPS * means) ** 2, norms, np.inf) ** -0.5
        gram, self.products = np.zeros((n, n)), np.zeros((y.shape[1], n))
        for band in (slice(i, i + 2048) for i in range(0, len(y), 2048)):
            rows = (host.dense(rows=band) - means) * root[band]
            gram += rows.T @ rows
            self.products += (y[band] * root[band]).T @ rows
        gram *= unit * unit[:, None]
        diagonal = np.einsum("ii->i", gram)
        diagonal[:] = 1
        least, most = _extreme_eigenvalues(lambda v: gram @ v, n)
        for shift in (0.9 * max(least, 0), 0.5 * max(least, 0), 0.0):
            diagonal[:] = 1 - shift
            if not shift or _is_definite(gram):
                break
        self.ridges = host.penalties * unit**2 + shift
        scales = np.where(self.ridges > 0, self.ridges, np.inf) ** -0.5
        gram *= scales * scales[:, None]
        self.gram, self.products = gram, self.products * unit * scales
        self.total, self.curvature = (
            float(weights @ np.sum(y**2, axis=1) / 2),
            1.01 * most * scales.max() ** 2,
        )
        least_ridge = self.ridges[unit > 0].min(initial=1)
        self.useful = bool(least_ridge > 1e-10)
        self.work = n * n / 8
        # The Gram matrix's errors meet coefficients whose squares sum to total / ridge at most.
        self.rounding = EPS * self.total * (1e3 + 8 * np.sqrt(n) / max(least_ridge, 1e-10))

    def evaluate(self, w: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        flat = w.reshape(-1, w.shape[2])
        used = np.flatnonzero(flat.any(axis=0))
        image = flat[:, used] @ self.gram[used] if 4 * used.size < w.shape[2] else flat @ self.gram
        gradient = image.reshape(w.shape) - self.products
        return self.total + np.sum(w * (gradient - self.products), axis=(1, 2)) / 2, gradient


def _is_definite(matrix: np.ndarray) -> bool:
    try:
        np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return False
    return True


class OnRows:
    """Least squares or the logistic loss, minimised over the intercept."""

    def __init__(self, host: HostProblem) -> None:
        curvature_bound = host.curvature_bound
        assert curvature_bound is not None
        means, norms = moments(host)
        alive = norms > host.weights.sum() * (4 * EPS * means) ** 2
        self.host = host = without_offsets(host)
        self.means = moments(host)[0]
        self._y = host.y - centres(host.y, host.weights) * host.intercept
        scale = host.weights.sum() if host.derivatives else host.weights @ self._y**2
        self.rounding = 1e3 * EPS * float(np.sum(scale))
        self.useful = bool(np.all((host.penalties > 1e-6 * norms) | ~alive))
        self.scales = np.where(alive & (host.penalties > 0), host.penalties, np.inf) ** -0.5
        self.work = host.X.size / (8 if isinstance(host.X, np.ndarray) else 0.5) + 100 * len(host.y)
        self._level = float(np.sum(host.level)) * host.intercept

        def product(v: np.ndarray) -> np.ndarray:
            return self._transposed(host.weights * self._predictor(v[None]))[0]

        self.curvature = (
            1.01 * curvature_bound * _extreme_eigenvalues(product, alive.size)[1]
            if self.useful
            else np.inf
        )

    def _predictor(self, w: np.ndarray) -> np.ndarray:
        w = w * self.scales
        return w @ self.host.X.T - (w @ self.means)[:, None]

    def _transposed(self, r: np.ndarray) -> np.ndarray:
        return (r @ self.host.X - r.sum(axis=1)[:, None] * self.means) * self.scales

    def evaluate(self, w: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        host = self.host
        z = self._predictor(w.reshape(-1, w.shape[2])).reshape(*w.shape[:2], -1)
        if host.derivatives is None:
            errors = z - self._y.T
            slopes = host.weights * errors
            values = np.sum(slopes * errors, axis=(1, 2)) / 2
        else:
            values, slopes = self._at_best_intercept(z)
        return values, self._transposed(slopes.reshape(-1, z.shape[2])).reshape(w.shape)

    def _at_best_intercept(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A bound holds only where the intercept has no slope; elsewhere the value is -inf."""
        assert self.host.derivatives is not None
        level = np.full(len(z), self._level)
        for _ in range(_INTERCEPT_STEPS):
            values, slopes, curvatures = self.host.derivatives(z + level[:, None, None])
            slope = slopes.sum(axis=(1, 2)) * self.host.intercept
            if np.all(flat := np.abs(slope) <= 1e-11 * values):
                break
            level -= np.clip(slope / np.maximum(curvatures.sum(axis=(1, 2, 3)), 1e-300), -1, 1)
        self._level = float(level.mean())
        return np.where(flat, values, -np.inf), slopes

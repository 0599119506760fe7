"""Generated tables whose true columns are hard to find, because they help only together."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

TEST_ROWS = 4000


class Table(NamedTuple):
    """Classes are whole numbers from 0, and any other y is floats."""

    X: np.ndarray
    y: np.ndarray
    true: list[int]  # the columns that the signal is made of


def autoregressive(rng: np.random.Generator, m: int, n: int, rho: float) -> np.ndarray:
    """Each column is `rho` times the one before, plus noise. All have a variance of 1."""
    X = rng.standard_normal((m, n))
    for j in range(1, n):
        X[:, j] = rho * X[:, j - 1] + (1 - rho**2) ** 0.5 * X[:, j]
    return X


def _noisy(rng: np.random.Generator, signal: np.ndarray, noise: float | None) -> np.ndarray:
    """The signal at a deviation of 1, plus noise; or classes, whose log-odds are 3 times it."""
    signal = (signal - signal.mean()) / signal.std()
    if noise is None:
        return (3 * signal + rng.logistic(size=signal.size) > 0).astype(int)
    return signal + noise * rng.standard_normal(signal.size)


def _planted(
    rng: np.random.Generator, X: np.ndarray, true: list[int], w: list[float], classes: bool
) -> Table:
    signal = X[:, true] @ w
    return Table(X, _noisy(rng, signal, None) if classes else 3 * _noisy(rng, signal, 1 / 3), true)


def pairs(rng: np.random.Generator, m: int, n: int = 600, classes: bool = False) -> Table:
    """Five pairs of neighbours, whose coefficients nearly cancel."""
    true = [n // 12 + pair * (n // 6) + i for pair in range(5) for i in (0, 1)]
    return _planted(rng, autoregressive(rng, m, n, 0.9), true, [1, -0.8] * 5, classes)


def apart(rng: np.random.Generator, m: int, n: int = 600, classes: bool = False) -> Table:
    true = list(range(10, 230, 22))
    return _planted(rng, autoregressive(rng, m, n, 0.9), true, [1, -1] * 5, classes)


def products(rng: np.random.Generator, m: int) -> Table:
    """21 variables, all their squares and products, and then columns of noise."""
    u = rng.uniform(1, 3, (m, 21))
    first, second = np.triu_indices(21)
    X = np.column_stack([u, u[:, first] * u[:, second], rng.standard_normal((m, 48))])
    signal = 2 * (u[:, 0] - 2) ** 2 + 2 * (u[:, 1] - 2) * (u[:, 2] - 2) + u[:, 3] / 2
    return Table(X, _noisy(rng, signal, 0.33), [0, 1, 2, 3, 21, 43])


def band(rng: np.random.Generator, m: int) -> Table:
    """Four differences between columns that are much alike."""
    X = np.column_stack([autoregressive(rng, m, 256, 0.95), rng.standard_normal((m, 44))])
    true = [first + i for first in (20, 80, 140, 200) for i in (0, 2)]
    return Table(X, _noisy(rng, X[:, true] @ ([1, -1] * 4), 0.33), true)


def age(rng: np.random.Generator, m: int) -> Table:
    """The risk is highest in middle age, so neither age nor its square helps alone."""
    X = rng.standard_normal((m, 100))
    X[:, 0] = rng.uniform(20, 70, m)
    X[:, 1] = X[:, 0] ** 2
    return Table(X, _noisy(rng, 0.4 * X[:, 2] - ((X[:, 0] - 45) / 14) ** 2, None), [0, 1, 2])


# Each with its number of training rows.
TABLES: dict[str, tuple[Callable[[np.random.Generator, int], Table], int]] = {
    "pairs": (pairs, 400),
    "apart": (apart, 400),
    "pairs_classes": (lambda rng, m: pairs(rng, m, classes=True), 400),
    "apart_classes": (lambda rng, m: apart(rng, m, classes=True), 400),
    "products": (products, 200),
    "band": (band, 200),
    "age": (age, 500),
}
# With so few rows for their columns, the true ones cannot always be found.
WIDE_TABLES: dict[str, tuple[Callable[[np.random.Generator, int], Table], int]] = {
    "apart_wide": (lambda rng, m: apart(rng, m, 5000), 200),
    "apart_wide_classes": (lambda rng, m: apart(rng, m, 5000, classes=True), 200),
}
ALL_TABLES = TABLES | WIDE_TABLES


def drawn(name: str, seed: int) -> tuple[Table, Table]:
    """The rows to fit on, and those to test on."""
    make, m = ALL_TABLES[name]
    X, y, true = make(np.random.default_rng(seed), m + TEST_ROWS)
    return Table(X[:m], y[:m], true), Table(X[m:], y[m:], true)

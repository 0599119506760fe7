"""The penalties that `ridge="auto"` compares."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxl0._scaling import Penalty

_ROWS_PER_COLUMN = 10  # with fewer, a ridge is worth choosing
_SHARES_OF_ROWS = (0, 0.03, 0.1, 0.3, 1, 3)
# Folds of a few rows often separate, and would always favour the smallest ridge.
_SMALLEST_FOR_CLASSES, _SMALLEST_TIMES_ROWS = (0.05, 0.5), 25
_FEWEST_ROWS, _ROWS_FACTOR = 0.3, 10**0.5
_ENTRIES_AT_A_TIME = 2**20


def has_few_rows(weights: np.ndarray, columns: int) -> bool:
    return bool(_rows(weights) < _ROWS_PER_COLUMN * columns)


def _rows(weights: np.ndarray) -> float:
    """Whole-number weights count as repeated rows."""
    are_counts = np.all(weights == np.round(weights))
    return float(weights.sum() if are_counts else np.count_nonzero(weights))


def for_standardised_columns(
    weights: np.ndarray, curvature: float, classifies: bool
) -> list[Penalty]:
    """Up to a few times the loss's curvature along a column. `curvature` is that of one row."""
    total = weights.sum()
    if classifies:  # never zero, since the classes may separate
        rows = max(np.count_nonzero(weights), total)
        least = np.clip(_SMALLEST_TIMES_ROWS / rows, *_SMALLEST_FOR_CLASSES) * total / rows
        ridges = np.geomspace(least, max(total * curvature, 2 * least), len(_SHARES_OF_ROWS))
    else:
        ridges = total * curvature * np.array(_SHARES_OF_ROWS)
    return [Penalty(ridge) for ridge in ridges.tolist()]


def for_unscaled_columns(
    X: Any, weights: np.ndarray, curvature: float, unscaled: np.ndarray
) -> list[Penalty]:
    """The curvature that ever more rows would add, if each held a typical nonzero entry."""
    squares = _column_sums(X, weights, np.square)[unscaled].sum()
    nonzeros = _column_sums(X, weights, _is_nonzero)[unscaled].sum()
    rows = _rows(weights)
    one_row = curvature * (squares / nonzeros if nonzeros else 1) * weights.sum() / rows
    count = int(np.log(3 * rows / _FEWEST_ROWS) / np.log(_ROWS_FACTOR)) + 1
    ridges = one_row * _FEWEST_ROWS * _ROWS_FACTOR ** np.arange(count)
    return [Penalty(ridge, standardize=False) for ridge in ridges.tolist()]


def sparse_or_binary(X: Any, weights: np.ndarray) -> np.ndarray:
    """A mask of the columns that vary, and are zero in most rows or hold only 0 and 1."""
    if isinstance(X, np.ndarray) and X.all():
        return np.zeros(X.shape[1], bool)
    nonzeros = _column_sums(X, weights, _is_nonzero) / weights.sum()
    binary = _column_sums(X, weights, lambda x: (x != 0) & (x != 1)) == 0
    varies = (nonzeros > 0) & (nonzeros < 1 - 1e-12)
    return varies & (binary | (nonzeros < 0.5))


def some_column_lacks(outcomes: list[np.ndarray], X: Any, weights: np.ndarray) -> bool:
    """Whether the nonzero rows of a sparse or 0/1 column miss an outcome that other rows have."""
    rare = sparse_or_binary(X, weights)
    if not rare.any():
        return False
    weighted = np.array(outcomes) * weights
    found = _column_sums(X, weighted[weighted.any(axis=1)], _is_nonzero)
    return bool(np.any(found[:, rare] == 0))


def _is_nonzero(entries: np.ndarray) -> np.ndarray:
    return entries != 0


def _column_sums(X: Any, weights: np.ndarray, f: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """`weights @ f(X)`, for an f that is zero at zero. A dense X is never copied whole."""
    if not isinstance(X, np.ndarray):
        entries = X.tocsr().astype(float)
        entries.sum_duplicates()
        entries.data = f(entries.data).astype(float)
        return weights @ entries
    step = max(1, _ENTRIES_AT_A_TIME // X.shape[1])
    sums = np.zeros((*weights.shape[:-1], X.shape[1]))
    for first in range(0, len(X), step):
        sums += weights[..., first : first + step] @ f(
            X[first : first + step].astype(float, copy=False)
        )
    return sums

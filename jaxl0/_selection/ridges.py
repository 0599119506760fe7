"""The penalties that `ridge="auto"` compares."""

from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np

from jaxl0 import _rules as rules
from jaxl0._families import Family
from jaxl0._proof.host import HostProblem
from jaxl0._runtime.arrays import Matrix
from jaxl0._scaling import Penalty

Standardize = bool | Literal["auto"]

_ENTRIES_AT_A_TIME = 2**20


def checked_standardize(standardize: object) -> Standardize:
    if isinstance(standardize, bool | np.bool_):
        return bool(standardize)
    if not (isinstance(standardize, str) and standardize == "auto"):
        raise ValueError(f"standardize must be 'auto', True or False; got {standardize!r}")
    return "auto"


class ColumnUse(NamedTuple):
    """Masks of the columns, by what they hold in the rows that count."""

    nonzero: np.ndarray
    rare: np.ndarray  # it varies, and is zero in most rows or holds only 0 and 1
    unscaled: np.ndarray  # by a penalty that does not standardise

    @staticmethod
    def of(host: HostProblem, standardize: Standardize | None) -> "ColumnUse":
        shares = _column_sums(host.X, host.weights, _is_nonzero) / host.weights.sum()
        rare = (shares > 0) & (shares < 1 - 1e-12)
        if np.any(rare & (shares >= 0.5)):
            binary = _column_sums(host.X, host.weights, lambda x: (x != 0) & (x != 1)) == 0
            rare &= binary | (shares < 0.5)
        return ColumnUse(shares > 0, rare, rare | (standardize is False))

    @property
    def used(self) -> int:
        return int(self.nonzero.sum())


def least(family: Family, weights: np.ndarray) -> float:
    """Even with no ridge, some losses have a tiny one that keeps the search finite."""
    return family.least_ridge * min(float(weights.max()), 1)


def is_needed(host: HostProblem, family: Family, columns: ColumnUse) -> bool:
    """Whether rows are few, or the nonzero rows of a rare column miss an outcome."""
    if _rows(host.weights) < rules.ROWS_PER_COLUMN * columns.used:
        return True
    outcomes = family.outcomes(host.y[:, -1])
    if not (outcomes and columns.rare.any()):
        return False
    weighted = np.array(outcomes) * host.weights
    found = _column_sums(host.X, weighted[weighted.any(axis=1)], _is_nonzero)
    return bool(np.any(found[:, columns.rare] == 0))


def compared(
    host: HostProblem, family: Family, columns: ColumnUse, standardize: Standardize | None
) -> list[Penalty]:
    """A set for each scaling that is allowed. Within it, the ridges ascend."""
    weights = host.weights
    curvature = float(family.row_curvature(np.average(host.y[:, -1], weights=weights)))
    penalties = []
    if standardize is not False:
        penalties += _for_standardised_columns(weights, curvature, family.classifies)
    if standardize is not True and columns.unscaled.any():
        penalties += _for_unscaled_columns(host.X, weights, curvature, columns.unscaled)
    return penalties


def _rows(weights: np.ndarray) -> float:
    """Whole-number weights count as repeated rows."""
    are_counts = np.all(weights == np.round(weights))
    return float(weights.sum() if are_counts else np.count_nonzero(weights))


def _for_standardised_columns(
    weights: np.ndarray, curvature: float, classifies: bool
) -> list[Penalty]:
    """Up to a few times the loss's curvature along a column. `curvature` is that of one row."""
    total = weights.sum()
    if classifies:  # never zero, since the classes may separate
        rows = max(np.count_nonzero(weights), total)
        least = np.clip(rules.CLASS_RIDGE_TIMES_ROWS / rows, *rules.CLASS_RIDGE_LIMITS)
        least = least * total / rows
        ridges = np.geomspace(least, max(total * curvature, 2 * least), len(rules.RIDGE_SHARES))
    else:
        ridges = total * curvature * np.array(rules.RIDGE_SHARES)
    return [Penalty(ridge) for ridge in ridges.tolist()]


def _for_unscaled_columns(
    X: Matrix, weights: np.ndarray, curvature: float, unscaled: np.ndarray
) -> list[Penalty]:
    """The curvature that ever more rows would add, if each held a typical nonzero entry."""
    squares = _column_sums(X, weights, np.square)[unscaled].sum()
    nonzeros = _column_sums(X, weights, _is_nonzero)[unscaled].sum()
    rows = _rows(weights)
    one_row = curvature * (squares / nonzeros if nonzeros else 1) * weights.sum() / rows
    count = int(np.log(3 * rows / rules.RARE_RIDGE_ROWS) / np.log(rules.RARE_RIDGE_FACTOR)) + 1
    ridges = one_row * rules.RARE_RIDGE_ROWS * rules.RARE_RIDGE_FACTOR ** np.arange(count)
    return [Penalty(ridge, standardize=False) for ridge in ridges.tolist()]


def _is_nonzero(entries: np.ndarray) -> np.ndarray:
    return entries != 0


def _column_sums(
    X: Matrix, weights: np.ndarray, f: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """`weights @ f(X)`, for an f that is zero at zero. A dense X is never copied whole."""
    if not isinstance(X, np.ndarray):
        entries = X.astype(float)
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

"""Folds for a classifier, whose rows may be tallies: a row for each case and class, with its count.

Ordinary folds would hold out a case's failures and fit on its successes, so that every true feature
seemed to mislead.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxl0 import _rules as rules
from jaxl0._selection.folds import Fold, make_folds, require_classes


class Labels(NamedTuple):
    classes: np.ndarray  # numbered from 0
    weights: np.ndarray
    names: Sequence[Any]


def folds_of_classes(
    folds: Any, times_x: Callable[[np.ndarray], Any], n: int, labels: Labels, seed: int
) -> list[Fold]:
    """`make_folds` for a classifier. `times_x` multiplies X, of n columns, by a vector."""
    classes, weights, names = labels
    made = make_folds(folds, classes, weights, True, seed)
    if not isinstance(folds, int | np.integer):
        require_classes(made, classes, weights, names)
    elif (cases := cases_of_tallies(times_x, n, labels)) is not None:
        return _of_tallies(int(folds), cases, weights, seed)
    return made


def cases_of_tallies(
    times_x: Callable[[np.ndarray], Any], n: int, labels: Labels
) -> np.ndarray | None:
    """The number of each row's case, or None if the rows are not tallies."""
    classes, weights, _ = labels
    counted = weights > 0  # a count of zero may or may not have its row
    if np.ptp(weights[counted]) == 0:
        return None
    # Equal rows have equal products with a random vector, and hardly any others do.
    cases = _cases(np.asarray(times_x(np.random.default_rng(0).uniform(1, 2, n))))
    found = _are_tallies(cases, classes) or _are_tallies(cases[counted], classes[counted])
    return cases if found else None


def _of_tallies(count: int, cases: np.ndarray, weights: np.ndarray, seed: int) -> list[Fold]:
    if np.all(weights == np.round(weights)) and weights.max() < 2**53:
        # The trials themselves are dealt out, as they would be with a row for each.
        dealt = np.random.default_rng(seed).multinomial(weights.astype(int), [1 / count] * count)
        shares = dealt.T / np.maximum(weights, 1)
        return [Fold(1 - share, share) for share in shares]
    totals = np.bincount(cases, weights)
    by_case = make_folds(min(count, np.count_nonzero(totals)), totals, totals, False, seed)
    return [Fold(fold.train[cases], fold.test[cases]) for fold in by_case]


def _cases(products: np.ndarray) -> np.ndarray:
    """A number for each row. A product's rounding may depend on where its row stands."""
    order = np.argsort(products)
    rounding = 16 * np.finfo(products.dtype).eps * np.abs(products[order][1:])
    cases = np.zeros(products.size, int)
    cases[order[1:]] = np.cumsum(np.diff(products[order]) > rounding)
    return cases


def _are_tallies(cases: np.ndarray, classes: np.ndarray) -> bool:
    (owners, _), rows = np.unique(np.stack([cases, classes]), axis=1, return_counts=True)
    totals = np.bincount(owners, rows)
    uneven = np.bincount(owners, rows != totals[owners] / np.bincount(owners)[owners])
    balanced = (np.bincount(owners) > 1) & (uneven == 0)
    least = max(rules.TALLY_SHARE * cases.size, rules.TALLY_BALANCE * totals[totals > 1].sum())
    return bool(balanced.sum() > 1 and totals[balanced].sum() >= least)

"""Cross-validation folds as row weights, so that X is never copied."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxl0._checks import inputs
from jaxl0._runtime.arrays import EitherArray

_RARE = 0.25  # of the weight that a fold holds out


class Fold(NamedTuple):
    """How often each row counts in fitting, and in scoring."""

    train: np.ndarray
    test: np.ndarray


def make_folds(
    folds: Any, y: EitherArray, weights: EitherArray, stratified: bool, seed: int
) -> list[Fold]:
    """From a count, a label per row, pairs of row indices, or a scikit-learn splitter."""
    m = len(y)
    if isinstance(folds, int | np.integer) and not isinstance(folds, bool):
        labels = _deal(int(folds), y if stratified else None, weights, seed)
        return [Fold(labels != i, labels == i) for i in range(folds)]
    if isinstance(folds, str) or not (isinstance(folds, Iterable) or hasattr(folds, "split")):
        raise TypeError(
            "folds must be a count, a label for each row, (train, test) pairs of row indices, or "
            f"a scikit-learn splitter; got {folds!r}"
        )
    if hasattr(folds, "split"):
        folds = folds.split(np.empty((m, 0)), np.asarray(y))
    given = np.asarray(folds) if hasattr(folds, "__array__") else list(folds)
    if len(given) and not isinstance(given[0], tuple | list | np.ndarray):
        made = _from_labels(np.asarray(given), m)
    else:
        made = [_from_pair(pair, m, i) for i, pair in enumerate(given)]
    if not made:
        raise ValueError("folds is empty; a generator of folds can be used only once")
    if not inputs.has_tracer(weights):
        for i, fold in enumerate(made):
            if not np.any(fold.train * np.asarray(weights)):
                raise ValueError(f"folds[{i}] leaves no row of positive weight to fit on")
        if not any(np.any(fold.test * np.asarray(weights)) for fold in made):
            raise ValueError("folds hold out no row of positive weight")
    return made


def folds_of_groups(count: int, groups: Any, weights: np.ndarray, seed: int) -> list[Fold]:
    """Shuffled, with the rows of each group, such as a subject, together."""
    numbers = inputs.label_numbers("groups", groups, len(weights))
    totals = np.bincount(numbers, weights)
    if not 2 <= count <= np.count_nonzero(totals):
        raise ValueError(
            f"folds must be from 2 to the number of groups, {np.count_nonzero(totals)}; got {count}"
        )
    labels = _deal(count, None, totals, seed)[numbers]
    return [Fold(labels != i, labels == i) for i in range(count)]


def require_classes(
    folds: list[Fold], classes: np.ndarray, weights: np.ndarray, names: Sequence[object]
) -> None:
    """No fit can predict a class that it never saw. A rare one is only left out of the score."""
    for i, fold in enumerate(folds):
        fitted, held_out = (np.bincount(classes, weights * side) for side in fold)
        unseen = np.where(fitted == 0, held_out, 0)
        if unseen.sum() > _RARE * held_out.sum():
            name = names[int(unseen.argmax())]
            raise ValueError(
                f"fold {i} holds out every row of the class {name!r}, so its fit "
                "cannot predict that class; shuffle the rows, or use stratified folds"
            )


def _deal(count: int, classes: Any, weights: Any, seed: int) -> Any:
    """Shuffle, group by class, and deal the rows out in turn; rows of weight zero come last."""
    traced = [array for array in (classes, weights) if inputs.has_tracer(array)]
    xp = traced[0].__array_namespace__() if traced else np
    unused = xp.asarray(weights) == 0
    rows = unused.size if traced else int((~unused).sum())
    if not 2 <= count <= rows:
        raise ValueError(f"folds must be from 2 to the number of rows, {rows}; got {count}")
    # The rows that count draw the numbers that they would if there were no others.
    draws = np.random.default_rng(seed).random(unused.size).argsort().argsort()
    order = xp.argsort(xp.asarray(draws, xp.int32)[xp.cumsum(~unused, dtype=xp.int32) - 1])
    for key in [unused] if classes is None else [xp.asarray(classes), unused]:
        order = order[xp.argsort(key[order], stable=True)]
    turns = np.arange(unused.size, dtype=np.int32) % count
    if traced:
        return xp.empty_like(turns).at[order].set(turns)
    labels = np.empty_like(turns)
    labels[order] = turns
    return labels


def _from_labels(labels: np.ndarray, m: int) -> list[Fold]:
    if labels.size != m:
        raise ValueError(f"folds has {labels.size} labels, but there are {m} rows in X")
    if labels.dtype.kind == "f":
        inputs.require_finite("folds", labels)
    return [Fold(labels != label, labels == label) for label in np.unique(labels)]


def _from_pair(pair: Any, m: int, i: int) -> Fold:
    if len(pair) != 2:
        raise ValueError(f"folds[{i}] must be a pair (train, test), but has {len(pair)} parts")

    def counts(rows: Any) -> np.ndarray:
        rows = np.asarray(rows)
        if rows.dtype == bool and rows.shape == (m,):
            return rows
        if rows.ndim != 1 or (rows.size and rows.dtype.kind not in "iu"):
            raise TypeError(f"folds[{i}] must hold two lists of row indices, or two masks")
        if rows.size and not 0 <= rows.min() <= rows.max() < m:
            raise ValueError(f"folds[{i}] names a row outside 0 to {m - 1}")
        tally = np.bincount(rows.astype(np.intp), minlength=m)
        return tally.astype(np.min_scalar_type(tally.max()))

    return Fold(*map(counts, pair))

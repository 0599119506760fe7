"""The sizes and the ridges that are compared when the caller gives none."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxl0._modelling.task import Task

SIZES_AT_A_TIME = 40
_FIRST_RANGE = 10, 32  # its largest size lies between these
_FEW_ROWS = 1000
_ROWS_PER_COLUMN = 10  # with fewer, a ridge is worth choosing
_RIDGES_PER_ROW = (0, 0.03, 0.1, 0.3, 1, 3)
_LEAST_RIDGE_FOR_CLASSES = 0.5


def size_ranges(rows: int, blocks: int, columns: int, kept: int) -> Iterator[np.ndarray]:
    """About as many blocks as the rows can identify, and then ever wider ranges."""
    free, width = blocks - kept, columns / blocks
    most = free if columns <= rows else min(free, max(1, int(rows / 3 / width)))
    largest = min(most, int(np.clip(rows / (2 * math.log(blocks + 1)), *_FIRST_RANGE)))
    while True:
        yield kept + np.unique(np.linspace(0, largest, SIZES_AT_A_TIME).round().astype(int))
        if largest == most:
            return
        largest = min(most, 2 * largest)


def is_near_the_top(s: int, sizes: np.ndarray) -> bool:
    return bool(s - sizes[0] >= 0.9 * (sizes[-1] - sizes[0]))


def distinct_rows(X: Any, y: np.ndarray, weights: np.ndarray) -> int:
    """A repeated row, like a weight, identifies nothing new. That matters only among few rows."""
    used = np.flatnonzero(weights)
    if used.size > _FEW_ROWS:
        return used.size
    targets = [y[i].tobytes() for i in used]
    if isinstance(X, np.ndarray):
        return len(set(zip((hash(X[i].tobytes()) for i in used), targets, strict=True)))
    rows = X.tocsr()[used].tolil()
    return len(set(zip(map(tuple, rows.rows), map(tuple, rows.data), targets, strict=True)))


def has_few_rows(weights: np.ndarray, columns: int) -> bool:
    """Whole-number weights count as repeated rows."""
    counts = np.all(weights == np.round(weights))
    return bool(
        (weights.sum() if counts else np.count_nonzero(weights)) < _ROWS_PER_COLUMN * columns
    )


def ridges(task: Task) -> np.ndarray:
    """From none to a few times the curvature of the loss along a standardised column."""
    total = task.weights.sum()
    if task.classifies:  # never zero, since the classes may separate
        least = _LEAST_RIDGE_FOR_CLASSES * total / max(np.count_nonzero(task.weights), total)
        return np.geomspace(least, total / 4, len(_RIDGES_PER_ROW))
    mean, curvature = float(task.weights @ task.y[:, -1] / total), 1.0
    if task.loss in ("poisson", "cox", "negative_binomial"):
        curvature = mean / (1 + (task.alpha or 0) * mean)
    elif task.power:
        curvature = mean ** (2 - task.power)
    return total * curvature * np.array(_RIDGES_PER_ROW)

"""Tall least squares as a short problem with the same loss, on all rows and on every fold.

The squared loss on a set of rows depends only on their total weight, their mean and their centred
Gram matrix. One pass finds these for each set of rows that the folds treat alike, and twice as many
made-up rows as there are columns reproduce them.
"""

import numpy as np

from jaxl0._proof.host import HostProblem
from jaxl0._runtime.threads import in_threads
from jaxl0._selection.folds import Fold

_MOST_COLUMNS = 1024
_LEAST_ROWS = 2**12
_LEAST_SAVING = 4
_CHUNK_ENTRIES = 2**17  # so that a chunk stays in the cache between its passes


def condensed(rows: HostProblem, folds: list[Fold]) -> tuple[HostProblem, list[Fold]] | None:
    """None if that would not pay, or if a Gram matrix overflows."""
    m, n = rows.X.shape
    width = n + rows.y.shape[1]
    if not isinstance(rows.X, np.ndarray):
        return None
    most_cells = m // (_LEAST_SAVING * 2 * width)
    if m < _LEAST_ROWS or width > _MOST_COLUMNS or len(folds) > most_cells:
        return None
    cells = _cells(np.flatnonzero(rows.weights), folds, most_cells)
    if not 0 < len(cells) <= most_cells:
        return None
    # One thread gathers rows while the other multiplies.
    moments = in_threads(lambda cell: _moments(rows, cell), cells, 2)
    if not all(np.isfinite(gram).all() for _, _, gram in moments):
        return None
    table = np.concatenate([_rows_with(*each) for each in moments])
    weights = np.repeat([total / (2 * width) for total, _, _ in moments], 2 * width)
    like = np.repeat([cell[0] for cell in cells], 2 * width)
    short = rows._replace(X=table[:, :n], y=table[:, n:], weights=weights)
    return short, [Fold(fold.train[like], fold.test[like]) for fold in folds]


def _cells(used: np.ndarray, folds: list[Fold], most: int) -> list[np.ndarray]:
    """The used rows, split until no fold tells two rows of one part apart."""
    cells = [used]
    for counts in (counts for fold in folds for counts in fold):
        if len(cells) > most:
            break
        parts = []
        for cell in cells:
            own = counts[cell]
            alike = own.min() == own.max()
            parts += [cell] if alike else [cell[own == k] for k in range(int(own.max()) + 1)]
        cells = [part for part in parts if part.size]
    return cells


def _moments(rows: HostProblem, cell: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
    n, width = rows.X.shape[1], rows.X.shape[1] + rows.y.shape[1]
    # Measuring from a row that counts keeps an offset out of the sums, and makes a constant column
    # exactly zero. The last column, of ones, gives the sums.
    first = cell[np.argmax(rows.weights[cell])]
    origin = np.concatenate([rows.X[first], rows.y[first]], dtype=float)
    step = max(_CHUNK_ENTRIES // width, 4 * width)
    gram, buffer = np.zeros((width + 1, width + 1)), np.empty((step, width + 1))
    with np.errstate(over="ignore", invalid="ignore"):
        for start in range(0, cell.size, step):
            some = cell[start : start + step]
            chunk, weights = buffer[: some.size], rows.weights[some]
            np.subtract(rows.X[some], origin[:n], out=chunk[:, :n])
            chunk[:, n:-1], chunk[:, -1] = rows.y[some] - origin[n:], 1
            if np.any(weights != 1):
                chunk *= np.sqrt(weights, dtype=float)[:, None]
            gram += chunk.T @ chunk
        total, shift = gram[-1, -1], gram[-1, :-1] / gram[-1, -1]
        return total, origin + shift, gram[:-1, :-1] - total * np.outer(shift, shift)


def _rows_with(total: float, mean: np.ndarray, gram: np.ndarray) -> np.ndarray:
    """The mean plus and minus each row of a square root of the Gram matrix."""
    norms = np.sqrt(np.maximum(np.diagonal(gram), 0))
    divisors = np.where(norms > 0, norms, np.inf)
    variances, axes = np.linalg.eigh(gram / divisors / divisors[:, None])
    variances[variances < mean.size * np.finfo(float).eps * variances[-1]] = 0  # mere rounding
    root = np.sqrt(variances * mean.size / total)[:, None] * axes.T * norms
    return np.concatenate([mean + root, mean - root])

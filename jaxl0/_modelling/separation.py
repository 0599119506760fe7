"""Telling whether a classifier's coefficients are finite only because the fit was stopped."""

from typing import Any

import numpy as np

_CERTAIN_MARGIN = 12


def separates(columns: Any, z: np.ndarray, classes: np.ndarray, intercept: bool) -> bool:
    """Whether some coefficient rests only on rows that are predicted with certainty.

    z has a column of linear predictors for each class, or one column of log-odds for two.
    """
    z = np.column_stack([np.zeros(len(z)), z]) if z.shape[1] == 1 else z
    own = classes[:, None] == np.arange(z.shape[1])
    margins = z[own][:, None] - z  # over each other class
    if np.all(own | (margins > 0)):
        return True
    rivals = ~own & (margins < _CERTAIN_MARGIN)
    if np.all(own | rivals):
        return False
    A = np.asarray(columns if isinstance(columns, np.ndarray) else columns.toarray(), float)
    A = np.column_stack([A - A.mean(axis=0), np.ones(len(A))]) if intercept else A
    A = A / np.maximum(np.abs(A).max(axis=0), np.finfo(float).tiny)
    # A class's coefficients are held by its own doubtful rows, and by those it is a rival for.
    held = (rivals | (own & rivals.any(axis=1)[:, None])).T[own.any(axis=0)]
    rank = np.linalg.matrix_rank(A)
    return any(not rows.any() or np.linalg.matrix_rank(A[rows]) < rank for rows in held)

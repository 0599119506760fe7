"""What `select` returns."""

from jax import Array

from jaxl0._drivers.solution import Solution
from jaxl0._runtime.pytree import PyTree, static


class Selection(PyTree):
    """The outcome of `select`. Arrays follow the order of `sizes`.

    Attributes:
        s: the chosen size.
        solution: its fit on all rows.
        sizes: the sizes compared.
        scores: the mean held-out loss, or the information criterion. Lower is better,
            unless they come from a `scoring`.
        spread: the standard error of each score over the folds; zero without folds.
        fold_scores: the held-out losses, shaped (folds, sizes); None without folds.
        failed: the sizes whose fit, on some fold or on all rows, broke down or hit `max_iter`.
        path: the fits of all sizes on all rows; None for an automatic range or `path=False`.
        criterion: "cv", "aic", "bic" or "ebic".
        ridge: the one chosen from `ridges`, or else the problem's. All scores and fits are at it,
            except that each size of an automatic range has its own best ridge.
        standardize: whether that ridge acts on standardised columns alone.
        fold_fits: in place of a `path`, each fold's fit of the chosen size.

    >>> import jaxl0, numpy as np
    >>> problem = jaxl0.least_squares(np.eye(4), np.array([3.0, 0.5, -2.0, 1.0]))
    >>> jaxl0.select(problem, [0, 1, 2], criterion="ebic").sizes.tolist()
    [0, 1, 2]
    """

    s: int
    solution: Solution
    sizes: Array
    scores: Array
    spread: Array
    fold_scores: Array | None
    failed: Array
    path: Solution | None
    criterion: str = static()
    ridge: float | None = None
    standardize: bool = static(default=False)
    fold_fits: list[Solution] | None = None

    def __repr__(self) -> str:
        return f"Selection(s={self.s} by {self.criterion})\n{self.solution!r}"

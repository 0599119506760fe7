"""Choosing the size of a narrow least-squares model by branch and bound, without JAX."""

import math

import numpy as np

from jaxl0._drivers import choosing
from jaxl0._drivers.condense import Rows, condensed
from jaxl0._drivers.folds import Fold
from jaxl0._modelling.task import Choice, Task
from jaxl0._proof.prover import Prover
from jaxl0._proof.table import Table, moments

_WORK_TO_CHOOSE = 3e9  # still less than compiling the search takes
_SMALLEST_TREE, _GROWTH, _GROUPS_COST = 1e4, 1.35, 30  # a guess at the work of all sizes
_WIDEST = 64
_MOST_QR_WORK = 1e10


def is_narrow(task: Task) -> bool:
    m, n = task.X.shape
    return task.loss == "squared" and task.proves and n <= _WIDEST and m * n * n <= _MOST_QR_WORK


def squares_table(task: Task, ridge: float, rows: Rows | None = None) -> Table:
    """The ridge acts on columns standardised over these rows, by default the task's."""
    X, y, weights = (task.X, task.y, task.weights) if rows is None else rows[:3]
    labels = np.arange(X.shape[1]) if task.feature_groups is None else task.feature_groups
    kept = tuple(np.unique(labels[task.keep]).tolist())
    X = X if isinstance(X, np.ndarray) else X.tocsc().astype(float)
    table = Table(X, y, weights, np.zeros(labels.size), task.intercept, labels, kept)
    return table._replace(penalties=ridge / weights.sum() * moments(table)[1]) if ridge else table


def choose_exactly(
    task: Task, folds: list[Fold], sizes: np.ndarray, ridges: np.ndarray
) -> Choice | None:
    """None if the trees would take too much work."""
    if not is_narrow(task):
        return None
    trees = max(len(folds), 1) * ridges.size
    guess = (
        _SMALLEST_TREE
        * _GROWTH**task.blocks
        * (_GROUPS_COST if task.blocks < task.X.shape[1] else 1)
    )
    if 3 * trees * guess > _WORK_TO_CHOOSE:
        return None
    floor = choosing.noise_floor(task.y.T, task.weights)
    if not folds:
        return _by_information(task, sizes, ridges, floor)

    rows = Rows(task.X, task.y, task.weights, folds)
    rows = (isinstance(task.X, np.ndarray) and condensed(rows)) or rows
    losses, held_out = np.zeros((len(folds), ridges.size, sizes.size)), np.zeros(len(folds))
    with task.progress(trees, "cross-validating") as advance:
        for i, fold in enumerate(rows.folds):
            train, test = (_weighted(rows, counts) for counts in fold)
            held_out[i] = test.weights.sum()
            for j, ridge in enumerate(ridges):
                prover = Prover(squares_table(task, ridge, train), sizes)
                if not prover.run(_WORK_TO_CHOOSE / trees):
                    return None
                for k, (columns, w, level, _) in enumerate(map(prover.best_fit, sizes)):
                    errors = test.X[:, columns] @ w + level - test.y
                    losses[i, j, k] = (
                        test.weights @ np.sum(errors**2, axis=1) / 2 / (held_out[i] or 1)
                    )
                advance()
    status, objectives = np.zeros(losses.shape, int), np.full(losses.shape[:2], np.inf)
    found = choosing.FoldScores(losses, status, objectives, held_out)
    return Choice.by_folds(task, found, sizes, ridges, floor)


def _weighted(rows: Rows, counts: np.ndarray) -> Rows:
    used = np.flatnonzero(counts * rows.weights)
    X = rows.X[used] if isinstance(rows.X, np.ndarray) else rows.X.tocsr()[used]
    return Rows(X, rows.y[used], (counts * rows.weights)[used], [])


def _by_information(
    task: Task, sizes: np.ndarray, ridges: np.ndarray, floor: float
) -> Choice | None:
    table = squares_table(task, ridges[0])
    prover, weights = Prover(table, sizes), task.weights
    if not prover.run(_WORK_TO_CHOOSE):
        return None
    fits = [prover.proof(size).fitted for size in sizes]
    losses = [
        fit.objective - table.penalties[fit.columns] @ np.sum(fit.coefficients**2, axis=1) / 2
        for fit in fits
    ]
    counts = choosing.Counts(
        columns=np.array([np.count_nonzero(fit.coefficients.any(axis=1)) for fit in fits]),
        blocks=np.array([np.unique(table.labels[fit.columns]).size for fit in fits]),
        kept=len(table.kept),
        candidates=table.blocks,
    )
    mean, outputs = np.maximum(np.array(losses) / weights.sum(), floor), task.y.shape[1]
    deviance = choosing.gaussian_deviance(mean, weights, outputs, task.intercept, counts)
    scores = choosing.information(
        task.criterion, deviance, weights.sum(), outputs, counts, np.vectorize(math.lgamma)
    )
    return Choice.by_scores(
        task, scores, np.zeros_like(scores), np.zeros((1, sizes.size), int), sizes, ridges[0]
    )

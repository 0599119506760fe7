"""Scoring narrow least squares by branch and bound, without JAX."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxl0._progress import Advance
from jaxl0._proof.prover import Prover
from jaxl0._proof.table import Fitted, Table, centres
from jaxl0._scaling import Penalty
from jaxl0._selection import criteria
from jaxl0._selection.condense import Rows
from jaxl0._selection.scores import Scores, Start, noise_floor


class TooMuchWorkError(Exception):
    """A tree did not end within its share of the work, so the search must score instead."""


class ByProof:
    """One tree serves every size, so all that may be asked for are scored at once.

    `table` gives the least-squares problem on some rows, and `work` is allowed to each tree.
    """

    def __init__(
        self,
        table: Callable[[Penalty, Rows], Table],
        rows: Rows,
        sizes: list[int],
        criterion: str,
        candidates: Any,
        work: float,
        advance: Advance,
    ) -> None:
        self._table = table
        self._rows = rows
        self._sizes = sizes
        self._criterion = criterion
        self._candidates = candidates
        self._work = work
        self._advance = advance
        self._scored: dict[Penalty, np.ndarray] = {}  # (folds, sizes)
        self._fold_fits: dict[Penalty, list[list[Fitted]]] = {}

    def score(self, penalties: Sequence[Penalty], sizes: Any) -> Scores:
        for penalty in penalties:
            if penalty not in self._scored:
                score = self._held_out if self._rows.folds else self._information
                self._scored[penalty] = score(penalty)
        positions = [self._sizes.index(size) for size in sizes]
        losses = np.stack([self._scored[penalty][:, positions] for penalty in penalties], axis=1)
        weights = [self._rows.weights @ fold.test for fold in self._rows.folds]
        return Scores(losses, np.zeros(losses.shape, int), np.array(weights or [1.0]))

    def start(self, penalty: Penalty, size: int) -> None:
        return None

    def fold_models(self, penalty: Penalty, size: int) -> list[Start]:
        fits = [each[self._sizes.index(size)] for each in self._fold_fits.get(penalty, [])]
        return [Start(fit.columns, fit.coefficients.T, fit.intercept) for fit in fits]

    def _proved(self, table: Table) -> Prover:
        prover = Prover(table, self._sizes)
        if not prover.run(self._work):
            raise TooMuchWorkError
        self._advance("")
        return prover

    def _held_out(self, penalty: Penalty) -> np.ndarray:
        losses = []
        for fold in self._rows.folds:
            prover = self._proved(self._table(penalty, self._rows.counted(fold.train)))
            test = self._rows.counted(fold.test)
            fits = [prover.best_fit(size) for size in self._sizes]
            self._fold_fits.setdefault(penalty, []).append(fits)
            losses.append([_mean_loss(test, fit) for fit in fits])
        return np.array(losses)

    def _information(self, penalty: Penalty) -> np.ndarray:
        table = self._table(penalty, self._rows)
        prover = self._proved(table)
        fits = [prover.proof(size).fitted for size in self._sizes]
        weights = table.weights
        outputs = table.y.shape[1]

        X = table.dense()
        if table.intercept:
            X -= centres(X, weights)
        gram = (X.T * weights) @ X
        counts = criteria.Counts(
            columns=np.array(
                [
                    criteria.independent_columns(gram[np.ix_(fit.columns, fit.columns)])
                    for fit in fits
                ]
            ),
            blocks=np.array([np.unique(table.labels[fit.columns]).size for fit in fits]),
            kept=len(table.kept),
            candidates=self._candidates,
        )
        penalties = [
            table.penalties[fit.columns] @ np.sum(fit.coefficients**2, axis=1) / 2 for fit in fits
        ]
        mean = (np.array([fit.objective for fit in fits]) - penalties) / weights.sum()
        mean = np.maximum(mean, noise_floor(table.y.T, weights))
        deviance = criteria.gaussian_deviance(mean, weights, outputs, table.intercept, counts)
        scores = criteria.information(
            self._criterion, deviance, weights.sum(), outputs, counts, max(self._sizes)
        )
        return scores[None]


def _mean_loss(rows: Rows, fit: Fitted) -> float:
    errors = rows.X[:, fit.columns] @ fit.coefficients + fit.intercept - rows.y
    return rows.weights @ np.sum(errors**2, axis=1) / 2 / (rows.weights.sum() or 1)

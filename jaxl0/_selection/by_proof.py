"""Scoring narrow least squares by branch and bound, without JAX."""

from collections.abc import Sequence

import numpy as np

from jaxl0._linear_model import LinearModel
from jaxl0._proof import policy
from jaxl0._proof.host import HostProblem, centres
from jaxl0._proof.prover import Prover
from jaxl0._runtime.progress import Advance, Progress, progress_bar
from jaxl0._scaling import Penalty
from jaxl0._selection import criteria
from jaxl0._selection.automatic import AutomaticRange
from jaxl0._selection.choice import Choice
from jaxl0._selection.choose import score_and_choose
from jaxl0._selection.condense import condensed
from jaxl0._selection.plan import Plan
from jaxl0._selection.scores import Scores, noise_floor

_PENALTIES_TRIED = 6  # about as many as an automatic range visits


def choose_by_proof(host: HostProblem, plan: Plan, progress: Progress) -> Choice | None:
    """For least squares. None if the trees are too large, so that the search must score."""
    trees = max(len(plan.folds), 1) * min(len(plan.penalties), _PENALTIES_TRIED)
    shape = policy.Shape(len(host.y), host.labels.size, host.blocks, host.y.shape[1], True)
    if not (work := shape.work_to_score(trees)):
        return None
    with progress_bar(None, plan.activity, progress) as advance:
        scorer = ByProof(host, plan, work, advance)
        choice = score_and_choose(plan, scorer)
    return choice and choice._replace(fold_models=scorer.fold_models(choice.penalty, choice.s))


class ByProof:
    """One tree serves every size, so all that may be asked for are scored at once.

    It gives up if a tree needs more than `work`.
    """

    def __init__(self, host: HostProblem, plan: Plan, work: float, advance: Advance) -> None:
        self._host, self._folds = condensed(host, plan.folds) or (host, plan.folds)
        self._plan = plan
        self._work = work
        self._advance = advance
        is_automatic = isinstance(plan.sizes, AutomaticRange)
        sizes = np.arange(len(host.kept), plan.largest + 1) if is_automatic else plan.sizes
        self._sizes: list[int] = np.asarray(sizes).tolist()
        self._weights = np.array([self._host.weights @ fold.test for fold in self._folds] or [1.0])
        self._losses: dict[Penalty, list[np.ndarray]] = {}  # for each fold, by size
        self._models: dict[Penalty, list[list[LinearModel]]] = {}
        self.gave_up = False

    def score(self, penalties: Sequence[Penalty], sizes: np.ndarray) -> Scores:
        for penalty in penalties:
            if penalty not in self._losses and not self.gave_up:
                self.gave_up = not self._scores_all_sizes(penalty)
        if self.gave_up:
            return Scores.unfitted(self._weights, len(penalties), len(sizes))
        positions = [self._sizes.index(size) for size in sizes]
        losses = np.stack([self._losses[penalty] for penalty in penalties], axis=1)[..., positions]
        return Scores(losses, np.zeros(losses.shape, int), self._weights)

    def fold_models(self, penalty: Penalty, size: int) -> list[LinearModel]:
        return [each[self._sizes.index(size)] for each in self._models[penalty]]

    def _scores_all_sizes(self, penalty: Penalty) -> bool:
        """False if a tree did not end."""
        losses = self._losses[penalty] = []
        models = self._models[penalty] = []
        if not self._folds:
            if prover := self._proved(self._host, penalty):
                losses.append(self._information(prover))
            return prover is not None
        for fold in self._folds:
            if not (prover := self._proved(self._host.counting(fold.train), penalty)):
                return False
            test = self._host.counting(fold.test)
            models.append([prover.best_fit(min(size, test.blocks)) for size in self._sizes])
            losses.append(np.array([_mean_loss(test, model) for model in models[-1]]))
        return True

    def _proved(self, host: HostProblem, penalty: Penalty) -> Prover | None:
        prover = Prover(host.penalised(penalty, self._plan.unscaled), self._sizes)
        ended = prover.run(self._work)
        self._advance()
        return prover if ended else None

    def _information(self, prover: Prover) -> np.ndarray:
        host = prover.host
        fits = [prover.proof(size).fitted for size in self._sizes]
        weights = host.weights
        outputs = host.y.shape[1]

        X = host.dense()
        if host.intercept:
            X -= centres(X, weights)
        gram = (X.T * weights) @ X
        counts = criteria.Counts(
            columns=np.array(
                [
                    criteria.independent_columns(gram[np.ix_(fit.support, fit.support)])
                    for fit in fits
                ]
            ),
            blocks=np.array([np.unique(host.labels[fit.support]).size for fit in fits]),
            kept=len(host.kept),
            candidates=self._plan.candidates,
        )
        penalties = [
            host.penalties[fit.support] @ np.sum(fit.coefficients**2, axis=1) / 2 for fit in fits
        ]
        mean = (np.array([fit.objective for fit in fits]) - penalties) / weights.sum()
        mean = np.maximum(mean, noise_floor(host.y.T, weights))
        deviance = criteria.gaussian_deviance(mean, weights, outputs, host.intercept, counts)
        return criteria.information(
            self._plan.criterion, deviance, weights.sum(), outputs, counts, max(self._sizes)
        )


def _mean_loss(rows: HostProblem, fit: LinearModel) -> float:
    errors = rows.X[:, fit.support] @ fit.coefficients + fit.intercept - rows.y
    return rows.weights @ np.sum(errors**2, axis=1) / 2 / (rows.weights.sum() or 1)

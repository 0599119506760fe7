"""The folds' error in the user's terms: RMSE, accuracy, concordance, or their own score."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from jaxl0._estimators.results import Validation
from jaxl0._estimators.task import Task
from jaxl0._linear_model import LinearModel
from jaxl0._selection.folds import Fold
from jaxl0._selection.plan import FoldScoring

if TYPE_CHECKING:
    from jaxl0._estimators.solver import Solver


def with_own_intercept(
    task: Task, model: LinearModel, fold: Fold, solver: Callable[[], "Solver"]
) -> LinearModel:
    """A fold's fit leaves the thresholds of grades implicit, and a prediction needs them."""
    return solver().with_thresholds(model, fold) if task.spec.loss.couples_rows else model


def validated(
    task: Task,
    folds: list[Fold],
    models: Sequence[LinearModel],
    scoring: FoldScoring | None,
    solver: Callable[[], "Solver"],
) -> Validation | None:
    """From each fold's model. None if no fold can be scored."""
    data, spec, tuning, _ = task
    offset = np.zeros((len(data.y), task.outputs)) if data.offset is None else data.offset

    def with_no_features(fold: Fold) -> LinearModel:
        blank = LinearModel.constant(np.zeros(task.outputs))
        if spec.loss.couples_rows or not spec.intercept:
            return blank
        return LinearModel.constant(
            spec.loss.null_intercept(data.y, data.weights * fold.train, offset)
        )

    def by_the_family(model: LinearModel, fold: Fold) -> float:
        rows, observed = data.observed(fold.test)
        z = data.X[:, model.support][rows] @ model.coefficients + offset[rows]
        return spec.loss.held_out_score(spec.loss.with_intercept(z, model.intercept), observed)

    score = scoring or by_the_family
    scores, weights = [], []
    for model, fold in zip(models, folds, strict=True):
        if weight := data.sample_weights @ fold.test:
            both = model, with_no_features(fold)
            scores.append([score(with_own_intercept(task, m, fold, solver), fold) for m in both])
            weights.append(weight * np.isfinite(scores[-1]).all())
    if tuning.scoring:
        return Validation(tuning.scoring.name, *np.mean(scores, axis=0).tolist())
    if not any(weights):
        return None
    used = np.flatnonzero(weights)
    means = np.average(np.array(scores)[used], axis=0, weights=np.array(weights)[used])
    return Validation(spec.loss.measure, *map(spec.loss.pooled, means.tolist()))

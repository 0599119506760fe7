"""The folds' error in the user's terms: RMSE, accuracy, concordance, or their own score."""

import math
from collections.abc import Sequence

import numpy as np

from jaxl0._kinds import Link
from jaxl0._modelling.responses import likeliest, mean_response, with_intercept
from jaxl0._modelling.results import Predictor, Validation
from jaxl0._modelling.survival import concordance
from jaxl0._modelling.task import Task
from jaxl0._modelling.workspace import Workspace
from jaxl0._selection.scores import Start

_BISECTIONS = 60


def validated(space: Workspace, models: Sequence[Start]) -> Validation | None:
    """From each fold's model, which one on all rows may follow. None if no fold can be scored."""
    if not models:
        return None
    task = space.task
    data, form, tuning, _ = task
    offset = np.zeros((len(data.y), task.outputs)) if data.offset is None else data.offset
    pairs = {}  # for each fold that holds rows out: its model, and the one with no features
    for i, fold in enumerate(space.folds):
        if np.any(data.weights * fold.test):
            constant = _constant(task, data.weights * fold.train, offset)
            blank = Start.empty(task.outputs)._replace(intercept=constant)
            pairs[i] = [space.predictor(own, fold.train) for own in (models[i], blank)]
    if tuning.scoring:
        from jaxl0._modelling.scoring import FoldScorer  # it needs scikit-learn

        scorer = FoldScorer(space)
        scores = [[scorer.score(i, own) for own in pair] for i, pair in pairs.items()]
        return Validation(tuning.scoring.name, *np.mean(scores, axis=0).tolist())

    totals = np.zeros(2)
    weight = 0.0
    for i, pair in pairs.items():
        test = data.weights * space.folds[i].test
        found = [_score(task, test, own, offset) for own in pair]
        if np.isfinite(found).all():
            totals += test.sum() * np.array(found)
            weight += test.sum()
    if not weight:
        return None
    score, no_features = (totals / weight).tolist()
    if form.loss.classifies:
        return Validation("accuracy", score, no_features)
    if form.loss.survives:
        return Validation("concordance", score, no_features)
    return Validation("RMSE", math.sqrt(score), math.sqrt(no_features))


@np.errstate(over="ignore")
def _score(task: Task, test: np.ndarray, model: Predictor, offset: np.ndarray) -> float:
    """For numbers, the mean squared error."""
    data = task.data
    loss = task.form.loss
    rows = np.flatnonzero(test)
    weights = test[rows]
    y = data.y[rows]
    z = data.X[:, model.columns][rows] @ model.coefficients + offset[rows]
    z = with_intercept(loss, z, model.intercept)
    if loss.survives:
        entry = None if data.entry is None else data.entry[rows]
        return concordance(z[:, 0], y[:, 0], y[:, 1], data.strata[rows], entry)
    if loss.classifies:
        return float(np.average(likeliest(z) == y[:, 0], weights=weights))
    return float(np.average(np.mean((mean_response(loss, z) - y) ** 2, axis=1), weights=weights))


@np.errstate(divide="ignore", over="ignore")
def _constant(task: Task, weights: np.ndarray, offset: np.ndarray) -> np.ndarray:
    """The linear predictor that, with the offset, predicts the mean of y."""
    loss = task.form.loss
    y = task.data.y
    if loss.couples_rows or not task.form.intercept:
        return np.zeros(task.outputs)
    if loss.classifies:
        logs = np.log(np.bincount(y[:, 0].astype(int), weights) + 1e-300)
        logs = logs if task.outputs > 1 else np.diff(logs)
        return logs - np.average(offset, axis=0, weights=weights)
    if loss.link is Link.IDENTITY:
        return np.average(y - offset, axis=0, weights=weights)
    rows = weights > 0
    if loss.link is Link.LOG:
        return np.log(weights @ y / (weights[rows] @ np.exp(offset[rows])))
    low, high = -40 - offset.max(), 40 - offset.min()
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        is_high = weights @ (mean_response(loss, middle + offset) - y) > 0
        low, high = (low, middle) if is_high else (middle, high)
    return np.array([low])

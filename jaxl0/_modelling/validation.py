"""The folds' error in the user's terms: RMSE, accuracy or concordance."""

import math
from collections.abc import Sequence

import numpy as np

from jaxl0._kinds import Link
from jaxl0._modelling.responses import likeliest, mean_response
from jaxl0._modelling.results import Validation
from jaxl0._modelling.survival import concordance
from jaxl0._modelling.task import Task
from jaxl0._selection.folds import Fold
from jaxl0._selection.scores import Start

_BISECTIONS = 60


def validated(task: Task, folds: list[Fold], models: Sequence[Start]) -> Validation | None:
    """From each fold's model, which one on all rows may follow. None if no fold can be scored."""
    if not models:
        return None
    data, form, _, _ = task
    offset = np.zeros((len(data.y), task.outputs)) if data.offset is None else data.offset
    totals = np.zeros(2)
    weight = 0.0
    for fold, model in zip(folds, models[: len(folds)], strict=True):
        test = data.weights * fold.test
        rows = np.flatnonzero(test)
        if not rows.size:
            continue
        used = model.support < data.X.shape[1]
        z = data.X[:, model.support[used]][rows] @ model.w.T[used] + model.intercept
        constant = _constant(task, data.weights * fold.train, offset)
        found = [_score(task, rows, test[rows], own + offset[rows]) for own in (z, constant)]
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
def _score(task: Task, rows: np.ndarray, weights: np.ndarray, z: np.ndarray) -> float:
    """For numbers, the mean squared error."""
    loss = task.form.loss
    y = task.data.y[rows]
    if loss.survives:
        return concordance(z[:, 0], y[:, 0], y[:, 1], task.data.strata[rows])
    if loss.classifies:
        return float(np.average(likeliest(z) == y[:, 0], weights=weights))
    return float(np.average(np.mean((mean_response(loss, z) - y) ** 2, axis=1), weights=weights))


@np.errstate(divide="ignore", over="ignore")
def _constant(task: Task, weights: np.ndarray, offset: np.ndarray) -> np.ndarray:
    """The linear predictor that, with the offset, predicts the mean of y."""
    loss = task.form.loss
    y = task.data.y
    if loss.survives or not task.form.intercept:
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

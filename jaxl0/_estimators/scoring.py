"""Judging the folds' models by a scikit-learn scorer, which is called as `GridSearchCV` would."""

import inspect
import warnings
from typing import Any

import numpy as np
from sklearn import get_config
from sklearn.exceptions import UndefinedMetricWarning
from sklearn.metrics import get_scorer, get_scorer_names

from jaxl0._checks.inputs import row_weights
from jaxl0._estimators.frames import rows_of
from jaxl0._estimators.task import Task
from jaxl0._families import Cox
from jaxl0._linear_model import LinearModel
from jaxl0._selection.folds import Fold
from jaxl0._tables.terms import ColumnNote


class FoldScoring:
    """From a fold's model to its score."""

    def __init__(self, task: Task) -> None:
        self._task = task
        assert task.tuning.scoring
        self._scoring = scoring = task.tuning.scoring
        is_named = isinstance(scoring.scorer, str) and scoring.scorer in get_scorer_names()
        if not (is_named or callable(scoring.scorer)):
            raise ValueError(
                "scoring must be a scikit-learn scorer, or one of "
                f"sklearn.metrics.get_scorer_names(), such as roc_auc; got {scoring.scorer!r}"
            )
        if is_named and isinstance(task.spec.loss, Cox):
            raise ValueError(
                f"the scorer {scoring.scorer} does not know survival times; leave scoring out, or "
                "give a function of (estimator, X, y)"
            )
        self._scorer = get_scorer(scoring.scorer)
        self._weights = row_weights(scoring.weights, len(task.data.y))
        differ = np.ptp(self._weights[self._weights > 0]) > 0
        self._is_weighted = _takes_weights(self._scorer, differ)

    def __call__(self, model: LinearModel, fold: Fold) -> float:
        """NaN only for a model with no features, whose constant a scorer may be unable to judge."""
        weights = self._weights * fold.test
        rows = np.flatnonzero(weights)
        try:
            score = self._on_every_class_if_need_be(model, fold, rows, weights)
        except (AttributeError, TypeError, ValueError) as error:
            raise ValueError(
                f"scoring={self._scoring.scorer!r} fails on this {self._task.spec.loss.name} "
                "model; it must suit the target, and take (estimator, X, y) as the result of "
                f"sklearn.metrics.make_scorer does ({error})"
            ) from error
        if np.isnan(score) and model.support.size:
            raise ValueError(
                "scoring gives NaN on a fold, as it does if the held-out rows lack a class or are "
                "too few; use fewer folds, or another scorer"
            )
        return score

    def _on_every_class_if_need_be(
        self, model: LinearModel, fold: Fold, rows: np.ndarray, weights: np.ndarray
    ) -> float:
        """Log loss refuses rows that lack a class. So each that is lacking adds one of weight 0."""
        try:
            return self._score(model, fold, rows, weights)
        except ValueError:
            if not (self._task.spec.loss.classifies and self._is_weighted):
                raise
        classes, counted = self._task.data.y[:, 0], np.flatnonzero(self._weights)
        firsts = counted[np.unique(classes[counted], return_index=True)[1]]
        lacking = firsts[~np.isin(classes[firsts], classes[rows])]
        return self._score(model, fold, np.append(rows, lacking), weights)

    def _score(
        self, model: LinearModel, fold: Fold, rows: np.ndarray, weights: np.ndarray
    ) -> float:
        scoring = self._scoring
        estimator = scoring.estimator._as_of_fold(self._task, model, fold.train, rows)
        has_weights = scoring.weights is not None or np.ptp(weights[rows]) > 0
        weighted = {"sample_weight": weights[rows]} if self._is_weighted and has_weights else {}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UndefinedMetricWarning)
            warnings.simplefilter("ignore", ColumnNote)  # the fit has given them
            X, y = rows_of(scoring.X, rows), rows_of(scoring.y, rows)
            return float(self._scorer(estimator, X, y, **weighted))


def _takes_weights(scorer: Any, weights_differ: bool) -> bool:
    if get_config()["enable_metadata_routing"] and hasattr(scorer, "set_score_request"):
        requests = scorer.get_metadata_routing().score.requests
        if requests.get("sample_weight") is False:
            return False
    parameters = inspect.signature(getattr(scorer, "_score_func", scorer)).parameters
    takes = "sample_weight" in parameters or any(
        each.kind == each.VAR_KEYWORD for each in parameters.values()
    )
    if weights_differ and not takes:
        warnings.warn(
            f"the scorer {scorer} takes no sample_weight, so it counts the held-out rows equally; "
            "choose one that does, if they should be weighted",
            stacklevel=2,
        )
    return takes

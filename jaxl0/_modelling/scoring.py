"""Judging the folds' models by a scikit-learn scorer, in place of their held-out loss."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxl0._extras import require_extra

require_extra("sklearn", "sklearn", "scoring")

# ruff: noqa: E402
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.exceptions import UndefinedMetricWarning
from sklearn.metrics import get_scorer, get_scorer_names

from jaxl0._checks.domains import checked_offset
from jaxl0._checks.inputs import row_weights
from jaxl0._modelling import responses
from jaxl0._modelling.results import Predictor
from jaxl0._modelling.survival import concordance
from jaxl0._modelling.task import Task
from jaxl0._modelling.workspace import Workspace
from jaxl0._scaling import Penalty
from jaxl0._selection.scores import BROKE_DOWN, Scorer, Scores, Start


class _FoldModel(BaseEstimator):
    """What a scorer is given. It predicts the fold's held-out `rows`, with their offsets."""

    def __init__(self, task: Task, rows: np.ndarray, model: Predictor) -> None:
        assert task.tuning.scoring
        self.task = task
        self.rows = rows
        self.model = model
        self._scoring = task.tuning.scoring

    @property
    def coef_(self) -> np.ndarray:
        coefficients = np.zeros((self.task.outputs, self.task.data.X.shape[1]))
        coefficients[:, self.model.columns] = self._scoring.unit * self.model.coefficients.T
        single = self.task.outputs == 1 and not self.task.form.loss.classifies
        return coefficients[0] if single else coefficients

    @property
    def intercept_(self) -> np.ndarray:
        return self._scoring.unit * self.model.intercept

    def _predictor(self, X: Any) -> np.ndarray:
        loss = self.task.form.loss
        z = self._scoring.unit * (X[:, self.model.columns] @ self.model.coefficients)
        if self._scoring.offset is not None:
            shape = (len(self._scoring.y), self.task.outputs)
            z = z + checked_offset(self._scoring.offset, shape, loss.classifies)[self.rows]
        return responses.with_intercept(loss, z, self.intercept_)

    def predict(self, X: Any) -> np.ndarray:
        z = self._predictor(X)
        return responses.mean_response(self.task.form.loss, z[:, 0] if z.shape[1] == 1 else z)


class _FoldRegressor(RegressorMixin, _FoldModel):
    pass


class _FoldCox(_FoldModel):
    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        data = self.task.data
        entry = None if data.entry is None else data.entry[self.rows]
        time, event = data.y[self.rows].T
        return concordance(self.predict(X), time, event, data.strata[self.rows], entry)


class _FoldClassifier(ClassifierMixin, _FoldModel):
    @property
    def classes_(self) -> np.ndarray:
        return np.sort(self._scoring.classes)

    def decision_function(self, X: Any) -> np.ndarray:
        return responses.decision_scores(self._predictor(X), self._scoring.classes)

    def predict(self, X: Any) -> np.ndarray:
        return self.classes_[responses.likeliest(self.decision_function(X))]

    def predict_proba(self, X: Any) -> np.ndarray:
        return np.exp(responses.log_probabilities(self.decision_function(X)))


class FoldScorer:
    def __init__(self, space: Workspace) -> None:
        self._task = task = space.task
        assert task.tuning.scoring
        self._scoring = scoring = task.tuning.scoring
        is_named = isinstance(scoring.scorer, str) and scoring.scorer in get_scorer_names()
        if not (is_named or callable(scoring.scorer)):
            raise ValueError(
                "scoring must be a scikit-learn scorer, or one of "
                f"sklearn.metrics.get_scorer_names(), such as roc_auc; got {scoring.scorer!r}"
            )
        if is_named and task.form.loss.survives:
            raise ValueError(
                f"the scorer {scoring.scorer} does not know survival times; leave scoring out, or "
                "give a function of (estimator, X, y)"
            )
        self._scorer = get_scorer(scoring.scorer)
        weights = row_weights(scoring.weights, len(scoring.y))
        self._tests = [weights * fold.test for fold in space.folds]
        self._rows = [np.flatnonzero(test) for test in self._tests]
        self._X = [task.data.X[rows] for rows in self._rows]

    @property
    def folds(self) -> list[int]:
        """Those that hold a row out."""
        return [i for i, rows in enumerate(self._rows) if rows.size]

    def score(self, fold: int, model: Predictor) -> float:
        """NaN only for a model with no features, whose constant a scorer may be unable to judge."""
        loss = self._task.form.loss
        rows = self._rows[fold]
        kind = _FoldClassifier if loss.classifies else _FoldCox if loss.survives else _FoldRegressor
        weights = self._tests[fold][rows]
        weighted = {"sample_weight": weights} if np.ptp(weights) else {}
        estimator = kind(self._task, rows, model)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", UndefinedMetricWarning)
                found = self._scorer(estimator, self._X[fold], self._scoring.y[rows], **weighted)
            score = float(found)
        except (AttributeError, TypeError, ValueError) as error:
            raise ValueError(
                f"scoring={self._scoring.scorer!r} fails on this {loss.name} model; it must suit "
                f"the target, and a bare metric needs sklearn.metrics.make_scorer ({error})"
            ) from error
        if np.isnan(score) and model.columns.size:
            raise ValueError(
                f"scoring gives NaN on fold {fold}, as it does if the held-out rows lack a class "
                "or are too few; use fewer folds, or another scorer"
            )
        return score


class ByScorer:
    """Another scorer's fits, with minus their scores. Folds count equally, as in scikit-learn."""

    def __init__(self, fitter: Scorer, space: Workspace) -> None:
        self._fitter = fitter
        self._space = space
        self._scorer = FoldScorer(space)

    def score(self, penalties: Sequence[Penalty], sizes: Any) -> Scores:
        folds = self._scorer.folds
        status = self._fitter.score(penalties, sizes).status[folds]
        losses = np.full(status.shape, np.nan)
        for i, p, k in np.argwhere(status < BROKE_DOWN):
            fold = folds[i]
            model = self.fold_models(penalties[p], int(sizes[k]))[fold]
            predictor = self._space.predictor(model, self._space.folds[fold].train)
            score = self._scorer.score(fold, predictor)
            losses[i, p, k] = np.inf if np.isnan(score) else -score
        return Scores(losses, status, np.ones(len(folds)))

    def start(self, penalty: Penalty, size: int) -> Start | None:
        return self._fitter.start(penalty, size)

    def fold_models(self, penalty: Penalty, size: int) -> list[Start]:
        return self._fitter.fold_models(penalty, size)

"""Judging the folds' models by a scikit-learn scorer, in place of their held-out loss."""

import warnings

import numpy as np

from jaxl0._extras import require_extra

require_extra("sklearn", "sklearn", "scoring")

# ruff: noqa: E402
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin, is_classifier
from sklearn.exceptions import UndefinedMetricWarning
from sklearn.metrics import get_scorer, get_scorer_names

from jaxl0._arrays import Matrix
from jaxl0._checks.domains import checked_offset
from jaxl0._checks.inputs import row_weights
from jaxl0._estimators.task import Task
from jaxl0._families import Classes, Cox
from jaxl0._families.classes import decision_scores, likeliest, log_probabilities
from jaxl0._linear_model import LinearModel


class _FoldModel(BaseEstimator):
    """What a scorer is given. It predicts the rows that are `held_out`, with their offsets."""

    def __init__(self, task: Task, held_out: np.ndarray, model: LinearModel) -> None:
        assert task.tuning.scoring
        self.task = task
        self.held_out = held_out
        self.model = model
        self._scoring = task.tuning.scoring

    @property
    def coef_(self) -> np.ndarray:
        coefficients = self._scoring.unit * self.model.dense(self.task.data.X.shape[1]).T
        single = self.task.outputs == 1 and not is_classifier(self)
        return coefficients[0] if single else coefficients

    @property
    def intercept_(self) -> np.ndarray:
        return self._scoring.unit * self.model.intercept

    def _predictor(self, X: Matrix) -> np.ndarray:
        z = self._scoring.unit * (X[:, self.model.support] @ self.model.coefficients)
        if self._scoring.offset is not None:
            shape = (len(self._scoring.y), self.task.outputs)
            offset = checked_offset(self._scoring.offset, shape, is_classifier(self))
            z = z + offset[self.held_out > 0]
        return self.task.spec.loss.with_intercept(z, self.intercept_)

    def predict(self, X: Matrix) -> np.ndarray:
        z = self._predictor(X)
        return self.task.spec.loss.mean(z[:, 0] if z.shape[1] == 1 else z)


class _FoldRegressor(RegressorMixin, _FoldModel):
    pass


class _FoldCox(_FoldModel):
    def score(self, X: Matrix, y: object, sample_weight: object = None) -> float:
        observed = self.task.data.observed(self.held_out)[1]
        return self.task.spec.loss.held_out_score(self._predictor(X), observed)


class _FoldClassifier(ClassifierMixin, _FoldModel):
    @property
    def classes_(self) -> np.ndarray:
        return np.sort(self._scoring.classes)

    def decision_function(self, X: Matrix) -> np.ndarray:
        return decision_scores(self._predictor(X), self._scoring.classes)

    def predict(self, X: Matrix) -> np.ndarray:
        return self.classes_[likeliest(self.decision_function(X))]

    def predict_proba(self, X: Matrix) -> np.ndarray:
        return np.exp(log_probabilities(self.decision_function(X)))


class FoldScoring:
    """The `scoring` of `select`, from a scikit-learn scorer."""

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
        self._weights = row_weights(scoring.weights, len(scoring.y))
        self._X: dict[bytes, Matrix] = {}  # each fold's held-out rows

    def __call__(self, model: LinearModel, held_out: np.ndarray) -> float:
        """NaN only for a model with no features, whose constant a scorer may be unable to judge."""
        loss = self._task.spec.loss
        held_out = held_out * (self._weights > 0)
        rows = np.flatnonzero(held_out)
        if (key := rows.tobytes()) not in self._X:
            self._X[key] = self._task.data.X[rows]
        weights = (self._weights * held_out)[rows]
        weighted = {"sample_weight": weights} if np.ptp(weights) else {}
        kind = _FoldCox if isinstance(loss, Cox) else _FoldRegressor
        estimator = (_FoldClassifier if isinstance(loss, Classes) else kind)(
            self._task, held_out, model
        )
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", UndefinedMetricWarning)
                found = self._scorer(estimator, self._X[key], self._scoring.y[rows], **weighted)
            score = float(found)
        except (AttributeError, TypeError, ValueError) as error:
            raise ValueError(
                f"scoring={self._scoring.scorer!r} fails on this {loss.name} model; it must suit "
                f"the target, and a bare metric needs sklearn.metrics.make_scorer ({error})"
            ) from error
        if np.isnan(score) and model.support.size:
            raise ValueError(
                "scoring gives NaN on a fold, as it does if the held-out rows lack a class or are "
                "too few; use fewer folds, or another scorer"
            )
        return score

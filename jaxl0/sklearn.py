"""Best-subset estimators for scikit-learn."""

import dataclasses
import warnings
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Self

import numpy as np

from jaxl0._extras import require_extra

require_extra("sklearn", "sklearn", "jaxl0.sklearn")

# ruff: noqa: E402
from sklearn.base import ClassifierMixin, RegressorMixin
from sklearn.metrics import accuracy_score, r2_score
from sklearn.utils.multiclass import check_classification_targets

from jaxl0 import _kinds
from jaxl0._checks.domains import checked_survival, with_parameters
from jaxl0._checks.inputs import as_numbers, row_weights
from jaxl0._kinds import Kind, Target
from jaxl0._modelling import survival
from jaxl0._modelling.estimator import BestSubset
from jaxl0._modelling.responses import likeliest, log_probabilities, mean_response
from jaxl0._modelling.task import Data

__all__ = ["BestSubsetClassifier", "BestSubsetCox", "BestSubsetRegressor"]


class BestSubsetRegressor(RegressorMixin, BestSubset):
    """A linear model on the best `s` features. It is also a feature selector.

    Args:
        s: the number of features, a list of numbers to choose from, or None to choose from an
            automatic range.
        loss: "squared" or "huber"; or with the log link, "poisson", "gamma", "tweedie" or
            "negative_binomial"; or "binomial", for shares with their trials as `sample_weight`; or
            a convex function of (predictions, targets), as `jaxl0.erm` takes.
        power, alpha: for the Tweedie and the negative binomial loss, as in `jaxl0.glm`.
        huber_delta: where the Huber loss turns linear, in the units of y. The default is 1.345
            robust standard deviations of y.
        ridge: the penalty `ridge * ||w||**2 / 2` on standardised columns, added to the summed loss.
            "auto" chooses it too when cross-validation chooses `s`, if there are under ten rows
            for each column or some coefficient has no finite estimate. Otherwise "auto" is 0.
        standardize: False puts the ridge on the columns as they are. "auto" is True, unless the
            ridge is chosen and cross-validation prefers sparse and 0/1 columns as they are.
        fit_intercept: whether to fit one. It is not penalised or counted.
        keep: indices or names of columns that are always in the model. They count towards `s`.
        feature_groups: columns that enter and leave together, and count as one towards `s`: a label
            for each column, or lists of indices or names, alone or in a dict.
        positive: whether no coefficient may be negative.
        bounds: (lower, upper) for the coefficients: numbers, or one for each column.
        missing: "impute" fills a gap in X with the column's mean, or makes it a category's level.
        criterion: how `s` is chosen: "cv", "aic", "bic" or "ebic".
        cv: a number of shuffled folds, a splitter, (train, test) pairs, or a label for each row.
        one_se: choose the smallest size within one standard error of the best.
        random_state: for the shuffle of the folds.
        method, effort, tol, max_iter: as in `jaxl0.solve` and `jaxl0.Options`.
        certify: "auto" proves the subset best where that is cheap. False never tries, and a number
            allows so many seconds.
        verbose: whether to show progress on standard error.

    Attributes:
        coef_, intercept_: in the units of X and y. For a y with k > 1 columns, which then share
            one subset, they have shapes (k, n) and (k,).
        support_: a boolean mask of the chosen columns.
        term_names_: what `coef_` refers to. A frame's categorical column has a term for each level.
        s_, ridge_, standardize_: the size, the ridge and its scaling, given or chosen.
        optimal_, gap_: whether the subset is proved best for that size and ridge, and how far
            its objective may be above the best; NaN if no proof was tried.
        cv_score_: the cross-validated RMSE, accuracy or concordance at the chosen size, which the
            choice flatters a little. None unless cross-validation chose it.
        sizes_, scores_, spread_: the sizes compared, as in `jaxl0.Selection`; None for one `s`.
        n_iter_, n_features_in_, feature_names_in_: as elsewhere in scikit-learn.
    """

    def __init__(
        self,
        s: Any = None,
        *,
        loss: str | Callable[..., Any] = "squared",
        huber_delta: float | None = None,
        power: float | None = None,
        alpha: float | None = None,
        ridge: float | str = "auto",
        standardize: bool | str = "auto",
        fit_intercept: bool = True,
        keep: Any = None,
        feature_groups: Any = None,
        positive: bool = False,
        bounds: Any = None,
        missing: str = "error",
        criterion: str = "cv",
        cv: Any = 5,
        one_se: bool = False,
        random_state: Any = 0,
        method: str = "auto",
        effort: float = 1.0,
        tol: float | None = None,
        max_iter: int = 10_000,
        certify: Any = "auto",
        verbose: bool = False,
    ) -> None:
        self._remember(locals())

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        if isinstance(self.loss, str) and self.loss in _kinds.KINDS:
            kind = _kinds.KINDS[self.loss]
            tags.target_tags.positive_only = kind.domain is not None
            tags.target_tags.multi_output = kind.quadratic
        return tags

    def _kind(self) -> Kind:
        if callable(self.loss):
            return _kinds.of_function(self.loss)
        offered = _kinds.names(lambda kind: kind.target is Target.NUMBERS)
        if self.loss not in offered:
            raise ValueError(
                f"loss must be a function, or one of {', '.join(offered)}; got {self.loss!r}"
            )
        return _kinds.KINDS[self.loss]

    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None, offset: Any = None
    ) -> Self:
        """Choose the features and fit their coefficients.

        Args:
            X: an array, a sparse matrix or a data frame, with a row for each of m cases.
            y: m targets. The squared loss also takes (m, k), and the k outputs share one subset.
            sample_weight: m weights, zero or more. A whole number acts as so many copies of a row.
            groups: m labels, for a `cv` splitter that takes them.
            offset: m numbers that are added to the linear predictor.

        Returns:
            The estimator. If the fit raises an error, the estimator is left as it was.
        """
        kind = self._kind()
        alpha = self.alpha
        # scikit-learn sets alpha on any regressor that has one, taking it for a penalty.
        if alpha is not None and "alpha" not in kind.parameters:
            warnings.warn(
                f"alpha is for the negative_binomial loss, and has no effect on {kind.name}; "
                "the penalty is called ridge",
                stacklevel=2,
            )
            alpha = None
        kind = with_parameters(kind, self.power, alpha)
        several = kind.quadratic or np.asarray(y).shape[1:] > (1,)
        with self._unchanged_on_failure():
            X, y = self._validated(X, y, sample_weight, y_numeric=True, multi_output=several)
            y = y.toarray() if hasattr(y, "toarray") else y
            model = self._fit(Data(X, y, sample_weight, offset), kind, groups)
        single = model.intercept.size == 1
        self.coef_ = model.coefficients[:, 0] if single else model.coefficients.T
        self.intercept_ = model.intercept.item() if single else model.intercept
        return self

    def predict(self, X: Any, offset: Any = None) -> np.ndarray:
        """The mean of y for each row of X. `offset` is added to the linear predictor."""
        return mean_response(self._kind(), self._linear_predictor(X, offset))

    def score(self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None) -> float:
        """R squared of `predict(X, offset)` against y, with the rows weighted if so asked."""
        self._warn_if_offset_is_lost(offset)
        return r2_score(y, self.predict(X, offset), sample_weight=sample_weight)


class BestSubsetClassifier(ClassifierMixin, BestSubset):
    """Logistic regression on the best `s` features. It is also a feature selector.

    It has the arguments and attributes of `BestSubsetRegressor`, without those of its losses.
    Folds are stratified. With three or more classes it is multinomial, and they share one subset.
    As in `LogisticRegression`, `coef_` has shape (1, n) for two classes and (k, n) for more,
    `classes_` holds the labels, and `class_weight` is "balanced" or a dict from labels to weights.
    """

    def __init__(
        self,
        s: Any = None,
        *,
        class_weight: Any = None,
        ridge: float | str = "auto",
        standardize: bool | str = "auto",
        fit_intercept: bool = True,
        keep: Any = None,
        feature_groups: Any = None,
        positive: bool = False,
        bounds: Any = None,
        missing: str = "error",
        criterion: str = "cv",
        cv: Any = 5,
        one_se: bool = False,
        random_state: Any = 0,
        method: str = "auto",
        effort: float = 1.0,
        tol: float | None = None,
        max_iter: int = 10_000,
        certify: Any = "auto",
        verbose: bool = False,
    ) -> None:
        self._remember(locals())

    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None, offset: Any = None
    ) -> Self:
        """Choose the features and fit their coefficients.

        y holds m labels. With three or more classes, `offset` has a column for each. The rest is as
        in `BestSubsetRegressor.fit`.
        """
        with self._unchanged_on_failure():
            X, y = self._validated(X, y, sample_weight)
            check_classification_targets(y)
            weights = row_weights(sample_weight, len(y), "sample_weight")
            # An offset has a column for every label, even one whose rows do not count.
            classes = np.unique(y[weights > 0] if offset is None else y)
            if classes.size == 1:
                raise ValueError(f"y has only one class ({classes[0]}); two are needed")
            codes = np.minimum(np.searchsorted(classes, y), classes.size - 1)
            by_class = self._class_weights(classes.tolist(), np.bincount(codes, weights))
            data = Data(X, codes, weights * by_class[codes], offset, classes=classes.tolist())
            model = self._fit(data, _kinds.for_classes(classes.size), groups)
        self.classes_ = classes
        self.coef_ = model.coefficients.T
        self.intercept_ = model.intercept
        return self

    def _class_weights(self, classes: list[Any], totals: np.ndarray) -> np.ndarray:
        given = {} if self.class_weight is None else self.class_weight
        if isinstance(given, str) and given == "balanced":
            return totals.sum() / np.count_nonzero(totals) / np.where(totals > 0, totals, np.inf)
        if not isinstance(given, Mapping):
            raise ValueError(f"class_weight must be None, 'balanced' or a dict; got {given!r}")
        # A fold may lack a class, so a stranger is a mistake only if some class goes unnamed.
        if (strangers := given.keys() - set(classes)) and set(classes) - given.keys():
            raise ValueError(
                f"class_weight names {strangers.pop()!r}, but the classes are {classes}"
            )
        return row_weights(
            [given.get(label, 1.0) for label in classes], len(classes), "class_weight"
        )

    def decision_function(self, X: Any, offset: Any = None) -> np.ndarray:
        """For two classes, the log-odds of the second; for more, a score for each."""
        return self._linear_predictor(X, offset)

    def predict(self, X: Any, offset: Any = None) -> np.ndarray:
        """The likeliest label for each row of X. `offset` is added to the linear predictor."""
        z = self.decision_function(X, offset)
        return self.classes_[likeliest(z)]

    def predict_proba(self, X: Any, offset: Any = None) -> np.ndarray:
        """A row for each row of X, with the probability of each of `classes_`."""
        return np.exp(self.predict_log_proba(X, offset))

    def predict_log_proba(self, X: Any, offset: Any = None) -> np.ndarray:
        """The logarithm of `predict_proba`, which keeps its digits where that is tiny."""
        return log_probabilities(self.decision_function(X, offset))

    def score(self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None) -> float:
        """The accuracy of `predict(X, offset)` against y, with the rows weighted if so asked."""
        self._warn_if_offset_is_lost(offset)
        return accuracy_score(y, self.predict(X, offset), sample_weight=sample_weight)


class BestSubsetCox(BestSubset):
    """Cox's proportional hazards model on the best `s` features. It is also a feature selector.

    y is a structured array of (event, time), as scikit-survival has it, or two columns (time,
    event). `ties` is "efron" or "breslow". The other arguments and attributes are those of
    `BestSubsetRegressor`, without an intercept or a proof. `event_times_` holds the times of the
    training events.
    """

    __metadata_request__fit: ClassVar = {"strata": True}
    __metadata_request__score: ClassVar = {"strata": True}
    certify = "auto"

    def __init__(
        self,
        s: Any = None,
        *,
        ties: str = "efron",
        ridge: float | str = "auto",
        standardize: bool | str = "auto",
        keep: Any = None,
        feature_groups: Any = None,
        positive: bool = False,
        bounds: Any = None,
        missing: str = "error",
        criterion: str = "cv",
        cv: Any = 5,
        one_se: bool = False,
        random_state: Any = 0,
        method: str = "auto",
        effort: float = 1.0,
        tol: float | None = None,
        max_iter: int = 10_000,
        verbose: bool = False,
    ) -> None:
        self._remember(locals())

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        return tags

    def fit(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        groups: Any = None,
        offset: Any = None,
        strata: Any = None,
    ) -> Self:
        """Choose the features, and fit their coefficients and the baseline hazard.

        `strata` holds m labels, and each label has a baseline hazard of its own. The rest is as in
        `BestSubsetRegressor.fit`.
        """
        kind = dataclasses.replace(_kinds.COX, parameters={"ties": self.ties})
        with self._unchanged_on_failure():
            X, y = self._validated(X, _times_and_events(y), sample_weight, multi_output=True)
            model = self._fit(Data(X, y, sample_weight, offset, strata), kind, groups)
        self.coef_ = model.coefficients[:, 0]
        z = X @ self.coef_ + (0 if offset is None else np.ravel(offset))
        weights = row_weights(sample_weight, len(y))
        labels = _labels(strata, len(y))
        self._level = float(np.average(z, weights=weights))
        self._hazards = {}
        for label in set(labels[weights > 0].tolist()):
            rows = (labels == label) & (weights > 0)
            self._hazards[label] = survival.cumulative_hazard(
                z[rows] - self._level, y[rows, 0], y[rows, 1], weights[rows], self.ties == "efron"
            )
        self.event_times_ = np.unique(y[y[:, 1] * weights > 0, 0])
        return self

    def predict(self, X: Any, offset: Any = None) -> np.ndarray:
        """Risk scores: the log of each row's hazard, up to a constant."""
        return self._linear_predictor(X, offset)

    def predict_survival_function(
        self, X: Any, times: Any = None, *, offset: Any = None, strata: Any = None
    ) -> np.ndarray:
        """For each row, the chance of lasting beyond each of `times`, by default `event_times_`.

        Each row of the result can also be called with times, as scikit-survival's scorers do.
        """
        z = self.predict(X, offset) - self._level
        times = self.event_times_ if times is None else np.atleast_1d(as_numbers("times", times))
        labels, curves = _labels(strata, z.size), np.empty((z.size, times.size))
        for label in set(labels.tolist()):
            if label not in self._hazards:
                cause = (
                    f"holds {label!r}, which fit did not see"
                    if label
                    else "must be given, as it was to fit"
                )
                raise ValueError(f"strata {cause}")
            steps, hazards = self._hazards[label]
            baseline = np.append(0, hazards)[np.searchsorted(steps, times, "right")]
            curves[labels == label] = np.exp(-np.outer(np.exp(z[labels == label]), baseline))
        return survival.Curves.of(curves, times)

    def score(self, X: Any, y: Any, offset: Any = None, strata: Any = None) -> float:
        """Harrell's concordance index, over pairs within a stratum."""
        self._warn_if_offset_is_lost(offset)
        z = self.predict(X, offset)
        y = _times_and_events(y)
        return survival.concordance(z, *checked_survival(y[:, 0], y[:, 1], strata, np.ones(z.size)))


def _labels(strata: Any, rows: int) -> np.ndarray:
    labels = np.full(rows, "") if strata is None else np.asarray(strata).astype(str)
    if labels.shape != (rows,):
        raise ValueError(f"strata must have a label for each of {rows} rows")
    return labels


def _times_and_events(y: Any) -> np.ndarray:
    fields = np.asarray(y).dtype.names
    if fields and len(fields) == 2:
        event, time = sorted(fields, key=lambda name: y[name].dtype != bool)
        y = np.column_stack([y[time], y[event]])
    if y is None or np.asarray(y).shape[1:] != (2,):
        raise ValueError(
            "y must be a structured array of (event, time), or two columns (time, event)"
        )
    return np.asarray(as_numbers("y", y), float)

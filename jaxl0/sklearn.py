"""Best-subset estimators for scikit-learn."""

import numbers
import warnings
from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from jaxl0._extras import require_extra

require_extra("sklearn", "sklearn", "jaxl0.sklearn")

# ruff: noqa: E402
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin, is_classifier
from sklearn.exceptions import ConvergenceWarning
from sklearn.feature_selection import SelectorMixin
from sklearn.model_selection import PredefinedSplit, check_cv
from sklearn.utils import check_random_state
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from jaxl0._modelling.fit import fit_linear_model
from jaxl0._modelling.responses import likeliest, log_probabilities, mean_response
from jaxl0._modelling.task import LinearModel, Task
from jaxl0._problem.inputs import require_finite, row_weights
from jaxl0._problem.labels import column_index, group_labels

__all__ = ["BestSubsetClassifier", "BestSubsetRegressor"]
_X_CHECKS = {"accept_sparse": ("csr", "csc"), "dtype": "numeric", "ensure_all_finite": False}


class _BestSubset(SelectorMixin, BaseEstimator):
    """Fitted state is plain NumPy, so that a pickle depends on nothing internal."""

    def __init__(
        self,
        s: Any = None,
        *,
        ridge: float | str = "auto",
        fit_intercept: bool = True,
        keep: Any = None,
        feature_groups: Any = None,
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
        self.s = s
        self.ridge = ridge
        self.fit_intercept = fit_intercept
        self.keep = keep
        self.feature_groups = feature_groups
        self.criterion = criterion
        self.cv = cv
        self.one_se = one_se
        self.random_state = random_state
        self.method = method
        self.effort = effort
        self.tol = tol
        self.max_iter = max_iter
        self.certify = certify
        self.verbose = verbose

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle from an earlier release lacks the later arguments and attributes."""
        if "coef_" in state and "ridge_" not in state:
            state = {**state, "ridge_": float(state["ridge"]), "optimal_": False, "gap_": np.nan}
        super().__setstate__(type(self)().get_params(deep=False) | state)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def _validated(self, X: Any, y: Any, **checks: Any) -> tuple[Any, np.ndarray]:
        if np.asarray(y).dtype.kind == "f":
            require_finite("y", np.asarray(y))
        least = 1 if isinstance(self.s, numbers.Real) else 2
        X, y = validate_data(self, X, y, ensure_min_samples=least, **_X_CHECKS, **checks)
        return _finite(X), y

    def _fit(
        self, X: Any, y: np.ndarray, loss: str, weights: Any, groups: Any, **extra: Any
    ) -> LinearModel:
        folds, seed = self.cv, self.random_state
        if not isinstance(folds, numbers.Integral) and not isinstance(self.s, numbers.Real):
            if hasattr(folds, "__len__") and len(folds) and np.isscalar(next(iter(folds))):
                folds = PredefinedSplit(np.unique(folds, return_inverse=True)[1])
            folds = list(check_cv(folds, y, classifier=is_classifier(self)).split(X, y, groups))
        elif groups is not None and not isinstance(self.s, numbers.Real):
            raise ValueError("groups has no effect unless cv is a splitter such as GroupKFold")
        if not isinstance(seed, numbers.Integral):
            seed = check_random_state(seed).randint(2**31)
        shared = ("s", "ridge", "criterion", "one_se", "method", "effort", "tol", "max_iter")
        task = Task(
            X,
            y.astype(float).reshape(len(y), -1),
            loss,
            intercept=self.fit_intercept,
            weights=weights,
            folds=folds,
            seed=seed,
            certify=self.certify,
            verbose=bool(self.verbose),
            **{name: getattr(self, name) for name in shared},
            **self._columns_by_index(),
            **extra,
        )
        model = fit_linear_model(task)
        for caution in model.cautions:
            warnings.warn(caution, ConvergenceWarning, stacklevel=3)
        for note in model.notes:
            warnings.warn(note, stacklevel=3)
        self.optimal_, self.gap_ = model.optimal, model.gap
        self.support_ = np.isin(np.arange(X.shape[1]), model.support)
        self.s_, self.ridge_, self.n_iter_ = model.s, model.ridge, model.iterations
        curve: Any = model.curve or (None, None, None)
        self.sizes_, self.scores_, self.spread_ = curve
        return model

    def _columns_by_index(self) -> dict[str, Any]:
        """`keep` and `feature_groups`, which may name columns."""
        n, names = self.n_features_in_, list(getattr(self, "feature_names_in_", []))
        keep, groups = self.keep, self.feature_groups
        if keep is not None:
            listed = list(keep) if np.iterable(keep) and not isinstance(keep, str) else [keep]
            keep = [column_index("keep", k, n, names) if isinstance(k, str) else k for k in listed]
        return {
            "keep": keep,
            "feature_groups": None if groups is None else group_labels(groups, n, names),
        }

    def _linear_predictor(self, X: Any) -> np.ndarray:
        check_is_fitted(self, "coef_")
        X = _finite(validate_data(self, X, reset=False, **_X_CHECKS))
        coefficients = np.atleast_2d(self.coef_)[:, self.support_]
        z = X[:, self.support_] @ coefficients.T + self.intercept_
        return z[:, 0] if len(coefficients) == 1 else z

    def _get_support_mask(self) -> np.ndarray:
        check_is_fitted(self, "coef_")
        return self.support_


def _finite(X: Any) -> Any:
    if X.dtype.kind == "f":
        require_finite("X", X)
    return X


class BestSubsetRegressor(RegressorMixin, _BestSubset):
    """A linear model on the best `s` features. It is also a feature selector.

    Args:
        s: the number of features, a list of numbers to choose from, or None to choose from an
            automatic range.
        loss: "squared", "huber" or "poisson". Poisson uses the log link.
        huber_delta: where the Huber loss turns linear, in the units of y. The default is 1.345
            robust standard deviations of y.
        ridge: the penalty `ridge * ||w||**2 / 2` on standardised columns, added to the summed loss.
            "auto" chooses it too when cross-validation chooses `s`, if there are under ten rows
            for each column or the classes separate. Otherwise "auto" is 0.
        fit_intercept: whether to fit one. It is not penalised or counted.
        keep: indices or names of columns that are always in the model. They count towards `s`.
        feature_groups: columns that enter and leave together, and count as one towards `s`: a label
            for each column, or lists of indices or names, alone or in a dict.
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
        support_: a boolean mask of the chosen features.
        s_, ridge_: the size and the ridge, given or chosen.
        optimal_, gap_: whether the subset is proved best for that size and ridge, and how far
            its objective may be above the best; NaN if no proof was tried.
        sizes_, scores_, spread_: the sizes compared, as in `jaxl0.Selection`; None for one `s`.
        n_iter_, n_features_in_, feature_names_in_: as elsewhere in scikit-learn.
    """

    def __init__(
        self,
        s: Any = None,
        *,
        loss: str = "squared",
        huber_delta: float | None = None,
        ridge: float | str = "auto",
        fit_intercept: bool = True,
        keep: Any = None,
        feature_groups: Any = None,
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
        super().__init__(
            s,
            ridge=ridge,
            fit_intercept=fit_intercept,
            keep=keep,
            feature_groups=feature_groups,
            criterion=criterion,
            cv=cv,
            one_se=one_se,
            random_state=random_state,
            method=method,
            effort=effort,
            tol=tol,
            max_iter=max_iter,
            certify=certify,
            verbose=verbose,
        )
        self.loss = loss
        self.huber_delta = huber_delta

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = self.loss == "poisson"
        tags.target_tags.multi_output = self.loss == "squared"
        return tags

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """`groups` goes to the `cv` splitter."""
        if self.loss not in ("squared", "huber", "poisson"):
            raise ValueError(f"loss must be 'squared', 'huber' or 'poisson'; got {self.loss!r}")
        several = self.loss == "squared" or np.asarray(y).shape[1:] > (1,)
        X, y = self._validated(X, y, y_numeric=True, multi_output=several)
        y = y.toarray() if hasattr(y, "toarray") else y
        model = self._fit(X, y, self.loss, sample_weight, groups, huber_delta=self.huber_delta)
        single = model.intercept.size == 1
        self.coef_ = model.coefficients[:, 0] if single else model.coefficients.T
        self.intercept_ = model.intercept.item() if single else model.intercept
        return self

    def predict(self, X: Any) -> np.ndarray:
        return mean_response(self.loss, self._linear_predictor(X))


class BestSubsetClassifier(ClassifierMixin, _BestSubset):
    """Logistic regression on the best `s` features. It is also a feature selector.

    It has the arguments and attributes of `BestSubsetRegressor`, without `loss` and `huber_delta`.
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
        fit_intercept: bool = True,
        keep: Any = None,
        feature_groups: Any = None,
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
        super().__init__(
            s,
            ridge=ridge,
            fit_intercept=fit_intercept,
            keep=keep,
            feature_groups=feature_groups,
            criterion=criterion,
            cv=cv,
            one_se=one_se,
            random_state=random_state,
            method=method,
            effort=effort,
            tol=tol,
            max_iter=max_iter,
            certify=certify,
            verbose=verbose,
        )
        self.class_weight = class_weight

    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """`groups` goes to the `cv` splitter."""
        X, y = self._validated(X, y)
        check_classification_targets(y)
        classes, codes = np.unique(y, return_inverse=True)
        if classes.size == 1:
            raise ValueError(f"y has only one class ({classes[0]}); two are needed")
        weights = row_weights(sample_weight, len(y), "sample_weight")
        weights = (
            weights * self._class_weights(classes.tolist(), np.bincount(codes, weights))[codes]
        )
        model = self._fit(
            X, codes, "logistic" if classes.size == 2 else "multinomial", weights, groups
        )
        self.classes_, self.coef_, self.intercept_ = classes, model.coefficients.T, model.intercept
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

    def decision_function(self, X: Any) -> np.ndarray:
        """For two classes, the log-odds of the second; for more, a score for each."""
        return self._linear_predictor(X)

    def predict(self, X: Any) -> np.ndarray:
        z = self.decision_function(X)
        return self.classes_[likeliest(z)]

    def predict_proba(self, X: Any) -> np.ndarray:
        return np.exp(self.predict_log_proba(X))

    def predict_log_proba(self, X: Any) -> np.ndarray:
        return log_probabilities(self.decision_function(X))

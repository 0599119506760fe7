"""What the scikit-learn estimators share."""

import numbers
import warnings
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, is_classifier
from sklearn.exceptions import ConvergenceWarning
from sklearn.feature_selection import SelectorMixin
from sklearn.model_selection import PredefinedSplit, check_cv
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from jaxl0._modelling.fit import fit_linear_model
from jaxl0._modelling.task import LinearModel, Task
from jaxl0._problem.domains import checked_offset
from jaxl0._problem.inputs import require_finite
from jaxl0._problem.labels import column_index, group_labels

_X_CHECKS = {"accept_sparse": ("csr", "csc"), "dtype": "numeric", "ensure_all_finite": False}


class BestSubset(SelectorMixin, BaseEstimator):
    """Fitted state is plain NumPy, so that a pickle depends on nothing internal."""

    def _remember(self, arguments: dict[str, Any]) -> None:
        """Store the arguments of `__init__`, given as its `locals()`."""
        for name in self._get_param_names():
            setattr(self, name, arguments[name])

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
            intercept=getattr(self, "fit_intercept", True),
            positive=self.positive,
            bounds=self.bounds,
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

    def _linear_predictor(self, X: Any, offset: Any) -> np.ndarray:
        check_is_fitted(self, "coef_")
        X = _finite(validate_data(self, X, reset=False, **_X_CHECKS))
        coefficients = np.atleast_2d(self.coef_)[:, self.support_]
        z = X[:, self.support_] @ coefficients.T + getattr(self, "intercept_", 0)
        z = z if offset is None else z + checked_offset(offset, z.shape, is_classifier(self))
        return z[:, 0] if len(coefficients) == 1 else z

    def _get_support_mask(self) -> np.ndarray:
        check_is_fitted(self, "coef_")
        return self.support_


def _finite(X: Any) -> Any:
    if X.dtype.kind == "f":
        require_finite("X", X)
    return X

"""Best-subset estimators for scikit-learn."""

import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence, Set
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from jaxl0._runtime.extras import require_extra

require_extra("sklearn", "sklearn", "jaxl0.sklearn")

# ruff: noqa: E402
from sklearn.base import ClassifierMixin, RegressorMixin
from sklearn.utils.multiclass import check_classification_targets

from jaxl0 import _families
from jaxl0._checks.domains import checked_survival, shares_and_trials
from jaxl0._checks.inputs import as_numbers, row_weights
from jaxl0._checks.patterns import PatternLike
from jaxl0._estimators import frames, survival
from jaxl0._estimators.estimator import BestSubset, Reading
from jaxl0._estimators.task import Data, Scoring
from jaxl0._families import (
    FAMILIES,
    Binomial,
    Cox,
    Family,
    Observed,
    Ordinal,
    Regression,
    Squared,
    UserLoss,
)
from jaxl0._families.classes import decision_scores, likeliest, log_probabilities
from jaxl0._linear_model import LinearModel
from jaxl0._runtime.arrays import BoundsLike, FeatureGroups, MatrixLike
from jaxl0._runtime.threads import imported

__all__ = ["BestSubsetClassifier", "BestSubsetCox", "BestSubsetRegressor"]


class BestSubsetRegressor(RegressorMixin, BestSubset):
    """A linear model on the best `s` features. It is also a feature selector.

    Args:
        s: the number of features, a list of numbers to choose from, or None to choose from an
            automatic range.
        loss: "squared" or "huber"; or with the log link, "poisson", "gamma", "tweedie" or
            "negative_binomial"; or "binomial", for shares with their trials as `sample_weight`, or
            for two columns of successes and failures; or a convex function of (predictions,
            targets), as `jaxl0.erm` takes.
        power, alpha: for the Tweedie and the negative binomial loss, as in `jaxl0.glm`.
        huber_delta: where the Huber loss turns linear, in the units of y. The default is 1.345
            robust standard deviations of y.
        shared_support: whether the columns of y share one subset. With False, each gets its own
            subset, size and ridge, and any loss takes several. With `missing="impute"` too, a gap
            in one output leaves its row to the others.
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
        pattern: which subsets are allowed: `jaxl0.at_most(k, labels)`, or a rule of your own.
        total: the number to which the coefficients must sum.
        missing: "impute" fills a gap in X with the column's mean, or makes it a category's level.
        reference: for `infer`, the level of a category that its others are compared with, as in
            {"arm": "placebo"}. By default it is the first of two levels, or the commonest of more.
        criterion: how `s` is chosen: "cv", "aic", "bic" or "ebic".
        scoring: a scikit-learn scorer or its name, by which the folds choose in place of the loss.
            `scores_` and `cv_score_` then hold its values, so higher is better.
        candidates: for "ebic", the number of features or groups before any were screened out.
        cv: a number of shuffled folds, a splitter, (train, test) pairs, or a label for each row.
        one_se: choose the smallest size within one standard error of the best.
        random_state: for the shuffle of the folds.
        method, effort, tol, max_iter: as in `jaxl0.solve` and `jaxl0.Options`.
        certify: "auto" proves the subset best where that is cheap. False never tries, and a number
            allows so many seconds.
        verbose: whether to show progress on standard error.

    Attributes:
        coef_, intercept_: in the units of X and y. For a y with k > 1 columns, they have
            shapes (k, n) and (k,). With `shared_support=False`, `support_` is the union, and the
            attributes from `s_` to `n_iter_` have an entry for each output.
        support_: a boolean mask of the chosen columns.
        term_names_: what `coef_` refers to. A frame's categorical column has a term for each level.
        s_, ridge_, standardize_: the size, the ridge and its scaling, given or chosen.
        optimal_, gap_: whether the subset is proved best for that size and ridge, and how far
            its objective may be above the best; NaN if no proof was tried.
        cv_score_: the cross-validated RMSE, accuracy or concordance at the chosen size, which the
            choice flatters a little. None unless cross-validation chose it.
        sizes_, scores_, spread_: the sizes compared, as in `jaxl0.Selection`; None for one `s`.
        n_iter_, n_features_in_, feature_names_in_: as elsewhere in scikit-learn.

    >>> import numpy as np
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(60, 14))
    >>> y = X[:, 3] - X[:, 7] + rng.normal(size=60) / 2
    >>> BestSubsetRegressor(2).fit(X, y).get_support(indices=True).tolist()
    [3, 7]
    """

    def __init__(
        self,
        s: ArrayLike | None = None,
        *,
        loss: str | Callable[..., Any] = "squared",
        huber_delta: float | None = None,
        power: float | None = None,
        alpha: float | None = None,
        shared_support: bool = True,
        ridge: float | str = "auto",
        standardize: bool | str = "auto",
        fit_intercept: bool = True,
        keep: Iterable[int | str] | int | str | None = None,
        feature_groups: FeatureGroups = None,
        positive: bool = False,
        bounds: BoundsLike = None,
        pattern: PatternLike = None,
        total: float | None = None,
        missing: str = "error",
        reference: Mapping[str, Any] | None = None,
        criterion: str = "cv",
        scoring: str | Callable[..., float] | None = None,
        candidates: int | None = None,
        cv: Any = 5,
        one_se: bool = False,
        random_state: int | np.random.RandomState | None = 0,
        method: str = "auto",
        effort: float = 1.0,
        tol: float | None = None,
        max_iter: int = 10_000,
        certify: float | str = "auto",
        verbose: bool = False,
    ) -> None:
        self._remember(locals())

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        if isinstance(self.loss, str) and self.loss in FAMILIES:
            family = FAMILIES[self.loss]
            tags.target_tags.positive_only = not family.allows(np.array(-1.0))
            tags.target_tags.multi_output = family == Squared() or not self.shared_support
        return tags

    def _family(self) -> Family:
        if callable(self.loss):
            return UserLoss(self.loss)
        offered = _families.names(lambda family: isinstance(family, Regression))
        if self.loss not in offered:
            raise ValueError(
                f"loss must be a function, or one of {', '.join(offered)}; got {self.loss!r}"
            )
        return FAMILIES[self.loss]

    def fit(
        self,
        X: MatrixLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        groups: ArrayLike | None = None,
        offset: ArrayLike | None = None,
    ) -> Self:
        """Choose the features and fit their coefficients.

        Args:
            X: an array, a sparse matrix or a data frame, with a row for each of m cases.
            y: m targets. The squared loss also takes (m, k), and the k outputs share one subset
                unless `shared_support` is false.
            sample_weight: m weights, zero or more. A whole number acts as so many copies of a row.
            groups: m labels. Shuffled folds keep a label's rows together; a splitter gets them.
            offset: m numbers that are added to the linear predictor.

        Returns:
            The estimator. If the fit raises an error, the estimator is left as it was.
        """
        with self._unchanged_on_failure():
            reading = self._read(X, y, sample_weight, groups=groups, offset=offset)
            if self.shared_support or np.asarray(y).ndim == 1:
                self._fit(reading)
            else:
                self._fit_each(reading)
        return self

    def _take(self, models: list[LinearModel], data: Data, scoring: Scoring) -> None:
        super()._take(models, data, scoring)
        intercepts = np.concatenate([model.intercept for model in models])
        self.coef_ = self.coef_[0] if intercepts.size == 1 else self.coef_
        self.intercept_ = intercepts.item() if intercepts.size == 1 else intercepts

    def _are_counts(self, y: Any) -> bool:
        """Of successes and failures."""
        return (
            isinstance(self._family(), Binomial)
            and self.shared_support
            and np.asarray(y).shape[1:] == (2,)
        )

    def _read(
        self, X: MatrixLike, y: ArrayLike, sample_weight: ArrayLike | None, **per_row: Any
    ) -> Reading:
        _require_flag("shared_support", self.shared_support)
        family = self._family()
        alpha = self.alpha
        # scikit-learn sets alpha on any regressor that has one, taking it for a penalty.
        if alpha is not None and "alpha" not in family.parameters:
            warnings.warn(
                f"alpha is for the negative_binomial loss, and has no effect on {family.name}; "
                "the penalty is called ridge",
                stacklevel=3,
            )
            alpha = None
        family = family.with_parameters(power=self.power, alpha=alpha)
        given, weights = y, sample_weight
        if self._are_counts(y):
            y, weights = shares_and_trials(y, sample_weight)
        several = family == Squared() or not self.shared_support or np.asarray(y).shape[1:] > (1,)
        gaps = np.array(False)
        if not self.shared_support and self.missing == "impute" and np.asarray(y).ndim == 2:
            gaps = np.isnan(y := _with_nan_for_gaps(y))
            y = np.where(gaps, 0, y)
        terms, y = self._validated(X, y, weights, y_numeric=True, multi_output=several)
        y = np.where(gaps, np.nan, y.toarray() if hasattr(y, "toarray") else y).astype(float)
        data = Data(terms, y.reshape(len(y), -1), weights, **_only(per_row, "groups", "offset"))
        scored = _as_given(given, y) if np.asarray(given).shape == y.shape else y
        scoring = Scoring(self.scoring, self, _as_given(X, terms), scored, weights, data.offset)
        return Reading(data, family, scoring, sample_weight)

    def predict(self, X: MatrixLike, offset: ArrayLike | None = None) -> np.ndarray:
        """The mean of y for each row of X. `offset` is added to the linear predictor."""
        z = self._linear_part(X, offset) + self.intercept_
        return self._family().mean(z[:, 0] if z.shape[1] == 1 else z)

    def score(
        self,
        X: MatrixLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        offset: ArrayLike | None = None,
    ) -> float:
        """R squared of `predict(X, offset)` against y, with the rows weighted if so asked."""
        r2_score = imported("sklearn.metrics").r2_score
        if self._are_counts(y):
            y, sample_weight = shares_and_trials(y, sample_weight)
        predicted = self.predict(X, offset)
        if self.shared_support or self.missing != "impute" or predicted.ndim == 1:
            return r2_score(y, predicted, sample_weight=sample_weight)
        y, weights = _with_nan_for_gaps(y), row_weights(sample_weight, len(predicted))
        scores = [
            r2_score(own[known], guess[known], sample_weight=weights[known])
            for own, guess, known in zip(y.T, predicted.T, ~np.isnan(y.T), strict=True)
        ]
        return float(np.mean(scores))


class BestSubsetClassifier(ClassifierMixin, BestSubset):
    """Logistic regression on the best `s` features. It is also a feature selector.

    It has the arguments and attributes of `BestSubsetRegressor`, without `total` and the losses.
    Folds are stratified. With three or more classes it is multinomial, and they share one subset.
    As in `LogisticRegression`, `coef_` has shape (1, n) for two classes and (k, n) for more,
    `classes_` holds the labels, and `class_weight` is "balanced" or a dict from labels to weights.

    With `ordered=True` the classes are grades, fitted by proportional odds as in `jaxl0.ordinal`.
    `grades_` lists them from the lowest: numbers ascend, and an ordered categorical keeps its
    order. `ordered` may instead be the list of grades, and any other label is then refused.
    `coef_` has shape (1, n), and `intercept_` holds the thresholds between the grades.

    >>> import numpy as np
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(60, 14))
    >>> y = X[:, 3] - X[:, 7] + rng.normal(size=60) / 2
    >>> BestSubsetClassifier(2, ridge=1).fit(X, y > 0).get_support(indices=True).tolist()
    [3, 7]
    """

    def __init__(
        self,
        s: ArrayLike | None = None,
        *,
        ordered: bool | Sequence[Any] = False,
        class_weight: Mapping[Any, float] | str | None = None,
        ridge: float | str = "auto",
        standardize: bool | str = "auto",
        fit_intercept: bool = True,
        keep: Iterable[int | str] | int | str | None = None,
        feature_groups: FeatureGroups = None,
        positive: bool = False,
        bounds: BoundsLike = None,
        pattern: PatternLike = None,
        missing: str = "error",
        reference: Mapping[str, Any] | None = None,
        criterion: str = "cv",
        scoring: str | Callable[..., float] | None = None,
        candidates: int | None = None,
        cv: Any = 5,
        one_se: bool = False,
        random_state: int | np.random.RandomState | None = 0,
        method: str = "auto",
        effort: float = 1.0,
        tol: float | None = None,
        max_iter: int = 10_000,
        certify: float | str = "auto",
        verbose: bool = False,
    ) -> None:
        self._remember(locals())

    def fit(
        self,
        X: MatrixLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        groups: ArrayLike | None = None,
        offset: ArrayLike | None = None,
    ) -> Self:
        """Choose the features and fit their coefficients.

        y holds m labels. With three or more classes, `offset` has a column for each, unless they
        are `ordered`. The rest is as in `BestSubsetRegressor.fit`.
        """
        with self._unchanged_on_failure():
            self._fit(self._read(X, y, sample_weight, groups=groups, offset=offset))
        return self

    def _take(self, models: list[LinearModel], data: Data, scoring: Scoring) -> None:
        super()._take(models, data, scoring)
        self.classes_ = np.sort(scoring.classes)
        self.grades_ = scoring.classes if self._is_ordered else None
        self.intercept_ = models[0].intercept

    @property
    def _is_ordered(self) -> bool:
        return np.iterable(self.ordered) or bool(self.ordered)

    def _listed_grades(self) -> list[Any] | None:
        if isinstance(self.ordered, bool | np.bool_):
            return None
        is_list = np.iterable(self.ordered) and not isinstance(self.ordered, str | Set | Mapping)
        listed = list(self.ordered) if is_list else []
        listed = [grade.item() if isinstance(grade, np.generic) else grade for grade in listed]
        if len(set(listed)) != len(listed) or len(listed) < 2:
            raise ValueError(
                "ordered must be True or False, or list each grade once from the lowest to the "
                f"highest; got {self.ordered!r}"
            )
        return listed

    def _read(
        self, X: MatrixLike, y: ArrayLike, sample_weight: ArrayLike | None, **per_row: Any
    ) -> Reading:
        listed, given = self._listed_grades(), y
        terms, y = self._validated(X, y, sample_weight)
        check_classification_targets(y)
        weights = row_weights(sample_weight, len(y), "sample_weight")
        offset = per_row.get("offset")
        # An offset has a column for every label, even one whose rows do not count.
        classes = np.unique(y[weights > 0] if offset is None or self._is_ordered else y)
        if classes.size == 1:
            raise ValueError(f"y has only one class ({classes[0]}); two are needed")
        codes = np.minimum(np.searchsorted(classes, y), classes.size - 1)
        if self._is_ordered:
            order = frames.order_of_grades(given, classes, listed)
            classes = classes[order]
            codes = np.argsort(order)[codes]
        by_class = self._class_weights(classes.tolist(), np.bincount(codes, weights))
        data = Data(
            terms,
            codes[:, None].astype(float),
            weights * by_class[codes],
            classes=classes.tolist(),
            sample_weights=weights,
            **_only(per_row, "groups", "offset"),
        )
        family = Ordinal() if self._is_ordered else _families.for_classes(classes.size)
        seen = _as_given(X, terms), _as_given(given, y)
        scoring = Scoring(self.scoring, self, *seen, sample_weight, offset, classes=classes)
        return Reading(data, family, scoring, sample_weight)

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

    def decision_function(self, X: MatrixLike, offset: ArrayLike | None = None) -> np.ndarray:
        """For two classes, the log-odds of the second; for more, a score for each."""
        z = self._linear_part(X, offset)
        grades = getattr(self, "grades_", None)  # an earlier release's pickle has none
        if grades is None:
            return decision_scores(z + self.intercept_, self.classes_)
        return decision_scores(Ordinal().with_intercept(z, self.intercept_), grades)

    def predict(self, X: MatrixLike, offset: ArrayLike | None = None) -> np.ndarray:
        """The likeliest label for each row of X. `offset` is added to the linear predictor."""
        z = self.decision_function(X, offset)
        return self.classes_[likeliest(z)]

    def predict_proba(self, X: MatrixLike, offset: ArrayLike | None = None) -> np.ndarray:
        """A row for each row of X, with the probability of each of `classes_`."""
        return np.exp(self.predict_log_proba(X, offset))

    def predict_log_proba(self, X: MatrixLike, offset: ArrayLike | None = None) -> np.ndarray:
        """The logarithm of `predict_proba`, which keeps its digits where that is tiny."""
        return log_probabilities(self.decision_function(X, offset))

    def score(
        self,
        X: MatrixLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        offset: ArrayLike | None = None,
    ) -> float:
        """The accuracy of `predict(X, offset)` against y, with the rows weighted if so asked."""
        accuracy_score = imported("sklearn.metrics").accuracy_score
        return accuracy_score(y, self.predict(X, offset), sample_weight=sample_weight)


class BestSubsetCox(BestSubset):
    """Cox's proportional hazards model on the best `s` features. It is also a feature selector.

    y is a structured array of (event, time), as scikit-survival has it, or two columns (time,
    event). `ties` is "efron" or "breslow". The other arguments and attributes are those of
    `BestSubsetRegressor`, without an intercept, a total or a proof. `event_times_` holds the times
    of the training events.

    >>> import numpy as np
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(60, 14))
    >>> y = X[:, 3] - X[:, 7] + rng.normal(size=60) / 2
    >>> times_and_events = np.column_stack([np.exp(-y), np.ones(60)])
    >>> BestSubsetCox(2).fit(X, times_and_events).get_support(indices=True).tolist()
    [3, 7]
    """

    __metadata_request__fit: ClassVar = {"strata": True, "entry": True}
    __metadata_request__score: ClassVar = {"strata": True, "entry": True, "sample_weight": True}
    certify = "auto"

    def __init__(
        self,
        s: ArrayLike | None = None,
        *,
        ties: str = "efron",
        ridge: float | str = "auto",
        standardize: bool | str = "auto",
        keep: Iterable[int | str] | int | str | None = None,
        feature_groups: FeatureGroups = None,
        positive: bool = False,
        bounds: BoundsLike = None,
        pattern: PatternLike = None,
        missing: str = "error",
        reference: Mapping[str, Any] | None = None,
        criterion: str = "cv",
        scoring: str | Callable[..., float] | None = None,
        candidates: int | None = None,
        cv: Any = 5,
        one_se: bool = False,
        random_state: int | np.random.RandomState | None = 0,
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
        X: MatrixLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        groups: ArrayLike | None = None,
        offset: ArrayLike | None = None,
        strata: ArrayLike | None = None,
        entry: ArrayLike | None = None,
    ) -> Self:
        """Choose the features, and fit their coefficients and the baseline hazard.

        `strata` holds m labels, and each label has a baseline hazard of its own. With `entry`, a
        row is at risk only on (entry, time]. If a subject has several rows, name it in `groups`, so
        that folds keep them together. The rest is as in `BestSubsetRegressor.fit`.
        """
        with self._unchanged_on_failure():
            per_row = {"groups": groups, "offset": offset, "strata": strata, "entry": entry}
            self._fit(self._read(X, y, sample_weight, **per_row))
        return self

    def _take(self, models: list[LinearModel], data: Data, scoring: Scoring) -> None:
        super()._take(models, data, scoring)
        self.coef_ = self.coef_[0]
        z = data.X @ self.coef_ + (0 if data.offset is None else np.ravel(data.offset))
        rows = Observed(data.y, data.weights, scoring.strata, data.entry)
        self._level, self._hazards = survival.Baseline.of(z, rows, self.ties == "efron")
        self.event_times_ = np.unique(np.concatenate([own[0] for own in self._hazards.values()]))

    def _read(
        self, X: MatrixLike, y: ArrayLike, sample_weight: ArrayLike | None, **per_row: Any
    ) -> Reading:
        family = Cox(self.ties)
        terms, columns = self._validated(X, _times_and_events(y), sample_weight, multi_output=True)
        per_row = _only(per_row, "groups", "offset", "strata", "entry")
        data = Data(terms, columns, sample_weight, **per_row)
        seen = _as_given(X, terms), _as_given(y, np.asarray(y))
        scoring = Scoring(self.scoring, self, *seen, sample_weight, data.offset, data.strata)
        return Reading(data, family, scoring, sample_weight)

    def predict(self, X: MatrixLike, offset: ArrayLike | None = None) -> np.ndarray:
        """Risk scores: the log of each row's hazard, up to a constant."""
        return self._linear_part(X, offset)[:, 0]

    def predict_survival_function(
        self,
        X: MatrixLike,
        times: ArrayLike | None = None,
        *,
        offset: ArrayLike | None = None,
        strata: ArrayLike | None = None,
    ) -> np.ndarray:
        """For each row, the chance of lasting beyond each of `times`, by default `event_times_`.

        Each row of the result can also be called with times, as scikit-survival's scorers do.
        """
        hazards = self.predict_cumulative_hazard_function(X, times, offset=offset, strata=strata)
        assert hazards.x is not None
        return survival.Curves.of(np.exp(-hazards), hazards.x, initial=1.0)

    def predict_cumulative_hazard_function(
        self,
        X: MatrixLike,
        times: ArrayLike | None = None,
        *,
        offset: ArrayLike | None = None,
        strata: ArrayLike | None = None,
    ) -> survival.Curves:
        """For each row, the hazard summed up to each of `times`: minus the log of its survival."""
        z = self.predict(X, offset)
        times = self.event_times_ if times is None else np.atleast_1d(as_numbers("times", times))
        strata = self._held_out.get("strata") if strata is None else strata
        curves = survival.Baseline(self._level, self._hazards).cumulative_hazards(z, times, strata)
        return survival.Curves.of(curves, times, initial=0.0)

    def score(
        self,
        X: MatrixLike,
        y: ArrayLike,
        offset: ArrayLike | None = None,
        strata: ArrayLike | None = None,
        entry: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
    ) -> float:
        """Harrell's concordance index, over the pairs that are at risk together in a stratum.

        A pair counts for the product of its rows' weights.
        """
        z = self._linear_part(X, offset)
        y, weights = _times_and_events(y), row_weights(sample_weight, len(z), "sample_weight")
        strata = self._as_in_fit("strata", strata, len(z))
        entry = self._as_in_fit("entry", entry, len(z))
        numbers = checked_survival(y[:, 0], y[:, 1], strata, weights)[2]
        return Cox().held_out_score(z, Observed(y, weights, numbers, entry))


def _as_given(given: Any, read: Any) -> Any:
    """What a scorer sees: a frame or a series as it is, and anything else as it was read."""
    return given if frames.is_frame(given) else read


def _with_nan_for_gaps(y: Any) -> np.ndarray:
    is_pandas = hasattr(y, "iloc")
    return y.to_numpy(float, na_value=np.nan) if is_pandas else np.asarray(y, float)


def _only(per_row: dict[str, Any], *names: str) -> dict[str, Any]:
    if strangers := per_row.keys() - set(names):
        raise TypeError(f"fit takes no {min(strangers)!r}, so neither do infer and stability")
    return per_row


def _require_flag(name: str, value: Any) -> None:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False; got {value!r}")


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

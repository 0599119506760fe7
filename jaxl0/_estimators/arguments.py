"""From the arguments of an estimator that has read X, to the parts of its `Task`."""

import numbers
from typing import Any

import numpy as np
from sklearn.base import is_classifier
from sklearn.utils import check_random_state

from jaxl0._checks.domains import checked_bounds
from jaxl0._checks.labels import column_index, group_labels
from jaxl0._checks.patterns import AtMost, PatternLike
from jaxl0._checks.sizes import checked_keep
from jaxl0._estimators.task import Data, Scoring, Solving, Specification, Tuning
from jaxl0._families import Family
from jaxl0._runtime.threads import imported


def tuning_of(estimator: Any, data: Data, scoring: Scoring) -> Tuning:
    folds = estimator.cv
    chooses = not isinstance(estimator.s, numbers.Real)
    if chooses and not isinstance(folds, numbers.Integral):
        splitting = imported("sklearn.model_selection")  # slow to import
        if hasattr(folds, "__len__") and len(folds) and np.isscalar(next(iter(folds))):
            folds = splitting.PredefinedSplit(np.unique(folds, return_inverse=True)[1])
        y = data.y[:, 0] if data.y.shape[1] == 1 else data.y
        splitter = splitting.check_cv(folds, y, classifier=is_classifier(estimator))
        folds = list(splitter.split(scoring.X, scoring.y, data.groups))
    return Tuning(
        s=estimator.s,
        ridge=estimator.ridge,
        standardize=estimator.standardize,
        criterion=estimator.criterion,
        folds=folds,
        one_se=estimator.one_se,
        seed=seed_of(estimator),
        scoring=None if scoring.scorer is None else scoring,
        candidates=estimator.candidates,
    )


def seed_of(estimator: Any) -> int:
    if isinstance(estimator.random_state, numbers.Integral):
        return int(estimator.random_state)
    return check_random_state(estimator.random_state).randint(2**31)


def solving_of(estimator: Any) -> Solving:
    return Solving(
        estimator.method,
        estimator.effort,
        estimator.tol,
        estimator.max_iter,
        estimator.certify,
        progress="always" if estimator.verbose else False,
    )


def specification_of(estimator: Any, loss: Family) -> Specification:
    """Settings that speak of columns come to speak of terms. A column's terms are one group."""
    n = estimator.n_features_in_
    names = list(getattr(estimator, "feature_names_in_", []))
    keep = estimator.keep
    bounds = estimator.bounds
    owners = estimator._owners()
    groups = estimator.feature_groups
    groups = None if groups is None else group_labels(groups, n, names)
    if keep is not None:
        listed = list(keep) if np.iterable(keep) and not isinstance(keep, str) else [keep]
        keep = [column_index("keep", k, n, names) if isinstance(k, str) else k for k in listed]
    if estimator._terms is not None:
        absent = np.setdiff1d(checked_keep(keep, n), owners)
        if absent.size:
            raise ValueError(f"keep names {names[absent[0]]!r}, which is left out of the model")
        keep = np.flatnonzero(np.isin(owners, checked_keep(keep, n)))
        groups = owners if groups is None else groups[owners]
        groups = None if np.unique(groups).size == groups.size else groups
        bounds = None if bounds is None else [side[owners] for side in checked_bounds(bounds, n)]
    return Specification(
        loss,
        intercept=getattr(estimator, "fit_intercept", True),
        keep=keep,
        feature_groups=groups,
        positive=estimator.positive,
        bounds=bounds,
        threshold=getattr(estimator, "huber_delta", None),
        pattern=_pattern_of_terms(estimator, names),
        total=getattr(estimator, "total", None),
    )


def _pattern_of_terms(estimator: Any, names: list[str]) -> PatternLike:
    n, owners = estimator.n_features_in_, estimator._owners()
    if isinstance(estimator.pattern, AtMost):
        labels, caps = estimator.pattern.numbered(n, names)
        capped = [label for label in np.unique(labels[owners]).tolist() if caps[label] < n]
        return AtMost({label: int(caps[label]) for label in capped}, labels[owners])
    if callable(estimator.pattern) and (absent := np.setdiff1d(np.arange(n), owners)).size:
        raise ValueError(
            f"a pattern's rule counts columns, but {names[absent[0]]!r} is left out of the "
            "model; drop it from X"
        )
    return estimator.pattern

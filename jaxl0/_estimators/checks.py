"""Checking a task, and putting its settings in one form."""

import numbers
from typing import Any

import numpy as np

from jaxl0._checks import domains, inputs
from jaxl0._checks.labels import group_labels
from jaxl0._checks.patterns import require_pattern
from jaxl0._checks.sizes import checked_keep, checked_sizes, whole_number
from jaxl0._estimators.task import Data, Solving, Specification, Task, Tuning
from jaxl0._families import Observed
from jaxl0._proof import policy
from jaxl0._runtime.arrays import Matrix
from jaxl0._selection.criteria import checked_candidates, require_criterion
from jaxl0._selection.ridges import checked_standardize


def checked(task: Task) -> Task:
    task = task._replace(spec=_checked_specification(task.spec, task.data.X.shape[1]))
    task = task._replace(data=_checked_data(task))
    return task._replace(tuning=_checked_tuning(task), solving=_checked_solving(task))


def _checked_specification(spec: Specification, n: int) -> Specification:
    """The groups become numbers, `keep` a column from each block, and `positive` a bound."""
    keep = checked_keep(spec.keep, n)
    groups = spec.feature_groups
    if groups is not None:
        groups = group_labels(groups, n)
        keep = keep[np.unique(groups[keep], return_index=True)[1]]
    bounds = None
    if spec.bounds is not None or spec.positive:
        lower, upper = domains.checked_bounds(
            (None, None) if spec.bounds is None else spec.bounds, n
        )
        bounds = (np.zeros_like(lower) if spec.positive else lower, upper)
    require_pattern(spec.pattern)
    if spec.total is not None and not isinstance(spec.total, numbers.Real):
        raise TypeError(f"total must be a number or None; got {spec.total!r}")
    return spec._replace(keep=keep, feature_groups=groups, bounds=bounds)


def _checked_data(task: Task) -> Data:
    """Weights become an array, and strata numbers. An offset is taken from y where it can be."""
    data, loss = task.data, task.spec.loss
    weights = inputs.row_weights(data.weights, len(data.y), "sample_weight").astype(float)
    rows = loss.checked(Observed(data.y, weights, data.strata, data.entry))
    scored = weights if data.sample_weights is None else data.sample_weights
    X = _without_rows(data.X, scored == 0)
    data = data._replace(X=X, sample_weights=scored, **rows._asdict())
    if loss.couples_rows and not task.spec.intercept:
        raise ValueError("ordered=True always fits thresholds, so fit_intercept cannot be False")
    if data.offset is None:
        return data
    shape = (len(data.y), task.outputs)
    offset = domains.checked_offset(data.offset, shape, loss.classifies)
    y, offset = loss.with_offset(data.y, offset)
    return data._replace(y=y, offset=offset)


def _without_rows(X: Matrix, unused: np.ndarray) -> Matrix:
    """With zeros in them: a weight of zero does not cancel an entry whose square overflows."""
    if not unused.any():
        return X
    if isinstance(X, np.ndarray):
        return np.where(unused[:, None], 0, X)
    X = X.tocsr(copy=True)
    X.data[np.repeat(unused, np.diff(X.indptr))] = 0
    return X


def _checked_tuning(task: Task) -> Tuning:
    tuning = task.tuning
    if not isinstance(tuning.ridge, str):
        tuning = tuning._replace(ridge=float(inputs.as_scalar("ridge", tuning.ridge, np.float64)))
    elif tuning.ridge != "auto":
        raise ValueError(f"ridge must be 'auto' or a number; got {tuning.ridge!r}")
    tuning = tuning._replace(standardize=checked_standardize(tuning.standardize))
    if tuning.s is not None:
        checked_sizes(tuning.s, None, task.spec.keep, many=tuning.chooses)
    if tuning.chooses:
        require_criterion(tuning.criterion, tuning.one_se)
    if tuning.scoring and not tuning.cross_validates:
        raise ValueError("scoring needs folds: leave s to be chosen, by criterion cv")
    if tuning.candidates is not None and not tuning.chooses:
        raise ValueError("candidates has no effect on a single s; leave s to be chosen, by ebic")
    checked_candidates(tuning.candidates, tuning.criterion, task.blocks)
    if tuning.chooses and not (tuning.cross_validates or task.spec.loss.has_likelihood):
        raise ValueError(
            f"the {task.spec.loss.name} loss is not known to be a log-likelihood, so s must be "
            "chosen by criterion cv"
        )
    return tuning


def _checked_solving(task: Task) -> Solving:
    solving = task.solving
    if not isinstance(solving.method, str):
        raise TypeError(
            "method must be a name; a Method of your own goes to jaxl0.solve or jaxl0.select"
        )
    # The search checks these too, but a proof may make it needless.
    inputs.as_scalar("effort", solving.effort, np.float64)
    inputs.as_scalar("tol", solving.tol or 0, np.float64)
    whole_number("max_iter", solving.max_iter)

    certify: Any = solving.certify
    if isinstance(certify, bool | np.bool_):
        certify = policy.SECONDS_IF_ASKED if certify else False
    elif isinstance(certify, numbers.Real):
        certify = float(inputs.as_scalar("certify", certify, np.float64, positive=True))
    elif certify != "auto":
        raise ValueError(f"certify must be 'auto', False or a number of seconds; got {certify!r}")
    solving = solving._replace(certify=certify)
    if solving.proof_seconds and task.proof_obstacle:
        raise ValueError(
            f"certify does not take {task.proof_obstacle}, so no proof can be asked for"
        )
    return solving

"""Checking a task, and putting its settings in one form."""

import numbers
from typing import Any

import numpy as np

from jaxl0._checks import domains, inputs
from jaxl0._checks.labels import group_labels
from jaxl0._checks.sizes import checked_keep, checked_sizes, whole_number
from jaxl0._modelling.task import Data, Form, Solving, Task, Tuning
from jaxl0._proof import policy
from jaxl0._selection.criteria import checked_candidates, require_criterion, warn_if_not_counts


def checked(task: Task) -> Task:
    task = task._replace(form=_checked_form(task.form, task.data.X.shape[1]))
    task = task._replace(data=_checked_data(task))
    return task._replace(tuning=_checked_tuning(task), solving=_checked_solving(task))


def _checked_form(form: Form, n: int) -> Form:
    """The groups become numbers, `keep` a column from each block, and `positive` a bound."""
    keep = checked_keep(form.keep, n)
    groups = form.feature_groups
    if groups is not None:
        groups = group_labels(groups, n)
        keep = keep[np.unique(groups[keep], return_index=True)[1]]
    bounds = None
    if form.bounds is not None or form.positive:
        lower, upper = domains.checked_bounds(
            (None, None) if form.bounds is None else form.bounds, n
        )
        bounds = (np.zeros_like(lower) if form.positive else lower, upper)
    return form._replace(keep=keep, feature_groups=groups, bounds=bounds)


def _checked_data(task: Task) -> Data:
    """Weights become an array, and strata numbers. An offset is taken from y where it can be."""
    data = task.data
    loss = task.form.loss
    y = data.y[:, 0]
    weights = inputs.row_weights(data.weights, y.size, "sample_weight").astype(float)
    data = data._replace(weights=weights, X=_without_rows(data.X, weights == 0))
    if loss.survives:
        strata = domains.checked_survival(y, data.y[:, 1], data.strata, weights)[2]
        data = data._replace(strata=strata, entry=domains.checked_entry(data.entry, y))
    elif data.y.shape[1] > 1 and not loss.quadratic:
        raise ValueError(
            f"several outputs need the squared loss to share a subset; fit the {loss.name} loss to "
            "each, as shared_support=False does"
        )
    if loss.ordered and not task.form.intercept:
        raise ValueError("ordered=True always fits thresholds, so fit_intercept cannot be False")
    domains.in_domain(loss, y)
    if loss.classifies and np.ptp(y[weights > 0]) == 0:
        raise ValueError("the rows of positive weight hold only one class; two are needed")
    if data.offset is None:
        return data
    offset = domains.checked_offset(data.offset, (y.size, task.outputs), loss.classifies)
    if loss.on_residuals:
        return data._replace(y=data.y - offset, offset=None)
    return data._replace(offset=offset)


def _without_rows(X: Any, unused: np.ndarray) -> Any:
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
    if isinstance(tuning.standardize, bool | np.bool_):
        tuning = tuning._replace(standardize=bool(tuning.standardize))
    elif not (isinstance(tuning.standardize, str) and tuning.standardize == "auto"):
        raise ValueError(f"standardize must be 'auto', True or False; got {tuning.standardize!r}")
    if tuning.s is not None:
        checked_sizes(tuning.s, None, task.form.keep, many=tuning.chooses)
    if tuning.chooses:
        require_criterion(tuning.criterion, tuning.one_se)
    if tuning.scoring and not tuning.cross_validates:
        raise ValueError("scoring needs folds: leave s to be chosen, by criterion cv")
    if tuning.candidates is not None and not tuning.chooses:
        raise ValueError("candidates has no effect on a single s; leave s to be chosen, by ebic")
    tuning = tuning._replace(
        candidates=checked_candidates(tuning.candidates, tuning.criterion, task.blocks)
    )
    if tuning.chooses and not tuning.cross_validates:
        if not task.form.loss.has_likelihood:
            raise ValueError(
                f"the {task.form.loss.name} loss is not known to be a log-likelihood, so s must be "
                "chosen by criterion cv"
            )
        warn_if_not_counts(task.data.weights, tuning.criterion)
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

    certify = solving.certify
    if isinstance(certify, bool | np.bool_):
        certify = policy.SECONDS_IF_ASKED if certify else False
    elif isinstance(certify, numbers.Real):
        certify = float(inputs.as_scalar("certify", certify, np.float64, positive=True))
    elif certify != "auto":
        raise ValueError(f"certify must be 'auto', False or a number of seconds; got {certify!r}")
    solving = solving._replace(certify=certify)
    if solving.proof_is_asked and task.proof_obstacle:
        raise ValueError(
            "certify takes neither bounds nor a Cox model nor grades, so no proof can be asked for"
        )
    return solving


def unit_of_y(task: Task) -> float:
    """The Huber loss has a threshold of 1, so that all thresholds share a compiled program."""
    if not task.form.loss.has_threshold:
        return 1.0
    if task.form.threshold is not None:
        return float(
            inputs.as_scalar("huber_delta", task.form.threshold, np.float64, positive=True)
        )
    y = task.data.y[:, 0]
    weights = task.data.weights

    def median(values: np.ndarray) -> float:
        return float(np.quantile(values, 0.5, weights=weights, method="inverted_cdf"))

    distances = np.abs(y - median(y))
    deviation = 1.4826 * median(distances) or float(np.average(distances, weights=weights))
    return 1.345 * deviation or 1.0

"""Checking a task, and putting its settings in one form."""

import numbers

import numpy as np

from jaxl0._drivers.choosing import require_criterion, warn_if_not_counts
from jaxl0._drivers.sizes import checked_keep, checked_sizes, whole_number
from jaxl0._modelling.task import Task
from jaxl0._problem import domains, inputs
from jaxl0._problem.labels import group_labels

_SECONDS_TO_CERTIFY = 60.0


def checked(task: Task) -> Task:
    """The weights become an array, `keep` a column from each block, and the groups numbers."""
    m, n = task.X.shape
    weights = inputs.row_weights(task.weights, m, "sample_weight").astype(float)
    ridge, keep, groups = task.ridge, checked_keep(task.keep, n), task.feature_groups
    if isinstance(ridge, str) and ridge != "auto":
        raise ValueError(f"ridge must be 'auto' or a number; got {ridge!r}")
    if not isinstance(ridge, str):
        ridge = float(inputs.as_scalar("ridge", ridge, np.float64))
    if groups is not None:
        groups = group_labels(groups, n)
        keep = keep[np.unique(groups[keep], return_index=True)[1]]
    if task.s is not None:
        checked_sizes(task.s, None, keep, many=task.chooses)
    # The search checks these too, but a proof may make it needless.
    inputs.as_scalar("effort", task.effort, np.float64)
    inputs.as_scalar("tol", task.tol or 0, np.float64)
    whole_number("max_iter", task.max_iter)
    _check_criterion(task, weights)
    task = _with_checked_rows(task, weights)._replace(bounds=_bounds(task))
    return task._replace(
        weights=weights, ridge=ridge, keep=keep, feature_groups=groups, certify=_certify(task)
    )


def _bounds(task: Task) -> tuple[np.ndarray, np.ndarray] | None:
    if task.bounds is None and not task.positive:
        return None
    lower, upper = domains.checked_bounds(
        (None, None) if task.bounds is None else task.bounds, task.X.shape[1]
    )
    return np.zeros_like(lower) if task.positive else lower, upper


def _certify(task: Task) -> str | bool | float:
    if task.certify not in ("auto", False) and (task.bounds is not None or task.loss == "cox"):
        raise ValueError(
            "certify takes neither bounds nor a Cox model, so no proof can be asked for"
        )
    if isinstance(task.certify, bool | np.bool_):
        return _SECONDS_TO_CERTIFY if task.certify else False
    if isinstance(task.certify, numbers.Real):
        return float(inputs.as_scalar("certify", task.certify, np.float64, positive=True))
    if task.certify != "auto":
        raise ValueError(
            f"certify must be 'auto', False or a number of seconds; got {task.certify!r}"
        )
    return "auto"


def _check_criterion(task: Task, weights: np.ndarray) -> None:
    if not task.chooses:
        return
    require_criterion(task.criterion, task.one_se)
    if task.criterion != "cv":
        if task.loss == "huber":
            raise ValueError(
                "the Huber loss is no log-likelihood, so s must be chosen by criterion cv"
            )
        warn_if_not_counts(weights, task.criterion)


def _with_checked_rows(task: Task, weights: np.ndarray) -> Task:
    y, outputs = task.y[:, 0], int(task.y.max()) + 1 if task.loss == "multinomial" else 1
    parameters = domains.family_parameters(task.loss, task.power, task.alpha)
    if task.loss == "cox":
        task = task._replace(
            strata=domains.checked_survival(y, task.y[:, 1], task.strata, weights)[2]
        )
    elif task.loss == "squared":
        outputs = task.y.shape[1]
    elif task.y.shape[1] > 1:
        raise ValueError(f"several outputs need the squared loss; fit the {task.loss} loss to each")
    if task.loss in domains.FAMILIES:
        domains.in_domain(task.loss, y, parameters.get("power"))
    if task.classifies and np.ptp(y[weights > 0]) == 0:
        raise ValueError("the rows of positive weight hold only one class; two are needed")
    task = task._replace(**parameters)  # type: ignore[arg-type]
    if task.offset is None:
        return task
    offset = domains.checked_offset(task.offset, (y.size, outputs), task.classifies)
    on_residuals = task.loss in ("squared", "huber")
    return (
        task._replace(y=task.y - offset, offset=None)
        if on_residuals
        else task._replace(offset=offset)
    )


def unit_of_y(task: Task) -> float:
    """The Huber loss has a threshold of 1, so that all thresholds share a compiled program."""
    if task.loss != "huber":
        return 1.0
    if task.huber_delta is not None:
        return float(inputs.as_scalar("huber_delta", task.huber_delta, np.float64, positive=True))

    def median(values: np.ndarray) -> float:
        return float(np.quantile(values, 0.5, weights=task.weights, method="inverted_cdf"))

    distances = np.abs(task.y[:, 0] - median(task.y[:, 0]))
    deviation = 1.4826 * median(distances) or float(np.average(distances, weights=task.weights))
    return 1.345 * deviation or 1.0

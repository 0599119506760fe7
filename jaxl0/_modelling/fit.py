"""A linear model of a given size, or of the best size and ridge, fitted in float64."""

import math

import jax
import numpy as np

from jaxl0 import _fork
from jaxl0._compiled import stored_programs
from jaxl0._drivers.folds import make_folds
from jaxl0._drivers.request import checked_keep, checked_sizes
from jaxl0._drivers.select import require_criterion, warn_if_not_counts
from jaxl0._drivers.solution import Solution
from jaxl0._modelling import grids, losses
from jaxl0._modelling.fitter import LEAST_RIDGE_FOR_CLASSES, Choice, Fitter
from jaxl0._modelling.separation import separates
from jaxl0._modelling.task import Curve, LinearModel, Task
from jaxl0._problem import inputs
from jaxl0._problem.labels import group_labels
from jaxl0._steps.state import Status

_SEPARATION = (
    "the chosen features separate the classes, wholly or in part, so some coefficients are "
    "arbitrarily large and the probabilities too sure; set a ridge, such as 1"
)


def fit_linear_model(task: Task) -> LinearModel:
    """X and y are finite."""
    _fork.require_no_fork()
    with jax.enable_x64(True), stored_programs():
        task = _checked(task)
        unit = _unit_of_y(task)
        model = _fit(task._replace(y=task.y / unit))
    curve = model.curve and Curve(model.curve.sizes, *(a * unit**2 for a in model.curve[1:]))
    return model._replace(
        coefficients=unit * model.coefficients, intercept=unit * model.intercept, curve=curve
    )


def _checked(task: Task) -> Task:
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
    if task.chooses:
        require_criterion(task.criterion, task.one_se)
    if task.chooses and task.criterion != "cv":
        if task.loss == "huber":
            raise ValueError(
                "the Huber loss is no log-likelihood, so s must be chosen by criterion cv"
            )
        warn_if_not_counts(weights, task.criterion)
    if task.y.shape[1] > 1 and task.loss != "squared":
        raise ValueError(f"several outputs need the squared loss; fit the {task.loss} loss to each")
    if task.loss == "poisson":
        inputs.require(
            "y", task.y[:, 0], task.y[:, 0] >= 0, "the Poisson loss needs counts of zero or more"
        )
    if task.classifies and np.ptp(task.y[weights > 0]) == 0:
        raise ValueError("the rows of positive weight hold only one class; two are needed")
    return task._replace(weights=weights, ridge=ridge, keep=keep, feature_groups=groups)


def _unit_of_y(task: Task) -> float:
    if task.loss != "huber":
        return 1.0
    if task.huber_delta is None:
        return losses.default_huber_delta(task.y[:, 0], task.weights)
    return float(inputs.as_scalar("huber_delta", task.huber_delta, np.float64, positive=True))


def _fit(task: Task) -> LinearModel:
    validates, folds = task.chooses and task.criterion == "cv", []
    if validates:
        folds = make_folds(task.folds, task.y[:, 0], task.weights, task.classifies, task.seed)
    fitter = Fitter(task, folds)
    ridge = 0.0 if task.ridge == "auto" else task.ridge
    if not task.chooses:
        s = min(int(task.s), fitter.blocks)
        return _as_model(task, fitter.fit(s, ridge, s), int(task.s), ridge)

    tunes, ridges = (
        validates and task.ridge == "auto",
        grids.ridges(task.loss, task.y, task.weights),
    )
    if tunes and grids.has_few_rows(task.weights, task.X.shape[1]):
        return _fit_choice(fitter, _choose(fitter, ridges))
    choice = _choose(fitter, np.array([ridge]))
    # A row on the wrong side costs at least log 2, so below that there is none.
    apart = choice.worst_objective < math.log(2) * task.weights[task.weights > 0].min()
    if not (tunes and task.classifies and apart):
        model = _fit_choice(fitter, choice)
        if not (tunes and _SEPARATION in model.cautions):
            return model
    return _fit_choice(fitter, _choose(fitter, ridges, together=False))


def _choose(fitter: Fitter, ridges: np.ndarray, together: bool = True) -> Choice:
    task = fitter.task
    if task.s is not None:
        return fitter.choose(np.minimum(np.asarray(task.s, int), fitter.blocks), ridges, together)
    rows = grids.distinct_rows(task.X, task.y, task.weights)
    for sizes in grids.size_ranges(rows, fitter.blocks, task.X.shape[1], task.keep.size):
        choice = fitter.choose(sizes, ridges, together)
        if not grids.is_near_the_top(choice.s, sizes):
            break
    return choice


def _fit_choice(fitter: Fitter, choice: Choice) -> LinearModel:
    solution = fitter.fit(choice.s, choice.ridge, int(choice.curve.sizes.max()), choice.start)
    model = _as_model(fitter.task, solution, choice.s, choice.ridge)
    if choice.failed:
        model.cautions.insert(
            0, f"the fits of sizes {choice.failed} did not finish; raise max_iter or ridge"
        )
    return model._replace(curve=choice.curve)


def _as_model(task: Task, solution: Solution, s: int, ridge: float) -> LinearModel:
    status, n = Status(int(solution.status)), task.X.shape[1]
    if status >= Status.NON_FINITE:
        raise ValueError(f"the fit failed: {status.message}")
    cautions = [f"the fit {status.message}"] * (status != Status.CONVERGED)
    level, used = np.array(solution.intercept, ndmin=1), np.asarray(solution.support) < n
    support, coefficients = np.asarray(solution.support)[used], np.zeros((n, level.size))
    coefficients[support] = np.asarray(solution.values)[used].reshape(support.size, level.size)
    if task.classifies and ridge <= LEAST_RIDGE_FOR_CLASSES:
        columns, classes = task.X[:, support][task.weights > 0], task.y[task.weights > 0, 0]
        z = columns @ coefficients[support] + level
        cautions += [_SEPARATION] * separates(columns, z, classes, task.intercept)
    iterations = int(solution.stats.iterations)
    return LinearModel(coefficients, support, level, s, ridge, iterations, None, cautions)

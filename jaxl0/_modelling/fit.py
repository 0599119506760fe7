"""A linear model of a given size, or of the best size and ridge, fitted in float64.

JAX is imported only if the search is needed, which for narrow least squares it is not.
"""

import functools
import math
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from jaxl0._drivers.folds import make_folds
from jaxl0._modelling import grids
from jaxl0._modelling.checks import checked, unit_of_y
from jaxl0._modelling.exact import choose_exactly, squares_table
from jaxl0._modelling.explain import explain
from jaxl0._modelling.proving import final_fit
from jaxl0._modelling.separation import separates
from jaxl0._modelling.task import LEAST_RIDGE_FOR_CLASSES, Choice, Curve, LinearModel, Result, Task

if TYPE_CHECKING:
    from jaxl0._modelling.fitter import Fitter

_SEPARATION = (
    "the chosen features separate the classes, wholly or in part, so some coefficients are "
    "arbitrarily large and the probabilities too sure; set a ridge, such as 1"
)


def fit_linear_model(task: Task) -> LinearModel:
    """X and y are finite."""
    task = checked(task)
    unit = unit_of_y(task)
    bounds = task.bounds and tuple(side / unit for side in task.bounds)
    task = task._replace(y=task.y / unit, bounds=bounds)
    model = _fit(task)
    if task.stability:
        from jaxl0._modelling.fitter import Fitter

        s = min(model.s, task.blocks)
        model = model._replace(shares=Fitter(task._replace(s=s), []).stability(s, model.ridge))
    return model._replace(
        coefficients=unit * model.coefficients,
        intercept=unit * model.intercept,
        curve=model.curve and Curve(model.curve.sizes, *(a * unit**2 for a in model.curve[1:])),
        subsets=[row._replace(objective=row.objective * unit**2) for row in model.subsets],
        worths=[
            w._replace(rise=w.rise * unit**2, rise_with_stand_in=w.rise_with_stand_in * unit**2)
            for w in model.worths
        ],
    )


def _fit(task: Task) -> LinearModel:
    validates, folds = task.chooses and task.criterion == "cv", []
    if validates:
        folds = make_folds(
            task.folds,
            task.y[:, -1],
            task.weights,
            task.classifies or task.loss == "cox",
            task.seed,
        )

    @functools.cache
    def fitter() -> "Fitter":
        from jaxl0._modelling.fitter import Fitter

        return Fitter(task, folds)

    def choose(ridges: np.ndarray, together: bool = True) -> Choice:
        return _over_ranges(
            task,
            lambda sizes: (
                choose_exactly(task, folds, sizes, ridges)
                or fitter().choose(sizes, ridges, together)
            ),
        )

    def fit(choice: Choice) -> LinearModel:
        result = final_fit(task, fitter, choice)
        probe = None if task.loss == "squared" else fitter().probe
        worths = explain(task, squares_table(task, choice.ridge), result, probe)
        return _as_model(task, choice, result)._replace(worths=worths)

    ridge = 0.0 if task.ridge == "auto" else task.ridge
    if not task.chooses:
        return fit(Choice(int(task.s), ridge))
    tunes, ridges = (
        validates and task.ridge == "auto",
        grids.ridges(task),
    )
    if tunes and grids.has_few_rows(task.weights, task.X.shape[1]):
        return fit(choose(ridges))
    choice = choose(np.array([ridge]))
    # A row on the wrong side costs at least log 2, so below that there is none.
    apart = choice.worst_objective < math.log(2) * task.weights[task.weights > 0].min()
    if not (tunes and task.classifies and apart):
        model = fit(choice)
        if not (tunes and _SEPARATION in model.cautions):
            return model
    return fit(choose(ridges, together=False))


def _over_ranges(task: Task, among: Callable[[np.ndarray], Choice]) -> Choice:
    if task.s is not None:
        return among(np.minimum(np.asarray(task.s, int), task.blocks))
    rows = grids.distinct_rows(task.X, task.y, task.weights)
    for sizes in grids.size_ranges(rows, task.blocks, task.X.shape[1], task.keep.size):
        choice = among(sizes)
        if not grids.is_near_the_top(choice.s, sizes):
            break
    return choice


def _as_model(task: Task, choice: Choice, result: Result) -> LinearModel:
    support, cautions = result.support, list(result.cautions)
    coefficients = np.zeros((task.X.shape[1], result.intercept.size))
    coefficients[support] = result.coefficients
    if choice.failed:
        cautions.insert(
            0, f"the fits of sizes {choice.failed} did not finish; raise max_iter or ridge"
        )
    unbounded = task.bounds is None or np.isinf(np.array(task.bounds)[:, support]).any()
    if task.classifies and unbounded and choice.ridge <= LEAST_RIDGE_FOR_CLASSES:
        columns, classes = task.X[:, support][task.weights > 0], task.y[task.weights > 0, 0]
        z = columns @ result.coefficients + result.intercept
        z = z if task.offset is None else z + task.offset[task.weights > 0]
        cautions += [_SEPARATION] * separates(columns, z, classes, task.intercept)
    proof = result.proofs and result.proofs[min(choice.s, task.blocks)]
    return LinearModel(
        coefficients,
        support,
        result.intercept,
        choice.s,
        choice.ridge,
        result.iterations,
        choice.curve,
        gap=proof.gap if proof else math.nan,
        optimal=bool(proof and proof.optimal),
        subsets=result.subsets(),
        worths=[],
        shares=None,
        cautions=cautions,
        notes=result.notes + _shortfall(task, choice.s, result, _SEPARATION in cautions),
    )


def _shortfall(task: Task, s: int, result: Result, separated: bool) -> list[str]:
    groups, what = task.feature_groups, "features" if task.feature_groups is None else "groups"
    found = result.support.size if groups is None else np.unique(groups[result.support]).size
    if found >= s or (task.chooses and np.size(task.s) != 1) or task.s is None:
        return []
    spread = task.weights @ np.sum((task.y - task.y[np.argmax(task.weights)]) ** 2, axis=1)
    if found == task.blocks:
        cause = "there are no more"
    elif separated:
        cause = "these already separate the classes"
    elif task.loss == "squared" and result.objective <= 1e-16 * spread:
        cause = "these already fit y exactly"
    elif task.bounds is not None:
        cause = "none of the others helps within its bounds"
    else:
        cause = "each of the others is constant, unrelated to y, or a combination of these"
    return [f"the fit has {found} of the {s} {what} asked for, because {cause}"]

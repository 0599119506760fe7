"""A problem's rows as folds see them."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxl0._checks import inputs
from jaxl0._problem.problem import Problem
from jaxl0._runtime.arrays import EitherArray, namespace
from jaxl0._runtime.compiled import inside_transform
from jaxl0._scaling import Penalty
from jaxl0._selection.folds import Fold, make_folds
from jaxl0._selection.tallies import Labels, cases_of_tallies, folds_of_classes

Penalised = Callable[[Penalty], Problem]  # one problem, with whichever penalty it is given


def folds_of(problem: Problem, folds: Any, seed: int) -> list[Fold]:
    loss = problem.row_loss
    y = inputs.on_host_unless_traced(loss.y)
    indicators = loss.indicators(y)
    targets = y[0] if len(y) == 1 else y.T
    if indicators is not None:
        targets = indicators.argmax(axis=0)
    if indicators is None or inside_transform(problem):
        return make_folds(folds, targets, loss.weights, loss.stratifies, seed)
    return folds_of_classes(folds, *_as_labelled(problem, indicators), seed)


def tallied_cases(problem: Problem) -> np.ndarray | None:
    """The number of each row's case, if the rows are tallies of classes."""
    indicators = problem.row_loss.indicators(np.asarray(problem.row_loss.y))
    return None if indicators is None else cases_of_tallies(*_as_labelled(problem, indicators))


def _as_labelled(
    problem: Problem, indicators: EitherArray
) -> tuple[Callable[[np.ndarray], np.ndarray], int, Labels]:
    def times_x(w: np.ndarray) -> np.ndarray:
        return np.asarray(problem.design.matvec(jnp.asarray(w.astype(problem.dtype))))

    classes, weights = np.asarray(indicators).argmax(axis=0), np.asarray(problem.row_loss.weights)
    return times_x, problem.design.width, Labels(classes, weights, range(len(indicators)))


def fold_weights(problem: Problem, fold: Fold) -> Fold:
    """The fold's counts times the rows' own weights. They are traced if any of those is."""
    loss = problem.row_loss
    xp = jnp if inputs.has_tracer(loss, fold) else np
    weights = xp.asarray(loss.weights)
    train = weights * xp.asarray(fold.train, weights.dtype)
    test = weights * xp.asarray(fold.test, weights.dtype)
    classes = loss.indicators(xp.asarray(loss.y))
    if classes is not None and len(classes) > 2:  # no size can predict a class it never saw
        test = test * (xp.sign(classes @ train) @ classes)
    return Fold(train, test)


def held_out_weights(problem: Problem, folds: list[Fold]) -> np.ndarray:
    totals = [fold_weights(problem, fold).test.sum() for fold in folds]
    return namespace(totals[0]).stack(totals)

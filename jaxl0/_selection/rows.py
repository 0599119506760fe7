"""A problem's rows as folds see them."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxl0._checks import inputs
from jaxl0._compiled import is_tracing
from jaxl0._problem.losses import RowLoss
from jaxl0._problem.problem import Problem
from jaxl0._scaling import Penalty
from jaxl0._selection.folds import Fold, make_folds
from jaxl0._selection.tallies import Labels, folds_of_classes

Penalised = Callable[[Penalty], Problem]  # one problem, with whichever penalty it is given


def folds_of(problem: Problem, folds: Any, seed: int) -> list[Fold]:
    loss = problem.loss
    assert isinstance(loss, RowLoss)
    y = loss.y if inputs.is_traced(loss.y) else np.asarray(loss.y)
    indicators = loss.indicators(jnp if inputs.is_traced(y) else np)
    targets = y[0] if len(y) == 1 else y.T
    if indicators is not None:
        targets = indicators.argmax(axis=0)
    if indicators is None or is_tracing(problem):
        return make_folds(folds, targets, loss.weights, loss.stratifies, seed)

    def times_x(w: Any) -> Any:
        return problem.design.matvec(w.astype(problem.dtype))

    labels = Labels(np.asarray(targets), np.asarray(loss.weights), range(len(indicators)))
    return folds_of_classes(folds, times_x, problem.design.width, labels, seed)


def fold_weights(problem: Problem, fold: Fold, xp: Any) -> Fold:
    """The fold's counts times the rows' own weights."""
    assert isinstance(problem.loss, RowLoss)
    weights = xp.asarray(problem.loss.weights)
    train = weights * xp.asarray(fold.train, weights.dtype)
    test = weights * xp.asarray(fold.test, weights.dtype)
    classes = problem.loss.indicators(xp)
    if classes is not None and len(classes) > 2:  # no size can predict a class it never saw
        test = test * (xp.sign(classes @ train) @ classes)
    return Fold(train, test)


def held_out_weights(problem: Problem, folds: list[Fold], xp: Any) -> Any:
    return xp.stack([fold_weights(problem, fold, xp).test.sum() for fold in folds])

"""A problem's rows as folds see them."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxl0._checks import inputs
from jaxl0._problem.losses import MultinomialLoss, RowLoss
from jaxl0._problem.problem import Problem
from jaxl0._scaling import Penalty
from jaxl0._selection.folds import Fold, make_folds

Penalised = Callable[[Penalty], Problem]  # one problem, with whichever penalty it is given


def folds_of(loss: RowLoss, folds: Any, seed: int) -> list[Fold]:
    y = loss.y if inputs.is_traced(loss.y) else np.asarray(loss.y)
    if isinstance(loss, MultinomialLoss):
        targets = y.argmax(axis=0)
    else:
        targets = y[0] if len(y) == 1 else y.T
    return make_folds(folds, targets, loss.weights, loss.stratifies, seed)


def fold_weights(problem: Problem, fold: Fold, xp: Any) -> Fold:
    """The fold's counts times the rows' own weights."""
    assert isinstance(problem.loss, RowLoss)
    weights = xp.asarray(problem.loss.weights)
    train = weights * xp.asarray(fold.train, weights.dtype)
    test = weights * xp.asarray(fold.test, weights.dtype)
    if isinstance(problem.loss, MultinomialLoss):  # no size can predict a class it never saw
        y = xp.asarray(problem.loss.y)
        test = test * (xp.sign(y @ train) @ y)
    return Fold(train, test)


def held_out_weights(problem: Problem, folds: list[Fold], xp: Any) -> Any:
    return xp.stack([fold_weights(problem, fold, xp).test.sum() for fold in folds])

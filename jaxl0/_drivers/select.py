"""Choosing the number of features."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxl0._compiled import is_tracing
from jaxl0._design.dense import Dense
from jaxl0._drivers import choosing, criteria
from jaxl0._drivers.condense import Rows, condensed
from jaxl0._drivers.crossval import cross_validate
from jaxl0._drivers.folds import Fold, make_folds
from jaxl0._drivers.path import is_stepwise, path
from jaxl0._drivers.request import prepare
from jaxl0._drivers.solution import Solution
from jaxl0._drivers.solve import solve
from jaxl0._problem import inputs
from jaxl0._problem.assemble import with_rows
from jaxl0._problem.losses import MultinomialLoss, RowLoss
from jaxl0._problem.problem import Problem, require_problem
from jaxl0._progress import progress_bar
from jaxl0._pytree import PyTree, static


class Selection(PyTree):
    """The outcome of `select`. Arrays follow the order of `sizes`.

    Attributes:
        s: the chosen size.
        solution: its fit on all rows.
        sizes: the sizes compared.
        scores: the mean held-out loss, or the information criterion. Lower is better.
        spread: the standard error of each score over the folds; zero without folds.
        fold_scores: the held-out losses, shaped (folds, sizes); None without folds.
        failed: the sizes whose fit, on some fold or on all rows, broke down or hit `max_iter`.
        path: the fits of all sizes on all rows.
        criterion: "cv", "aic", "bic" or "ebic".
        ridge: the one chosen from `ridges`, or else the problem's. All scores and fits are at it.
    """

    s: int
    solution: Solution
    sizes: Array
    scores: Array
    spread: Array
    fold_scores: Array | None
    failed: Array
    path: Solution
    criterion: str = static()
    ridge: Any = None

    def __repr__(self) -> str:
        return f"Selection(s={self.s} by {self.criterion})\n{self.solution!r}"


def select(
    problem: Problem,
    sizes: Any,
    *,
    ridges: Any = None,
    criterion: str = "cv",
    folds: Any = 5,
    one_se: bool = False,
    seed: int = 0,
    progress: bool = False,
    **settings: Any,
) -> Selection:
    """Fit a path over `sizes`, and choose one of them. Ties go to the smaller size.

    Args:
        problem: any but `smooth`.
        sizes: the sizes to compare.
        ridges: ridges to compare too, by cross-validation, in place of the problem's.
        criterion: "cv" for cross-validation, or "aic", "bic" or "ebic".
        folds: a count, for shuffled folds that are stratified by class; a label for each
            row; (train, test) pairs of row indices; or a scikit-learn splitter.
        one_se: choose the smallest size within one standard error of the best score.
        seed: for the shuffle.
        progress: show a progress bar, if standard error is a terminal and tqdm is installed.
        **settings: the keywords of `solve`.

    >>> import jaxl0, numpy as np
    >>> problem = jaxl0.least_squares(np.eye(4), np.array([3.0, 0.1, -0.1, 0.1]))
    >>> jaxl0.select(problem, [0, 1, 2], criterion="ebic").s
    1
    """
    require_problem(problem)
    choosing.require_criterion(criterion, one_se)
    if not isinstance(problem.loss, RowLoss):
        raise TypeError(
            "select needs rows, and a `smooth` problem has none; score a `path` instead"
        )
    if ridges is not None and criterion != "cv":
        raise ValueError("ridges needs criterion='cv': the other criteria do not count a ridge")
    sizes, request = prepare(problem, sizes, many=True, **settings)
    settings |= {"max_s": request.max_s}
    ridges = _checked_ridges(problem, ridges)
    traced = is_tracing(problem, sizes, ridges, request)
    xp: Any = jnp if traced else np

    splits = []
    if criterion == "cv":
        splits = make_folds(
            folds,
            targets_of(problem.loss),
            problem.loss.weights,
            problem.loss.stratifies,
            seed,
        )
    elif not inputs.is_traced(problem.loss.weights):
        choosing.warn_if_not_counts(np.asarray(problem.loss.weights), criterion)
    if request.searches and not traced:
        problem, splits = _condensed(problem, splits)
    assert isinstance(problem.loss, RowLoss)

    floor: Any = -np.inf
    if splits:
        if problem.loss.quadratic:
            floor = choosing.noise_floor(
                xp.asarray(problem.loss.y), xp.asarray(problem.loss.weights)
            )
        bar = functools.partial(progress_bar, label="cross-validating", wanted=progress)
        found = cross_validate(problem, sizes, ridges, splits, bar, settings)
        which = choosing.best_ridge(found, xp.asarray(ridges), floor)
        problem = problem.replace(ridge=jax.device_put(xp.asarray(ridges)[which]))
        scores, spread = (field[which] for field in found.pooled())
        fold_scores, status = found.losses[:, which], found.status[:, which]

    with progress_bar(1, "fitting all rows", progress):
        fits = jax.block_until_ready(path(problem, sizes, **settings))
    if not splits:
        blocks = np.int32(problem.blocks.count)
        scores = xp.asarray(
            criteria.information(problem, fits, request.keep, blocks, criterion=criterion)
        )
        spread, fold_scores, status = (
            xp.zeros_like(scores),
            None,
            xp.zeros((0, sizes.size), xp.int32),
        )

    status = xp.concatenate([status, xp.asarray(fits.status)[None, :]])
    scores, ranked, failed = choosing.screened(scores, status)
    if not traced:
        choosing.require_a_score(scores, status)
    at = choosing.first_within(
        ranked, xp.asarray(sizes), spread if one_se else xp.zeros_like(spread), floor
    )
    s = xp.asarray(sizes)[at]
    solution = jax.tree.map(lambda field: jax.device_put(xp.asarray(field)[at]), fits)
    if is_stepwise(problem, request, sizes.size):
        solution = solve(problem, s, **settings | {"w0": solution})
    curve = jax.device_put(
        {
            "sizes": sizes,
            "scores": scores,
            "spread": spread,
            "fold_scores": fold_scores,
            "failed": failed,
        }
    )
    ridge = problem.ridge if traced else float(problem.ridge)
    return Selection(
        s if traced else int(s), solution, **curve, path=fits, criterion=criterion, ridge=ridge
    )


def _checked_ridges(problem: Problem, ridges: Any) -> Any:
    ridges = inputs.as_numbers("ridges", problem.ridge if ridges is None else ridges)
    if ridges.ndim > 1 or not ridges.size:
        raise ValueError(f"ridges must list at least one number, but its shape is {ridges.shape}")
    if not inputs.is_traced(ridges):
        ridges = np.asarray(ridges)
        inputs.require(
            "ridges",
            ridges,
            (ridges >= 0) & (ridges < np.inf),
            "a ridge is finite and zero or more",
        )
    return ridges.reshape(-1).astype(problem.dtype)


def targets_of(loss: RowLoss) -> Any:
    """As a splitter expects them."""
    y = loss.y if inputs.is_traced(loss.y) else np.asarray(loss.y)
    return y.argmax(axis=0) if isinstance(loss, MultinomialLoss) else y[0] if len(y) == 1 else y.T


def _condensed(problem: Problem, splits: list[Fold]) -> tuple[Problem, list[Fold]]:
    loss, design = problem.loss, problem.design
    if loss.quadratic and isinstance(loss, RowLoss) and isinstance(design, Dense):
        given = Rows(np.asarray(design.X), np.asarray(loss.y).T, np.asarray(loss.weights), splits)
        if short := condensed(given):
            return with_rows(problem, *short[:3]), short.folds
    return problem, splits

"""`select`: choosing the number of features for a problem."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxl0._checks import inputs
from jaxl0._compiled import is_tracing
from jaxl0._design.dense import Dense
from jaxl0._drivers.footprint import require_room
from jaxl0._drivers.request import Request, prepare
from jaxl0._drivers.select import Selection
from jaxl0._problem.assemble import with_rows
from jaxl0._problem.losses import RowLoss
from jaxl0._problem.problem import Problem, require_problem
from jaxl0._progress import Advance, progress_bar
from jaxl0._scaling import Penalty
from jaxl0._selection import criteria
from jaxl0._selection.by_lanes import ByLanes, ByTracedLanes
from jaxl0._selection.by_paths import ByCriterion, ByFoldPaths, Paths
from jaxl0._selection.choose import choose
from jaxl0._selection.condense import Rows, condensed
from jaxl0._selection.folds import Fold
from jaxl0._selection.rows import folds_of
from jaxl0._selection.scores import Scorer, noise_floor


def select(
    problem: Problem,
    sizes: Any,
    *,
    ridges: Any = None,
    criterion: str = "cv",
    candidates: int | None = None,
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
        candidates: for "ebic", the number of features or groups before any were screened out.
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
    criteria.require_criterion(criterion, one_se)
    if not isinstance(problem.loss, RowLoss):
        raise TypeError(
            "select needs rows, and a `smooth` problem has none; score a `path` instead"
        )
    if ridges is not None and criterion != "cv":
        raise ValueError("ridges needs criterion='cv': the other criteria do not count a ridge")
    candidates = criteria.checked_candidates(candidates, criterion, problem.blocks.count)
    sizes, request = prepare(problem, sizes, many=True, **settings)
    require_room(problem, request, sizes.size)
    settings |= {"max_s": request.max_s}
    ridges = _checked_ridges(problem, ridges)
    traced = is_tracing(problem, sizes, ridges, request)
    xp: Any = jnp if traced else np

    splits = []
    if criterion == "cv":
        splits = folds_of(problem, folds, seed)
    elif not inputs.is_traced(problem.loss.weights):
        criteria.warn_if_not_counts(np.asarray(problem.loss.weights), criterion)
    if request.searches and not traced:
        problem, splits = _condensed(problem, splits)

    penalties = [Penalty(ridge) for ridge in ridges]
    paths = Paths(problem.penalised, settings)
    with progress_bar(None, "selecting", progress) as advance:
        if splits:
            scorer = _by_folds(problem, request, settings, splits, advance, xp)
            floor = _noise_floor(problem, xp)
            choice = choose(
                scorer, penalties, sizes, one_se, floor, lambda best: paths.run(best, sizes).status
            )
        else:
            scorer = ByCriterion(paths, criterion, candidates, advance)
            choice = choose(scorer, penalties, sizes, one_se, -np.inf)

    fits = paths.latest
    solution = jax.tree.map(lambda field: jax.device_put(xp.asarray(field)[choice.position]), fits)
    return Selection(
        s=choice.s if traced else int(choice.s),
        solution=solution,
        sizes=jax.device_put(choice.sizes),
        scores=jax.device_put(choice.scores),
        spread=jax.device_put(choice.spread),
        fold_scores=jax.device_put(choice.fold_scores) if splits else None,
        failed=jax.device_put(choice.failed),
        path=fits,
        criterion=criterion,
        ridge=choice.penalty.ridge if traced else float(choice.penalty.ridge),
    )


def _by_folds(
    problem: Problem,
    request: Request,
    settings: dict[str, Any],
    folds: list[Fold],
    advance: Advance,
    xp: Any,
) -> Scorer:
    if not request.searches:
        return ByFoldPaths(problem.penalised, settings, folds, advance, Paths, xp)
    if xp is np:
        return ByLanes(problem.penalised, request, folds, advance)
    return ByTracedLanes(problem, request, folds)


def _noise_floor(problem: Problem, xp: Any) -> Any:
    assert isinstance(problem.loss, RowLoss)
    if not problem.loss.quadratic:
        return -np.inf
    return noise_floor(xp.asarray(problem.loss.y), xp.asarray(problem.loss.weights))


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


def _condensed(problem: Problem, splits: list[Fold]) -> tuple[Problem, list[Fold]]:
    loss, design = problem.loss, problem.design
    if loss.quadratic and isinstance(loss, RowLoss) and isinstance(design, Dense):
        given = Rows(np.asarray(design.X), np.asarray(loss.y).T, np.asarray(loss.weights), splits)
        if short := condensed(given):
            return with_rows(problem, short.X, short.y, short.weights), short.folds
    return problem, splits

"""Carrying out a plan by the search or by a named method, and fitting what it chooses."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxl0._arrays import namespace
from jaxl0._compiled import is_tracing
from jaxl0._design.dense import Dense
from jaxl0._drivers.divergence import diverges
from jaxl0._drivers.footprint import require_room
from jaxl0._drivers.models import as_model, as_solution, with_thresholds
from jaxl0._drivers.path import path
from jaxl0._drivers.request import prepare, shared_max_s
from jaxl0._drivers.solution import Solution
from jaxl0._drivers.tabulate import on_host
from jaxl0._linear_model import LinearModel
from jaxl0._problem.assemble import with_rows
from jaxl0._problem.problem import Problem
from jaxl0._progress import Progress, progress_bar
from jaxl0._scaling import Penalty
from jaxl0._search import budget
from jaxl0._selection.by_lanes import ByLanes
from jaxl0._selection.by_paths import ByPaths
from jaxl0._selection.choose import Choice, carry_out
from jaxl0._selection.condense import condensed
from jaxl0._selection.folds import Fold
from jaxl0._selection.plan import Plan
from jaxl0._selection.result import Selection
from jaxl0._steps.state import Status


def select_by_search(
    problem: Problem, plan: Plan, settings: dict[str, Any], with_path: bool, progress: Progress
) -> Selection:
    """Only a fit shows that several columns separate the rows together. Ridges then follow."""
    selection = _selection(problem, plan, settings, with_path, progress)
    if selection is None or (plan.if_separated and _runs_off(problem, selection)):
        plan = plan._replace(penalties=plan.if_separated, if_separated=())
        selection = _selection(problem, plan, settings, with_path, progress)
    assert selection is not None
    return selection


def _runs_off(problem: Problem, selection: Selection) -> bool:
    if selection.ridge:
        return False
    if int(selection.solution.status) >= Status.NON_FINITE:
        return True
    return diverges(problem, problem.design.on_host(), as_model(selection.solution))


def _selection(
    problem: Problem, plan: Plan, settings: dict[str, Any], with_path: bool, progress: Progress
) -> Selection | None:
    """None if the folds separate, and the plan has ridges for that."""
    sizes, request = prepare(
        problem, plan.sizes if with_path else [plan.largest], many=True, **settings
    )
    if with_path:
        require_room(problem, request, sizes.size)
    else:
        # An automatic range may never near its largest size, so only the least room is checked.
        least = min(budget.reach(problem, request.keep.size), problem.blocks.count)
        require_room(problem, request.replace(max_s=least))
        request = request.replace(max_s=shared_max_s(problem, max(plan.largest, least)))
    settings = settings | {"max_s": request.max_s}
    fitted, folds = problem, plan.folds
    if request.searches and not is_tracing(problem, request, plan.penalties, sizes):
        fitted, folds = _condensed(problem, folds)

    def penalised(penalty: Penalty) -> Problem:
        if plan.least_ridge:
            penalty = penalty._replace(ridge=max(penalty.ridge, plan.least_ridge))
        return fitted.penalised(penalty, plan.unscaled)

    paths: list[Solution] = []

    def status_of_path(penalty: Penalty) -> jax.Array:
        if isinstance(scorer, ByPaths) and not folds:
            paths.append(scorer.latest)
        else:
            paths.append(path(penalised(penalty), sizes, **settings))
        return paths[0].status

    with progress_bar(None, plan.activity, progress) as advance:
        scorer: ByLanes | ByPaths
        if folds and request.searches:
            below = _separated_below(problem) if plan.if_separated else None
            scorer = ByLanes(penalised, request, plan, folds, not with_path, below, advance)
        else:
            scorer = ByPaths(penalised, settings, plan, folds, not with_path, advance)
        choice = carry_out(plan, scorer, status_of_path if with_path else None)
    if choice is None:
        return None
    if with_path:
        return as_selection(problem, plan, choice, paths[0])
    fit = with_thresholds(problem, scorer.final_fit(choice.penalty, int(choice.s), progress))
    if int(fit.status) not in (Status.CONVERGED, Status.STALLED):
        choice = choice._replace(failed=choice.failed | (choice.sizes == choice.s))
    return as_selection(
        problem, plan, choice, fit, scorer.fold_models(choice.penalty, int(choice.s))
    )


def _separated_below(problem: Problem) -> float:
    return problem.row_loss.family.least_error(np.asarray(problem.row_loss.weights))


def _condensed(problem: Problem, folds: list[Fold]) -> tuple[Problem, list[Fold]]:
    is_dense_squares = problem.loss.quadratic and isinstance(problem.design, Dense)
    if is_dense_squares and (short := condensed(on_host(problem, np.zeros(0, int)), folds)):
        rows, folds = short
        return with_rows(problem, rows.X, rows.y, rows.weights), folds
    return problem, folds


def fold_fit(problem: Problem, model: LinearModel, fold: Fold) -> Solution:
    model = model._replace(intercept=problem.loss.family.added(model.intercept))
    solution = as_solution(problem, model, max(model.support.size, 1))
    return with_thresholds(problem, solution, fold.train)


def as_selection(
    problem: Problem,
    plan: Plan,
    choice: Choice,
    fits: Solution,
    fold_models: Sequence[LinearModel] = (),
) -> Selection:
    """`fits` are on all rows: a path, or the chosen size alone."""
    is_path, traced = np.ndim(fits.status) > 0, not isinstance(choice.scores, np.ndarray)
    solution = fits
    if is_path:
        xp = namespace(choice.scores)
        solution = jax.tree.map(
            lambda each: jax.device_put(xp.asarray(each)[choice.position]), fits
        )
    fold_fits = [fold_fit(problem, *pair) for pair in zip(fold_models, plan.folds, strict=False)]
    return Selection(
        s=choice.s if traced else int(choice.s),
        solution=solution,
        sizes=jax.device_put(choice.sizes),
        scores=jax.device_put(choice.scores),
        spread=jax.device_put(choice.spread),
        fold_scores=jax.device_put(choice.fold_scores) if plan.folds else None,
        failed=jax.device_put(choice.failed),
        path=fits if is_path else None,
        criterion=plan.criterion,
        ridge=choice.penalty.ridge if traced else float(choice.penalty.ridge),
        standardize=choice.penalty.standardize,
        fold_fits=fold_fits or None,
    )

"""Carrying out a plan by the search or by a named method, and fitting what it chooses."""

from typing import Any

import jax
import numpy as np

from jaxl0._design.dense import Dense
from jaxl0._drivers.divergence import diverges
from jaxl0._drivers.footprint import require_room
from jaxl0._drivers.models import as_model, as_solution, with_thresholds
from jaxl0._drivers.path import path
from jaxl0._drivers.request import kept_blocks, prepare, require_feasible, shared_max_s
from jaxl0._drivers.solution import Solution
from jaxl0._drivers.to_numpy import on_host
from jaxl0._linear_model import LinearModel
from jaxl0._problem.assemble import with_rows
from jaxl0._problem.problem import Problem
from jaxl0._runtime.arrays import namespace
from jaxl0._runtime.compiled import inside_transform
from jaxl0._runtime.progress import Progress, progress_bar
from jaxl0._scaling import Penalty
from jaxl0._search import budget
from jaxl0._selection.automatic import AutomaticRange
from jaxl0._selection.by_lanes import ByLanes
from jaxl0._selection.by_paths import ByPaths
from jaxl0._selection.choice import Choice
from jaxl0._selection.choose import score_and_choose
from jaxl0._selection.condense import condensed
from jaxl0._selection.folds import Fold
from jaxl0._selection.plan import Plan
from jaxl0._status import Status


def choose_by_search(
    problem: Problem, settings: dict[str, Any], with_path: bool, progress: Progress, plan: Plan
) -> Choice:
    """With its fits. `settings` are the keywords of `solve`.

    Only a fit shows that several columns separate the rows together. Ridges then follow.
    """
    if not isinstance(plan.sizes, AutomaticRange):
        require_feasible(problem, plan.sizes, kept_blocks(problem, settings.get("keep")))
    choice = _fitted_choice(problem, plan, settings, with_path, progress)
    if choice is None or (plan.if_separated and _runs_off(problem, choice)):
        plan = plan._replace(penalties=plan.if_separated, if_separated=())
        choice = _fitted_choice(problem, plan, settings, with_path, progress)
    assert choice is not None
    return choice


def chosen_fit(choice: Choice) -> Solution:
    assert choice.fits is not None
    if not np.ndim(choice.fits.status):
        return choice.fits
    xp = namespace(choice.scores)  # indexing by NumPy compiles nothing
    return jax.tree.map(lambda each: jax.device_put(xp.asarray(each)[choice.position]), choice.fits)


def _runs_off(problem: Problem, choice: Choice) -> bool:
    if choice.penalty.ridge:
        return False
    model = as_model(chosen_fit(choice))
    return model.status >= Status.NON_FINITE or diverges(problem, problem.design.on_host(), model)


def _fitted_choice(
    problem: Problem, plan: Plan, settings: dict[str, Any], with_path: bool, progress: Progress
) -> Choice | None:
    """None if the folds separate, and the plan has ridges for that."""
    sizes, request = prepare(
        problem, plan.sizes if with_path else [plan.largest], many=True, **settings
    )
    if with_path:
        require_room(problem, request, sizes.size)
    else:
        # An automatic range may never near its largest size, so only the least room is checked.
        least = min(budget.max_swap_size_in_fold(problem, request.keep.size), problem.blocks.count)
        require_room(problem, request.replace(max_s=least))
        request = request.replace(max_s=shared_max_s(problem, max(plan.largest, least)))
    settings = settings | {"max_s": request.max_s}
    fitted, folds = problem, plan.folds
    if request.searches and not inside_transform(problem, request, plan.penalties, sizes):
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
        choice = score_and_choose(plan, scorer, status_of_path if with_path else None)
    if choice is None:
        return None
    if with_path:
        return choice._replace(fits=paths[0])
    fit = with_thresholds(problem, scorer.final_fit(choice.penalty, int(choice.s), progress))
    if int(fit.status) not in (Status.CONVERGED, Status.STALLED):
        choice = choice._replace(failed=choice.failed | (choice.sizes == choice.s))
    return choice._replace(fits=fit, fold_models=scorer.fold_models(choice.penalty, int(choice.s)))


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
